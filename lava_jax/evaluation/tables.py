"""Results as CSV, Markdown and LaTeX."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from itertools import groupby, product
from typing import NamedTuple

from lava_jax.evaluation.results import Results
from lava_jax.evaluation.totals import Figure
from lava_jax.report.exports import spreadsheet_text
from lava_jax.text import printable

FORMAT = 1
LOW_COVERAGE = 0.9
_UNDEFINED = Figure(math.nan, math.nan, math.nan)
_LEGEND = (
    "Brackets give 95% bootstrap intervals over clips. AP, IoU and ECE are pooled over frames. A method "
    "marked (oracle) reads the test labels to choose its offset. A dash is an undefined figure."
)
_COVERAGE_NOTE = f"† The method had evidence for under {LOW_COVERAGE:.0%} of the frames; see `coverage`."
_BINNED_NOTE = "AP and AUC come from binned scores; all else is exact."
_LATEX_SIGNS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"} | {
    "†": r"\dag{}", "×": r"$\times$", "–": "--", "−": "$-$", "<": "$<$", ">": "$>$", "|": "$|$", "`": "",
    "[": "{[}", "]": "{]}", **{sign: "\\" + sign for sign in "&%$#_{}"},
}  # fmt: skip


class Grid(NamedTuple):
    """A table laid out: each column has a group (a condition or a method) and a metric."""

    title: str
    corner: str
    columns: list[tuple[str, str]]
    rows: list[tuple[str, list[tuple[str, str]]]]  # a label, then each value with its interval
    notes: list[str]


def results_csv(results: Results) -> str:
    header = "table method condition metric value low high clips coverage scores oracle ranking format"
    return _csv(header, _result_rows(results))


def _result_rows(results: Results) -> Iterator[list[object]]:
    for name, table in results.config.tables.items():
        for method, condition, metric in product(table.methods, table.conditions, table.metrics):
            if cell := results.cells.get((condition, method)):
                yield [
                    *(name, method, condition, metric, *cell.figures[metric]),
                    *(cell.clips, cell.figures["coverage"].value),
                    "simulated" if results.is_simulated(condition) else "extracted",
                    str(results.methods[method].oracle).lower(),
                    "exact" if cell.exact else "binned",
                    FORMAT,
                ]


def fitted_csv(results: Results) -> str:
    rows = ([method, name, *cell.fitted] for (name, method), cell in results.cells.items() if cell.fitted)
    return _csv("method condition tau window temperature", rows)


def _csv(header: str, rows: Iterable[Iterable[object]]) -> str:
    def field(value: object) -> str:
        return f"{value:.6g}" if isinstance(value, float) else spreadsheet_text(str(value))

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header.split(), *(map(field, row) for row in rows)])
    return text.getvalue()


def lay_out(results: Results, name: str) -> Grid:
    table = results.config.tables[name]
    conditions = {each: results.condition_label(each) for each in table.conditions}
    methods = {each: results.methods[each].label for each in table.methods}
    down, across = (methods, conditions) if table.rows == "methods" else (conditions, methods)

    def entry(row: str, group: str, metric: str) -> tuple[str, str]:
        cell = results.cells.get((group, row) if table.rows == "methods" else (row, group))
        value, low, high = cell.figures[metric] if cell else _UNDEFINED
        mark = "†" if cell and cell.figures["coverage"].value < LOW_COVERAGE else ""
        return _number(value) + mark, "" if math.isnan(low) else f"[{_number(low)}, {_number(high)}]"

    columns = list(product(across, table.metrics))
    rows = [(label, [entry(row, *column) for column in columns]) for row, label in down.items()]
    cells = [results.cells[key] for key in product(conditions, methods) if key in results.cells]
    counts = " or ".join(f"{count:,}" for count in sorted({cell.clips for cell in cells})) or "0"
    notes = [f"Test clips per condition: {counts}."]
    notes += [_COVERAGE_NOTE] * any("†" in value for _, entries in rows for value, _ in entries)
    notes += [_BINNED_NOTE] * any(not cell.exact for cell in cells)
    heads = [(across[group], results.metrics[metric].label) for group, metric in columns]
    return Grid(table.title or name, table.rows.capitalize()[:-1], heads, rows, notes)


def _number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"


def markdown(results: Results, *, intervals: bool = True) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\|<*\[])", r"\\\1", printable(text))

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    blocks = ["# Results", *map(escaped, results.notes), _LEGEND if intervals else _LEGEND.partition(". ")[2]]
    for name in results.config.tables:
        grid = lay_out(results, name)
        lines = [
            line([grid.corner, *(escaped(f"{group}: {metric}") for group, metric in grid.columns)]),
            line(["---", *["---:"] * len(grid.columns)]),
        ]
        for label, entries in grid.rows:
            figures = (" ".join(entry).strip() if intervals else entry[0] for entry in entries)
            lines.append(line([escaped(label), *figures]))
        blocks += [f"## {escaped(grid.title)}", "\n".join(lines), " ".join(grid.notes)]
    return "\n\n".join(blocks) + "\n"


def latex(results: Results, name: str) -> str:
    """One `table*`; it needs the booktabs package."""

    def escaped(text: str) -> str:
        return printable(text).translate(str.maketrans(_LATEX_SIGNS))

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def stacked(value: str, interval: str) -> str:
        return rf"\shortstack{{{escaped(value)}\\ \tiny {escaped(interval)}}}" if interval else escaped(value)

    grid = lay_out(results, name)
    groups = [(group, len(list(members))) for group, members in groupby(group for group, _ in grid.columns)]
    lines = [
        r"\begin{table*}\centering\small",
        rf"\caption{{{escaped(' '.join([grid.title + '.', *grid.notes, _LEGEND]))}}}\label{{tab:{name}}}",
        rf"\begin{{tabular}}{{l{'c' * len(grid.columns)}}}\toprule",
        line(["", *(rf"\multicolumn{{{width}}}{{c}}{{{escaped(group)}}}" for group, width in groups)]),
        line([grid.corner, *(escaped(metric) for _, metric in grid.columns)]) + r" \midrule",
        *(line([escaped(label), *(stacked(*entry) for entry in entries)]) for label, entries in grid.rows),
        r"\bottomrule\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
