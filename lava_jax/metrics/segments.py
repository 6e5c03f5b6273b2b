"""Segment AP and AR as the scripts of LAV-DF (Cai et al., 2022) and AV-Deepfake1M (2024) compute them.

They are not comparable with the per-frame AP. Published figures take the truth in labelled seconds:
rounded to frames, it would flatter a frame detector at high overlaps.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from lava_jax.errors import LavaError
from lava_jax.metrics.frames import Mean, ratio
from lava_jax.metrics.inputs import mask_for
from lava_jax.scores.evidence import takes_columns

_RECALL_OVERLAPS = tuple(percent / 100 for percent in range(50, 100, 5))


class Segments(NamedTuple):
    """Spans in any one unit, best first in each clip. A NaN score marks an unused place."""

    score: Float[Array, "*clips places"]
    start: Float[Array, "*clips places"]
    end: Float[Array, "*clips places"]


@takes_columns
@partial(jax.jit, static_argnames="places")
def segments_of(
    probability: ArrayLike, *, where: ArrayLike | None = None, places: int = 100, fps: ArrayLike = 1.0
) -> Segments:
    """The best `places` runs of frames above 0.5, each scored by its mean. Labels work too.

    They are in frames, or in seconds if `fps` is given, as one number or one per clip.
    """
    probability = jnp.where(mask_for(jnp.shape(probability), where), jnp.asarray(probability, float), 0)
    score, *ends = jnp.vectorize(partial(_runs, places=places), signature="(n)->(k),(k),(k)")(probability)
    # A divisor per place: XLA multiplies by a shared one's inverse, which rounds unlike the official scripts.
    rate = jnp.asarray(fps, float)[..., None] + 0 * ends[0]
    return Segments(score, *(end / rate for end in ends))


def segments_from(spans: Sequence[ArrayLike], *, places: int | None = None) -> Segments:
    """The truth of many clips, from `spans`: the labelled [start, end] pairs of each.

    `places` defaults to a power of two, so that batches share few shapes.
    """
    pairs = [np.reshape(each, (-1, 2)) for each in spans]
    return packed_segments(
        np.concatenate([np.empty((0, 2)), *pairs]), np.array([*map(len, pairs)], int), places
    )


def packed_segments(
    spans: Float[np.ndarray, "spans 2"], counts: Int[np.ndarray, "clips"], places: int | None = None
) -> Segments:
    """`segments_from`, for the spans of all clips end to end, of which each clip has one of `counts`."""
    used = np.arange(places or 1 << int(counts.max(initial=8) - 1).bit_length()) < counts[:, None]
    table = np.zeros((3, *used.shape), "f")
    table[0], table[1:, used] = np.where(used, 1, np.nan), spans.T
    return Segments(*table)


def _runs(probability: Array, places: int) -> tuple[Array, Array, Array]:
    inside = probability > 0.5
    run = jnp.where(inside, jnp.cumsum(inside & ~jnp.pad(inside, (1, 0))[:-1]) - 1, -1)
    most = (len(probability) + 1) // 2
    length = jax.ops.segment_sum(jnp.ones_like(probability), run, most)
    start = jax.ops.segment_min(jnp.arange(len(run), dtype=length.dtype), run, most)
    means = jax.ops.segment_sum(probability, run, most) / jnp.maximum(length, 1)
    score, best = jax.lax.top_k(means, min(places, most))
    start = jnp.where(score > 0, start[best], 0)
    return jnp.where(score > 0, score, jnp.nan), start, start + length[best]


def _overlaps(found: Segments, truth: Segments) -> Float[Array, "*clips truths places"]:
    """The scripts' own operations in their float32, since rounding decides an IoU on a threshold."""
    if (clips := jnp.shape(found.score)[:-1]) != (labelled := jnp.shape(truth.score)[:-1]):
        raise LavaError(f"the found segments are of {clips} clips, but the true ones of {labelled}")
    found = Segments(*(jnp.asarray(each, jnp.float32)[..., None, :] for each in found))
    truth = Segments(*(jnp.asarray(each, jnp.float32)[..., :, None] for each in truth))
    shared = jnp.maximum(jnp.minimum(found.end, truth.end) - jnp.maximum(found.start, truth.start), 0)
    iou = ratio(shared, jnp.maximum(found.end, truth.end) - jnp.minimum(found.start, truth.start))
    return jnp.where(jnp.isnan(found.score + truth.score + iou), 0, iou)


def segment_hits(found: Segments, truth: Segments, overlap: float) -> Bool[Array, "*clips places"]:
    """Each true segment in turn claims the first unclaimed proposal whose IoU is above `overlap`."""

    def claim(claimed: Array, matches: Array) -> tuple[Array, None]:
        free = matches & ~claimed
        return claimed | (free & (jnp.cumsum(free, -1) == 1)), None

    matches = jnp.moveaxis(_overlaps(found, truth) > jnp.float32(overlap), -2, 0)
    return jax.lax.scan(claim, jnp.zeros(matches.shape[1:], bool), matches)[0]


def official_average_precision(hits: Array, misses: Array, truths: Array) -> Array:
    """LAV-DF's AP from the hits and misses at each score, best first, on the last axis.

    Each step of recall takes the best precision at or beyond it. The curve has no point at recall 0, so
    the best proposal earns nothing: a perfect prediction of n segments scores (n − 1) / n.
    """
    xp = hits.__array_namespace__()
    found = hits.cumsum(-1)
    proposed = found + misses.cumsum(-1)
    precision = xp.maximum.accumulate((found / xp.maximum(proposed, 1))[..., ::-1], axis=-1)[..., ::-1]
    holds_best = (proposed > 0) & (proposed == hits + misses)
    return ratio(((hits - (holds_best & (hits > 0))) * precision).sum(-1), truths)


@takes_columns
@jax.jit
def segment_ap(found: Segments, truth: Segments, overlap: float = 0.5) -> Array:
    """AP of the proposals `found`, pooled over clips by score, against `truth` in the same unit.

    A hit needs an IoU above `overlap`; LAV-DF reports 0.5, 0.75 and 0.95. By the official rule, a perfect
    prediction of n segments scores (n − 1) / n.
    """
    score = jnp.ravel(found.score)
    order = jnp.argsort(-score)  # NaN sorts last
    hits = segment_hits(found, truth, overlap).ravel()[order]
    misses = ~hits & ~jnp.isnan(score[order])
    return official_average_precision(hits.astype(int), misses.astype(int), (~jnp.isnan(truth.score)).sum())


def segment_recall(found: Segments, truth: Segments, top: int) -> Mean:
    """The sums behind `segment_ar`. A clip without a fake adds nothing to them."""
    best = _overlaps(found, truth)[..., :top].max(-1, initial=0)
    matched = (best[..., None] > jnp.array(_RECALL_OVERLAPS, jnp.float32)).mean(-1)
    return Mean(matched.sum(), (~jnp.isnan(truth.score)).sum())


@takes_columns
@partial(jax.jit, static_argnames="top")
def segment_ar(found: Segments, truth: Segments, top: int = 100) -> Array:
    """The share of `truth` matched by one of its clip's `top` segments in `found`, over IoU 0.5 to 0.95."""
    return segment_recall(found, truth, top).value()
