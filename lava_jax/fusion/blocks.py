"""A large batch, a few clips at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Result = TypeVar("Result")


def by_clips(function: Callable[..., Result], *arrays: Any, frames: int) -> Result:
    """`function(*arrays)` in blocks of about so many `frames`, if it treats each clip of axis 0 alone.

    The intermediate arrays then stay in a CPU's cache and reuse their pages. An accelerator is faster with
    the whole batch, and on several devices the loop would undo the sharding.

    Args:
        arrays: Pytrees, of which the first leaf has the shape (*clips, frames).
    """
    first = jax.tree.leaves(arrays)[0]
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if first.ndim < 2 or first.size < 4 * frames or not one_cpu:
        return function(*arrays)
    clips = len(first)
    rows = -(-clips // (first.size // frames))

    @jax.jit  # traced once, for the shapes and for the loop
    def block(start: Array) -> Result:
        return function(*jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, rows), arrays))

    def fill(whole: Result, start: Array) -> tuple[Result, None]:
        part = block(start)
        return jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), whole, part
        ), None

    starts = jnp.minimum(jnp.arange(0, clips, rows), clips - rows)  # the last overlaps, to keep one shape
    empty = jax.tree.map(lambda x: jnp.empty((clips, *x.shape[1:]), x.dtype), block.eval_shape(starts[0]))
    return jax.lax.scan(fill, empty, starts)[0]
