"""The detector: from each block's features to each frame's log-likelihood ratio for an absent mark."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from lava_jax.marks.picture.blocks import ByBlock
from lava_jax.marks.picture.features import (
    CONDITION,
    CONTENT,
    INEXACT,
    LEADS,
    MOTION,
    Features,
    over_neighbours,
)
from lava_jax.marks.picture.format import CARRIERS
from lava_jax.marks.picture.gain import correlation, distance
from lava_jax.marks.picture.patches import Outliner, Patches

_HIDDEN = 32
_WIDTHS = np.array([0.08, 0.16, 0.25, 0.36, 0.5], np.float32)  # of the bumps in the mixture, in steps
_FLOOR = 0.02  # the least share of the uniform density, so that no one carrier decides anything
# The least share of the widest bumps. An embedder may stop a third of a step short, and under some keys
# does so in a whole patch. That is too rare for training to see, and would accuse a pristine file.
_WIDE = np.array([0, 0, 0, 0.075, 0.075], np.float32)
_CERTAIN = 40.0  # nats; more in one frame would change no verdict


class Foresight(NamedTuple):
    """What an honest channel should have left of each block.

    Attributes:
        offset: Each carrier's offset from its lattice, once what it fell short is made up.
        shares: Its density: a mixture of bumps around the lattice point, over a uniform floor.
        trust: The share of the block's evidence that counts, since a still block repeats itself.
        discount: The share of its expected log ratio that is given up, where the density is often wrong.
    """

    offset: Float[Array, "frames rows columns 2"]
    shares: Float[Array, "frames rows columns bumps"]
    trust: ByBlock
    discount: ByBlock

    @property
    def surprise(self) -> Float[Array, "frames rows columns 2"]:
        """log p(offset | absent) − log p(offset | present). The first is uniform."""
        return self._surprise(distance(self.offset))

    @property
    def divergence(self) -> ByBlock:
        """A carrier's mean surprise where the mark is absent (Kullback–Leibler)."""
        return self._surprise((jnp.arange(6) + 0.5) / 12).mean(-1)

    @property
    def expected(self) -> ByBlock:
        """The mean correlation with the lattice."""
        apart = (jnp.arange(200) + 0.5) / 400
        return self.shares @ jnp.mean(_bump(apart, _WIDTHS[:, None]) * correlation(apart), axis=1)

    def _surprise(self, apart: Array) -> Array:
        return -jnp.log1p(
            sum(self.shares[..., i, None] * (_bump(apart, w) - 1) for i, w in enumerate(_WIDTHS))
        )


class NoiseModel(NamedTuple):
    """The channel noise model: a perceptron over a block's content and its frame's condition.

    `proven` weighs how well the block, and those around it, kept the mark over all the frames. That moves
    only trust and discount: were it to move the density, a lasting forgery would be its own excuse.
    """

    content: Float[Array, "content hidden"]
    condition: Float[Array, "condition hidden"]
    first: Float[Array, "hidden"]
    hidden: Float[Array, "hidden hidden"]
    second: Float[Array, "hidden"]
    output: Float[Array, "hidden outputs"]
    third: Float[Array, "outputs"]
    proven: Float[Array, "hidden 4"]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        def layer(inputs: int, outputs: int = _HIDDEN, scale: float = 1.0) -> np.ndarray:
            return rng.normal(0, scale * inputs**-0.5, (inputs, outputs))

        outputs, bias = len(_WIDTHS) + LEADS + 2, np.zeros(_HIDDEN)
        values = layer(CONTENT), layer(CONDITION), bias, layer(_HIDDEN), bias, layer(_HIDDEN, outputs, 0.1)
        return cls._make(np.float32(value) for value in (*values, np.zeros(outputs), np.zeros((_HIDDEN, 4))))

    def __call__(self, seen: Features, condition: Float[Array, "frames condition"]) -> Foresight:
        frame = (4 * condition - 2) @ self.condition + self.first
        hidden = jax.nn.relu(seen.content @ self.content + frame[:, None, None])
        hidden = jax.nn.relu(hidden @ self.hidden + self.second)
        output = hidden @ self.output + self.third
        logits, leads, doubts = jnp.split(output, [len(_WIDTHS), len(_WIDTHS) + LEADS], axis=-1)
        odds = jnp.exp(jnp.minimum(logits, 20))
        odds = (1 - _WIDE.sum()) * odds + odds @ np.tile(_WIDE, (len(_WIDE), 1))
        shares = (1 - _FLOOR) * odds / (1 + odds @ jnp.ones((len(_WIDTHS), 1)))
        offset = seen.offset + jnp.sum(seen.leads * leads[..., None, :], -1)
        own, around = _kept(seen, jax.lax.stop_gradient(offset))
        gates = hidden @ self.proven
        doubts += own[..., None] * gates[..., :2] + around[..., None] * gates[..., 2:]
        trust, discount = jax.nn.sigmoid(doubts[..., 0] - 1.5), jax.nn.sigmoid(doubts[..., 1] - 2)
        return Foresight(offset, shares, trust, discount)


