"""What the mergeable metrics share.

A sum's methods take JAX or NumPy arrays, with any leading axes. So totals too large for 32 bits can be
kept on the host in 64, and a bootstrap can finish all its resamples at once.
"""

import operator
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

Sums = TypeVar("Sums")


def merge(*parts: Sums) -> Sums:
    """The sums of several batches as one. Across devices, `jax.lax.psum` does the same."""
    return jax.tree.map(lambda *leaves: reduce(operator.add, leaves), *parts)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom; NaN where `bottom` is 0, with no warning and no NaN gradient."""
    xp = bottom.__array_namespace__()
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), xp.nan)


def flatten(scores: ArrayLike, labels: ArrayLike, where: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Finite scores, and which of them are counted positives and counted negatives, each on one axis."""
    scores = jnp.asarray(scores)
    scores = scores.astype(jnp.promote_types(scores.dtype, jnp.float32))
    counted = ~jnp.isnan(scores) & jnp.asarray(True if where is None else where, bool)
    scores, positive, counted = jnp.broadcast_arrays(scores, jnp.asarray(labels, bool), counted)
    return jnp.where(counted, scores, 0).ravel(), (positive & counted).ravel(), (~positive & counted).ravel()


class Mean(NamedTuple):
    total: Array
    size: Array

    def value(self) -> Array:
        return ratio(self.total, self.size)


def mean(values: ArrayLike, *, where: ArrayLike | None = None) -> Mean:
    values, counted, _ = flatten(values, True, where)
    return Mean(values.sum(), counted.sum())
