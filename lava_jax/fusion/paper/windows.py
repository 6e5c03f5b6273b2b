"""The step and the windows: all that differs between the exact pipeline and the soft one.

A `sharpness` of None gives the exact form. A positive number gives a smooth one, which tends to the
exact form as the number grows.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

Sharpness = ArrayLike | None
Kernel = Callable[[Float[Array, "lags"]], Float[Array, "*clips lags"]]

_SLOPE = 4.0  # per frame: at sharpness 1, a window's edge is about one frame wide
_TAIL = 4.0  # frames past the edge, at sharpness 1, where the weight has fallen below 1e-6
_DIRECT_REACHES = (3, 10)  # wider windows go through the FFT


def step(x: Array, sharpness: Sharpness = None) -> Array:
    """1 where x > 0 and 0 elsewhere, or the sigmoid that tends to it."""
    return (x > 0).astype(x.dtype) if sharpness is None else jax.nn.sigmoid(x * sharpness)


def box_mean(
    values: tuple[Array, ...], present: Array, half_width: ArrayLike, sharpness: Sharpness = None
) -> tuple[Array, ...]:
    """The mean of each of `values` over the present frames at most `half_width` frames away."""
    edge = jnp.maximum(jnp.asarray(half_width, values[0].dtype), 0)[..., None]
    if sharpness is not None:
        # The edge starts midway between two frames and closes in more slowly than it steepens, so the
        # limit keeps the frame at exactly `half_width`.
        edge = edge + 0.5 / jnp.sqrt(sharpness)

    def kernel(lags: Array) -> Array:
        return 1 - step(_SLOPE * (jnp.abs(lags) - edge), sharpness)

    return _weighted_means(values, present, kernel, edge if sharpness is None else edge + _TAIL / sharpness)


def interpolate(values: Array, present: Array, fraction: Array, sharpness: ArrayLike) -> Array:
    """`values` read `fraction` of a frame ahead, smoothly; it tends to the nearest frame."""

    def kernel(lags: Array) -> Array:
        distance = lags - fraction[..., None]
        return step(_SLOPE * (distance + 0.5), sharpness) - step(_SLOPE * (distance - 0.5), sharpness)

    return _weighted_means((values,), present, kernel, jnp.asarray(1 + _TAIL / sharpness))[0]


def _weighted_means(
    values: tuple[Array, ...], present: Array, kernel: Kernel, reach: Array
) -> tuple[Array, ...]:
    """Σ kernel(k) · values[t + k] / Σ kernel(k) over present frames; the kernel is 0 beyond `reach`.

    Running sums would serve any reach, but in float32 they lose the variance within minutes of video.
    """

    def means(window_sum: Callable[[Array, Kernel], Array]) -> tuple[Array, ...]:
        total = window_sum(present.astype(values[0].dtype), kernel)
        total = jnp.where(present, total, 1)
        return tuple(window_sum(jnp.where(present, each, 0), kernel) / total for each in values)

    sums = [*(partial(_direct_sum, reach=reach) for reach in _DIRECT_REACHES), _fourier_sum]
    widest = _largest(jnp.floor(jax.lax.stop_gradient(reach)))
    choice = jnp.sum(widest > jnp.array(_DIRECT_REACHES))
    return jax.lax.switch(choice, [partial(means, window_sum) for window_sum in sums])


def _direct_sum(x: Array, kernel: Kernel, reach: int) -> Array:
    frames = x.shape[-1]
    weights = kernel(jnp.arange(-reach, reach + 1, dtype=x.dtype))
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(reach, reach)])
    terms = [weights[..., k, None] * padded[..., k : k + frames] for k in range(2 * reach + 1)]
    return sum(terms[1:], terms[0])


def _fourier_sum(x: Array, kernel: Kernel) -> Array:
    lags = circular_lags(x.shape[-1])
    return correlate(kernel(lags.astype(x.dtype)), x, len(lags))[..., : x.shape[-1]]


def circular_lags(frames: int) -> Array:
    """The lag at each place of an FFT that is long enough for `frames` not to wrap around."""
    half = 1 << max(frames - 1, 0).bit_length()
    return jnp.roll(jnp.arange(-half, half), half)


def correlate(a: Array, b: Array, size: int) -> Array:
    """Σ_t a[t] · b[t + k] for each k, on a circle of `size` places."""
    return jnp.fft.irfft(jnp.fft.rfft(a, size).conj() * jnp.fft.rfft(b, size), size)


@jax.custom_batching.custom_vmap
def _largest(x: Array) -> Array:
    """The maximum, over any `vmap` axes too: a batched switch would run all of its branches."""
    return jnp.max(x, initial=0)


@_largest.def_vmap
def _largest_of_batch(axis_size: int, in_batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _largest(x), False
