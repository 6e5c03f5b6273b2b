"""The metrics that a table can name: sums over one clip, and how to finish their total."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lava_jax import metrics
from lava_jax.data.record import FIDELITY
from lava_jax.errors import LavaError
from lava_jax.evaluation.clips import Clips
from lava_jax.evaluation.judges import Judgement
from lava_jax.fusion import attribute
from lava_jax.metrics import Confusion, Histogram, Mean, Reliability, Segments
from lava_jax.metrics.frames import log_losses
from lava_jax.metrics.segments import official_average_precision, segment_hits, segment_recall
from lava_jax.own_code import resolve
from lava_jax.report.build import VERDICTS
from lava_jax.text import suggestion

Tally = Callable[[Judgement, Clips], Any]
Best = Literal["highest", "lowest"] | None


class Ranked(NamedTuple):
    """Items to pool by their score in [0, 1]. In a total, a `Histogram` takes its place."""

    score: Float[Array, "items"]
    forged: Bool[Array, "items"]
    honest: Bool[Array, "items"]


class Metric(NamedTuple):
    """A column of a table.

    Attributes:
        tally: Any pytree of sums over one clip, in JAX.
        finish: From their total to the figure, in NumPy. A leading axis holds resamples, or single clips.
        best: Which values a table may mark as the best.
    """

    label: str
    tally: Tally
    finish: Callable[[Any], Any]
    best: Best = None


class Pooled(NamedTuple):
    """A column from function(probability, label, where=mask), called once on NumPy arrays of all clips."""

    label: str
    function: Callable[..., Any]
    best: Best = None


def _rank(judgement: Judgement) -> Array:
    """A frame that the method could not judge ranks last. Leaving it out would reward dropping hard ones."""
    return jnp.where(judgement.finding.known, judgement.rank, 0)


def _frames(judgement: Judgement, clip: Clips) -> Ranked:
    return Ranked(_rank(judgement), clip.scored & clip.batch.label, clip.scored & ~clip.batch.label)


def _whole_clip(judgement: Judgement, clip: Clips) -> Ranked:
    highest = jnp.where(clip.batch.evidence.where, _rank(judgement), 0).max(keepdims=True)
    forged = clip.batch.label.any(keepdims=True)
    return Ranked(highest, forged, ~forged)


def _decisions(judgement: Judgement, clip: Clips) -> Confusion:
    return metrics.confusion(judgement.finding.probability, clip.batch.label, where=clip.batch.evidence.where)


def _reliability(judgement: Judgement, clip: Clips) -> Reliability:
    return metrics.reliability(judgement.finding.probability, clip.batch.label, where=clip.scored)


def _pixels(judgement: Judgement, clip: Clips) -> Confusion:
    return Confusion(*judgement.pixels, jnp.zeros(()))  # type: ignore[call-arg]


def _segments(judgement: Judgement, clip: Clips) -> tuple[Segments, Segments]:
    """Found and true, in seconds, as the datasets' own scripts compare them."""
    fps = clip.batch.evidence.fps
    found = metrics.segments_of(judgement.finding.probability, where=clip.batch.evidence.where, fps=fps)
    return found, clip.truth


def _segment_hits(overlap: float, judgement: Judgement, clip: Clips) -> tuple[Ranked, Array]:
    found, truth = _segments(judgement, clip)
    hits = segment_hits(found, truth, overlap)
    return Ranked(found.score, hits, ~hits & ~jnp.isnan(found.score)), (~jnp.isnan(truth.score)).sum()


def _segment_precision(total: tuple[Histogram, Array]) -> Array:
    return official_average_precision(*total[0], total[1])


def _segment_recall(top: int, judgement: Judgement, clip: Clips) -> Mean:
    return segment_recall(*_segments(judgement, clip), top)


def _attributed(judgement: Judgement, clip: Clips) -> Array:
    """Whether the right tracks are blamed inside the true forgery, or none in an untouched clip."""
    batch, finding = clip.batch, judgement.finding
    span = jnp.where(batch.label.any(), batch.label, batch.evidence.where)
    blamed = attribute(finding.visual, finding.audio, where=span)
    return blamed == attribute(batch.visual, batch.audio, where=span)


def _offset_found(judgement: Judgement, clip: Clips) -> Array:
    """Where the offset varies, a finding gives its median."""
    truth = jnp.nanmedian(jnp.where(clip.batch.evidence.where, clip.batch.true_path, jnp.nan))
    error = jnp.nan_to_num(judgement.finding.offset) - truth
    return jnp.abs(error) * clip.batch.evidence.fps <= 1.001


def _path_found(judgement: Judgement, clip: Clips) -> Array:
    """Over the forged frames: elsewhere the scores cannot tell, and the offset does not matter."""
    error = jnp.nan_to_num(judgement.finding.path) - clip.batch.true_path
    return jnp.where(clip.batch.label, jnp.abs(error) * clip.batch.evidence.fps <= 1.001, jnp.nan)


