"""Tables as people save them (text, .npz, Parquet) or hold them in Python, read a block of rows at a time.

A `ValueError` says what is wrong, and leaves it to the caller to name the table.
"""

import csv
import difflib
import io
import math
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice, repeat
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np

from lava_jax.errors import LavaWarning
from lava_jax.files import as_path, failing_as
from lava_jax.text import decode_lines, parse_number, parse_setting, quoted

# Numbers or text by column, with NaN or "" for an empty cell. One value may stand for a whole column.
Columns = dict[str, np.ndarray]

TEXT = {"clip", "group", "split", "kind"}
MAX_BYTES = 512 << 20  # of an .npz, which is read whole
_BLOCK_ROWS, _BLOCK_CLIPS, _BLOCK_BYTES = 1 << 14, 16, 1 << 18
# Other names for the columns, in lower case and without spaces, dashes or brackets.
_SPELLINGS = {
    "visual": "visualscores?",
    "audio": "audioscores?",
    "label": "labels",
    "visual_label": "visuallabels?|labelvisual",
    "audio_label": "audiolabels?|labelaudio",
    "clip": "(clip|video)(id|name)",
    "frame": "frames|frame(id|idx|index|no|number)",
    "time": "times|timesec(ond)?s?|timestamps?|seconds",
    "time_ms": "time(stamp)?ms",
    "fps": "framerate",
    "offset": "trueoffset",
    "kind": "track",
}
_TITLE_LINES = 100
_SEPARATORS = ";,\t| "  # a lone column takes the first, which leaves its decimal commas whole
_WORDS = {
    **dict.fromkeys(["", "na", "n/a", "#n/a", "<na>", "null", "none", "nan"], math.nan),
    **dict.fromkeys(["true", "yes", "fake", "forged"], 1.0),
    **dict.fromkeys(["false", "no", "real", "authentic"], 0.0),
}
_DATA = re.compile(r'(^|[,;|\t])[\s"]*-?\d[\d.,eE+-]*[\s"]*($|[,;|\t])')  # a cell with a number
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_END = "\0"  # a last line of our own, which an open quote would swallow


def read_blocks(source: Any, keys: Collection[str], others: Collection[str]) -> Iterator[Columns]:
    """The columns `keys`, of which a table must have one, and `others`, from a file or from memory.

    Text gains the column "line". Where a cell holds a whole track, each row is a block, of one clip.
    """
    if not isinstance(source, str | os.PathLike):
        yield from _from_memory(source, keys, others)
        return
    with failing_as("read", source), as_path(source).open("rb") as file:
        head = file.read(_BLOCK_BYTES)
        if head.startswith(b"PK\x03\x04"):
            yield from _from_memory(_arrays(head + file.read(MAX_BYTES), keys, others), keys, others)
        elif head.startswith(b"PAR1"):
            for batch in _parquet(file, keys, others):
                yield from _from_memory(batch, keys, others)
        else:
            lines = decode_lines(head, iter(partial(file.read, _BLOCK_BYTES), b""))
            yield from _from_text(lines, keys, others, source)


def _places(names: Iterable[object], wanted: Collection[str]) -> dict[str, int]:
    """Where each wanted column stands among `names`."""
    plain = [re.sub(r"[\s_()\[\]#'\"-]", "", str(name).lower()) for name in names]
    places: dict[str, int] = {}
    for column in wanted:
        spelling = re.compile(f"{column}|{_SPELLINGS.get(column, column)}")
        for place in (i for i, name in enumerate(plain) if spelling.fullmatch(name)):
            if places.setdefault(column, place) != place:
                raise ValueError(f"the column {column} is named twice; keep one")
    return places


def _columns(names: Sequence[object], keys: Collection[str], others: Collection[str]) -> dict[str, int]:
    """`_places` for a whole header. A column that only resembles a missing key may hold anything."""
    places = _places(names, [*keys, *others])
    for key in (key for key in keys if key not in places):
        for name in map(str, names):
            alike = key in name.lower() or difflib.get_close_matches(name.lower(), [key], cutoff=0.8)
            if alike and not _places([name], [*_SPELLINGS, *others]):
                raise ValueError(
                    f"it has no column {key}; if {quoted(name)} is meant, rename it, or else remove it"
                )
    return places


def _arrays(raw: bytes, keys: Collection[str], others: Collection[str]) -> Columns:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise ValueError("it is a workbook; save the sheet as CSV")
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES >> 20} MiB; CSV and Parquet have no limit")
            places = _columns([member.filename.removesuffix(".npy") for member in members], keys, others)
            arrays = {name: np.lib.format.read_array(archive.open(members[i])) for name, i in places.items()}
    except Exception as error:  # zipfile, zlib and NumPy each have their own for damaged input
        raise ValueError(f"cannot read it as .npz: {error}") from error
    return {name: _column(name, array) for name, array in arrays.items()}


