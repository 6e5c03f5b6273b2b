"""How far probabilities can be taken at their word."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from lava_jax.metrics.sums import flatten, mean, ratio

_LEAST_PROBABILITY = 1e-7  # about float32's step below 1; it bounds a frame's loss at 16.1
_BLOCK = 256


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
    index = sum(probability >= edge / bins for edge in range(1, bins))
    # Summing by blocks first keeps float32 accurate over millions of frames.
    block, blocks = jnp.arange(len(probability)) // _BLOCK, -(-len(probability) // _BLOCK)

    def total(values: Array) -> Array:
        return (
            jax.ops.segment_sum(values + 0, block * bins + index, blocks * bins).reshape(blocks, bins).sum(0)
        )

    return Reliability(total(positive | negative), total(positive), total(probability))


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
