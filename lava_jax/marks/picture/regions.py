"""Finds where and when the mark is missing, from the evidence of single blocks.

A frame is intact, or forged in one of many patches; a patch lasts and may move.
Max-marginals of that chain give each frame's log-odds, with no smoothing of its edges in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import quick_jit
from lava_jax.marks.picture.curves import interpolate

ByBlock = Float[Array, "frames rows columns"]
MAP_SCALE = 2  # map pixels per block and axis
_EPISODE = 25.0  # nats to start and end a patch: above the log of the number of places and spans in an hour
_MOVE = 3.0  # nats to shift it by a block
_HOLD = 0.3  # nats to keep it for 40 ms
# Honest areas too fare worse than foreseen, and such an error lasts instead of averaging out. So the
# more a patch lacks the mark over the whole window, the more of its stakes is taken from its evidence.
_DOUBT = np.array([[-0.3, 0], [0.04, 0.4]])
_LARGEST_DOUBT = 0.2  # at most: a forgery that large has already lowered what its frame foresees
_CENTRE = 0.35  # of a block: its waves are strongest toward its top left
_PRIOR_WEIGHT = 2.0  # of the best patch in a map, against the blocks


class Patch(NamedTuple):
    """Attributes:
    handicap: The share of its stakes that it must outweigh to shape a map, so that the tightest one wins.
    """

    half_height: float  # in blocks
    half_width: float
    handicap: float


# From a mouth to half the picture.
_PATCHES = (
    Patch(1.1, 1.1, 0.03),
    Patch(1.1, 1.8, 0.03),
    Patch(1.5, 1.5, 0.07),
    Patch(1.7, 2.8, 0.16),
    Patch(3.0, 2.4, 0.19),
    Patch(4.0, 3.4, 0.23),
    Patch(6.0, 6.0, 0.3),
)


def _windows(size: int, halves: tuple[float, ...]) -> Float[np.ndarray, "patches size size"]:
    apart = abs(np.arange(size)[:, None] - np.arange(size))
    return np.clip(np.array(halves)[:, None, None] + 0.5 - apart, 0, 1).astype(np.float32)


def _patches(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    heights, widths, _ = zip(*_PATCHES, strict=True)
    return _windows(rows, heights), _windows(columns, widths)


def _sums(values: ByBlock) -> Float[Array, "frames patches rows columns"]:
    down, across = _patches(*values.shape[1:])
    return jnp.einsum("pir,frc,pjc->fpij", down, values, across)


@quick_jit
def log_odds(evidence: ByBlock, stakes: ByBlock, pace: float) -> Float[Array, "frames"]:
    """Of the likeliest patch against an intact frame. `pace` is the time between frames, over 40 ms."""
    found, staked = _sums(evidence), _sums(stakes)
    doubt = interpolate(found.sum(0) / (staked.sum(0) + 1e-3), *_DOUBT)
    doubt = doubt.at[-1].min(_LARGEST_DOUBT)
    patches, half = found - doubt * staked - _HOLD * pace, _EPISODE / 2

    def step(patch: Array, seen: Array) -> tuple[Array, Array]:
        intact = jnp.maximum(0, patch.max() - half)  # subtracted, so that the states stay small
        edged = jnp.pad(patch, ((0, 0), (1, 1), (1, 1)), constant_values=-jnp.inf)
        beside = jnp.maximum(edged[:, :-2, 1:-1], edged[:, 2:, 1:-1])
        beside = jnp.maximum(beside, jnp.maximum(edged[:, 1:-1, :-2], edged[:, 1:-1, 2:]))
        patch = jnp.maximum(jnp.maximum(patch, beside - _MOVE), -half) - intact
        return patch + seen, patch

    start = jnp.full(patches.shape[1:], -half)
    past, future = (jax.lax.scan(step, start, patches, reverse=backward)[1] for backward in (False, True))
    return (past + patches + future).max((1, 2, 3))


def _blur(size: int, sigma: float, scale: int = 1) -> Float[np.ndarray, "size*scale size"]:
    apart = (np.arange(size * scale)[:, None] + 0.5) / scale - _CENTRE - np.arange(size)
    return np.exp(-0.5 * (apart / sigma) ** 2).astype(np.float32)


@quick_jit
def outline(
    evidence: ByBlock,
    stakes: ByBlock,
    expected: ByBlock,
    observed: ByBlock,
    novelty: ByBlock,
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

    handicaps = np.array([patch.handicap for patch in _PATCHES], np.float32)[:, None, None]
    sums = _sums(pooled(evidence)) - handicaps * _sums(pooled(stakes))
    best = sums.max((1, 2, 3), keepdims=True)
    chosen = (sums >= jnp.minimum(best, jnp.maximum(0.75 * best, 0))) | (sums > 40)
    down, across = _patches(rows, columns)
    cover = jnp.einsum("pir,fpij,pjc->fprc", down, chosen * jnp.maximum(sums, 1e-3), across)
    cover = (cover / (cover.max((2, 3), keepdims=True) + 1e-6)).max(1)
    prior = blurred(cover, 0.7) / blurred(jnp.ones((rows, columns)), 0.7)
    missing, known = (blurred(pooled(expected * x), 0.7) for x in (expected - observed, expected))
    share = (missing + _PRIOR_WEIGHT * prior) / (known + _PRIOR_WEIGHT)
    # A sliver of other content wipes a moving block's mark, while a still block keeps most of it.
    stir = blurred(pooled(expected * novelty), 1.5) / (blurred(pooled(expected), 1.5) + 1e-6)
    share *= interpolate(stir, np.array([0.2, 0.55]), np.array([1.15, 0.7]))
    return jnp.clip(share, 0, 1) * jnp.clip(4 * prior, 0, 1)
