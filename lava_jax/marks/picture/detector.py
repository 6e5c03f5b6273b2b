"""The detector: from each block's features to each frame's log-likelihood ratio for an absent mark."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.chain import context
from lava_jax.marks.picture.blocks import ByBlock
from lava_jax.marks.picture.features import CONDITION, CONTENT, Features
from lava_jax.marks.picture.format import CARRIERS
from lava_jax.marks.picture.gain import correlation
from lava_jax.marks.picture.locator import (
    STRIDE,
    UNCHANGED,
    Location,
    Locator,
    as_map,
    by_step,
    gaussians,
    nearby,
)
from lava_jax.marks.picture.noise import Foresight, NoiseModel
from lava_jax.marks.picture.whole import WholeFrame
from lava_jax.policy import POLICY

Detach = Callable[[Any], Any]
_CLUES = CONTENT + CONDITION + 12
_MOST = 7.0  # nats from a patch in 40 ms: a codec can spoil an area of a frame or two in fast motion
_SMEAR = 0.1  # the share of a forged frame's evidence that a codec spreads to the frames around it
_EDGE = 0.35  # of a step's gains, which the next one has at least: it may hold one forged frame
# Where no place stands out, a change may be too small to show. Nats against that, and carriers in its way:
_UNSEEN, _SMALL = -4.0, 3.0
_LASTING = 2.0  # steps: the deviation of a mean over about a word
_BRIEF = 22.0  # the most log odds that a brief place gives up
_FIRM = 4.0  # nats added to a switch and given back, so that the frames on one side of an edge speak firmly


class Weighing(NamedTuple):
    """The detector's result, and its workings.

    Attributes:
        log_ratio: log p(frame | mark absent somewhere) − log p(frame | mark present).
        whole: The same for a mark that is absent from the whole frame.
        patch: The same per 40 ms where the locator points, whether or not it believes in that place.
        belief: The log odds of a patch in this frame, given all the frames. It only shades maps.
        expected: Each block's foreseen correlation with the lattice.
        surprise: As in `Foresight`, and so is `divergence`.
    """

    log_ratio: Float[Array, "frames"]
    whole: Float[Array, "frames"]
    patch: Float[Array, "frames"]
    belief: Float[Array, "frames"]
    location: Location
    expected: ByBlock
    surprise: Float[Array, "frames rows columns 2"]
    divergence: ByBlock


class Calibration(NamedTuple):
    """The defaults are those of weights that store none.

    Attributes:
        temperature: Of the locator's log odds.
        needed: The nats that a change must put at stake, to be found as often as `reach` promises.
        wide: The least share of the noise model's widest bumps. A detector that has seen few keys needs it.
    """

    temperature: Float[Any, ""] = np.array(2, np.float32)
    needed: Float[Any, ""] = np.array(360, np.float32)
    wide: Float[Any, ""] = np.array(0.15, np.float32)


class PictureDetector(NamedTuple):
    """`caution` is the threshold on the locator's smoothed log odds, below which a patch cannot accuse."""

    noise: NoiseModel
    whole: WholeFrame
    locator: Locator
    caution: Float[Array, ""]
    calibration: Calibration = Calibration()

    @classmethod
    def new(cls, seed: int = 0, *, overlays: bool = False) -> Self:
        """With an untrained noise model and locator."""
        rng = np.random.default_rng(seed)
        noise, locator = NoiseModel.new(rng), Locator.new(rng, _CLUES, overlays=overlays)
        return cls._make([noise, WholeFrame.new(), locator, np.float32(8), Calibration()])

    def __call__(self, seen: Features, detach: Detach = lambda x: x) -> Weighing:
        """`detach` meets the noise model's results: `stop_gradient` there trains the rest much faster."""
        conditions = seen.condition, self.whole.around(seen)
        here, foreseen = detach([self.noise(seen, each, self.calibration.wide) for each in conditions])
        matched = correlation(foreseen.offset).mean(-1)
        whole = seen.pace * self.whole(seen, foreseen.expected * seen.judged, matched)

        counted = seen.judged * seen.readable[:, None, None]
        weight = counted * seen.pace[:, None, None]
        location = self.locator(_clues(seen, here), weight, seen.pace)
        patch = _patch(location, here, counted, detach)

        located = self.located(seen, location, patch, here.surprise)
        log_ratio = _either(
            jnp.maximum(detach(_others(whole, POLICY.switch + _FIRM)) + 2 * _FIRM, -POLICY.switch),
            whole,
            located,
        )
        belief = _others(located, POLICY.switch) + located
        workings = counted * here.expected, here.surprise, weight * CARRIERS * here.divergence
        return Weighing(log_ratio, whole, patch, belief, location, *workings)

    def located(
        self,
        seen: Features,
        location: Location,
        patch: Float[Array, "frames"],
        surprise: Float[Array, "frames rows columns 2"],
    ) -> Float[Array, "frames"]:
        """The log ratio for a local change: either where the locator points, or too small to show."""
        peaks = nearby(lasting(location.belief, location.length), 1, 0).max((1, 2))
        odds = ((peaks - self.caution) / self.calibration.temperature - _MOST).repeat(STRIDE)[: len(patch)]
        counted = seen.judged * seen.readable[:, None, None]
        usual = jnp.sum(counted * surprise.mean(-1), (1, 2)) / (counted.sum((1, 2)) + 1)
        return seen.pace * _either(odds, patch, _UNSEEN + _SMALL * usual)

    def maps(self, found: Weighing) -> Float[Array, "frames height width"]:
        """The chance that each place was forged, if the frame was."""
        belief = nearby(found.location.belief, 1, 2)
        least = jnp.minimum(belief.max((1, 2), keepdims=True) - _MOST, self.caution)
        outline = jax.nn.sigmoid(found.location.outline) * as_map(jax.nn.sigmoid(2 * (belief - least)))
        return outline.repeat(STRIDE, 0)[: len(found.whole)]

    def overlays(self, found: Weighing) -> Float[Array, "frames rows columns"]:
        """The chance that each block lies under one: it lacks the mark, and no alteration is near."""
        location, (temperature, *_) = found.location, self.calibration
        absent, altered = (
            jax.nn.sigmoid((lasting(each, location.length) - self.caution) / temperature - 1)
            for each in (location.absence, location.belief)
        )
        return jax.nn.relu(absent - nearby(altered, 2, 3)).repeat(STRIDE, 0)[: len(found.whole)]


