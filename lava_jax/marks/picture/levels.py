"""Undoes grading and fades, which scale the lattice, and leaves each carrier's distance from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.marks.picture.observe import Blocks
from lava_jax.marks.picture.pattern import CARRIERS, STEP

_FRAME_GAINS = 1.02 ** np.arange(-60, 16, dtype=np.float32)
_TONE_GAINS = 1.006 ** np.arange(-48, 49, dtype=np.float32)
_TONES = np.array([0, 24, 56, 96, 144, 200, 255], np.float32)
_SURE = 4.0  # standard deviations by which a frame or a tone must prefer a gain of its own
_LEVEL_SHIFTS = np.arange(-2, 2.1, 0.5, dtype=np.float32)  # what a careless colour conversion adds


class Phases(NamedTuple):
    """Attributes:
    distance: From the nearest lattice point, in steps: uniform on [0, ½] where the mark is absent.
    graded: Whether brightness or contrast changed after marking.
    """

    distance: Float[Array, "frames rows columns carriers"]
    graded: Bool[Array, ""]


def closeness(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Nearly cos 2π·distance, and much cheaper. Mean 0 and variance ½ where the mark is absent."""
    return 1 - distance**2 * (24 - 32 * distance)


def _distance(steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return abs(steps - jnp.round(steps))


@jax.jit
def phases(
    blocks: Blocks,
    dither: Float[Array, "frames rows columns carriers+1"],
    witness_step: Float[Array, "rows columns"],
    gain: float,
    real: Bool[Array, "frames"],
) -> Phases:
    frames = len(real)
    steps = (blocks.values / (STEP * gain)).reshape(frames, -1)
    shift = dither[..., :CARRIERS].reshape(frames, -1)
    level = jnp.repeat(blocks.level.reshape(frames, -1), CARRIERS, axis=1)
    # In a flat block a codec's smoothing looks like a lower gain; an edge tells the true one.
    weight = jnp.repeat(jnp.clip((blocks.shape - 4) / 6, 0.15, 1).reshape(frames, -1), CARRIERS, axis=1)
    weight *= real[:, None]

    def by_frame(tried: Array) -> Array:
        return jnp.einsum("fc,fc->f", closeness(_distance(steps / tried - shift)), weight)

    fit = jax.lax.map(by_frame, _FRAME_GAINS) / jnp.sqrt(jnp.sum(weight**2, axis=1) / 2 + 1e-6)
    steps /= _preferred(_FRAME_GAINS, fit)[:, None]

    some = slice(None, None, 6)  # neighbouring frames repeat each other
    tones = jnp.stack([jnp.interp(level[some], _TONES, row) * weight[some] for row in jnp.eye(len(_TONES))])
    tones = tones.reshape(len(_TONES), -1)

    def by_tone(tried: Array) -> Array:
        return tones @ closeness(_distance(steps[some] / tried - shift[some])).ravel()

    fit = jax.lax.map(by_tone, _TONE_GAINS) / jnp.sqrt(jnp.sum(tones**2, axis=1) + 1)
    steps /= jnp.interp(level, _TONES, _preferred(_TONE_GAINS, fit))

    distance = _distance(steps - shift).reshape(blocks.values.shape)
    witness = (witness_step > 0) * jnp.maximum(closeness(distance).mean((1, 2, 3)) * real, 0)[:, None, None]
    levels = (blocks.level - _LEVEL_SHIFTS[:, None, None, None]) / jnp.maximum(witness_step, 1)
    unmoved = jnp.sum(closeness(_distance(levels - dither[..., -1])) * witness, axis=(1, 2, 3)).max()
    return Phases(distance, unmoved < 0.5 * jnp.sum(closeness(distance).mean(-1) * witness))


def _preferred(gains: Float[np.ndarray, "gains"], fit: Float[Array, "gains parts"]) -> Float[Array, "parts"]:
    """The gain that suits all parts best, except for a part that clearly has its own."""
    common = jnp.sum(jnp.maximum(fit, 0) ** 2, axis=1).argmax()
    own = fit.max(0) > jnp.maximum(fit[common], 0) + _SURE
    return jnp.asarray(gains)[jnp.where(own, fit.argmax(0), common)]