class WholeFrame(NamedTuple):
    """How much of the foreseen mark forgers and channels leave in a whole frame. All but `usual` are logs.

    Attributes:
        usual: The condition to expect where no frame is readable.
        memory: Frames over which the channel is taken to be steady.
        spread: Of an honest frame's share on a perfect channel, and what a useless one adds.
        collapse: The chance that a starved codec leaves any share at all, likewise.
        carried: What a codec carries over into forged frames: how often, how much, and its spread.
        poor: The weight of a frame on a poor channel, which fails for many frames on end.
        repeat: The change below which a frame repeats the last, and above which those around it move.
        held: For a repeat amid motion, which no codec makes: the honest spread, and nats against collapse.
        stale: As `carried`, for such a repeat. A frozen frame's mark goes out of date over one beat.
    """

    usual: Float[Array, "condition"]
    memory: Float[Array, ""]
    spread: Float[Array, "2"]
    collapse: Float[Array, "2"]
    carried: Float[Array, "3"]
    poor: Float[Array, ""]
    repeat: Float[Array, "2"]
    held: Float[Array, "2"]
    stale: Float[Array, "3"]

    @classmethod
    def new(cls) -> Self:
        coded = 40.0, [0.04, 0.4], [1e-9, 0.3], [0.25, 0.1, 0.1], 0.1
        logs = (np.log(np.array(each)) for each in (*coded, [0.3, 0.65], [0.13, 6.0], [2.0, 0.3, 0.17]))
        return cls._make(np.asarray(value, np.float32) for value in (np.full(CONDITION, 0.6), *logs))

    def around(self, seen: Features) -> Float[Array, "frames condition"]:
        """By its own condition a forged frame would pass for a bad channel, so its neighbours speak."""
        return self._nearby(seen, seen.condition, self.usual)

    def __call__(self, seen: Features, expected: ByBlock, observed: ByBlock) -> Float[Array, "frames"]:
        spread, collapse, carried, poor, _, held, stale = map(jnp.exp, self[2:])
        power = jnp.sum(expected**2, axis=(1, 2)) + 1e-6
        left = jnp.minimum(jnp.sum(expected * observed, axis=(1, 2)) / power, 1)
        quality, repeat = power / (jnp.sum(expected, axis=(1, 2)) + 1e-5), self._repeats_amid_motion(seen)

        def normal(mean: Array | float, width: Array) -> Array:
            return norm.logpdf(left, mean, jnp.sqrt(1 / (2 * CARRIERS * power) + width**2))

        odds = jnp.stack(jnp.broadcast_arrays(1, carried[0], stale[0] * repeat**4 + 1e-9))
        kinds = jnp.stack([normal(0, carried[2] / 5), normal(*carried[1:]), normal(*stale[1:])])
        forged = jax.nn.logsumexp(kinds + jnp.log(odds / odds.sum(0)), 0)
        honest = normal(1, (1 - repeat) * (spread[0] + spread[1] * (1 - quality) ** 2) + repeat * held[0])
        collapsed = jnp.log(collapse[0] + collapse[1] * (1 - quality) ** 4) - repeat * held[1]
        weight = poor + (1 - poor) * jnp.clip((quality - 0.15) / 0.35, 0, 1)
        return weight * jnp.clip(forged - jnp.logaddexp(honest, collapsed), -_CERTAIN, _CERTAIN)

    def _repeats_amid_motion(self, seen: Features) -> Float[Array, "frames"]:
        still, moving = self.repeat
        around = self._nearby(seen, jnp.maximum(seen.stir, still)[:, None], still)[:, 0]
        return jax.nn.sigmoid(4 * (still - seen.stir)) * jax.nn.sigmoid(8 * (around - moving))

    def _nearby(
        self, seen: Features, values: Float[Array, "frames n"], usual: Array
    ) -> Float[Array, "frames n"]:
        frame = np.arange(len(seen.readable))
        near = jnp.exp(-abs(frame[:, None] - frame) / jnp.exp(self.memory)) * seen.readable
        return (near @ values + 0.01 * usual) / (near.sum(1, keepdims=True) + 0.01)


