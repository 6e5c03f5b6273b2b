"""How much a mark changes the picture and the sound."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lava_jax.compiling import precise
from lava_jax.metrics.frames import mean
from lava_jax.metrics.inputs import same_shape
from lava_jax.scores.evidence import takes_columns

_SSIM_WINDOW = 7
_GAMMA, _FLARE = 2.2, 0.005  # a display, and the share of its white that the room adds to black
_WEBER = 0.01  # about the least contrast that shows on a plain ground
_MASKING = 0.7  # the power of a pattern's contrast by which it raises that threshold
_AREAS, _FINE = 12, 12  # along the short side, and samples along each


def _power(x: Array, where: ArrayLike | None) -> Array:
    return mean(x**2, where=where).value()


@takes_columns
@jax.jit
def psnr(
    source: ArrayLike, marked: ArrayLike, *, where: ArrayLike | None = None, peak: float = 255.0
) -> Array:
    """10 log₁₀(peak² / mean (marked − source)²), in dB. `peak` is the range of a pixel."""
    same_shape(source=source, marked=marked)
    return 10 * jnp.log10(peak**2 / _power(jnp.asarray(marked, float) - jnp.asarray(source, float), where))


@takes_columns
@jax.jit
def snr(source: ArrayLike, marked: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """10 log₁₀(mean source² / mean (marked − source)²), in dB."""
    same_shape(source=source, marked=marked)
    source = jnp.asarray(source, float)
    return 10 * jnp.log10(_power(source, where) / _power(jnp.asarray(marked, float) - source, where))


@takes_columns
@partial(jax.jit, static_argnames="channel_axis")
def ssim(
    source: ArrayLike,
    marked: ArrayLike,
    *,
    where: ArrayLike | None = None,
    peak: float = 255.0,
    channel_axis: int | None = None,
) -> Array:
    """Mean structural similarity of images (..., height, width), with scikit-image's defaults.

    Give `channel_axis` for colour, and the range of a pixel as `peak`. `where` masks whole images, and has
    the shape of the leading axes.
    """
    same_shape(source=source, marked=marked)
    x, y = (jnp.asarray(each, float) / peak - 0.5 for each in (source, marked))  # centred, for precision
    if channel_axis is not None:
        x, y = jnp.moveaxis(x, channel_axis, 0), jnp.moveaxis(y, channel_axis, 0)
    mean_x, mean_y, mean_change = _local_mean(x), _local_mean(y), _local_mean(x - y)
    unbiased = _SSIM_WINDOW**2 / (_SSIM_WINDOW**2 - 1)
    variances = unbiased * (_local_mean(x**2 + y**2) - mean_x**2 - mean_y**2)
    variance_of_change = unbiased * (_local_mean((x - y) ** 2) - mean_change**2)
    luminance = 1 - mean_change**2 / ((mean_x + 0.5) ** 2 + (mean_y + 0.5) ** 2 + 0.01**2)
    structure = 1 - variance_of_change / (variances + 0.03**2)
    return mean((luminance * structure).mean((-2, -1)), where=where).value()


@jax.jit
@precise
def visibility(
    source: Float[Array, "*frames height width 3"], marked: Float[Array, "*frames height width 3"]
) -> Float[Array, "*frames rows columns"]:
    """The change in each area over the least that would show there. Both are RGB in [0, 1].

    That is rms Δ log L / (0.01 · (1 + (c / 0.01)²)^0.35), for a display's luminance L (Weber's law) and the
    source's own local contrast c (contrast masking). Unlike PSNR it sees a mottle on a dark, smooth ground.
    It is a model, and has not been held against viewers.
    """
    height, width = source.shape[-3:-1]
    rows, columns = (max(1, round(_AREAS * side / min(height, width))) for side in (height, width))

    def resized(plane: Array, samples: int) -> Array:
        return jax.image.resize(plane, (*plane.shape[:-2], rows * samples, columns * samples), "linear")

    def log_luminance(rgb: Array) -> Array:
        return jnp.log(
            resized(rgb.clip(1e-6) ** _GAMMA @ jnp.array([0.2126, 0.7152, 0.0722]), _FINE) + _FLARE
        )

    before = log_luminance(source)
    contrast = resized(resized((before - resized(resized(before, 3), _FINE)) ** 2, 3), _FINE)
    change = (log_luminance(marked) - before) ** 2 / (1 + contrast / _WEBER**2) ** _MASKING
    return jnp.sqrt(resized(change, 1) + 1e-12) / _WEBER


def _local_mean(x: Array) -> Array:
    for axis in (-2, -1):
        size = max(x.shape[axis] - _SSIM_WINDOW + 1, 0)
        taps = [jax.lax.slice_in_dim(x, k, k + size, axis=axis) for k in range(_SSIM_WINDOW)]
        x = sum(taps[1:], taps[0]) / _SSIM_WINDOW
    return x
