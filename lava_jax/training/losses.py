"""Losses over frames. Each takes log odds, labels and a mask, and gives one number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

Loss = Callable[[Float[Array, "..."], Bool[Array, "..."], Bool[Array, "..."]], Float[Array, ""]]


def worst_run(ratios: Float[Array, "*clips steps"], where: Any = True) -> Float[Array, "*clips"]:
    """The most that the log ratios of any run of steps add up to."""
    totals = jnp.cumsum(jnp.where(where, ratios, -1e2), axis=-1)
    return (totals - jax.lax.cummin(totals, axis=totals.ndim - 1).clip(max=0)).max(axis=-1)


def masked_mean(values: Array, where: Array) -> Float[Array, ""]:
    return jnp.where(where, values, 0.0).sum() / jnp.maximum(where.sum(), 1)


def nll(log_odds: Array, label: Array, where: Array) -> Float[Array, ""]:
    return masked_mean(optax.sigmoid_binary_cross_entropy(jnp.where(where, log_odds, 0.0), label), where)


def brier(log_odds: Array, label: Array, where: Array) -> Float[Array, ""]:
    return masked_mean((jax.nn.sigmoid(log_odds) - label) ** 2, where)


def smooth_ece(log_odds: Array, label: Array, where: Array) -> Float[Array, ""]:
    """The calibration error over ten bins, with each frame shared between its two nearest."""
    probability = jax.nn.sigmoid(log_odds)
    gaps = _spread(probability, jnp.where(where, probability - label, 0.0), 10)
    return jnp.abs(gaps).sum() / jnp.maximum(where.sum(), 1)


def smooth_ap(log_odds: Array, label: Array, where: Array) -> Float[Array, ""]:
    """One minus the average precision over 32 soft thresholds, in time linear in the frames."""
    rank = jax.nn.sigmoid(-log_odds / 4)
    forged, frames = (_spread(rank, weight.astype(float), 32) for weight in (label & where, where))
    precision = jnp.cumsum(forged) / (jnp.cumsum(frames) + 1e-3)
    return 1 - (precision * forged).sum() / jnp.maximum(forged.sum(), 1)


def _spread(position: Array, weight: Array, bins: int) -> Float[Array, "bins"]:
    """A histogram over [0, 1] with triangular bins, which has a gradient in `position`."""
    share = jax.nn.relu(1 - jnp.abs(position.reshape(-1, 1) * (bins - 1) - jnp.arange(bins)))
    return (weight.reshape(-1, 1) * share).sum(0)


LOSSES: dict[str, Loss] = {"nll": nll, "brier": brier, "ece": smooth_ece, "ap": smooth_ap}
