"""One pass over the frames, whose blocks are kept out of memory for the later passes."""

import copy
from collections.abc import Iterable
from functools import cached_property
from itertools import islice, pairwise
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import quick_jit
from lava_jax.marks.picture.blocks import FIELDS, measure
from lava_jax.marks.picture.format import CARRIERS, ORDERS, STEP, DitherBook, Grid
from lava_jax.marks.picture.search.correlate import HIDDEN
from lava_jax.spool import Spool

_BATCH = 16
_UNCHANGED = 2 * STEP  # grey levels: more than two states of the mark differ, with a codec's noise
_STEADY = 100  # frames over which a still block's host is averaged: about ten beats
_LEAST = 0.25  # of the way to its lattice; restoring a carrier that went less far would mostly add noise


class Observations:
    """The blocks of a whole track. `visible` is 0 for those that were cropped away."""

    def __init__(
        self,
        canvases: Iterable[tuple[float, np.ndarray]],
        book: DitherBook,
        visible: np.ndarray | float = 1.0,
    ) -> None:
        self.book, self.grid = book, Grid(*book.group.shape)
        # The static carrier's values are read many times, so they lie apart.
        self._table, self._values = Spool(np.float16, *self.grid, FIELDS), Spool(np.float16, *self.grid)
        times: list[float] = []
        stream, last, hidden = iter(canvases), None, np.full(self.grid, 1 - visible, np.float32)
        self.visible = int(np.sum(hidden == 0))  # blocks
        while batch := list(islice(stream, _BATCH)):
            frames = [canvas for _, canvas in batch]
            padded = np.stack(frames + frames[-1:] * (_BATCH - len(batch)))
            table, values = _measure(padded, frames[0] if last is None else last, book.static, hidden)
            self._table.extend(np.asarray(table)[: len(batch)])
            self._values.extend(np.asarray(values)[: len(batch)])
            times += [time for time, _ in batch]
            last = frames[-1]
        self.times = np.array(times, float)

    def __len__(self) -> int:
        return len(self.times)

    def values(self, frames: slice) -> Float[np.ndarray, "frames rows columns"]:
        """Those of the static carrier."""
        return self._values[frames].astype(np.float32)

    def table(self, frames: slice) -> Float[np.ndarray, "frames rows columns fields"]:
        """As `blocks.measure` gave it."""
        return self._table[frames]

    def restored(self, gain: float) -> Self:
        """With the carriers of still blocks moved the rest of the way to a lattice of this gain.

        Embedders and codecs both leave them short of it. A whole mark strays from its host by a variance of
        step² / 12 per carrier, so a block that strays less tells how far it went, and no dither is needed.
        """
        other = copy.copy(self)
        other._values = Spool(np.float16, *self.grid)
        for span in pairwise(np.linspace(0, len(self), 2 + len(self) // _STEADY, dtype=int).tolist()):
            values, shapes = self.values(slice(*span)), self.table(slice(*span))[..., 1 : ORDERS**2]
            share = np.sqrt(shapes.astype(np.float32).var(0).sum(-1) / (CARRIERS * (gain * STEP) ** 2 / 12))
            other._values.extend(values + (values - values.mean(0)) * (1 / share.clip(_LEAST, 1) - 1))
        return other

    @cached_property
    def lively(self) -> slice:
        """All frames but those that only repeat the first one or the last one."""
        return slice(self._repeats(range(len(self))), len(self) - self._repeats(range(len(self))[::-1]))

    def _repeats(self, order: range) -> int:
        """How many frames after the first in `order` show nothing new in any block."""
        first, *_ = next(shown := (self.table(slice(n, n + 1))[..., : ORDERS**2].astype("f4") for n in order))
        changed = (np.square(frame - first).sum(-1).max() > _UNCHANGED**2 for frame in shown)
        return next((count for count, differs in enumerate(changed) if differs), len(order) - 1)


@quick_jit
def _measure(canvas: Array, before: Array, static: Array, hidden: Array) -> tuple[Array, Array]:
    table = measure(canvas, before)
    table = jnp.maximum(table, jnp.where(np.arange(FIELDS) == FIELDS - 1, hidden[..., None], -jnp.inf))
    values = jnp.where(hidden, HIDDEN, jnp.sum(table[..., : ORDERS**2] * static, axis=-1))
    return table.astype(jnp.float16), values.astype(jnp.float16)