def _clues(seen: Features, here: Foresight) -> list[Float[Array, "frames rows columns _clues"]]:
    """What the locator is told of each block."""
    shape, observed, expected = seen.judged.shape, correlation(here.offset), here.expected
    raw, shaded = correlation(seen.offset).mean(-1), jnp.broadcast_to(seen.shaded, shape)
    aside = correlation(seen.offset[..., 0] - 0.25)  # what is added shifts the static carrier for good
    missing = expected * (expected - observed.mean(-1))
    more = expected, CARRIERS * here.divergence, missing, seen.stale, aside, raw, shaded, seen.judged
    condition = jnp.broadcast_to(2 * seen.condition[:, None, None] - 1, (*shape, CONDITION))
    return [seen.content, condition, 2 * here.surprise, 2 * observed, 2 * jnp.stack(more, -1)]


def _patch(location: Location, here: Foresight, counted: ByBlock, detach: Detach) -> Float[Array, "frames"]:
    """The other frames only say where to look. Whether the mark is missing there is judged from each frame
    alone, so that the fusion's chain is the one place in which that evidence is pooled over time.
    """
    belief = nearby(location.belief, 1, 0)
    attention = jax.nn.sigmoid(detach(belief - jnp.minimum(belief.max((1, 2), keepdims=True) - 2, 0)))
    gains = jax.vmap(lambda each: jnp.maximum(each, _EDGE * nearby(each, 1, 0)))(location.gains)
    missing = here.expected - correlation(here.offset).mean(-1)
    evidence = jax.vmap(by_step)(counted * jnp.stack([here.surprise.mean(-1), missing, -here.expected]))
    patch = jnp.einsum("gsrc,gsfrc->sf", attention * gains, evidence).ravel()[: len(counted)]
    patch -= _SMEAR * nearby(jax.nn.relu(patch)[:, None, None], 2 * STRIDE, 0).ravel()
    return _MOST * jnp.tanh(patch / _MOST)


def lasting(
    belief: Float[Array, "steps rows columns"], length: Float[Array, "steps"]
) -> Float[Array, "steps rows columns"]:
    """The mean belief over a word, unless it is far higher for a moment. Most honest faults are brief."""
    near = gaussians(jnp.cumsum(length), jnp.array([_LASTING]), jnp.zeros(1))[0] * length + 1e-9
    mean = jnp.tensordot(near / near.sum(1, keepdims=True), jnp.maximum(belief, UNCHANGED), 1)
    return jnp.clip(mean, belief - _BRIEF, belief)


def _either(log_odds: Array, first: Array, second: Array | float) -> Array:
    """The log ratio of a mixture of two hypotheses."""
    return jnp.logaddexp(jax.nn.log_sigmoid(log_odds) + first, jax.nn.log_sigmoid(-log_odds) + second)


def _others(log_ratio: Float[Array, "frames"], cost: float) -> Float[Array, "frames"]:
    """The log odds that each frame is forged, by the other frames alone."""
    evidence = jnp.stack([jnp.zeros_like(log_ratio), log_ratio], 1)
    prior = context(evidence, lambda belief: jnp.maximum(belief, belief.max() - cost), jnp.array([0, -cost]))
    return prior[:, 1] - prior[:, 0]
