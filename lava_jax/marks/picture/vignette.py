"""Undoes a vignette, which a filter multiplies into the picture. It is found by search, as gains are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.marks.picture.blocks import Blocks
from lava_jax.marks.picture.format import CARRIERS, ORDERS, SAMPLES, STEP, Grid, PicturePattern, basis
from lava_jax.marks.picture.gain import correlation, edgedness

_ANGLES = np.sqrt(np.linspace(0, 0.8, 21))  # radians at the corners, for the cos⁴ law; the first is none
_GAINS = 1.035 ** np.arange(-4, 13, dtype=np.float32)  # of the centre, over that of the picture as a whole
_FLAT = 0.1  # the weight of a flat block: on a plain ground nothing else tells a vignette
_SURE = 3.0  # standard deviations by which a vignette must fit better than none


def unshaded(
    blocks: Blocks, pattern: PicturePattern, gain: Array | float, real: Bool[Array, "frames"]
) -> tuple[Blocks, Bool[Array, ""]]:
    """The blocks without the likeliest vignette, and whether there was one."""
    some, shades = slice(None, None, 10), _shades(pattern.grid)  # frames of one beat repeat each other
    vectors, dither = pattern.vectors[some, ..., :CARRIERS], pattern.dither[some, ..., :CARRIERS].ravel()
    usable = (1 - blocks.barred) * (blocks.clipped < 0.3) * real[:, None, None]
    weight = (usable * jnp.maximum(edgedness(blocks, gain), _FLAT))[some].repeat(CARRIERS)

    def fit(shade: Array) -> Array:
        values = jnp.sum(_divided(blocks.coefficients[some], shade)[..., None] * vectors, -2) / (STEP * gain)
        return jnp.max(correlation(values.ravel() / _GAINS[:, None] - dither) @ weight)

    fits = jax.lax.map(fit, shades) / jnp.sqrt(weight @ weight / CARRIERS + 1)
    found = fits.max() > fits[0] + _SURE
    shade = jnp.asarray(shades)[found * fits.argmax()]
    detail, motion = blocks.detail / shade[..., 0], blocks.motion / shade[..., 0]
    return blocks._replace(
        coefficients=_divided(blocks.coefficients, shade), detail=detail, motion=motion
    ), found


def _divided(coefficients: Float[Array, "frames rows columns 9"], shade: Array) -> Array:
    """To first order: the shade scales a block's pattern, and its slope adds to it by the block's level."""
    level = coefficients[..., :1] / shade[..., :1]
    return jnp.concatenate([level, (coefficients[..., 1:] - level * shade[..., 1:]) / shade[..., :1]], -1)


@functools.cache
def _shades(grid: Grid) -> Float[np.ndarray, "angles rows columns 9"]:
    """The coefficients of each vignette."""
    y, x = (np.arange(size) + 0.5 - size / 2 for size in grid.canvas)
    fields = np.cos(_ANGLES[:, None, None] * np.hypot(y[:, None], x) / np.hypot(y[0], x[0])) ** 4
    waves = (basis(grid.rows) @ fields @ basis(grid.columns).T).reshape(
        -1, grid.rows, ORDERS, grid.columns, ORDERS
    )
    waves = waves.swapaxes(2, 3).reshape(-1, *grid, ORDERS**2) / SAMPLES**2
    shades = waves / waves[:1, ..., :1]
    shades[..., 1:] -= shades[:1, ..., 1:] * shades[..., :1]
    return shades.astype(np.float32)
