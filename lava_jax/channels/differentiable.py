"""Honest channels in JAX. All work under `jit`, `vmap` and `grad`; pictures lie in [0, 1].

An argument that sets a shape must be a Python number. Any other may be traced, and has a gradient.
"""

import io
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile
from scipy import fft

Video = Float[Array, "frames height width 3"]
Waveform = Float[Array, "samples"]

_DCT = fft.dct(np.eye(8, dtype=np.float32), axis=0, norm="ortho")
_LUMA = np.array([0.299, 0.587, 0.114])
_YCBCR = np.stack([_LUMA, ([0, 0, 1] - _LUMA) / 1.772, ([1, 0, 0] - _LUMA) / 1.402])
_LOBES = 16  # of the interpolating sinc, on each side


def noise(media: Float[Array, "*shape"], key: PRNGKeyArray, deviation: ArrayLike) -> Float[Array, "*shape"]:
    """Add white Gaussian noise to frames or samples: `media + deviation · N(0, 1)`, drawn from `key`."""
    return media + deviation * jax.random.normal(key, media.shape)


def gain(media: Float[Array, "*shape"], decibels: ArrayLike) -> Float[Array, "*shape"]:
    """Change the level of frames or samples: `media · 10^(decibels / 20)`, clipped at ±1."""
    return jnp.clip(media * 10 ** (decibels / 20), -1, 1)


def scale(frames: Video, height: int, width: int) -> Float[Array, "frames {height} {width} 3"]:
    """Resize `frames` to `height` × `width` with Keys' cubic kernel, which is widened when it shrinks."""
    return jax.image.resize(frames, (len(frames), height, width, 3), "cubic")


def blur(frames: Video, deviation: ArrayLike, *, over_time: ArrayLike = 0.0, radius: int = 4) -> Video:
    """Filter with a Gaussian, repeating the edges. `2 * frames - blur(frames, 1)` sharpens.

    Args:
        frames: The video.
        deviation: The Gaussian's standard deviation, in pixels.
        over_time: The same along time, in frames.
        radius: Where the Gaussian is cut off, in pixels or frames.
    """
    taps = np.arange(-radius, radius + 1)
    for axis, width in enumerate((over_time, deviation, deviation)):
        weights = jax.nn.softmax(-0.5 * taps**2 / (width**2 + 1e-6))
        padded = jnp.pad(frames, [(radius * (each == axis),) * 2 for each in range(4)], "edge")
        size = frames.shape[axis]
        shifted = (jax.lax.slice_in_dim(padded, i, i + size, axis=axis) for i in range(len(taps)))
        frames = jnp.asarray(sum(weight * each for weight, each in zip(weights, shifted, strict=True)))
    return frames


