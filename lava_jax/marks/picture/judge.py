"""Weighs a window of frames against the mark that should be in them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from lava_jax.marks.key import Key
from lava_jax.marks.picture import code, regions, survival
from lava_jax.marks.picture.levels import closeness, phases
from lava_jax.marks.picture.observe import Blocks, Observations
from lava_jax.marks.picture.pattern import CARRIERS
from lava_jax.marks.picture.sync import Clock

FRAMES, MARGIN = 160, 24  # one shape for every window; the margins give its ends their context
_READABLE = 4.5  # standard deviations from no mark
_NEIGHBOURHOOD = 40.0  # frames over which the channel is taken to be steady


class Window(NamedTuple):
    """Attributes:
    features: `survival.content`.
    distance: Of each carrier from its lattice.
    judged: 0 for padding, for bars, and for what grading has clipped.
    condition: `survival.condition`.
    readable: Whether the frame clearly carries the mark.
    """

    features: Float[Array, "frames rows columns features"]
    distance: Float[Array, "frames rows columns carriers"]
    judged: Float[Array, "frames rows columns"]
    condition: Float[Array, "frames 5"]
    readable: Bool[Array, "frames"]
    graded: Bool[Array, ""]


class Evidence(NamedTuple):
    """Attributes:
    blocks: Log-likelihood ratios for a mark that is absent from the block alone.
    whole: Those for a mark that is absent from the whole frame.
    expected: The closeness foreseen for each block; `observed` is what came.
    """

    blocks: Float[Array, "frames rows columns"]
    whole: Float[Array, "frames"]
    expected: Float[Array, "frames rows columns"]
    observed: Float[Array, "frames rows columns"]


def spans(count: int) -> Iterator[tuple[slice, slice]]:
    """The frames of each window, and those among them that it answers for."""
    start = 0
    while start < count:
        first = max(0, start - MARGIN)
        last = min(count, first + FRAMES)
        stop = last if last == count else last - MARGIN
        yield slice(first, last), slice(start, stop)
        start = stop


def window(key: Key, seen: Observations, clock: Clock, frames: slice) -> Window:
    count = frames.stop - frames.start
    padded = np.minimum(np.arange(FRAMES), count - 1)
    ticks = code.to_ticks(key, clock.stamp, clock.marked_times[frames][padded])
    dither = seen.pattern.dither(code.symbols(key, clock.stamp, ticks))
    age = (code.beats(ticks) % 1).astype(np.float32)[:, seen.pattern.group]
    blocks = Blocks(*(field[padded] for field in seen[frames]))
    return _window(blocks, dither, age, seen.pattern.witness_step, clock.gain, np.arange(FRAMES) < count)


@jax.jit
def _window(
    blocks: Blocks, dither: Array, age: Array, witness_step: Array, gain: float, real: Array
) -> Window:
    distance, graded = phases(blocks, dither, witness_step, gain, real)
    # The writer marks black and white too. Only a later change of levels can honestly wipe them.
    wiped = graded & (blocks.clipped > 0.3)
    judged = real[:, None, None] * (1 - blocks.barred) * ~wiped
    features = survival.content(blocks, age, gain, graded)
    condition = survival.condition(distance, features, judged)
    readable = condition[:, 0] * jnp.sqrt(2 * CARRIERS * judged.sum((1, 2))) > _READABLE
    return Window(features, distance, judged, condition, readable, graded)


@jax.jit
def weigh(
    weights: survival.Weights, seen: Window, usual: Float[Array, "5"], pace: float, costs: regions.Costs
) -> Evidence:
    """Args:
    usual: The track's condition, for frames far from any readable one.
    pace: The time between frames, over 40 ms.
    """
    observed = closeness(seen.distance).mean(-1)
    here = survival.predict(weights, seen.features, seen.condition[:, None, None])
    expected = here.expected * seen.judged * seen.readable[:, None, None]
    surprise = -jnp.log(here.density(seen.distance).prod(-1)) * (expected > 0)
    blocks = costs.trust * pace / survival.repeats(seen.features) * (surprise - costs.doubt * expected)

    # A wholly forged frame would pass for a bad channel by its own condition, so its neighbours speak.
    apart = abs(np.arange(FRAMES)[:, None] - np.arange(FRAMES))
    near = np.exp(-apart / _NEIGHBOURHOOD).astype(np.float32) * seen.readable
    around = (near @ seen.condition + 0.01 * usual) / (near.sum(1, keepdims=True) + 0.01)
    foreseen = survival.predict(weights, seen.features, around[:, None, None]).expected * seen.judged
    return Evidence(blocks, pace * _whole(foreseen, observed), expected, observed)


def _whole(foreseen: Float[Array, "frames rows columns"], observed: Array) -> Float[Array, "frames"]:
    """Compares the share of the foreseen mark that is left with what forgers and channels leave."""
    power = jnp.sum(foreseen**2, axis=(1, 2)) + 1e-6
    left = jnp.minimum(jnp.sum(foreseen * observed, axis=(1, 2)) / power, 1)
    noise = 1 / jnp.sqrt(2 * CARRIERS * power)
    quality = power / (jnp.sum(foreseen, axis=(1, 2)) + 1e-6)
    spread = 0.04 + 0.4 * (1 - quality) ** 2  # the worse a channel, the more it varies from frame to frame

    def either(share: float, *parts: tuple[float, Array | float]) -> Array:
        first, second = (norm.logpdf(left, mean, jnp.hypot(noise, width)) for mean, width in parts)
        return jnp.logaddexp(first + jnp.log1p(-share), second + jnp.log(share))

    # A frame replayed from moments ago still has some of its symbols right.
    ratio = either(0.2, (0, 0.02), (0.25, 0.15)) - either(0.02, (1, spread), (1, 2.2 * spread))
    return jnp.clip(ratio, -40, 40)
