"""What the key decides for each block: its group, its two carriers and their dithers.

The lasting carrier is the same in every file, so that the key alone finds the stamp and the time.
A forger can learn it from a long still shot, so the fleeting one is new for each file and beat.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key, uniform
from lava_jax.marks.picture import code
from lava_jax.marks.picture.code import GROUPS, SYMBOLS
from lava_jax.marks.picture.grid import Grid

STEP = 6.7  # grey levels between a carrier's lattice points, at strength 1
CARRIERS = 2
_WITNESS_SHARE = 12  # one block in so many
# How much of each wave a carrier may hold. None of the mean level, so that brightness is harmless.
_SPREAD = np.array([0, 1, 0.25, 1, 0.6, 0.15, 0.25, 0.15, 0.05], np.float32)


class Pattern(NamedTuple):
    """What all files share.

    Attributes:
        lasting: A mixture of the block's waves, of length 1.
        group: Which symbol of the code the block carries.
        dithers: For each symbol, the lattice's shift in steps: of that carrier, then of the mean level.
        witness_step: The lattice step of the mean level in the few blocks that bear witness to the
            picture's brightness; 0 elsewhere.
    """

    lasting: Float[np.ndarray, "rows columns waves"]
    group: Int[np.ndarray, "rows columns"]
    dithers: Float[np.ndarray, "rows columns symbols 2"]
    witness_step: Float[np.ndarray, "rows columns"]

    def values(
        self, waves: Float[np.ndarray, "frames rows columns waves"]
    ) -> Float[np.ndarray, "frames rows columns"]:
        """Those of the lasting carrier."""
        return np.einsum("frcw,rcw->frc", waves, self.lasting)


class Lattice(NamedTuple):
    """Attributes:
    fleeting: A second mixture of length 1, at right angles to the lasting one.
    dither: Of the lasting carrier, the fleeting one, and the mean level.
    """

    fleeting: Float[np.ndarray, "*frames rows columns waves"]
    dither: Float[np.ndarray, "*frames rows columns carriers+1"]


@functools.lru_cache(maxsize=16)
def pattern_of(key: Key, grid: Grid) -> Pattern:
    def rank(name: str) -> np.ndarray:
        return _draw(key, grid, name).argsort(axis=None, kind="stable").argsort().reshape(grid)

    return Pattern(
        lasting=_unit((_draw(key, grid, "lasting", len(_SPREAD)) - 0.5) * _SPREAD),
        group=(rank("groups") % GROUPS).astype(np.int32),
        dithers=_draw(key, grid, "dithers", SYMBOLS, 2),
        witness_step=np.where(rank("witnesses") % _WITNESS_SHARE == 0, 4 + 3 * _draw(key, grid, "steps"), 0),
    )


def lattice_at(key: Key, grid: Grid, stamp: Stamp, ticks: Float[np.ndarray, "frames"]) -> Lattice:
    pattern, (row, column) = pattern_of(key, grid), np.indices(grid, sparse=True)
    beats, which = np.unique(np.floor(code.beats(ticks)).astype(np.int64), return_inverse=True)
    by_beat = np.stack([_fleeting(key, grid, stamp.file_id, beat) for beat in beats.tolist()])
    fleeting = by_beat[which.reshape(-1, GROUPS)[:, pattern.group], row, column]
    shared = pattern.dithers[row, column, code.symbols(key, stamp, ticks)[:, pattern.group]]
    return Lattice(fleeting[..., :-1], np.stack([shared[..., 0], fleeting[..., -1], shared[..., 1]], -1))


@functools.lru_cache(maxsize=8)
def _fleeting(key: Key, grid: Grid, file_id: int, beat: int) -> Float[np.ndarray, "rows columns waves+1"]:
    """The carrier, and then its dither."""
    drawn = _draw(key, grid, f"fleeting/{file_id}/{beat}", len(_SPREAD) + 1)
    carrier, lasting = (drawn[..., :-1] - 0.5) * _SPREAD, pattern_of(key, grid).lasting
    carrier -= np.sum(carrier * lasting, axis=-1, keepdims=True) * lasting
    return np.concatenate([_unit(carrier), drawn[..., -1:]], -1)


def _draw(key: Key, grid: Grid, name: str, *shape: int) -> Float[np.ndarray, "rows columns *shape"]:
    return uniform(key, f"picture/1/{grid.rows}x{grid.columns}/{name}", *grid, *shape)


def _unit(vectors: Float[np.ndarray, "... waves"]) -> Float[np.ndarray, "... waves"]:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
