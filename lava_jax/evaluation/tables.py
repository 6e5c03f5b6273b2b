"""The results laid out as tables, in Markdown and LaTeX."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import groupby, product
from typing import NamedTuple

from lava_jax.evaluation.results import Results
from lava_jax.text import printable

LOW_COVERAGE = 0.9
_LEGEND = (
    "Brackets give 95% bootstrap intervals over groups of clips. AP, IoU and ECE are pooled over frames. "
    "A method marked (oracle) takes its offset from the test clips' truth. A dash is an undefined figure."
)
_COVERAGE_NOTE = f"† The method had evidence for under {LOW_COVERAGE:.0%} of the frames; see `coverage`."
_PAIRED_NOTE = "Both methods meet the same resamples of the clips. * The interval leaves out 0."
_BINNED_NOTE = "AP and AUC come from binned scores; all else is exact."
_LATEX_SIGNS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"} | {
    "†": r"\dag{}", "±": r"$\pm$", "×": r"$\times$", "–": "--", "−": "$-$", "<": "$<$", ">": "$>$",
    "|": "$|$", "`": "", "[": "{[}", "]": "{]}", **{sign: "\\" + sign for sign in "&%$#_{}"},
}  # fmt: skip


class Sheet(NamedTuple):
    """A table laid out: each column has a group (a condition, a method or none) and a metric."""

    name: str
    title: str
    corner: str
    columns: list[tuple[str, str]]
    rows: list[tuple[str, list[tuple[str, str]]]]  # a label, then each value with its interval
    notes: list[str]


def _sheets(results: Results) -> Iterator[Sheet]:
    for name, table in results.config.tables.items():
        yield _lay_out(results, name, None)
        if table.against in table.methods and len(table.methods) > 1:
            yield _lay_out(results, name, table.against)


def _lay_out(results: Results, name: str, against: str | None) -> Sheet:
    table = results.config.tables[name]
    conditions = [(results.config.label(each), {"condition": each}) for each in table.conditions]
    methods = [(results.methods[each], {"method": each}) for each in table.methods if each != against]
    down, across = (conditions, methods) if table.rows == "conditions" else (methods, conditions)
    if table.rows == "both":
        down = [(f"{first}: {second}", a | b) for (first, a), (second, b) in product(conditions, methods)]
        across = [("", {})]

    def entry(metric: str, condition: str, method: str) -> tuple[str, str]:
        figure = results.figure(condition, method, metric, against)
        low, high = figure.interval()
        mark = "†" * (results.figure(condition, method, "coverage").value < LOW_COVERAGE)
        mark += "*" * bool(against and (low > 0 or high < 0))
        value, least, most = (_number(each, "+" if against else "") for each in (figure.value, low, high))
        if not math.isnan(figure.spread):
            value += f" ± {_number(figure.spread, '')}"
        return value + mark, "" if math.isnan(low) else f"[{least}, {most}]"

    columns = list(product(across, table.metrics))
    rows = [(label, [entry(metric, **row, **group) for (_, group), metric in columns]) for label, row in down]
    cells = [results.cells[key] for key in product(table.conditions, table.methods) if key in results.cells]
    sizes = sorted({(cell.clips, cell.groups) for cell in cells})
    counts = " or ".join(f"{clips:,} in {groups} group{'s' * (groups > 1)}" for clips, groups in sizes)
    notes = [_PAIRED_NOTE if against else f"Test clips per condition: {counts or 0}."]
    if seeds := sorted({cell.seeds for cell in cells if cell.seeds > 1 and not against}):
        notes.append(
            f"± gives the standard deviation over {' or '.join(map(str, seeds))} seeds, after their mean."
        )
    notes += [_COVERAGE_NOTE] * any("†" in value for _, entries in rows for value, _ in entries)
    notes += [_BINNED_NOTE] * any(not cell.exact for cell in cells)
    heads = [(group, results.metrics[metric]) for (group, _), metric in columns]
    title = (table.title or name) + (f": difference from {results.methods[against]}" if against else "")
    corner = "Method" if table.rows == "methods" else "Condition"
    return Sheet(f"{name}_paired" if against else name, title, corner, heads, rows, notes)


def _number(value: float, sign: str) -> str:
    return "–" if math.isnan(value) else f"{value:{sign}z.{3 if abs(value) < 10 else 1}f}"


def markdown(results: Results, *, intervals: bool = True) -> str:
    """The columns line up, for a terminal."""

    def escaped(text: str) -> str:
        return re.sub(r"([\\|<*\[])", r"\\\1", printable(text))

    blocks = ["# Results", *map(escaped, results.notes), _LEGEND if intervals else _LEGEND.partition(". ")[2]]
    for sheet in _sheets(results):
        lines = [[sheet.corner, *(escaped(": ".join(filter(None, head))) for head in sheet.columns)]]
        for label, entries in sheet.rows:
            lines.append([escaped(label), *(" ".join(each[: 1 + intervals]).strip() for each in entries)])
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        table = "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        blocks += [f"## {escaped(sheet.title)}", table, " ".join(sheet.notes)]
    return "\n\n".join(blocks) + "\n"


def latex(results: Results) -> str:
    """A `table*` for each table; they need the booktabs package."""
    return "\n".join(map(_latex, _sheets(results)))


def _latex(sheet: Sheet) -> str:
    def escaped(text: str) -> str:
        return printable(text).translate(str.maketrans(_LATEX_SIGNS))

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def stacked(value: str, interval: str) -> str:
        return rf"\shortstack{{{escaped(value)}\\ \tiny {escaped(interval)}}}" if interval else escaped(value)

    caption = escaped(" ".join([f"{sheet.title}.", *sheet.notes, _LEGEND]))
    groups = [(group, len(list(members))) for group, members in groupby(group for group, _ in sheet.columns)]
    lines = [
        r"\begin{table*}\centering\small",
        rf"\caption{{{caption}}}\label{{tab:{sheet.name}}}",
        rf"\begin{{tabular}}{{l{'c' * len(sheet.columns)}}}\toprule",
        line(["", *(rf"\multicolumn{{{width}}}{{c}}{{{escaped(group)}}}" for group, width in groups)]),
        line([sheet.corner, *(escaped(metric) for _, metric in sheet.columns)]) + r" \midrule",
        *(line([escaped(label), *(stacked(*entry) for entry in entries)]) for label, entries in sheet.rows),
        r"\bottomrule\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