class Weighing(NamedTuple):
    """The detector's result, and its workings.

    Attributes:
        log_ratio: log p(frame | mark absent somewhere) − log p(frame | mark present).
        whole: The same for a mark that is absent from the whole frame.
        belief: The log odds of a patch of each kind in this frame, given all the frames. It only shades maps.
        blocks: The log ratio of each block alone: first of both carriers, then of the varying one only, as
            a forger who has learnt the other would leave it.
        stakes: What the same blocks would show of a mark that is present.
        observed: Their correlation with the lattice; `expected` is what was foreseen.
        surprise: As in `Foresight`.
        divergence: The mean of the first of `blocks`, were the mark absent.
    """

    log_ratio: Float[Array, "frames"]
    whole: Float[Array, "frames"]
    belief: Float[Array, "frames 2"]
    blocks: Float[Array, "2 frames rows columns"]
    stakes: Float[Array, "2 frames rows columns"]
    observed: Float[Array, "2 frames rows columns"]
    expected: ByBlock
    surprise: Float[Array, "frames rows columns 2"]
    divergence: ByBlock


class PictureDetector(NamedTuple):
    """Attributes:
    inexact: The log of a further discount where a fade or a crop was undone, which is never exact.
    shaded: The same under a vignette, where a block's level no longer tells its place on a tone curve.
    faint: The log of the frame's correlation below which its blocks count for less. What is left of the
        mark there is largely stale, in areas that the codec skipped, so their errors go together.
    """

    noise: NoiseModel
    whole: WholeFrame
    patches: Patches
    outliner: Outliner
    inexact: Float[Array, ""]
    shaded: Float[Array, ""]
    faint: Float[Array, ""]

    @classmethod
    def new(cls, seed: int = 0) -> Self:
        """With an untrained noise model."""
        noise = NoiseModel.new(np.random.default_rng(seed))
        logs = (np.array(np.log(value), np.float32) for value in (0.3, 0.6, 0.3))
        return cls._make([noise, WholeFrame.new(), Patches.new(), Outliner.new(), *logs])

    def __call__(self, seen: Features, detach: Callable[[Any], Any] = lambda x: x) -> Weighing:
        """`detach` meets what a frame learns from the others: `stop_gradient` there trains much faster."""
        here, foreseen = self.noise(seen, seen.condition), detach(self.noise(seen, self.whole.around(seen)))
        matched = correlation(foreseen.offset).mean(-1)
        whole = seen.pace * self.whole(seen, foreseen.expected * seen.judged, matched)
        counted, surprise = seen.judged * seen.readable[:, None, None], here.surprise
        weight = seen.pace * jnp.clip(seen.condition[:, 0] / jnp.exp(self.faint), 0, 1)
        expected, trust = counted * here.expected, counted * here.trust * weight[:, None, None]
        carriers = np.array([CARRIERS, 1], np.float32)[:, None, None, None]
        stakes = trust * expected * carriers
        undone = jnp.exp(self.inexact) * seen.content[..., INEXACT] + jnp.exp(self.shaded) * seen.shaded
        discount = (here.discount + undone) * stakes
        blocks = trust * _by_hypothesis(surprise) - discount
        divergence = trust * CARRIERS * here.divergence - discount[0]
        log_ratio, belief = self.patches(blocks, stakes, whole, seen.pace, detach)
        observed = _by_hypothesis(correlation(here.offset)) / carriers
        return Weighing(log_ratio, whole, belief, blocks, stakes, observed, expected, surprise, divergence)

    def maps(self, seen: Features, found: Weighing) -> Float[Array, "frames height width"]:
        """The share of the mark that is missing at each place, if the frame lacks any."""
        likelier = found.belief.max(0).argmax()
        blocks, stakes, observed = (x[likelier] for x in (found.blocks, found.stakes, found.observed))
        shown = jax.nn.sigmoid(found.belief.max(1) + 1) * seen.pace
        return self.outliner(blocks, stakes, found.expected, observed, seen.content[..., MOTION], shown)


def _kept(seen: Features, offset: Float[Array, "frames rows columns 2"]) -> tuple[Array, Array]:
    """Each block's correlation over all the frames, and its neighbourhood's: 0 up to 0.2, and 1 at 0.7."""
    weight = seen.judged * seen.readable[:, None, None]
    sums = [jnp.sum(weight * x, 0, keepdims=True) for x in (correlation(offset).mean(-1), 1)]
    own, around = (a / (b + 1) for a, b in (sums, map(over_neighbours, sums)))
    return jnp.maximum(2 * own - 0.4, 0), jnp.maximum(2 * around - 0.4, 0)


def _bump(apart: Array, width: np.ndarray) -> Array:
    return 15 / 16 / width * jnp.maximum(1 - (apart / width) ** 2, 0) ** 2


def _by_hypothesis(values: Float[Array, "*blocks 2"]) -> Float[Array, "2 *blocks"]:
    return jnp.stack([values[..., 0] + values[..., 1], values[..., 1]])
