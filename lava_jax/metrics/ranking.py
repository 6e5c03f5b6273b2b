"""Average precision and the area under the ROC curve. Tied scores share a threshold, as in scikit-learn."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from lava_jax.metrics.sums import flatten, ratio

BINS = 2048
_LOGIT_RANGE = 17.0  # float32 holds nothing between σ(17) and 1
_LONGEST_COUNTED_CLIP = 1024  # beyond it, sorting wins


class Histogram(NamedTuple):
    """How many forged and honest frames fall in each bin of score, the highest scores first."""

    forged: Float[Array, "*batch bins"]
    honest: Float[Array, "*batch bins"]

    def curve(self) -> tuple[Array, Array]:
        """Precision and recall with the threshold below each bin."""
        found = self.forged.cumsum(-1)
        return ratio(found, found + self.honest.cumsum(-1)), ratio(found, found[..., -1:])

    def average_precision(self) -> Array:
        found = self.forged.cumsum(-1)
        flagged = found + self.honest.cumsum(-1)
        return ratio((self.forged * (found / (flagged + (flagged == 0)))).sum(-1), self.forged.sum(-1))

    def roc_auc(self) -> Array:
        above = self.forged.cumsum(-1) - self.forged / 2
        return ratio((self.honest * above).sum(-1), 1.0 * self.forged.sum(-1) * self.honest.sum(-1))


def score_bin(scores: Array, bins: int = BINS) -> Int[Array, "..."]:
    """The bin of a score in [0, 1]. Bins are equal in logit, because good scores crowd both ends."""
    logit = jax.scipy.special.logit(jnp.clip(scores, 0, 1))
    return jnp.clip((0.5 - logit / (2 * _LOGIT_RANGE)) * bins, 0, bins - 1).astype(int)


@partial(jax.jit, static_argnames="bins")
def histogram(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, bins: int = BINS
) -> Histogram:
    """Count scores in [0, 1] into fixed bins. It merges; scores in one bin count as tied."""
    scores, *classes = flatten(scores, labels, where)
    return Histogram(
        *(jax.ops.segment_sum(each.astype(int), score_bin(scores, bins), bins) for each in classes)
    )


def _exact_histogram(scores: ArrayLike, labels: ArrayLike, where: ArrayLike | None) -> Histogram:
    """A bin for each distinct score."""
    scores, positive, negative = flatten(scores, labels, where)
    falling, *classes = jax.lax.sort((-jax.lax.stop_gradient(scores), positive, negative))
    rank = jnp.cumsum(falling != jnp.concatenate([falling[:1], falling[:-1]]))
    return Histogram(*(jax.ops.segment_sum(each.astype(int), rank, len(rank)) for each in classes))


@jax.jit
def average_precision(scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Exact AP: the mean, over forged frames, of the precision at that frame's score."""
    return _exact_histogram(scores, labels, where).average_precision()


@jax.jit
def roc_auc(scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Exact AUC: the chance that a forged frame outscores an honest one, a tie counting half."""
    return _exact_histogram(scores, labels, where).roc_auc()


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
        found, flagged = jnp.divmod(
            jnp.where(scores >= threshold, packed, 0).sum(-1), 2 * _LONGEST_COUNTED_CLIP
        )
        return total + found / jnp.maximum(flagged, 1)

    forged = (labels & ~jnp.isnan(scores)).sum(-1)
    return ratio(jax.lax.fori_loop(0, seen.max(initial=0), add_precision, jnp.zeros(forged.shape)), forged)
