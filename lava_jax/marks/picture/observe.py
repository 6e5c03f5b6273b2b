"""Boils frames down to a few numbers per block, and keeps them out of memory for the later passes."""

import math
import tempfile
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.marks.picture.grid import ORDERS, SAMPLES, Grid, analyse, block_mean
from lava_jax.marks.picture.pattern import Pattern

_BATCH = 16
_IN_MEMORY = 1 << 24  # bytes
_DARK, _BRIGHT = 1.5, 253.5


class Blocks(NamedTuple):
    """What was seen, in grey levels.

    Attributes:
        waves: The amplitudes that carriers are made of.
        detail: The rms of everything finer.
        motion: The rms change since the frame before.
        clipped: The share of the block that is pure black or white.
        barred: 1 where a crop, or a black or white bar along an edge, touches the block.
    """

    waves: Float[Array, "frames rows columns waves"]
    detail: Float[Array, "frames rows columns"]
    motion: Float[Array, "frames rows columns"]
    clipped: Float[Array, "frames rows columns"]
    barred: Float[Array, "frames rows columns"]

    @property
    def level(self) -> Float[Array, "frames rows columns"]:
        return self.waves[..., 0]

    @property
    def shape(self) -> Float[Array, "frames rows columns"]:
        """The rms of the other waves."""
        return (self.waves[..., 1:] ** 2).sum(-1) ** 0.5


class _Spool:
    """A growing array at half precision, in a temporary file once it is large."""

    def __init__(self, *row_shape: int) -> None:
        self._shape, self._size = row_shape, 2 * math.prod(row_shape)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - closed with this object

    def __del__(self) -> None:
        self._file.close()

    def extend(self, rows: np.ndarray) -> None:
        try:
            self._file.write(np.asarray(rows, np.float16).tobytes())
        except OSError as error:
            raise LavaError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}; set TMPDIR"
            ) from error

    def __getitem__(self, rows: slice) -> np.ndarray:
        self._file.seek(rows.start * self._size)
        raw = self._file.read((rows.stop - rows.start) * self._size)
        return np.frombuffer(raw, np.float16).reshape(-1, *self._shape)


class Observations:
    """The blocks of a whole track."""

    def __init__(
        self,
        canvases: Iterable[tuple[float, np.ndarray]],
        pattern: Pattern,
        visible: np.ndarray | float = 1.0,
    ) -> None:
        self.pattern, self.grid, self._visible = pattern, Grid(*pattern.group.shape), visible
        # The lasting carrier's values are read many times, so they lie apart.
        self._fields, self._values = _Spool(*self.grid, ORDERS**2 + 4), _Spool(*self.grid)
        times: list[float] = []
        stream, last = iter(canvases), None
        while batch := list(islice(stream, _BATCH)):
            frames = [canvas for _, canvas in batch]
            padded = np.stack(
                [frames[0] if last is None else last, *frames, *frames[-1:] * (_BATCH - len(batch))]
            )
            fields, values = _measure(padded, pattern.lasting)
            self._fields.extend(np.asarray(fields)[: len(batch)])
            self._values.extend(np.asarray(values)[: len(batch)])
            times += [time for time, _ in batch]
            last = frames[-1]
        self.times = np.array(times, float)

    def __len__(self) -> int:
        return len(self.times)

    def values(self, frames: slice) -> Float[np.ndarray, "frames rows columns"]:
        """Those of the lasting carrier."""
        return self._values[frames].astype(np.float32)

    def blocks(self, frames: slice, length: int) -> Blocks:
        """These frames, with the last repeated up to `length`."""
        table = self._fields[frames]
        return _unpack(table[np.minimum(np.arange(length), len(table) - 1)], self._visible)


@quick_jit
def _unpack(table: Float[Array, "frames rows columns fields"], visible: Array) -> Blocks:
    table = table.astype(jnp.float32)
    detail, motion, clipped, barred = jnp.moveaxis(table[..., ORDERS**2 :], -1, 0)
    return Blocks(table[..., : ORDERS**2], detail, motion, clipped, jnp.maximum(barred, 1 - visible))


@quick_jit
def _measure(
    canvases: Float[Array, "1+frames height width"], lasting: Float[Array, "rows columns waves"]
) -> tuple[Float[Array, "frames rows columns fields"], Float[Array, "frames rows columns"]]:
    canvas = canvases[1:]
    waves = analyse(canvas)
    down, across = jnp.diff(canvas, axis=1, prepend=canvas[:, :1]), jnp.diff(canvas, prepend=canvas[..., :1])
    pure = (canvas < _DARK) | (canvas > _BRIGHT)
    fields = (
        jnp.sqrt(block_mean(down**2 + across**2)),
        jnp.sqrt(block_mean((canvas - canvases[:-1]) ** 2)),
        block_mean(pure.astype(float)),
        _bars(canvas, axis=2)[:, :, None] | _bars(canvas, axis=1)[:, None, :],
    )
    table = jnp.concatenate([waves, jnp.stack(fields, axis=-1)], axis=-1)
    return table.astype(jnp.float16), jnp.sum(waves * lasting, axis=-1).astype(jnp.float16)


def _bars(canvas: Float[Array, "frames height width"], axis: int) -> Array:
    """The rows (or columns) of blocks that bars reach. Bars that leave under half the picture are none."""
    blank = (abs(canvas - 127.5) > 127.5 - 8).all(axis)
    size = blank.shape[1]
    before, after = jnp.argmin(blank, axis=1)[:, None], jnp.argmin(blank[:, ::-1], axis=1)[:, None]
    start = jnp.arange(0, size, SAMPLES)
    reach = SAMPLES // 2  # a block's waves reach this far into its neighbours
    touched = (before > 0) & (start - reach < before) | (after > 0) & (start + SAMPLES + reach > size - after)
    return touched & (before + after <= size // 2)
