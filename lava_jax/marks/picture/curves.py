"""Piecewise-linear curves and moving means, in forms that compile quickly and run without gathers."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Knots = Float[np.ndarray, "knots"]


def interpolate(
    x: Float[Array, "*shape"], knots: Knots, values: Array | np.ndarray
) -> Float[Array, "*shape"]:
    """`jnp.interp`, for a few fixed knots."""
    rises = (jnp.clip((x - low) / (high - low), 0, 1) for low, high in pairwise(knots.tolist()))
    return sum((rise * (values[i + 1] - values[i]) for i, rise in enumerate(rises)), jnp.asarray(values[0]))


def shares(x: Float[Array, "count"], knots: Knots) -> Float[Array, "knots count"]:
    """How much each knot counts at `x`."""
    place = interpolate(x, knots, np.arange(len(knots), dtype=np.float32))
    return jnp.maximum(1 - abs(place - np.arange(len(knots), dtype=np.float32)[:, None]), 0)


def over_frames(
    values: Float[Array, "frames rows columns"], reach: int
) -> Float[Array, "frames rows columns"]:
    return jnp.tensordot(_moving_mean(len(values), reach), values, 1)


def over_neighbours(values: Float[Array, "frames rows columns"]) -> Float[Array, "frames rows columns"]:
    down, across = (_moving_mean(size, 1) for size in values.shape[1:])
    return down @ (values @ across.T)


def over_blocks(
    values: Float[Array, "frames rows columns *more"],
    weight: Float[Array, "frames rows columns *#more"],
    few: float = 1e-3,
    prior: Array | float = 0.0,
) -> Float[Array, "frames 1 1 *more"]:
    """Each frame's weighted mean, as if `few` more blocks held `prior`."""
    total = jnp.sum(values * weight, (1, 2), keepdims=True)
    return (total + few * prior) / (jnp.sum(weight, (1, 2), keepdims=True) + few)


def _moving_mean(size: int, reach: int) -> Float[np.ndarray, "size size"]:
    """The ends repeat."""
    taken = (np.arange(size)[:, None] + np.arange(-reach, reach + 1)).clip(0, size - 1)
    return np.eye(size, dtype=np.float32)[taken].mean(1)