def jpeg(frames: Video, quality: float | Array, *, soft: bool = False) -> Video:
    """Baseline 4:2:0 JPEG less its lossless entropy coding: quantise the DCT of each 8 × 8 block.

    Args:
        frames: The video.
        quality: As libjpeg's, from 1 to 100.
        soft: Round as `round(x) + (x − round(x))³` (Shin and Song, 2017), whose gradient is its own.
            Otherwise rounding is exact, and its gradient passes straight through.
    """
    count, height, width, _ = frames.shape
    percent = jnp.where(quality < 50, 5000 // quality, 200 - 2 * quality)
    luma_steps, chroma_steps = jnp.clip((_jpeg_steps() * percent + 50) // 100, 1, 255) / 255
    padded = jnp.pad(frames, [(0, 0), (0, -height % 16), (0, -width % 16), (0, 0)], "edge")
    planes = _mixed(jnp.moveaxis(padded, -1, 0) - 128 / 255, _YCBCR)
    halved = planes[1:].reshape(2, count, -1, 2, padded.shape[2] // 2, 2).mean((3, 5))
    chroma = jax.image.resize(quantise_blocks(halved, chroma_steps, soft=soft), planes[1:].shape, "linear")
    planes = jnp.concatenate([quantise_blocks(planes[:1], luma_steps, soft=soft), chroma])
    rgb = jnp.moveaxis(_mixed(planes, np.linalg.inv(_YCBCR)), 0, -1) + 128 / 255
    return rgb[:, :height, :width].clip(0, 1)


def _jpeg_steps() -> Int[np.ndarray, "2 8 8"]:
    """Of luma and chroma: tables K.1 and K.2 of ITU-T T.81, which libjpeg uses at quality 50."""
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "jpeg", quality=50)
    return np.reshape([*JpegImageFile(io.BytesIO(file.getvalue())).quantization.values()], (2, 8, 8))


def quantise_blocks(
    planes: Float[Array, "*batch height width"], steps: Float[ArrayLike, "#8 #8"], *, soft: bool = False
) -> Float[Array, "*batch height width"]:
    """Round the orthonormal DCT of each 8 × 8 block of `planes` to multiples of `steps`; see `jpeg`."""
    *_, height, width = planes.shape
    padded = jnp.pad(planes.reshape(-1, height, width), [(0, 0), (0, -height % 8), (0, -width % 8)], "edge")
    blocks = padded.reshape(-1, 8, padded.shape[-1] // 8, 8).swapaxes(1, 2)
    levels = jnp.einsum("ui,abij,vj->abuv", _DCT, blocks, _DCT, precision="highest") / steps
    rest = levels - jnp.round(levels)
    levels = jnp.round(levels) + (rest**3 if soft else rest - jax.lax.stop_gradient(rest))
    blocks = jnp.einsum("ui,abuv,vj->aibj", _DCT, levels * steps, _DCT, precision="highest")
    return blocks.reshape(padded.shape)[:, :height, :width].reshape(planes.shape)


def _mixed(planes: Float[Array, "3 *shape"], matrix: np.ndarray) -> Float[Array, "3 *shape"]:
    return jnp.stack([a * planes[0] + b * planes[1] + c * planes[2] for a, b, c in matrix.tolist()])


def band_pass(
    samples: Waveform, rate: int, *, low: ArrayLike | None = None, high: ArrayLike | None = None
) -> Waveform:
    """Keep from `low` to `high` Hz of `samples` at `rate`, with no delay. None leaves that side open.

    Each edge is an analogue Butterworth filter of order 4, run both ways: `1 / (1 + (f / high)^8)`.
    """
    length = fft.next_fast_len(len(samples) + rate // 4, real=True)  # so that the ringing does not wrap round
    spectrum = jnp.fft.rfft(samples, length)
    pitch = jnp.log(jnp.fft.rfftfreq(length, 1 / rate) + 1e-6)
    for edge, slope in (low, 8), (high, -8):
        if edge is not None:
            spectrum *= jax.nn.sigmoid(slope * (pitch - jnp.log(edge)))
    return jnp.fft.irfft(spectrum, length)[: len(samples)]


def resample(samples: Waveform, ratio: float) -> Float[Array, "resampled"]:
    """Band-limited resampling to `ceil(ratio · samples)` samples, by a Hann-windowed sinc."""
    up, down = Fraction(ratio).limit_denominator(2000).as_integer_ratio()
    period, phase = jnp.divmod(jnp.arange(-(-len(samples) * up // down)), up)
    return _interpolated(samples, period * down, phase * down / up, min(1, up / down))


def delay(samples: Waveform, seconds: Float[ArrayLike, "*#samples"], rate: int) -> Waveform:
    """Play the sound later, at the same length: `out(t) = samples(t − seconds)`, silent where there is none.

    Args:
        samples: The sound.
        seconds: Any real number, or one per sample for a drift.
        rate: Samples a second.
    """
    return _interpolated(samples, jnp.arange(len(samples)), -jnp.asarray(seconds) * rate, 1)


def _interpolated(samples: Waveform, whole: Int[Array, "out"], rest: Array, cutoff: float) -> Array:
    """The sound at `whole + rest`, kept apart since float32 cannot count a minute's samples finely."""
    reach = int(np.ceil(_LOBES / cutoff))
    whole, rest = whole + jnp.floor(rest).astype(int), rest - jnp.floor(rest)

    def add(total: Array, tap: Array) -> tuple[Array, None]:
        weight = cutoff * jnp.sinc(cutoff * (tap - rest)) * jnp.cos(np.pi / 2 * (tap - rest) / reach) ** 2
        inside = (whole + tap >= 0) & (whole + tap < len(samples))
        return total + inside * weight * jnp.asarray(samples).at[whole + tap].get(mode="clip"), None

    return jax.lax.scan(add, jnp.zeros(len(whole)), jnp.arange(1 - reach, reach + 1))[0]