def _parquet(file: BinaryIO, keys: Collection[str], others: Collection[str]) -> Iterator[dict[str, Any]]:
    from pyarrow import ArrowException, parquet, types

    try:
        table = parquet.ParquetFile(file, pre_buffer=False, buffer_size=_BLOCK_BYTES)
        fields = [table.schema_arrow[i] for i in _columns(table.schema_arrow.names, keys, others).values()]
        rows = _BLOCK_CLIPS if any(types.is_nested(field.type) for field in fields) else _BLOCK_ROWS
        for batch in table.iter_batches(rows, columns=[field.name for field in fields], use_threads=False):
            yield batch.to_pydict()
    except ArrowException as error:
        raise ValueError(f"cannot read it as Parquet: {error}") from error


def _from_memory(table: Any, keys: Collection[str], others: Collection[str]) -> Iterator[Columns]:
    """A mapping of columns, or a data frame of pandas, Polars or Arrow."""
    if any(getattr(getattr(table, "index", None), "names", ())):
        table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
    names = list(getattr(table, "column_names", getattr(table, "columns", table)))
    columns = {name: table[names[i]] for name, i in _columns(names, keys, others).items()}
    if not (present := [name for name in keys if name in columns]):
        raise ValueError(f"it has no column named {' or '.join(keys)}")
    listed = {name: each for name, each in columns.items() if _is_listed(each)}
    if not any(_is_listed(next(iter(listed.get(name, ())), None)) for name in present):
        yield {name: _column(name, each) for name, each in columns.items()}
        return
    if len(set(map(len, listed.values()))) > 1:
        raise ValueError(", ".join(f"{name} has {len(each)} clips" for name, each in listed.items()))
    for row in zip(*listed.values(), strict=True):
        clip = {"clip": "", **columns, **dict(zip(listed, row, strict=True))}
        yield {name: _column(name, each) for name, each in clip.items()}


