"""The numbers behind each kind of plot, as the rows of its CSV file."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lava_jax.evaluation.results import Results
from lava_jax.evaluation.settings import Table
from lava_jax.evaluation.totals import Cell, Figure
from lava_jax.metrics.frames import ratio


class Threshold(NamedTuple):
    """A point of a precision-recall curve. The precision holds back to the recall of the point before."""

    condition: str
    method: str
    recall: float
    precision: float


class Bin(NamedTuple):
    """The frames with a probability from `start` to `end`: its mean, and the share forged with its band."""

    condition: str
    method: str
    start: float
    end: float
    frames: int
    probability: float
    forged: float
    low: float
    high: float


class Point(NamedTuple):
    """A figure with its interval, at its condition's `x`."""

    condition: str
    method: str
    metric: str
    x: float
    value: float
    low: float
    high: float


def _cells(results: Results, table: Table) -> Iterator[tuple[str, str, Cell]]:
    for key in product(table.conditions, table.methods):
        if key in results.cells:
            yield *key, results.cells[key]


def precision_recall(results: Results, table: Table) -> Iterator[Threshold]:
    for condition, method, cell in _cells(results, table):
        precision, recall = cell.totals["ap"].curve()
        found = cell.totals["ap"].forged > 0
        for point in zip(recall[found].tolist(), precision[found].tolist(), strict=True):
            yield Threshold(condition, method, *point)


def reliability(results: Results, table: Table) -> Iterator[Bin]:
    for condition, method, cell in _cells(results, table):
        frames, forged, expected = cell.totals["ece"]
        for place in np.flatnonzero(frames).tolist():
            edges, count = (place / len(frames), (place + 1) / len(frames)), int(frames[place])
            means = float(expected[place] / count), float(forged[place] / count)
            yield Bin(condition, method, *edges, count, *means, *_band(cell, place))


def _band(cell: Cell, place: int) -> tuple[float, float]:
    """The bootstrap's 95% interval over groups, since a clip's frames are not independent.

    It is widened to the binomial interval (Clopper and Pearson, 1934): where every resample agrees, as in
    a bin of two frames, it would have no width.
    """
    frames, forged, _ = (each[place] for each in cell.totals["ece"])
    low: Any = special.betaincinv(forged, frames - forged + 1, 0.025) if forged else 0.0
    high: Any = special.betaincinv(forged + 1, frames - forged, 0.975) if forged < frames else 1.0
    if drawn := cell.resampled.get("ece"):
        shares: Any = ratio(drawn.forged[:, place], drawn.frames[:, place])
        least, most = Figure(forged / frames, shares, cell.groups).interval()
        low, high = np.fmin(low, least), np.fmax(high, most)
    return float(low), float(high)


def curve(results: Results, table: Table) -> Iterator[Point]:
    for metric, method in product(table.metrics, table.methods):
        for x, condition in sorted(zip(table.x, table.conditions, strict=True)):
            if (condition, method) in results.cells:
                figure = results.figure(condition, method, metric)
                yield Point(condition, method, metric, float(x), figure.value, *figure.interval())
