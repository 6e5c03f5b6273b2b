"""A table's plots."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lava_jax.evaluation.results import Results
from lava_jax.evaluation.settings import Table
from lava_jax.evaluation.totals import Cell
from lava_jax.files import written_whole
from lava_jax.metrics.frames import ratio

NEEDS = {"precision_recall": ("ap",), "reliability": ("ece",), "curve": ()}
_COLUMNS = 4


def plot(results: Results, name: str, kind: str) -> Figure:
    table = results.config.tables[name]
    panels = table.metrics if kind == "curve" else table.conditions
    columns, rows = min(len(panels), _COLUMNS), -(-len(panels) // _COLUMNS)
    figure = Figure(figsize=(max(3.4 * columns, 6.5), 3.2 * rows + 1.3), layout="constrained")
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.grid(alpha=0.25)
        if kind == "curve":
            _curve(axes, results, table, panel)
        else:
            axes.set_title(_plain(results.config.label(panel)), fontsize=10)
            axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
            draw = _reliability if kind == "reliability" else _precision_recall
            for method, style in _styles(results, table):
                if cell := results.cells.get((panel, method)):
                    draw(axes, cell, style)
    simulated = any(results.config.condition(each).simulate for each in table.conditions)
    figure.suptitle(_plain(table.title or name) + " (simulated scores)" * simulated, fontsize=11, wrap=True)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=max(columns, 2), frameon=False, fontsize=9)
    return figure


def save(figure: Figure, path: Path) -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=130)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or Matplotlib reads it as a formula


def _styles(results: Results, table: Table) -> Iterator[tuple[str, dict[str, Any]]]:
    """Dashes and markers differ too, since good methods lie on top of each other."""
    looks = zip(table.methods, cycle(["-", "--", "-.", ":"]), cycle("osD^vx+"))
    for index, (method, dashes, marker) in enumerate(looks):
        label = _plain(results.methods[method])
        yield method, {"label": label, "color": f"C{index}", "ls": dashes, "marker": marker, "mfc": "none"}


def _precision_recall(axes: Axes, cell: Cell, style: dict[str, Any]) -> None:
    precision, recall = cell.totals["ap"].curve()
    found = cell.totals["ap"].forged > 0
    recall, precision = np.r_[0, recall[found]], np.r_[precision[found][:1], precision[found]]
    axes.step(recall[: len(precision)], precision, where="pre", **(style | {"marker": None}))
    axes.set(xlabel="Recall", ylabel="Precision")


def _reliability(axes: Axes, cell: Cell, style: dict[str, Any]) -> None:
    frames, forged, expected = cell.totals["ece"]
    axes.axline((0, 0), slope=1, color="0.75", lw=0.8, zorder=0)
    axes.plot(ratio(expected, frames)[frames > 0], ratio(forged, frames)[frames > 0], **style)
    axes.set(xlabel="Stated probability", ylabel="Share forged")


def _curve(axes: Axes, results: Results, table: Table, metric: str) -> None:
    for method, style in _styles(results, table):
        figures = (results.figure(name, method, metric) for name in table.conditions)
        points = sorted((x, each.value, *each.interval()) for x, each in zip(table.x, figures, strict=True))
        x, value, low, high = np.transpose(points)
        axes.plot(x, value, **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.1, lw=0)
    axes.set(xlabel=_plain(table.x_label), ylabel=_plain(results.metrics[metric]))
