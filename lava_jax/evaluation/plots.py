"""A table's plots, as PDF and PNG, each with the numbers that it draws."""

from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lava_jax.evaluation import curves
from lava_jax.evaluation.results import Results
from lava_jax.evaluation.settings import Evaluation, Table
from lava_jax.files import write_text, written_whole
from lava_jax.text import as_csv, printable

NEEDS = {"precision_recall": ("ap",), "reliability": ("ece",), "curve": ()}
_COLUMNS = 4
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "osD^vx+"
_COUNTS = 0.3  # the height of the strip of counts under a reliability diagram


def files(config: Evaluation) -> list[str]:
    stems = [f"{name}_{kind}" for name, table in config.tables.items() for kind in table.plots]
    return [stem + suffix for stem, suffix in product(stems, (".pdf", ".png", ".csv"))]


def write(results: Results, folder: Path) -> None:
    for name, table in results.config.tables.items():
        for kind in table.plots:
            row, numbers, draw = _KINDS[kind]
            rows = list(numbers(results, table))
            write_text(folder / f"{name}_{kind}.csv", as_csv(row._fields, rows))
            figure = draw(results, table, rows)
            simulated = any(results.config.condition(each).simulate for each in table.conditions)
            title = _plain(table.title or name) + (" (simulated scores)" if simulated else "")
            figure.suptitle(title, fontsize=11, wrap=True)
            save(figure, folder / f"{name}_{kind}.png")
            figure.set_layout_engine("none")  # it is laid out now, which takes half of the time
            save(figure, folder / f"{name}_{kind}.pdf")


def save(figure: Figure, path: Path) -> None:
    # Publishers refuse Type 3 fonts; and without a date, the same results give the same file.
    metadata = {"CreationDate": None} if path.suffix == ".pdf" else None
    with written_whole(path) as draft, rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=130, format=path.suffix[1:], metadata=metadata)


def _plain(text: str) -> str:
    return printable(text).replace("$", r"\$")  # or Matplotlib reads it as a formula


def _panels(count: int, columns: int = _COLUMNS, width: float = 3.4) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(width * columns, 6.5), 3.2 * rows + 1.1), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def _style(table: Table, method: str) -> dict[str, Any]:
    """Dashes and markers differ too, since good methods lie on top of each other."""
    index = table.methods.index(method)
    dashes, marker = _DASHES[index % len(_DASHES)], _MARKERS[index % len(_MARKERS)]
    return {"color": f"C{index}", "ls": dashes, "marker": marker, "mfc": "none"}


def _columns(rows: list[Any], names: str, **equal: str) -> np.ndarray:
    """The named columns of the rows that have these values."""
    kept = [row for row in rows if all(getattr(row, name) == value for name, value in equal.items())]
    return np.array([[getattr(row, name) for row in kept] for name in names.split()], float)


def _with_legend(figure: Figure, results: Results, table: Table) -> Figure:
    labels = [_plain(results.methods[method]) for method in table.methods]
    columns = max(min(len(figure.axes), _COLUMNS), 2)
    lines = figure.axes[0].lines
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _precision_recall(results: Results, table: Table, rows: list[curves.Threshold]) -> Figure:
    figure, panels = _panels(len(table.conditions))
    for axes, condition in zip(panels, table.conditions, strict=True):
        for method in table.methods:
            recall, precision = _columns(rows, "recall precision", condition=condition, method=method)
            style = _style(table, method) | {"marker": None}
            axes.step(np.r_[0 * recall[:1], recall], np.r_[precision[:1], precision], where="pre", **style)
        axes.set_title(_plain(results.config.label(condition)), fontsize=10)
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="Recall", ylabel="Precision")
    return _with_legend(figure, results, table)


def _reliability(results: Results, table: Table, rows: list[curves.Bin]) -> Figure:
    """A panel for each method, since their bands would hide each other."""
    pairs = [pair for pair in product(table.conditions, table.methods) if pair in results.cells]
    methods = len(table.methods)
    figure, panels = _panels(max(len(pairs), 1), methods if 1 < methods <= 5 else _COLUMNS, 2.9)
    tallest, short = np.log1p(max((row.frames for row in rows), default=1)), EngFormatter(sep="")
    for axes, (condition, method) in zip(panels, pairs, strict=False):
        names = "start end frames probability forged low high"
        start, end, frames, stated, forged, low, high = _columns(
            rows, names, condition=condition, method=method
        )
        colour, middle = _style(table, method)["color"], (start + end) / 2
        axes.plot([0, 1], [0, 1], color="0.6", lw=0.8)
        axes.bar(middle, high - low, end - start, low, color=colour, alpha=0.2, lw=0)
        axes.plot(stated, forged, "o-", color=colour, ms=4, lw=1)
        heights = 0.65 * _COUNTS * np.log1p(frames) / tallest
        bars = axes.bar(middle, heights, 0.85 * (end - start), -_COUNTS, color="0.7")
        axes.bar_label(bars, [short(float(f"{count:.2g}")) for count in frames], fontsize=6)
        axes.set(
            xlim=(-0.02, 1.02), ylim=(-_COUNTS, 1.02), xlabel="Stated probability", ylabel="Share forged"
        )
        axes.set_yticks([-0.7 * _COUNTS, 0, 0.5, 1], ["Frames", "0.0", "0.5", "1.0"])
        axes.get_yticklabels()[0].set_fontsize(7)
        axes.grid(False)
        axes.axhline(0, color="0.85", lw=0.6, zorder=0)
        title = results.config.label(condition), results.methods[method]
        axes.set_title("\n".join(_plain(line) for line in title if line), fontsize=9)
    figure.supxlabel("Bands: 95% intervals. Bars: frames in each bin, on a log scale.", fontsize=9)
    return figure


def _curve(results: Results, table: Table, rows: list[curves.Point]) -> Figure:
    figure, panels = _panels(len(table.metrics))
    for axes, metric in zip(panels, table.metrics, strict=True):
        for method in table.methods:
            x, value, low, high = _columns(rows, "x value low high", metric=metric, method=method)
            style = _style(table, method)
            axes.plot(x, value, **style)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.1, lw=0)
        axes.set(xlabel=_plain(table.x_label), ylabel=_plain(results.metrics[metric]))
    return _with_legend(figure, results, table)


class _Kind(NamedTuple):
    row: Any
    numbers: Callable[[Results, Table], Iterable[Any]]
    draw: Callable[[Results, Table, list[Any]], Figure]


_KINDS = {
    "precision_recall": _Kind(curves.Threshold, curves.precision_recall, _precision_recall),
    "reliability": _Kind(curves.Bin, curves.reliability, _reliability),
    "curve": _Kind(curves.Point, curves.curve, _curve),
}
