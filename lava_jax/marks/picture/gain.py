"""Gain estimation: undoes grading and fades, which scale the lattice, and leaves each carrier's offset.

The gains are found by search, so they have no gradient; the offsets do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.marks.picture.blocks import Blocks, ByBlock, interpolate, shares
from lava_jax.marks.picture.format import CARRIERS, STEP, PicturePattern

# A step of 2% moves a usual carrier by a twentieth of its lattice's.
_FRAME_GAINS = 1.02 ** np.arange(-56, 76, dtype=np.float32)
_TONE_GAINS = 1.006 ** np.arange(-48, 49, dtype=np.float32)
_TONES = np.array([0, 24, 56, 96, 144, 200, 255], np.float32)
_SURE = 4.0  # standard deviations by which a frame or a tone must prefer a gain of its own
_LIKELY = 2.5
_LOW = 0.75  # a gain below which flat ground may have misled the search, and the mark pass for edges
_REPEATS = 9  # frames for which a still block says the same thing
_LEVEL_SHIFTS = np.arange(-2, 2.1, 0.5, dtype=np.float32)  # what a careless colour conversion adds
_UNMOVED = 0.68  # pilots keep nearly all of the carriers' correlation, or after grading under a half


class Phases(NamedTuple):
    """Attributes:
    offset: From a lattice point, in steps. Its fraction is uniform where the mark is absent.
    gain: Each frame's lattice step over its step at strength 1.
    graded: Whether brightness or contrast changed after marking.
    inexact: Whether the frame has a gain of its own, as in a fade, or one that no edge confirms.
    bend: How far the change of contrast differs between tones, which spoils the blocks that span them.
    """

    offset: Float[Array, "frames rows columns carriers"]
    gain: Float[Array, "frames 1 1"]
    graded: Bool[Array, ""]
    inexact: Bool[Array, "frames"]
    bend: Float[Array, ""]


def distance(offset: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """From the nearest lattice point."""
    return abs(offset - jnp.round(offset))


def correlation(offset: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """With the lattice: nearly cos 2π·offset, and much cheaper. Mean 0 and variance ½ without a mark."""
    return 1 - distance(offset) ** 2 * (24 - 32 * distance(offset))


def edgedness(blocks: Blocks, gain: Array | float) -> ByBlock:
    """In a flat block a weak mark looks like a lower gain. Edges tell the true one, however few they are."""
    return jnp.clip((blocks.shape / (STEP * jnp.maximum(gain, _LOW)) - 0.8) / 0.75, 0, 1)


def phases(
    blocks: Blocks,
    pattern: PicturePattern,
    gain: Array | float,
    real: Bool[Array, "frames"],
) -> Phases:
    frames, dither = len(real), jnp.asarray(pattern.dither)
    values = jnp.stack(
        [jnp.sum(blocks.coefficients * each, -1) for each in (pattern.static, pattern.varying)], -1
    )
    steps = (values / (STEP * gain)).reshape(frames, -1)
    shift = dither[..., :CARRIERS].reshape(frames, -1)
    level = jnp.repeat(blocks.level.reshape(frames, -1), CARRIERS, axis=1)
    edged = edgedness(blocks, gain)
    weights = jnp.stack([edged, jnp.maximum(edged, 0.02)]) * (1 - blocks.barred) * real[:, None, None]
    edge_weight, _ = weights = jnp.repeat(weights.reshape(2, frames, -1), CARRIERS, axis=2)

    def by_frame(tried: Array) -> Array:
        return jnp.einsum("fc,wfc->wf", correlation(steps / tried - shift), weights)

    on_edges, fit = jnp.moveaxis(jax.lax.map(by_frame, _FRAME_GAINS), 1, 0)
    together = on_edges.sum(1) / jnp.sqrt(_REPEATS * jnp.sum(edge_weight**2) / 2 + 1e-6)
    on_edges, fit = (
        x / jnp.sqrt(jnp.sum(w**2, 1) / 2 + 1e-6) for x, w in zip((on_edges, fit), weights, strict=True)
    )
    sure = together.max() > _SURE
    # A weak mark on flat ground can only look too low, so edges need less to argue for a higher gain.
    edges, overall = together.argmax(), _best_for_all(fit)
    by_edges = sure | (together.max() > _LIKELY) & (edges > overall)
    by_frames, own = _preferred(_FRAME_GAINS, on_edges, jnp.where(by_edges, edges, overall))
    steps /= by_frames[:, None]

    some = slice(None, None, 6)  # neighbouring frames repeat each other
    tones = shares(level[some].ravel(), _TONES) * edge_weight[some].ravel()

    def by_tone(tried: Array) -> Array:
        return tones @ correlation(steps[some] / tried - shift[some]).ravel()

    fit = jax.lax.map(by_tone, _TONE_GAINS) / jnp.sqrt(jnp.sum(tones**2, axis=1) + 1)
    by_tones, _ = _preferred(_TONE_GAINS, fit, jnp.where(sure, _best_for_all(fit), len(fit) // 2))
    steps /= interpolate(level, _TONES, by_tones)

    offset = (steps - shift).reshape(values.shape)
    pilot = (pattern.pilot_step > 0) * jnp.maximum(correlation(offset).mean((1, 2, 3)) * real, 0)[
        :, None, None
    ]
    levels = (blocks.level - _LEVEL_SHIFTS[:, None, None, None]) / jnp.maximum(pattern.pilot_step, 1)
    unmoved = jnp.sum(correlation(levels - dither[..., -1]) * pilot, axis=(1, 2, 3)).max()
    graded = unmoved < _UNMOVED * jnp.sum(correlation(offset).mean(-1) * pilot)
    return Phases(offset, gain * by_frames[:, None, None], graded, own | ~sure, jnp.ptp(jnp.log(by_tones)))


def _best_for_all(fit: Float[Array, "gains parts"]) -> Int[Array, ""]:
    return jnp.sum(jnp.maximum(fit, 0) ** 2, axis=1).argmax()


def _preferred(
    gains: Float[np.ndarray, "gains"], fit: Float[Array, "gains parts"], common: Int[Array, ""]
) -> tuple[Float[Array, "parts"], Bool[Array, "parts"]]:
    """The common gain, except for a part that clearly has its own; and which parts do."""
    own = fit.max(0) > jnp.maximum(fit[common], 0) + _SURE
    return jnp.asarray(gains)[jnp.where(own, fit.argmax(0), common)], own
