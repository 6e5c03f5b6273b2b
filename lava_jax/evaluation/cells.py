"""One method on one condition."""

from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

from lava_jax.evaluation.clips import Source
from lava_jax.evaluation.measures import Metric
from lava_jax.evaluation.methods import Method
from lava_jax.evaluation.settings import Evaluation
from lava_jax.evaluation.totals import Figure, Totals, figure, overall
from lava_jax.fusion import Params
from lava_jax.progress import progress


class Cell(NamedTuple):
    """The figures, and how they came about.

    Attributes:
        totals: Each metric's sums over all clips, for the plots.
        exact: False if AP and AUC come from binned scores.
        fitted: What the validation split chose, if anything.
    """

    figures: dict[str, Figure]
    totals: dict[str, Any]
    clips: int
    exact: bool
    fitted: Params | None


def measure(method: Method, source: Source, metrics: Mapping[str, Metric], config: Evaluation) -> Cell:
    """Fit on the validation split, then stream the test split. Memory does not grow with the clips."""
    judge, fitted = method.fit(source.batches("validation", method.timing, config.fit_clips))
    batches = source.batches("test", method.timing)
    first, count = next(batches), source.count()
    exact = count * first.batch.label.shape[1] <= config.exact_frames
    totals = {metric.tally: Totals(metric.tally, exact=exact) for metric in metrics.values()}
    steps = -(-count // len(first.group))
    for clips in progress(chain([first], batches), total=steps, label=method.label, unit="batch"):
        judgement = judge(clips)
        for total in totals.values():
            total.add(judgement, clips)
    by_group = {tally: total.by_group() for tally, total in totals.items()}
    figures = {
        name: figure(metric, by_group[metric.tally], config.resamples, config.seed)
        for name, metric in metrics.items()
    }
    sums = {name: overall(by_group[metric.tally]) for name, metric in metrics.items()}
    return Cell(figures, sums, count, exact, fitted)
