"""Metrics of scores against labels, frame by frame: decisions, ranking and calibration.

The sums behind them take JAX or NumPy arrays, with any leading axes. So totals too large for 32 bits can
be kept on the host in 64, and a bootstrap can finish all its resamples at once.
"""

import operator
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Real

from lava_jax.metrics.inputs import flatten, probabilities, ranks, same_shape
from lava_jax.scores.evidence import takes_columns

Sums = TypeVar("Sums")

BINS = 2048
_HIGHEST_LOGIT = 17.0  # float32 holds nothing between σ(17) and 1
_LOWEST_LOGIT = -21.5  # where its least number lies, on the scale of `score_bin`
_LONGEST_COUNTED_CLIP = 1024  # beyond it, sorting wins
_LEAST_PROBABILITY = 1e-7  # about float32's step below 1; it bounds a frame's loss at 16.1
_BLOCK = 256


def merge(*parts: Sums) -> Sums:
    """The sums of several batches as one. Across devices, `jax.lax.psum` does the same."""
    return jax.tree.map(lambda *leaves: reduce(operator.add, leaves), *parts)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom; NaN where `bottom` is 0, with no warning and no NaN gradient."""
    xp = bottom.__array_namespace__()
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), xp.nan)


class Mean(NamedTuple):
    """The `total` of some values, and their number."""

    total: Array
    size: Array

    def value(self) -> Array:
        """total / size"""
        return ratio(self.total, self.size)


@takes_columns
def mean(values: ArrayLike, *, where: ArrayLike | None = None) -> Mean:
    """The sums behind the mean of `values`, without NaN and what `where` masks."""
    values, counted, _ = flatten(values, jnp.ones(jnp.shape(values), bool), where)
    return Mean(values.sum(), counted.sum())


class Confusion(NamedTuple):
    """True and false positives, false and true negatives."""

    tp: Array
    fp: Array
    fn: Array
    tn: Array

    def iou(self) -> Array:
        """tp / (tp + fp + fn)"""
        return ratio(self.tp, self.tp + self.fp + self.fn)

    def precision(self) -> Array:
        """tp / (tp + fp)"""
        return ratio(self.tp, self.tp + self.fp)

    def recall(self) -> Array:
        """tp / (tp + fn)"""
        return ratio(self.tp, self.tp + self.fn)

    def f1(self) -> Array:
        """2 tp / (2 tp + fp + fn)"""
        return ratio(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    def false_positive_rate(self) -> Array:
        """fp / (fp + tn)"""
        return ratio(self.fp, self.fp + self.tn)


def confusion(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, threshold: ArrayLike = 0.5
) -> Confusion:
    """Count the scores above `threshold` against the labels. Booleans serve as scores."""
    return _decided(*flatten(scores, labels, where), threshold)


def _decided(scores: Array, positive: Array, negative: Array, threshold: ArrayLike = 0.5) -> Confusion:
    flagged, classes = scores > threshold, (positive, negative)
    return Confusion(*((said & truth).sum() for said in (flagged, ~flagged) for truth in classes))


def temporal_iou(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """|P ∩ L| / |P ∪ L|, for the frames P whose `probability` is above 0.5 and the frames L of `labels`."""
    return _decided(*probabilities(probability, labels, where)).iou()


def false_positive_rate(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None
) -> Array:
    """The share of the frames that `labels` calls honest whose `probability` is above 0.5."""
    return _decided(*probabilities(probability, labels, where)).false_positive_rate()


@takes_columns
def accuracy(found: ArrayLike, truth: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """The share of entries where `found` equals `truth`, such as the kinds from `fusion.attribute`."""
    same_shape(found=found, truth=truth)
    return mean(jnp.where(jnp.isnan(truth), jnp.nan, jnp.equal(found, truth)), where=where).value()


class Histogram(NamedTuple):
    """How many forged and honest frames fall in each bin of score, the highest scores first."""

    forged: Real[Array, "*batch bins"]
    honest: Real[Array, "*batch bins"]

    def curve(self) -> tuple[Array, Array]:
        """Precision and recall with the threshold below each bin."""
        found = self.forged.cumsum(-1)
        return ratio(found, found + self.honest.cumsum(-1)), ratio(found, found[..., -1:])

    def average_precision(self) -> Array:
        """Σ over bins of (its share of the forged frames) · (the precision down to it)."""
        found = self.forged.cumsum(-1)
        flagged = found + self.honest.cumsum(-1)
        return ratio((self.forged * (found / (flagged + (flagged == 0)))).sum(-1), self.forged.sum(-1))

    def roc_auc(self) -> Array:
        """The chance that a forged frame lies in a higher bin than an honest one; a tie counts half."""
        above = self.forged.cumsum(-1) - self.forged / 2
        return ratio((self.honest * above).sum(-1), 1.0 * self.forged.sum(-1) * self.honest.sum(-1))


def score_bin(scores: Array, bins: int = BINS) -> Int[Array, "..."]:
    """The bin of a score in [0, 1]. Bins are equal in logit, because good scores crowd both ends.

    Below σ(−17) they widen, so that they reach the least float32.
    """
    logit = jax.scipy.special.logit(jnp.clip(scores, 0, 1))
    logit = jnp.maximum(logit, -_HIGHEST_LOGIT) - jnp.log1p(jax.nn.relu(-_HIGHEST_LOGIT - logit))
    depth = (_HIGHEST_LOGIT - logit) / (_HIGHEST_LOGIT - _LOWEST_LOGIT)
    return jnp.clip(depth * bins, 0, bins - 1).astype(int)


def histogram(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = BINS
) -> Histogram:
    """Count scores in [0, 1] into fixed bins. It merges; scores in one bin count as tied."""
    scores, *classes = probabilities(scores, labels, where)
    place = score_bin(scores, bins)
    return Histogram(*(jax.ops.segment_sum(each.astype(int), place, bins) for each in classes))


@jax.jit
def _exact_histogram(scores: Array, positive: Array, negative: Array) -> Histogram:
    """A bin for each distinct score."""
    falling, *classes = jax.lax.sort((-jax.lax.stop_gradient(scores), positive, negative))
    rank = jnp.cumsum(falling != jnp.concatenate([falling[:1], falling[:-1]]))
    return Histogram(*(jax.ops.segment_sum(each.astype(int), rank, len(rank)) for each in classes))


def average_precision(scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Exact AP: the mean, over forged frames, of the precision at that frame's score."""
    return _exact_histogram(*flatten(ranks(scores), labels, where)).average_precision()