def _is_listed(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _column(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values, object if name in TEXT else None)
    if array.ndim > 1 and array.size != max(array.shape):
        raise ValueError(f"{name} must be one number per frame, not an array of shape {array.shape}")
    shape = array.shape and (array.size,)
    if name in TEXT:
        return _texts(name, map(_spelled_out, array.flat)).reshape(shape)
    if array.dtype.kind in "biufm":
        seconds = array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array
        return seconds.astype(float).reshape(shape)
    return _numbers(name, list(map(str, array.flat)), range(array.size), "row").reshape(shape)


def _spelled_out(value: object) -> str:
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return "" if text in ("None", "nan", "<NA>") else text


def plain_name(text: str) -> str:
    """One spelling of a name, whichever program wrote its accents and spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()


def _texts(name: str, cells: Iterable[str]) -> np.ndarray:
    keeps_case = name in ("clip", "group")
    return np.array([plain_name(cell if keeps_case else cell.lower()) for cell in cells], object)


def _numbers(name: str, cells: Sequence[str], places: Iterable[int], unit: str) -> np.ndarray:
    with suppress(ValueError):
        return np.fromiter(map(float, cells), float, len(cells))
    numbers = []
    for cell, place in zip(cells, places, strict=True):
        try:
            numbers.append(float(cell))
        except ValueError:
            try:
                numbers.append(_spelled_number(name, cell.strip("'")))
            except ValueError as error:
                raise ValueError(f"{unit} {place}, column {name}: {error}") from error
    return np.array(numbers)


def _spelled_number(name: str, cell: str) -> float:
    if (word := _WORDS.get(cell.lower())) is not None and (math.isnan(word) or name.endswith("label")):
        return word
    if name in ("time", "start", "end") and (clock := _CLOCK.fullmatch(cell)):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + parse_number(clock[3])
    return (parse_setting if name in ("frame", "time_ms") else parse_number)(cell)


def _from_text(
    lines: Iterator[str], keys: Collection[str], others: Collection[str], path: object
) -> Iterator[Columns]:
    head = list(islice(lines, _TITLE_LINES))
    if any("\0" in line for line in head):
        raise ValueError("it is neither a text table, nor .npz, nor Parquet")
    start, separator = _find_header(head, keys)
    head[start] = head[start].removeprefix("#")  # as numpy.savetxt writes it
    numbered = enumerate(chain(head[start:], lines), start + 1)
    _, header = next(_rows(map(itemgetter(1), numbered), start, separator))
    if not _places(header, keys):
        raise ValueError(f"line {start + 1} names the columns inside one quoted cell; split it into columns")
    places = _columns(header, keys, others)

    def parsed(numbers: Sequence[int], columns: Sequence[Sequence[str]]) -> Columns:
        return {"line": np.array(numbers, float)} | {
            name: _texts(name, columns[i]) if name in TEXT else _numbers(name, columns[i], numbers, "line")
            for name, i in places.items()
        }

    while some := list(islice(numbered, _BLOCK_ROWS)):
        first, texts = some[0][0], list(map(itemgetter(1), some))
        ends = len(texts) < _BLOCK_ROWS and not texts[-1]  # after the last line's end
        if not (columns := _tidy_columns(texts[: len(texts) - ends], separator, len(header))):
            break
        yield parsed(range(first, first + len(columns[0])), columns)
    else:
        return
    rows = _rows(chain(texts, map(itemgetter(1), numbered)), first - 1, separator)
    rows = _data_rows(rows, header, places, set(_places(header, keys).values()), separator, path)
    while block := list(islice(rows, _BLOCK_ROWS)):
        numbers, table = zip(*block, strict=True)
        yield parsed(numbers, list(zip(*table, strict=False)))


def _tidy_columns(lines: list[str], separator: str, width: int) -> list[list[str]] | None:
    """The cells by column, if each line is a whole row that only needs splitting, as programs write them."""
    text = separator.join(lines)
    if (
        separator == " "
        or any(mark in text for mark in ' "#')
        or not text.replace(separator, "").isprintable()
    ):
        return None
    if set(map(str.count, lines, repeat(separator))) != {width - 1} or separator * (width - 1) in lines:
        return None
    cells = text.split(separator)
    return [cells[column::width] for column in range(width)]


Rows = Iterator[tuple[int, Sequence[str]]]  # each row's line number and trimmed cells


def _rows(lines: Iterable[str], start: int, separator: str) -> Rows:
    body = (" ".join(line.split()) if separator == " " else line for line in chain(lines, [_END]))
    reader = csv.reader((line + "\n" for line in body), delimiter=separator, skipinitialspace=True)
    number = start + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(f"{_END}\n"):
                raise ValueError(f"line {number} opens a quote that is never closed")
            if cells != [_END]:
                yield number, tuple(map(str.strip, cells))
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}; is a quote left open?") from error


def _data_rows(
    rows: Rows, header: Sequence[str], places: dict[str, int], keys: set[int], separator: str, path: object
) -> Rows:
    # Beside a frame number or a time, a row of empty cells is a blank row. Without one, it is a frame.
    bare = header[0] and not any(name for i, name in enumerate(header) if i not in keys)
    width, least = len(header), len(header) if separator == " " else max(places.values()) + 1
    kept: list[int] = []
    pending: list[int] = []
    for number, cells in rows:
        if not any(cells):
            pending += [number] if bare and (len(cells) > 1 or width == 1) else []
        # A clip may be named #1, so there a comment must also be too short for a row.
        elif not _COMMENT.match(cells[0]) or (places.get("clip") == 0 and len(cells) >= least):
            if len(cells) < least or any(cells[width:]):
                advice = "; quote decimal commas, or separate with semicolons" * (len(cells) > width)
                raise ValueError(f"line {number} has {len(cells)} cells, but the header has {width}{advice}")
            if pending:
                yield from ((blank, [""] * width) for blank in pending)
                kept += pending
                pending.clear()
            yield number, cells
    for numbers, reading in (kept, "count as frames without evidence"), (pending, "at the end are left out"):
        if numbers and (width > 1 or numbers is kept):
            message = f"{path}: empty rows ({len(numbers)}, from line {numbers[0]}) {reading}"
            warnings.warn(f"{message}; a frame column tells blank rows from frames", LavaWarning, 2)


def _find_header(lines: list[str], keys: Collection[str]) -> tuple[int, str]:
    """The line and separator that name most key columns. A title may name them too, so later wins."""
    best, most = None, (0, False)
    for index, line in enumerate(lines):
        for separator in reversed(_SEPARATORS):
            named = len({key for cell in line.split(separator) for key in _places([cell], keys)})
            if named and (rank := (named, separator != " ")) >= most:
                best, most = (index, separator), rank
        if best and best[0] < index and most[1] and _DATA.search(line):
            break
    if best is None:
        header = f"no header names the columns {' and '.join(keys)}; line 1 is {quoted(lines[0])}"
        raise ValueError(header if any(map(str.strip, lines)) else "it is empty")
    return best
