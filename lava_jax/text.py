"""Text as people save it, and text that is safe to show them."""

import codecs
import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from json import detect_encoding

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, as_path, failing_as

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,4})?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Controls, lone surrogates and line separators; then the characters that reorder text on screen.
_HIDDEN_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_FORMULA = re.compile(r"""(^|[,;])([\s"]*[-+=@＋－＝＠])""")
_LONGEST_LINE = 4 << 20


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file or pipe of at most `limit` bytes."""
    with failing_as("read", path), as_path(path).open("rb") as file:
        raw = file.read(limit + 1)
    if len(raw) > limit:
        raise LavaError(f"cannot read {path}: it is over the limit of {limit >> 20} MiB")
    return raw


def decode(raw: bytes) -> str:
    """UTF-8, -16 or -32 with any line ends. A code page is never guessed: its letters become U+FFFD."""
    return _tidy(raw.decode(detect_encoding(raw), "replace"))


def decode_lines(head: bytes, rest: Iterable[bytes]) -> Iterator[str]:
    """`decode` for a stream. Letters of a code page become escapes, so that unlike names stay unlike."""
    text = ""
    for piece in codecs.iterdecode(chain([head], rest), detect_encoding(head), "backslashreplace"):
        text += piece
        cut = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        yield from _tidy(text[:cut]).split("\n")[:-1]
        if len(text := text[cut:]) > _LONGEST_LINE:
            raise ValueError(f"it has a line of over {_LONGEST_LINE >> 20} MiB")
    yield from _tidy(text).split("\n")


def _tidy(text: str) -> str:
    return re.sub(r"\r(?:\r*\n)?", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def read_text(path: PathLike, limit: int = 16 << 20) -> str:
    text = decode(read_bytes(path, limit))
    if "\0" in text:
        raise LavaError(f"{path} is not a text file")
    return text


def parse_number(text: str) -> float:
    """A number with a decimal point or comma, or a percentage. A `ValueError` says what is wrong."""
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    digits = plain.removesuffix("%").rstrip()
    if not _NUMBER.fullmatch(digits):
        raise ValueError(f"{quoted(text)} is not a number")
    return float(digits.replace(",", ".")) / (100 if plain.endswith("%") else 1)


def parse_setting(text: str) -> float:
    """`parse_number` for a value of unknown size, where 1,000 may be one or a thousand."""
    if _GROUPED.fullmatch(text := text.strip()):
        raise ValueError(f"{text} is ambiguous; write {text.replace(',', '')} or {text.replace(',', '.')}")
    return parse_number(text)


def printable(text: object) -> str:
    """One line that cannot steer a terminal: control characters appear as their escapes."""
    if str(text).isprintable():
        return str(text)
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in _HIDDEN_CATEGORIES or char in _REORDERING else char
        for char in str(text)
    )


def inert_cell(text: object) -> str:
    """Text that no spreadsheet runs as a formula, whichever separator it splits the row at."""
    return _FORMULA.sub(r"\1'\2", printable(text))


def as_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    def field(value: object) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return f"{value:.6g}" if isinstance(value, float) else inert_cell(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(field, row) for row in rows)])
    return text.getvalue()


def quoted(value: object, limit: int = 60) -> str:
    """A user's value for a message, cut to a readable length."""
    shown = repr(value)
    return shown if len(shown) <= limit else shown[: limit - 1] + "…"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(known)}"


def clock(seconds: float) -> str:
    """A time as a player shows it: 0:03.20, or 1:02:03.20."""
    minutes, hundredths = divmod(round(abs(seconds) * 100), 6000)
    hours, minutes = divmod(minutes, 60)
    sign = "-" if round(seconds * 100) < 0 else ""
    return sign + (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{hundredths / 100:05.2f}"


def file_size(count: int) -> str:
    """Bytes as "740 kB" or "12.3 MB"."""
    unit, name = (1e9, "GB") if count >= 999.5e6 else (1e6, "MB") if count >= 999.5e3 else (1e3, "kB")
    return f"{count / unit:.3g} {name}"
