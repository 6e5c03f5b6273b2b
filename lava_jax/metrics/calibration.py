"""How far probabilities can be taken at their word."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from lava_jax.metrics.sums import flatten, mean, ratio

_LEAST_PROBABILITY = 1e-7  # about float32's step below 1; it bounds a frame's loss at 16.1


class Reliability(NamedTuple):
    """Per bin of probability: its frames, how many are forged, and how many were expected to be."""

    frames: Int[Array, "*batch bins"]
    forged: Int[Array, "*batch bins"]
    expected: Float[Array, "*batch bins"]

    def ece(self) -> Array:
        return ratio(abs(self.forged - self.expected).sum(-1), self.frames.sum(-1))


def reliability(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = 10
) -> Reliability:
    """Sum into equal bins of the tamper probability; the last includes 1."""
    probability, positive, negative = flatten(probability, labels, where)
    edges = np.r_[-np.inf, np.arange(1, bins) / bins, np.inf].astype(probability.dtype)[:, None]
    inside = (probability >= edges[:-1]) & (probability < edges[1:]) & (positive | negative)
    return Reliability(inside.sum(-1), (inside & positive).sum(-1), jnp.where(inside, probability, 0).sum(-1))


def ece(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = 10
) -> Array:
    """Expected calibration error: Σ over bins of (its share of frames) · |forged share − mean p|."""
    return reliability(probability, labels, where=where, bins=bins).ece()


def log_losses(probability: ArrayLike, labels: ArrayLike, where: ArrayLike | None = None) -> Array:
    """−log p(label) of each frame, flattened; NaN where masked."""
    probability, positive, negative = flatten(probability, labels, where)
    right = jnp.maximum(jnp.where(positive, probability, 1 - probability), _LEAST_PROBABILITY)
    return jnp.where(positive | negative, -jnp.log(right), jnp.nan)


def nll(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Mean negative log-likelihood, in nats."""
    return mean(log_losses(probability, labels, where)).value()


def brier(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Mean squared error of the probability."""
    probability, positive, negative = flatten(probability, labels, where)
    return mean((probability - positive) ** 2, where=positive | negative).value()
