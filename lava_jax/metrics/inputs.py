"""The metrics' arguments, checked.

Under `jit` and `vmap` only shapes can be refused. There, labels that are no labels mask every frame.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from lava_jax.errors import LavaError
from lava_jax.scores.evidence import as_arrays, takes_columns

_ROUNDING = 1e-6


def same_shape(**arrays: Any) -> None:
    """Refuse to broadcast: a column against a row would pair every value with every other."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    if len(set(shapes.values())) > 1:
        listed = " but ".join(f"{shape} for {name}" for name, shape in shapes.items())
        raise LavaError(f"the shapes must be equal, and are {listed}")


def mask_for(shape: tuple[int, ...], where: ArrayLike | None) -> Array:
    """`where` as booleans of this shape. It may repeat along an axis, but never enlarges the shape."""
    where = jnp.asarray(True if where is None else where)
    try:
        return jnp.broadcast_to((where != 0) & ~jnp.isnan(where), shape)
    except ValueError as error:
        raise LavaError(f"`where` has the shape {where.shape}, which does not fit {shape}") from error


@takes_columns
def classes(labels: ArrayLike, where: ArrayLike | None = None) -> tuple[Array, Array]:
    """Which frames count as forged, and which as honest. A NaN label is neither."""
    labels = jnp.asarray(labels)
    counted = mask_for(labels.shape, where)
    if labels.dtype == bool:
        return labels & counted, ~labels & counted
    odd = counted & (labels != 0) & (labels != 1) & ~jnp.isnan(labels)
    if not isinstance(odd, jax.core.Tracer) and odd.any():
        raise LavaError(f"{labels[odd][0]:g} is no label: 1 is forged, 0 is honest, and NaN is unlabelled")
    counted &= ~odd.any()
    return (labels == 1) & counted, (labels == 0) & counted


@takes_columns
def flatten(scores: ArrayLike, labels: ArrayLike, where: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Scores without NaN, and which of them are counted positives and counted negatives, each on one axis."""
    same_shape(scores=scores, labels=labels)
    scores = jnp.asarray(scores)
    scores = scores.astype(jnp.promote_types(scores.dtype, jnp.float32))
    positive, negative = classes(labels, mask_for(scores.shape, where) & ~jnp.isnan(scores))
    return jnp.where(positive | negative, scores, 0).ravel(), positive.ravel(), negative.ravel()


def probabilities(
    probability: ArrayLike, labels: ArrayLike, where: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """`flatten`, for values that must lie between 0 and 1."""
    probability, positive, negative = flatten(probability, labels, where)
    outside = abs(probability - 0.5) > 0.5 + _ROUNDING
    if not isinstance(outside, jax.core.Tracer) and outside.any():
        raise LavaError(f"{probability[outside][0]:g} is no probability; for logits, take their sigmoid")
    return probability, positive, negative


def ranks(scores: ArrayLike) -> Any:
    """Values in the same order that survive JAX's cast to 32 bits, which would tie σ(20) with σ(28)."""
    scores = as_arrays(scores)
    if not isinstance(scores, np.ndarray) or (scores.dtype.kind == "f" and scores.itemsize <= 4):
        return scores
    places = np.unique(scores, return_inverse=True)[1].reshape(scores.shape)
    return np.where(np.isnan(scores), np.nan, places)
