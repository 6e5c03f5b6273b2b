"""Large batches on a CPU, a block at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Result = TypeVar("Result")
BLOCK_FRAMES = 1 << 17


def in_blocks(function: Callable[..., Result], *scores: Array) -> Result:
    """`function(*scores)`, for a function that treats each clip of the first axis alone.

    In blocks, the intermediate arrays stay in the cache and reuse their pages, which halves the time on a
    CPU. On several devices the loop would undo the sharding, so the batch stays whole.
    """
    size = scores[0].size
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if scores[0].ndim < 2 or size < 4 * BLOCK_FRAMES or not one_cpu:
        return function(*scores)
    clips = len(scores[0])
    rows = max(clips * BLOCK_FRAMES // size, 1)

    def fill(block: Array, whole: Result) -> Result:
        start = jnp.minimum(block * rows, clips - rows)  # the last block overlaps, to keep one shape
        part = function(*(jax.lax.dynamic_slice_in_dim(each, start, rows) for each in scores))
        return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), whole, part)

    empty = jax.tree.map(jnp.empty_like, jax.eval_shape(function, *scores))
    return jax.lax.fori_loop(0, -(-clips // rows), fill, empty)