def _flagged(forged: bool, judgement: Judgement, clip: Clips) -> Array:
    """Whether any frame is flagged, among the clips that are forged, or among those that are not."""
    return jnp.where(clip.batch.label.any() == forged, (judgement.finding.probability > 0.5).any(), jnp.nan)


def _right_kind(judgement: Judgement, clip: Clips) -> Array:
    """Among the forged clips that are caught, whether just the forged tracks are blamed anywhere."""
    blamed = jnp.stack([judgement.finding.visual, judgement.finding.audio]) > 0.5
    right = (blamed.any(-1) == jnp.stack([clip.batch.visual, clip.batch.audio]).any(-1)).all()
    return jnp.where(_flagged(True, judgement, clip) == 1, right, jnp.nan)


def _has_verdict(verdict: int, judgement: Judgement, clip: Clips) -> Array:
    return jnp.where(jnp.isnan(judgement.verdict), jnp.nan, judgement.verdict == verdict)


def _log_losses(judgement: Judgement, clip: Clips) -> Array:
    return log_losses(judgement.finding.probability, clip.batch.label, clip.scored)


def _known(judgement: Judgement, clip: Clips) -> Array:
    return jnp.where(clip.batch.evidence.where, judgement.finding.known, jnp.nan)


def _mean_of(label: str, values: Tally) -> Metric:
    """The mean of all `values` that are not NaN, be they one per clip or one per frame."""
    return Metric(label, lambda judgement, clip: metrics.mean(values(judgement, clip)), Mean.value)


METRICS = {
    "ap": Metric("AP", _frames, Histogram.average_precision),
    "auc": Metric("AUC", _frames, Histogram.roc_auc),
    "clip_auc": Metric("Clip AUC", _whole_clip, Histogram.roc_auc),
    "iou": Metric("IoU", _decisions, Confusion.iou),
    "clip_iou": _mean_of("Mean IoU per clip", lambda judgement, clip: _decisions(judgement, clip).iou()),
    "recall": Metric("Recall", _decisions, Confusion.recall),
    "f1": Metric("F1", _decisions, Confusion.f1),
    "fpr": Metric("FPR", _decisions, Confusion.false_positive_rate),
    "ece": Metric("ECE", _reliability, Reliability.ece),
    "nll": _mean_of("NLL", _log_losses),
    "coverage": _mean_of("Frames with evidence", _known),
    "attribution": _mean_of("Attribution accuracy", _attributed),
    "offset_accuracy": _mean_of("Offset within a frame", _offset_found),
    "path_accuracy": _mean_of("Path within a frame", _path_found),
    "abstained": _mean_of("No offset given", lambda judgement, _: jnp.isnan(judgement.finding.offset)),
    "accused": _mean_of("Benign clips flagged", partial(_flagged, False)),
    "caught": _mean_of("Forged clips flagged", partial(_flagged, True)),
    "kind": _mean_of("Right tracks blamed", _right_kind),
    "pixel_iou": Metric("Pixel IoU", _pixels, Confusion.iou),
    "pixel_recall": Metric("Pixel recall", _pixels, Confusion.recall),
    "pixel_f1": Metric("Pixel F1", _pixels, Confusion.f1),
}
for name in FIDELITY:
    METRICS[name] = _mean_of(name.upper(), partial(lambda name, _, c: c.extras.get(name, jnp.nan), name))
for index, name in enumerate(VERDICTS):
    METRICS[name] = _mean_of(name.capitalize(), partial(_has_verdict, index))
for percent in (50, 75, 90, 95):
    hits = partial(_segment_hits, percent / 100)
    METRICS[f"segment_ap{percent}"] = Metric(f"AP@{percent / 100}", hits, _segment_precision)
for top in (5, 10, 20, 30, 50, 100):
    METRICS[f"segment_ar{top}"] = Metric(f"AR@{top}", partial(_segment_recall, top), Mean.value)
for name in METRICS.keys() - {*VERDICTS, "abstained"}:
    METRICS[name] = METRICS[name]._replace(
        best="lowest" if name in ("fpr", "ece", "nll", "accused") else "highest"
    )

NEEDS_TRUTH = {
    "attribution": "tracks",
    "kind": "tracks",
    "offset_accuracy": "offset",
    "path_accuracy": "offset",
}


def find_metric(name: str, folder: Path) -> Metric:
    """A built-in metric, or "module:name": a `Metric`, or a function of one clip's Finding and Batch."""
    if name in METRICS:
        return METRICS[name]
    if ":" not in name:
        raise LavaError(f"unknown metric {name}; {suggestion(name, METRICS)}")
    if isinstance(own := resolve(name, folder), Metric):
        return traced_anew(own)
    if not callable(own):
        raise LavaError(f"{name} is no metric: it must be a function of a Finding and a Batch")
    return _mean_of(name.rpartition(":")[2], lambda judgement, clip: own(judgement.finding, clip.batch))


def traced_anew(metric: Metric) -> Metric:
    """JAX knows a function by its identity, and would not see that a global which it reads has changed."""
    return metric._replace(tally=lambda judgement, clip: metric.tally(judgement, clip))
