"""The grid of blocks over the picture, and the lapped transform that gives each block its waves."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

SHORT_SIDE = 18  # blocks; relative to the picture, so that rescaling keeps the grid
SAMPLES = 8  # per block and axis, on the canvas to which every frame is averaged
ORDERS = 3  # the lowest frequencies per axis; codecs keep little else
_LONGEST = 72


class Grid(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def nearest(cls, aspect: float) -> tuple[Self, Self]:
        """The grid for this display aspect, and the one that a slight rescaling could have given."""
        pairs = min(max(aspect, 1 / aspect) * SHORT_SIDE, _LONGEST) / 2
        first = int(pairs + 0.5)
        second = first + 1 if pairs > first or 2 * first == SHORT_SIDE else first - 1
        one, other = (
            cls(SHORT_SIDE, 2 * n) if aspect >= 1 else cls(2 * n, SHORT_SIDE) for n in (first, second)
        )
        return one, other

    @property
    def canvas(self) -> tuple[int, int]:
        return self.rows * SAMPLES, self.columns * SAMPLES


@functools.cache
def _waves(blocks: int) -> Float[np.ndarray, "blocks*orders samples"]:
    """Sine-windowed cosines that overlap their neighbours, so that no block edge shows."""
    block, order = np.arange(blocks)[:, None, None], np.arange(ORDERS)[:, None]
    u = (np.arange(blocks * SAMPLES) + 0.5) / SAMPLES - block
    window = np.where(abs(u - 0.5) < 1, np.sin(np.pi * (u + 0.5) / 2), 0)
    window[0, 0, : SAMPLES // 2] = window[-1, 0, -SAMPLES // 2 :] = 1
    waves = np.sqrt(2) * window * np.cos(np.pi * (order + 0.5) * u)
    # The outer blocks have no neighbour to cancel against: left alone, they would respond to brightness.
    for outer in (0, -1):
        level = window[outer, 0] ** 2 / np.sum(window[outer, 0] ** 2)
        waves[outer] -= waves[outer].sum(1, keepdims=True) * level
        waves[outer, 0] = SAMPLES * level
    return waves.reshape(blocks * ORDERS, -1).astype(np.float32)


def analyse(canvas: Float[Array, "*frames height width"]) -> Float[Array, "*frames rows columns waves"]:
    """Each block's amplitudes, in grey levels rms. Wave 0 is its mean level."""
    *frames, height, width = canvas.shape
    rows, columns = height // SAMPLES, width // SAMPLES
    amplitudes = _waves(rows) @ (canvas @ _waves(columns).T) / SAMPLES**2
    by_block = jnp.swapaxes(amplitudes.reshape(*frames, rows, ORDERS, columns, ORDERS), -2, -3)
    return by_block.reshape(*frames, rows, columns, ORDERS**2)


def synthesise(amplitudes: Float[Array, "rows columns waves"]) -> Float[Array, "height width"]:
    rows, columns, _ = amplitudes.shape
    by_axis = jnp.swapaxes(amplitudes.reshape(rows, columns, ORDERS, ORDERS), 1, 2)
    return _waves(rows).T @ by_axis.reshape(rows * ORDERS, columns * ORDERS) @ _waves(columns)


def block_mean(canvas: Float[Array, "*frames height width"]) -> Float[Array, "*frames rows columns"]:
    # Two small products are several times faster on a CPU than a reduction over strided axes.
    down, across = (np.repeat(np.eye(n // SAMPLES, dtype=np.float32), SAMPLES, 1) for n in canvas.shape[-2:])
    return jnp.matmul(down, canvas @ across.T) / SAMPLES**2
