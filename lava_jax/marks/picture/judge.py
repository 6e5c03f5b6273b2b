"""Weighs a window of frames against the mark that should be in them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from lava_jax.compiling import quick_jit
from lava_jax.marks.key import Key
from lava_jax.marks.picture import code, host, survival
from lava_jax.marks.picture.curves import interpolate
from lava_jax.marks.picture.doubts import doubts, plain_ground
from lava_jax.marks.picture.levels import closeness, phases
from lava_jax.marks.picture.observe import Blocks, Observations
from lava_jax.marks.picture.pattern import CARRIERS, STEP, Lattice, lattice_at
from lava_jax.marks.picture.sync import Clock

FRAMES, MARGIN = 160, 24  # one shape for every window; the margins give its ends their context
_READABLE = 4.5  # standard deviations from no mark
_COUNTS = np.array([2, 1], np.float32)[:, None, None, None]  # carriers under each hypothesis
_GRADED = 0.3  # how inexactly grading is undone, against a fade or a crop
_NEIGHBOURHOOD = 40.0  # frames over which the channel is taken to be steady


class Window(NamedTuple):
    """Attributes:
    features: `survival.content`.
    offset: Of each carrier from its lattice.
    leads: `host.Cues.leads`.
    judged: 0 for padding, for bars, and for what grading has clipped.
    condition: `survival.condition`.
    readable: Whether the frame clearly carries the mark.
    shape: `Blocks.shape` at strength 1, plus half a grey level.
    inexact: Whether a fade or a change of geometry had to be undone, which is never done exactly.
    """

    features: Float[Array, "frames rows columns features"]
    offset: Float[Array, "frames rows columns carriers"]
    leads: Float[Array, "frames rows columns carriers 3"]
    judged: Float[Array, "frames rows columns"]
    condition: Float[Array, "frames 5"]
    readable: Bool[Array, "frames"]
    level: Float[Array, "frames rows columns"]
    shape: Float[Array, "frames rows columns"]
    graded: Bool[Array, ""]
    inexact: Bool[Array, "frames"]


class Evidence(NamedTuple):
    """Attributes:
    blocks: Log-likelihood ratios for a mark that is absent from the block alone: first as a whole, then
        from the fleeting carrier only, as a forger who has learnt the other would leave it.
    stakes: What the same blocks would show of a mark that is present.
    whole: Those for a mark that is absent from the whole frame.
    expected: The closeness foreseen for each block; `observed` is what came.
    novelty: The share of a block's evidence that is new after 40 ms.
    """

    blocks: Float[Array, "2 frames rows columns"]
    stakes: Float[Array, "2 frames rows columns"]
    whole: Float[Array, "frames"]
    expected: Float[Array, "frames rows columns"]
    observed: Float[Array, "2 frames rows columns"]
    novelty: Float[Array, "frames rows columns"]


def spans(count: int) -> Iterator[tuple[slice, slice]]:
    """The frames of each window, and those among them that it answers for."""
    start = 0
    while start < count:
        first = max(0, min(start - MARGIN, count - FRAMES))
        last = min(count, first + FRAMES)
        stop = last if last == count else last - MARGIN
        yield slice(first, last), slice(start, stop)
        start = stop


def window(key: Key, seen: Observations, clock: Clock, frames: slice) -> Window:
    count = frames.stop - frames.start
    padded = np.minimum(np.arange(FRAMES), count - 1)
    ticks = code.to_ticks(key, clock.stamp, clock.marked_times[frames][padded])
    lattice, pattern = lattice_at(key, seen.grid, clock.stamp, ticks), seen.pattern
    age = (code.beats(ticks) % 1).astype(np.float32)[:, pattern.group]
    times = (seen.times[frames][padded] - seen.times[frames.start]).astype(np.float32)
    marked = pattern.lasting, lattice, pattern.witness_step, age
    return _window(seen.blocks(frames, FRAMES), times, np.arange(FRAMES) < count, clock.gain, *marked)


@quick_jit
def _window(
    blocks: Blocks,
    times: Float[Array, "frames"],
    real: Bool[Array, "frames"],
    gain: float,
    lasting: Float[Array, "rows columns waves"],
    lattice: Lattice,
    witness_step: Float[Array, "rows columns"],
    age: Float[Array, "frames rows columns"],
) -> Window:
    fleeting, dither = map(jnp.asarray, lattice)
    carriers = lasting, fleeting
    values = jnp.stack([jnp.sum(blocks.waves * carrier, axis=-1) for carrier in carriers], -1)
    offset, gains, graded, fading, _ = found = phases(blocks, values, dither, witness_step, gain, real)
    # The writer marks black and white too. Only a later change of levels can honestly wipe them.
    wiped = graded & (blocks.clipped > 0.3)
    judged = real[:, None, None] * (1 - blocks.barred) * ~wiped
    match = jnp.sum(closeness(offset).sum(-1) * judged, axis=(1, 2))
    readable = match > _READABLE * jnp.sqrt(CARRIERS * judged.sum((1, 2)) / 2 + 1)
    # The gain of an unreadable frame is unknown, so it says little about its neighbours' host.
    say = real * (readable + 0.01)
    leads, unrest = host.cues(blocks.waves / (STEP * gains[..., None]), carriers, times, say)
    features = survival.content(blocks, found, age, unrest, judged)
    condition = survival.condition(offset, features, judged)
    shape = blocks.shape / gains + 0.5
    return Window(features, offset, leads, judged, condition, readable, blocks.level, shape, graded, fading)


@quick_jit
def weigh(weights: survival.Weights, seen: Window, usual: Float[Array, "5"], pace: float) -> Evidence:
    """Args:
    usual: The track's condition, for frames far from any readable one.
    pace: The time between frames, over 40 ms.
    """
    here = survival.predict(weights, seen.features, seen.condition[:, None, None], seen.offset, seen.leads)
    observed = _by_hypothesis(closeness(here.offset)) / _COUNTS
    ground = plain_ground(seen.shape, seen.level, observed[0], seen.judged)
    here = here.evened(ground)
    expected = here.expected * seen.judged * seen.readable[:, None, None]
    novelty = (expected > 0) / survival.repeats(seen.features)
    inexact = jnp.maximum(seen.inexact, _GRADED * seen.graded)[:, None, None]
    hope = expected - observed[0].mean((1, 2), keepdims=True)
    trust, discount, breadth = doubts(
        seen.shape, seen.level, hope, ground, seen.judged, inexact, seen.readable
    )
    trust *= pace * novelty
    stakes = trust * expected * _COUNTS
    broad = 1 + jnp.minimum(2 * expected, 0.95)[..., None] * closeness(here.offset)
    surprise = -jnp.log(here.density + breadth[..., None] * (broad - here.density))
    blocks = trust * _by_hypothesis(surprise) - discount * stakes

    # A wholly forged frame would pass for a bad channel by its own condition, so its neighbours speak.
    apart = abs(np.arange(FRAMES)[:, None] - np.arange(FRAMES))
    near = np.exp(-apart / _NEIGHBOURHOOD).astype(np.float32) * seen.readable
    around = (near @ seen.condition + 0.01 * usual) / (near.sum(1, keepdims=True) + 0.01)
    foreseen = survival.predict(weights, seen.features, around[:, None, None], seen.offset, seen.leads)
    whole = _whole(foreseen.expected * seen.judged, closeness(foreseen.offset).mean(-1))
    return Evidence(blocks, stakes, pace * whole, expected, observed, novelty)


def _by_hypothesis(values: Float[Array, "*blocks carriers"]) -> Float[Array, "2 *blocks"]:
    return jnp.stack([values[..., 0] + values[..., 1], values[..., 1]])


def _whole(foreseen: Float[Array, "frames rows columns"], observed: Array) -> Float[Array, "frames"]:
    """Compares the share of the foreseen mark that is left with what forgers and channels leave."""
    power = jnp.sum(foreseen**2, axis=(1, 2)) + 1e-6
    left = jnp.minimum(jnp.sum(foreseen * observed, axis=(1, 2)) / power, 1)
    noise = 1 / jnp.sqrt(2 * CARRIERS * power)
    quality = power / (jnp.sum(foreseen, axis=(1, 2)) + 1e-6)
    spread = 0.04 + 0.4 * (1 - quality) ** 2  # the worse a channel, the more it varies from frame to frame
    collapse = 1e-9 + 0.3 * (1 - quality) ** 4  # the chance that a starved codec leaves any share at all

    def normal(share: float, mean: float, width: Array | float) -> Array:
        return jnp.log(share) + norm.logpdf(left, mean, jnp.hypot(noise, width))

    # A codec carries a little of the mark over into forged frames.
    forged = jnp.logaddexp(normal(0.8, 0, 0.02), normal(0.2, 0.1, 0.1))
    honest = jnp.logaddexp(normal(1, 1, spread), jnp.log(collapse))
    # A poor channel fails for many frames on end, so each of them says less.
    return jnp.clip(forged - honest, -40, 40) * interpolate(
        quality, np.array([0.15, 0.5]), np.array([0.1, 1])
    )
