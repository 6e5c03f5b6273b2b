"""All that an evaluation found: a row per figure, and a row per clip."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lava_jax.errors import LavaError
from lava_jax.evaluation.settings import Evaluation
from lava_jax.evaluation.totals import Cell, Figure
from lava_jax.text import suggestion

FORMAT = 1


class Row(NamedTuple):
    """One figure, and one row of results.csv.

    Attributes:
        value: NaN if it is undefined.
        low: With `high`, its 95% bootstrap interval.
        clips: The number of test clips.
        coverage: The share of their frames that the method had evidence for.
        scores: Where they came from: "own", "extracted" or "simulated".
        oracle: Whether the method took its offset from the test clips' truth.
        ranking: Whether AP and AUC are "exact" or "binned".
        against: The method that the table compares with.
        difference: `value` less that method's. `difference_low` and `difference_high` are its paired
            interval.
        groups: How many groups of clips the bootstrap draws. Beyond 200, they are merged into 200.
        seeds: How many runs `value` is the mean of.
        spread: Their sample standard deviation, which the interval leaves out.
    """

    table: str
    method: str
    condition: str
    metric: str
    value: float
    low: float = math.nan
    high: float = math.nan
    clips: int = 0
    coverage: float = math.nan
    scores: str = ""
    oracle: bool = False
    ranking: str = ""
    format: int = FORMAT
    against: str = ""
    difference: float = math.nan
    difference_low: float = math.nan
    difference_high: float = math.nan
    groups: int = 0
    seeds: int = 1
    spread: float = math.nan


@dataclass(frozen=True, repr=False)
class Results(Sequence[Row]):
    """A sequence of rows, as `pandas.DataFrame` takes it. Printed, it shows the tables.

    Attributes:
        methods: The label of each; `metrics` likewise.
        best: Which value of each metric is best: "highest", "lowest" or None.
        cells: By (condition, method). A method whose backend could not be loaded has none.
        notes: Sentences on the clips: where they came from, and what was left out.
        extra: Rows that belong to no table of the config.
    """

    config: Evaluation
    methods: dict[str, str]
    metrics: dict[str, str]
    best: dict[str, str | None]
    cells: dict[tuple[str, str], Cell]
    notes: tuple[str, ...]
    extra: tuple[Row, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        from lava_jax.evaluation.tables import markdown  # which imports this module

        return markdown(self, intervals=False)

    @cached_property
    def clips(self) -> pa.Table:
        """The rows of clips.parquet, one per method, condition, clip and seed, as a PyArrow table.

        Each says whether the clip is `forged`, and has its own `coverage` and metrics, which are NaN where
        undefined. With the setting `probabilities`, it also lists each frame's `probability` and `label`.
        """
        parts = []
        for (condition, method), cell in self.cells.items():
            for seed, part in enumerate(cell.per_clip):
                part = part.add_column(0, "method", pa.repeat(method, len(part)))
                part = part.add_column(1, "condition", pa.repeat(condition, len(part)))
                parts.append(part.add_column(3, "seed", [np.full(len(part), seed, np.int32)]))
        return pa.concat_tables(parts, promote_options="default")

    def compare(self, method: str, against: str) -> list[Row]:
        """The rows of `method`, each with its paired difference from `against`."""
        for name in {method, against} - set(self.methods):
            raise LavaError(f"no table has the method {name}; {suggestion(name, self.methods)}")
        return [self._row(*row[:4], against) for row in self if row.method == method and row.clips]

    def figure(self, condition: str, method: str, metric: str, against: str | None = None) -> Figure:
        """With `against`, the difference from that method, if it met the same clips."""
        cell, other = (self.cells.get((condition, each or "")) for each in (method, against))
        if cell and against is None:
            return cell.figures.get(metric, Figure())
        if cell and other and cell.sample == other.sample and method != against:
            return cell.figures[metric].minus(other.figures.get(metric, Figure()))
        return Figure()

    @cached_property
    def _rows(self) -> list[Row]:
        return [
            self._row(name, method, condition, metric, table.against)
            for name, table in self.config.tables.items()
            for method, condition, metric in product(table.methods, table.conditions, table.metrics)
            if (condition, method) in self.cells
        ] + list(self.extra)

    def _row(self, table: str, method: str, condition: str, metric: str, against: str) -> Row:
        cell, paired = self.cells[condition, method], self.figure(condition, method, metric, against)
        figure, origin = cell.figures[metric], self.config.condition(condition).origin
        names, estimate = (table, method, condition, metric), (figure.value, *figure.interval())
        sample = cell.clips, cell.figures["coverage"].value, origin, cell.method.oracle
        difference = against, paired.value, *paired.interval()
        variety = cell.groups, cell.seeds, figure.spread
        ranking = "exact" if cell.exact else "binned"
        return Row._make([*names, *estimate, *sample, ranking, FORMAT, *difference, *variety])
