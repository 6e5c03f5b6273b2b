"""Per-frame scores from any detector: a table as people save it, or an .npz."""

import csv
import io
import math
import re
import warnings
import zipfile
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike
from lava_jax.text import decode, parse_number, quoted, read_bytes

COLUMNS = ("visual", "audio")
MAX_BYTES = 512 << 20
_TITLE_LINES = 100
_SEPARATORS = ";,\t| "  # a lone column takes the first, which leaves its decimal commas whole
_NAME = re.compile(r"[#'\"\s]*(visual|audio)([\s_-]*scores?)?['\"\s]*", re.IGNORECASE)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_DATA = re.compile(r'[\s,;|"]*\d[\d\s.,;|"eE+-]*$')
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_ROUNDING = 1e-6


class Scores(NamedTuple):
    """1 means that the mark is absent. NaN is missing evidence, and fills a column that is not there."""

    visual: Float[np.ndarray, "frames"]
    audio: Float[np.ndarray, "frames"]


def read_scores(path: PathLike) -> Scores:
    raw = read_bytes(path, MAX_BYTES)
    try:
        columns = _read_arrays(raw) if raw.startswith(b"PK\x03\x04") else _read_table(decode(raw))
        if all(np.isnan(column).all() for column in columns.values()):
            raise ValueError("it holds no scores")
    except (ValueError, csv.Error) as error:
        raise LavaError(f"{path}: {error}") from error
    empty = np.full(len(next(iter(columns.values()))), np.nan)
    for name in set(COLUMNS) - set(columns):
        warnings.warn(f"{path} has no column {name}, so that track counts as absent", LavaWarning, 2)
    return Scores(*(columns.get(name, empty).clip(0, 1).astype(np.float32) for name in COLUMNS))


def _places(names: list[str]) -> dict[str, int]:
    """Where each score column stands among `names`."""
    found = [(match[1].lower(), i) for i, name in enumerate(names) if (match := _NAME.fullmatch(name))]
    if len(dict(found)) < len(found):
        raise ValueError("a score column is named twice; keep one visual and one audio")
    return dict(found)


def _read_arrays(raw: bytes) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise ValueError("it is a workbook; save the sheet as CSV")
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES >> 20} MiB")
            places = _places([member.filename.removesuffix(".npy") for member in members])
            arrays = {name: np.lib.format.read_array(archive.open(members[i])) for name, i in places.items()}
    except Exception as error:  # zipfile, zlib and NumPy each have their own for damaged input
        raise ValueError(f"cannot read it as .npz: {error}") from error
    if not arrays:
        raise ValueError("it has no array named visual or audio")
    for name, column in arrays.items():
        if column.dtype.kind not in "biuf" or column.size != max(column.shape, default=0):
            raise ValueError(
                f"{name} must be one number per frame, not {column.dtype} of shape {column.shape}"
            )
        if (outside := np.flatnonzero((column < -_ROUNDING) | (column > 1 + _ROUNDING))).size:
            raise ValueError(f"{name}[{outside[0]}] is {column.flat[outside[0]]}; scores lie between 0 and 1")
    if len({column.size for column in arrays.values()}) > 1:
        sizes = " and ".join(f"{name} has {column.size}" for name, column in arrays.items())
        raise ValueError(f"{sizes} frames; pad the shorter with NaN")
    return {name: column.ravel().astype(float) for name, column in arrays.items()}


def _read_table(text: str) -> dict[str, np.ndarray]:
    if "\0" in text:
        raise ValueError("it is neither a text table nor an .npz")
    if not text.strip():
        raise ValueError("it is empty")
    lines = text.rstrip("\n").split("\n")
    start, separator = _find_header(lines)
    lines[start] = lines[start].removeprefix("#")  # as numpy.savetxt writes it
    rows = _rows(lines, start, separator)
    _, header = next(rows)
    places = _places(header)
    if not places:
        raise ValueError(f"line {start + 1} names the columns inside one quoted cell; split it into columns")
    # Beside a frame number or a time, a row of empty cells is a blank row. Without one, it is a frame.
    labelled = any(name for i, name in enumerate(header) if i not in places.values()) or not header[0]
    values = array("d")
    kept: list[int] = []
    pending: list[int] = []
    for number, cells in rows:
        if not any(cells):
            if not labelled and (len(cells) > 1 or len(header) == 1):
                pending.append(number)
        elif not _COMMENT.match(cells[0]):
            _check_width(cells, len(header), max(places.values()), number, separator)
            values.extend([math.nan] * len(places) * len(pending))
            values.extend(_score(cells[i], name, number) for name, i in places.items())
            kept += pending
            pending.clear()
    for numbers, reading in [
        (kept, "count as frames without evidence"),
        (pending, "at the end are left out"),
    ]:
        if numbers and values:
            message = f"empty rows ({len(numbers)}, from line {numbers[0]}) {reading}"
            warnings.warn(f"{message}; a frame column tells blank rows from frames", LavaWarning, 3)
    return dict(zip(places, np.array(values).reshape(-1, len(places)).T, strict=True))


def _rows(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells."""
    body = (" ".join(line.split()) if separator == " " else line for line in lines[start:])
    reader = csv.reader((line + "\n" for line in body), delimiter=separator, skipinitialspace=True)
    number = start + 1
    for cells in reader:
        # An open quote swallows every later row, the last line end included.
        if start + reader.line_num == len(lines) and cells and cells[-1].endswith(lines[-1] + "\n"):
            raise ValueError(f"line {number} opens a quote that is never closed")
        yield number, [cell.strip() for cell in cells]
        number = start + reader.line_num + 1


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The line and separator that name most score columns. A title may name them too, so later wins."""
    best, most = None, (0, False)
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for separator in reversed(_SEPARATORS):
            named = sum(bool(_NAME.fullmatch(cell)) for cell in line.split(separator))
            if named and (rank := (named, separator != " ")) >= most:
                best, most = (index, separator), rank
        if best and most[1] and _DATA.match(line):
            break
    if best is None:
        raise ValueError(f"no header names the columns visual and audio; line 1 is {quoted(lines[0])}")
    return best


def _check_width(cells: list[str], width: int, last: int, number: int, separator: str) -> None:
    too_long = any(cells[width:])
    if too_long or len(cells) < (width if separator == " " else last + 1):
        advice = (
            "; quote decimal commas, or separate with semicolons" if too_long and separator == "," else ""
        )
        raise ValueError(f"line {number} has {len(cells)} cells, but the header has {width}{advice}")


def _score(cell: str, column: str, number: int) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    try:
        value = parse_number(cell.strip("'"))
    except ValueError as error:
        raise ValueError(f"line {number}, column {column}: {error}") from error
    if not -_ROUNDING <= value <= 1 + _ROUNDING:
        raise ValueError(f"line {number}, column {column}: {quoted(cell)} is not between 0 and 1")
    return value
