"""Boils frames down to a few numbers per block, and keeps them out of memory for the later passes."""

import tempfile
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.marks.picture.grid import SAMPLES, Grid, analyse, block_mean
from lava_jax.marks.picture.pattern import CARRIERS, Pattern

_BATCH = 16
_IN_MEMORY = 1 << 24  # bytes
_DARK, _BRIGHT = 1.5, 253.5


class Blocks(NamedTuple):
    """What was seen, in grey levels.

    Attributes:
        values: The carriers' amplitudes.
        level: The mean.
        shape: The rms of the waves that carriers are made of.
        detail: The rms of everything finer.
        motion: The rms change since the frame before.
        clipped: The share of the block that is pure black or white.
        barred: 1 where a crop, or a black or white bar along an edge, touches the block.
    """

    values: Float[np.ndarray, "frames rows columns carriers"]
    level: Float[np.ndarray, "frames rows columns"]
    shape: Float[np.ndarray, "frames rows columns"]
    detail: Float[np.ndarray, "frames rows columns"]
    motion: Float[np.ndarray, "frames rows columns"]
    clipped: Float[np.ndarray, "frames rows columns"]
    barred: Float[np.ndarray, "frames rows columns"]


class Observations:
    """The blocks of a whole track, in a temporary file once they are many. Slice it to read them."""

    def __init__(
        self,
        canvases: Iterable[tuple[float, np.ndarray]],
        pattern: Pattern,
        visible: np.ndarray | float = 1.0,
    ) -> None:
        self.pattern, self.grid, self._visible = pattern, Grid(*pattern.group.shape), visible
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - closed with this object
        self._shape = (CARRIERS + len(Blocks._fields) - 1, *self.grid)
        times: list[float] = []
        stream, last = iter(canvases), None
        while batch := list(islice(stream, _BATCH)):
            frames = [canvas for _, canvas in batch]
            padded = np.stack(
                [frames[0] if last is None else last, *frames, *frames[-1:] * (_BATCH - len(batch))]
            )
            self._file.write(np.asarray(_measure(padded, pattern.carriers))[: len(batch)].tobytes())
            times += [time for time, _ in batch]
            last = frames[-1]
        self.times = np.array(times, float)

    def __del__(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> Blocks:
        start, stop, _ = frames.indices(len(self))
        size = 2 * int(np.prod(self._shape))
        self._file.seek(start * size)
        raw = np.frombuffer(self._file.read((stop - start) * size), np.float16)
        table = raw.reshape(-1, *self._shape).astype(np.float32)
        table[:, -1] = np.maximum(table[:, -1], 1 - self._visible)
        return Blocks(np.moveaxis(table[:, :CARRIERS], 1, -1), *np.moveaxis(table[:, CARRIERS:], 1, 0))


@jax.jit
def _measure(
    canvases: Float[Array, "1+frames height width"], carriers: Float[Array, "rows columns waves carriers"]
) -> Float[Array, "frames fields rows columns"]:
    canvas = canvases[1:]
    waves = analyse(canvas)
    down, across = jnp.diff(canvas, axis=1, prepend=canvas[:, :1]), jnp.diff(canvas, prepend=canvas[..., :1])
    pure = (canvas < _DARK) | (canvas > _BRIGHT)
    fields = (
        *jnp.moveaxis(jnp.sum(waves[..., None] * carriers, axis=-2), -1, 0),
        waves[..., 0],
        jnp.linalg.norm(waves[..., 1:], axis=-1),
        jnp.sqrt(block_mean(down**2 + across**2)),
        jnp.sqrt(block_mean((canvas - canvases[:-1]) ** 2)),
        block_mean(pure.astype(float)),
        _bars(canvas, axis=2)[:, :, None] | _bars(canvas, axis=1)[:, None, :],
    )
    return jnp.stack(fields, axis=1).astype(jnp.float16)


def _bars(canvas: Float[Array, "frames height width"], axis: int) -> Array:
    """The rows (or columns) of blocks that bars reach. Bars that leave under half the picture are none."""
    blank = (abs(canvas - 127.5) > 127.5 - 8).all(axis)
    size = blank.shape[1]
    before, after = jnp.argmin(blank, axis=1)[:, None], jnp.argmin(blank[:, ::-1], axis=1)[:, None]
    start = jnp.arange(0, size, SAMPLES)
    reach = SAMPLES // 2  # a block's waves reach this far into its neighbours
    touched = (before > 0) & (start - reach < before) | (after > 0) & (start + SAMPLES + reach > size - after)
    return touched & (before + after <= size // 2)
