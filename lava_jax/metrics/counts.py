"""Metrics of yes-or-no decisions, for frames and pixels alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from lava_jax.metrics.sums import flatten, mean, ratio


class Confusion(NamedTuple):
    """True and false positives, false and true negatives."""

    tp: Array
    fp: Array
    fn: Array
    tn: Array

    def iou(self) -> Array:
        return ratio(self.tp, self.tp + self.fp + self.fn)

    def precision(self) -> Array:
        return ratio(self.tp, self.tp + self.fp)

    def recall(self) -> Array:
        return ratio(self.tp, self.tp + self.fn)

    def f1(self) -> Array:
        return ratio(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    def false_positive_rate(self) -> Array:
        return ratio(self.fp, self.fp + self.tn)


def confusion(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, threshold: ArrayLike = 0.5
) -> Confusion:
    """Count the scores above `threshold` against the labels. Booleans serve as scores."""
    scores, positive, negative = flatten(scores, labels, where)
    flagged = scores > threshold
    return Confusion(
        *((said & truth).sum() for said in (flagged, ~flagged) for truth in (positive, negative))
    )


def temporal_iou(probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Intersection over union of the frames above 0.5 and the labelled frames."""
    return confusion(probability, labels, where=where).iou()


def false_positive_rate(
    probability: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None
) -> Array:
    """The share of honest frames above 0.5."""
    return confusion(probability, labels, where=where).false_positive_rate()


def accuracy(found: ArrayLike, truth: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """The share of equal entries, such as the kinds that `fusion.attribute` gives."""
    return mean(jnp.equal(found, truth), where=where).value()
