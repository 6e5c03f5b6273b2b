"""Finds where and when the mark is missing, from the evidence of single blocks.

A frame is intact, or forged in one of many patches; a patch lasts and may move.
Max-marginals of that chain give each frame's log-odds, with no smoothing of its edges in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MAP_SCALE = 2  # map pixels per block and axis
# Half heights and half widths in blocks, from a mouth to half the picture.
_PATCHES = ((1.1, 1.1), (1.1, 1.8), (1.7, 1.7), (1.7, 2.8), (3.0, 2.4), (4.0, 3.4), (6.0, 6.0))


class Costs(NamedTuple):
    """In nats, unless said otherwise.

    Attributes:
        trust: The share of a frame's evidence that is new, at 25 frames per second.
        doubt: Taken from each block per unit of its information, as whole areas fare worse than foreseen.
        episode: To start and end a patch.
        move: To shift it by a block.
    """

    trust: float = 1.0
    doubt: float = 0.4
    episode: float = 20.0
    move: float = 3.0


COSTS = Costs()


def _windows(size: int, halves: tuple[float, ...]) -> Float[np.ndarray, "patches size size"]:
    apart = abs(np.arange(size)[:, None] - np.arange(size))
    return np.clip(np.array(halves)[:, None, None] + 0.5 - apart, 0, 1).astype(np.float32)


def _patches(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    heights, widths = zip(*_PATCHES, strict=True)
    return _windows(rows, heights), _windows(columns, widths)


def _sums(evidence: Float[Array, "frames rows columns"]) -> Float[Array, "frames patches rows columns"]:
    down, across = _patches(*evidence.shape[1:])
    return jnp.einsum("pir,frc,pjc->fpij", down, evidence, across)


@jax.jit
def log_odds(evidence: Float[Array, "frames rows columns"], costs: Costs) -> Float[Array, "frames"]:
    """Of the likeliest patch against an intact frame."""
    patches, half = _sums(evidence), costs.episode / 2

    def step(patch: Array, seen: Array) -> tuple[Array, Array]:
        intact = jnp.maximum(0, patch.max() - half)  # subtracted, so that the states stay small
        edged = jnp.pad(patch, ((0, 0), (1, 1), (1, 1)), constant_values=-jnp.inf)
        beside = jnp.maximum(edged[:, :-2, 1:-1], edged[:, 2:, 1:-1])
        beside = jnp.maximum(beside, jnp.maximum(edged[:, 1:-1, :-2], edged[:, 1:-1, 2:]))
        patch = jnp.maximum(jnp.maximum(patch, beside - costs.move), -half) - intact
        return patch + seen, patch

    start = jnp.full(patches.shape[1:], -half)
    past, future = (jax.lax.scan(step, start, patches, reverse=backward)[1] for backward in (False, True))
    return (past + patches + future).max((1, 2, 3))


def _blur(size: int, sigma: float, scale: int = 1) -> Float[np.ndarray, "size*scale size"]:
    apart = (np.arange(size * scale)[:, None] + 0.5) / scale - 0.5 - np.arange(size)
    return np.exp(-0.5 * (apart / sigma) ** 2).astype(np.float32)


@jax.jit
def outline(
    evidence: Float[Array, "frames rows columns"],
    expected: Float[Array, "frames rows columns"],
    observed: Float[Array, "frames rows columns"],
    together: Float[Array, "frames frames"],
) -> Float[Array, "frames height width"]:
    """The share of the mark that is missing, near the patches that stand out.

    Args:
        together: How much each frame may borrow from each other one.
    """
    _, rows, columns = evidence.shape

    def pooled(values: Array) -> Array:
        return jnp.tensordot(together, values, 1)

    def blurred(values: Array, sigma: float) -> Array:
        return _blur(rows, sigma, MAP_SCALE) @ values @ _blur(columns, sigma, MAP_SCALE).T

    sums = _sums(pooled(evidence))
    best = sums.max((1, 2, 3), keepdims=True)
    chosen = (sums >= jnp.minimum(best, jnp.maximum(0.75 * best, 0))) | (sums > 40)
    down, across = _patches(rows, columns)
    cover = jnp.einsum("pir,fpij,pjc->fprc", down, chosen * jnp.maximum(sums, 1e-3), across)
    cover = (cover / (cover.max((2, 3), keepdims=True) + 1e-6)).max(1)
    prior = blurred(cover, 0.7) / blurred(jnp.ones((rows, columns)), 0.7)
    missing, known = (blurred(pooled(expected * x), 0.8) for x in (expected - observed, expected))
    weight = 1.5
    share = (missing + weight * prior) / (known + weight)
    return jnp.clip(share, 0, 1) * jnp.clip(4 * prior, 0, 1)