def roc_auc(scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Exact AUC: the chance that a forged frame outscores an honest one, a tie counting half."""
    return _exact_histogram(*flatten(ranks(scores), labels, where)).roc_auc()


@takes_columns
@jax.jit
def clip_average_precision(scores: Array, labels: ArrayLike) -> Float[Array, "*candidates"]:
    """Exact AP along the last axis, for many short rows at once. `labels` broadcasts against `scores`.

    Only forged frames need a rank, and they are few: counting what lies above each is faster than a sort.
    """
    labels = jnp.asarray(labels, bool)
    frames = scores.shape[-1]
    if frames > _LONGEST_COUNTED_CLIP:
        return jnp.vectorize(average_precision, signature="(n),(n)->()")(scores, labels)
    labels = labels.reshape((1,) * (scores.ndim - labels.ndim) + labels.shape)
    seen = jnp.cumsum(labels, -1)
    # One sum gives both counts, and float32 holds it exactly.
    packed = jnp.where(labels, 2.0 * _LONGEST_COUNTED_CLIP + 1, 1.0)

    def add_precision(k: Array, total: Array) -> Array:
        place = (seen <= k).sum(-1, keepdims=True)
        threshold = jnp.take_along_axis(scores, place, -1, mode="fill")
        counts = jnp.where(scores >= threshold, packed, 0).sum(-1)
        found, flagged = jnp.divmod(counts, 2 * _LONGEST_COUNTED_CLIP)
        return total + found / jnp.maximum(flagged, 1)

    forged = (labels & ~jnp.isnan(scores)).sum(-1)
    return ratio(jax.lax.fori_loop(0, seen.max(initial=0), add_precision, jnp.zeros(forged.shape)), forged)


class Reliability(NamedTuple):
    """Per bin of probability: its frames, how many are forged, and how many were expected to be."""

    frames: Real[Array, "*batch bins"]
    forged: Real[Array, "*batch bins"]
    expected: Float[Array, "*batch bins"]

    def ece(self) -> Array:
        """Σ |forged − expected| / Σ frames"""
        return ratio(abs(self.forged - self.expected).sum(-1), self.frames.sum(-1))


def reliability(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = 10
) -> Reliability:
    """Sum into equal bins of the tamper probability; the last includes 1."""
    probability, positive, negative = probabilities(probability, labels, where)
    index = sum(probability >= edge / bins for edge in range(1, bins))
    # Summing by blocks first keeps float32 accurate over millions of frames.
    block, blocks = jnp.arange(len(probability)) // _BLOCK, -(-len(probability) // _BLOCK)

    def total(values: Array) -> Array:
        by_block = jax.ops.segment_sum(values + 0, block * bins + index, blocks * bins)
        return by_block.reshape(blocks, bins).sum(0)

    return Reliability(total(positive | negative), total(positive), total(probability))


def ece(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = 10
) -> Array:
    """Expected calibration error: Σ over equal `bins` of (its share of frames) · |forged share − mean p|."""
    return reliability(probability, labels, where=where, bins=bins).ece()


def log_losses(probability: ArrayLike, labels: ArrayLike, where: ArrayLike | None = None) -> Array:
    """−log p(label) of each frame, flattened; NaN where masked."""
    probability, positive, negative = probabilities(probability, labels, where)
    right = jnp.maximum(jnp.where(positive, probability, 1 - probability), _LEAST_PROBABILITY)
    return jnp.where(positive | negative, -jnp.log(right), jnp.nan)


def nll(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Negative log-likelihood in nats: the mean of −y log p − (1 − y) log(1 − p), at most 16.1 a frame."""
    return mean(log_losses(probability, labels, where)).value()


def brier(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """The mean of (p − y)², for `probability` p and `labels` y (Brier, 1950)."""
    probability, positive, negative = probabilities(probability, labels, where)
    return mean((probability - positive) ** 2, where=positive | negative).value()
