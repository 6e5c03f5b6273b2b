"""What the key decides for each block: its carriers, its group and its dithers."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lava_jax.marks.key import Key, uniform
from lava_jax.marks.picture.code import GROUPS, SYMBOLS
from lava_jax.marks.picture.grid import Grid

STEP = 5.1  # grey levels between a carrier's lattice points, at strength 1
CARRIERS = 2
_WITNESS_SHARE = 12  # one block in so many
# How much of each wave a carrier may hold. None of the mean level, so that brightness is harmless.
_SPREAD = np.array([0, 1, 0.25, 1, 0.6, 0.15, 0.25, 0.15, 0.05])


class Pattern(NamedTuple):
    """Attributes:
    carriers: Orthonormal mixtures of a block's waves.
    group: Which symbol of the code the block carries.
    dithers: For each symbol, the lattice's shift in steps: of each carrier, then of the mean level.
    witness_step: The lattice step of the mean level in the few blocks that bear witness to the
        picture's brightness; 0 elsewhere.
    """

    carriers: Float[np.ndarray, "rows columns waves carriers"]
    group: Int[np.ndarray, "rows columns"]
    dithers: Float[np.ndarray, "rows columns symbols carriers+1"]
    witness_step: Float[np.ndarray, "rows columns"]

    def dither(
        self, symbols: Int[np.ndarray, "... groups"]
    ) -> Float[np.ndarray, "... rows columns carriers+1"]:
        flat = self.dithers.reshape(-1, CARRIERS + 1)
        first = np.arange(0, len(flat), SYMBOLS).reshape(self.group.shape)
        return flat.take(first + symbols[..., self.group], axis=0)


@functools.lru_cache(maxsize=16)
def pattern_of(key: Key, grid: Grid) -> Pattern:
    def draw(name: str, *shape: int) -> np.ndarray:
        return uniform(key, f"picture/1/{grid.rows}x{grid.columns}/{name}", *grid, *shape)

    def rank(name: str) -> np.ndarray:
        return draw(name).argsort(axis=None, kind="stable").argsort().reshape(grid)

    first, second = np.moveaxis((draw("carriers", CARRIERS, len(_SPREAD)) - 0.5) * _SPREAD, -2, 0)
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    second -= np.sum(first * second, axis=-1, keepdims=True) * first
    second /= np.linalg.norm(second, axis=-1, keepdims=True)
    return Pattern(
        carriers=np.stack([first, second], -1).astype(np.float32),
        group=(rank("groups") % GROUPS).astype(np.int32),
        dithers=draw("dithers", SYMBOLS, CARRIERS + 1),
        witness_step=np.where(rank("witnesses") % _WITNESS_SHARE == 0, 4 + 3 * draw("steps"), 0),
    )
