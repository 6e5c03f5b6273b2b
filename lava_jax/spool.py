"""A growing array that moves to a temporary file once it is large, so that memory stays flat."""

import math
import tempfile

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lava_jax.errors import LavaError

_IN_MEMORY = 1 << 24  # bytes


class Spool:
    """Write all the rows, and then read them. `count` is their number."""

    def __init__(self, dtype: DTypeLike, *row_shape: int) -> None:
        self._dtype, self._shape, self.count = np.dtype(dtype), row_shape, 0
        self._size = self._dtype.itemsize * math.prod(row_shape)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - closed with this object

    def close(self) -> None:
        self._file.close()

    __del__ = close

    def extend(self, rows: ArrayLike) -> None:
        try:
            self.count += self._file.write(np.asarray(rows, self._dtype).tobytes()) // self._size
        except OSError as error:
            folder = tempfile.gettempdir()
            raise LavaError(f"cannot write to {folder}: {error.strerror}; set TMPDIR") from error

    def __getitem__(self, rows: slice) -> np.ndarray:
        self._file.seek(rows.start * self._size)
        raw = self._file.read((rows.stop - rows.start) * self._size)
        return np.frombuffer(raw, self._dtype).reshape(-1, *self._shape)
