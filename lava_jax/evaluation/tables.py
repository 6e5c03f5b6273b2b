"""The results laid out as tables, in Markdown and LaTeX."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import groupby, product
from typing import NamedTuple

from lava_jax.evaluation.results import Results
from lava_jax.text import printable

LOW_COVERAGE = 0.9
_LEGEND = (
    "Brackets give 95% bootstrap intervals over groups of clips. AP, IoU and ECE are pooled over frames. "
    "A method marked (oracle) takes its offset from the test clips' truth. "
    "A dash is an undefined figure, as AP is if no test clip is forged."
)
_COVERAGE_NOTE = f"† The method had evidence for under {LOW_COVERAGE:.0%} of the frames; see `coverage`."
_PAIRED_NOTE = "Both methods meet the same resamples of the clips. * The interval leaves out 0."
_BINNED_NOTE = "AP and AUC come from binned scores; all else is exact."
_BOLD_NOTE = "Bold marks the best method, oracles aside."
_LATEX_COLUMNS = 6  # so many fit across a page; a wider table goes on underneath
_MATHS = {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≈": "approx", "→": "to", "∞": "infty"}
_MATHS |= {"λ": "lambda", "Λ": "Lambda"}  # Unicode spells these two otherwise
_MATHS |= {letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"}
_MATHS |= {letter: unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΦΨΩ"}
_LATEX_SIGNS = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "†": r"\dag{}",
    "–": "--", "−": "$-$", "`": "",
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
}  # fmt: skip


class Entry(NamedTuple):
    value: str
    interval: str
    best: bool


class Sheet(NamedTuple):
    """A table laid out: each column has a group (a condition, a method or none) and a metric."""

    name: str
    title: str
    corner: str
    columns: list[tuple[str, str]]
    rows: list[tuple[str, list[Entry]]]  # each with its label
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

    def entry(metric: str, condition: str, method: str) -> Entry:
        figure = results.figure(condition, method, metric, against)
        low, high = figure.interval()
        mark = "†" * (results.figure(condition, method, "coverage").value < LOW_COVERAGE)
        mark += "*" * bool(against and (low > 0 or high < 0))
        value, least, most = (_number(each, "+" if against else "") for each in (figure.value, low, high))
        if not math.isnan(figure.spread):
            value += f" ± {_number(figure.spread, '')}"
        best = not against and method in _best(results, table.methods, condition, metric)
        return Entry(value + mark, "" if math.isnan(low) else f"[{least}, {most}]", best)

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
    notes += [_COVERAGE_NOTE] * any("†" in value for _, entries in rows for value, *_ in entries)
    notes += [_BINNED_NOTE] * any(not cell.exact for cell in cells)
    heads = [(group, results.metrics[metric]) for (group, _), metric in columns]
    title = (table.title or name) + (f": difference from {results.methods[against]}" if against else "")
    corner = "Method" if table.rows == "methods" else "Condition"
    return Sheet(f"{name}_paired" if against else name, title, corner, heads, rows, notes)


def _best(results: Results, methods: Iterable[str], condition: str, metric: str) -> list[str]:
    """The methods that show the best figure, as it is printed. Oracles read the labels, so do not compete."""
    cells = {method: results.cells.get((condition, method)) for method in methods}
    values = {n: cell.figures[metric].value for n, cell in cells.items() if cell and not cell.method.oracle}
    values = {method: value for method, value in values.items() if not math.isnan(value)}
    if len(values) < 2 or not results.best[metric]:
        return []
    best = (max if results.best[metric] == "highest" else min)(values.values())
    return [method for method, value in values.items() if _number(value, "") == _number(best, "")]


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
            cells = (f"{each.value} {each.interval}".strip() if intervals else each.value for each in entries)
            lines.append([escaped(label), *cells])
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        table = "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        blocks += [f"## {escaped(sheet.title)}", table, " ".join(sheet.notes)]
    return "\n\n".join(blocks) + "\n"


def latex(results: Results) -> str:
    """A `table*` for each table; they need the booktabs package."""
    return "\n".join(map(_latex, _sheets(results)))


def _escaped(text: str) -> str:
    text = unicodedata.normalize("NFC", printable(text)).replace("--", "-\0-")  # or TeX joins them to a dash
    return text.translate(str.maketrans(_LATEX_SIGNS | {"\0": "{}"}))


def _latex(sheet: Sheet) -> str:
    notes = [f"{sheet.title}.", *sheet.notes, _LEGEND]
    if any(entry.best for _, entries in sheet.rows for entry in entries):
        notes.append(_BOLD_NOTE)
    parts = (_tabular(sheet, columns) for columns in _across_the_page(sheet))
    lines = [
        r"\begin{table*}\centering\small\setlength{\tabcolsep}{2.5pt}",
        rf"\caption{{{_escaped(' '.join(notes))}}}\label{{tab:{sheet.name}}}\smallskip",
        "\n\\par\\medskip\n".join(parts),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _across_the_page(sheet: Sheet) -> Iterator[slice]:
    """The columns of each part of the table. A group stays in one part if it fits."""
    group = len(list(next(groupby(group for group, _ in sheet.columns))[1]))
    unit = group if group <= _LATEX_COLUMNS else 1
    parts = math.ceil(len(sheet.columns) / (_LATEX_COLUMNS // unit * unit))
    width = math.ceil(len(sheet.columns) / unit / parts) * unit
    return (slice(start, start + width) for start in range(0, len(sheet.columns), width))


def _tabular(sheet: Sheet, columns: slice) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def stacked(lines: list[str]) -> str:
        return r"\begin{tabular}[t]{@{}c@{}}" + r"\\[-2pt]".join(lines) + r"\end{tabular}"

    def head(text: str) -> str:
        lines = [*map(_escaped, textwrap.wrap(text, 12, break_long_words=False))]
        return stacked(lines) if lines[1:] else "".join(lines)

    def cell(entry: Entry) -> str:
        value, interval = (_escaped(text.replace("-", "−")) for text in (entry.value, entry.interval))
        value = rf"\textbf{{{value}}}" if entry.best else value
        return stacked([value, rf"\tiny {interval}"]) if interval else value

    heads = sheet.columns[columns]
    groups = [(group, len(list(members))) for group, members in groupby(group for group, _ in heads)]
    lines = [rf"\begin{{tabular}}{{l{'c' * len(heads)}}}\toprule"]
    if any(group for group, _ in groups):
        lines.append(line(["", *(rf"\multicolumn{{{n}}}{{c}}{{{_escaped(group)}}}" for group, n in groups)]))
    lines.append(line([sheet.corner, *(head(metric) for _, metric in heads)]) + r" \midrule")
    lines += [line([_escaped(label), *map(cell, entries[columns])]) for label, entries in sheet.rows]
    return "\n".join([*lines, r"\bottomrule\end{tabular}"])
