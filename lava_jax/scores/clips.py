"""Any detector's scores, from tables to clips on their own timelines. Clips are never joined."""

import os
import posixpath
import sqlite3
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, count, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import as_path, failing_as
from lava_jax.scores.evidence import Channel, Evidence, probability
from lava_jax.scores.table import TEXT, Columns, plain_name, read_blocks
from lava_jax.text import quoted

TRACKS = ("visual", "audio")
LABELS = ("label", "visual_label", "audio_label")
_ORDERS = ("frame", "time", "time_ms")
_SUFFIXES = (".csv", ".tsv", ".npz", ".parquet", ".pq")
_RATES = (0.01, 100_000)
_ROUNDING = 1e-6
_OWN_RATE = (
    "if the sound has its own rate or length, pass its scores per second as --audio-rate (audio_rate=)"
)
_MOST_GAP = 100  # frames per row, beyond the first 100,000 frames


@dataclass(frozen=True)
class ScoreOptions:
    """What a table does not say of itself.

    Attributes:
        fps: Frames per second. It must agree to within 10% with a column that gives the rate.
        audio_rate: Sound scores per second. Each frame takes the mean of those that play during it.
        logits: The tracks whose scores are logits: "visual", "audio" or "both".
        present: The tracks in which a high score means that the mark is present, or "none".
    """

    fps: float | None = None
    audio_rate: float | None = None
    logits: str | None = None
    present: str | None = None

    def __post_init__(self) -> None:
        if self.audio_rate is not None and not 0 < self.audio_rate < np.inf:
            raise LavaError(f"audio_rate must be above 0, not {self.audio_rate:g}")
        if self.logits not in (None, "both", *TRACKS):
            raise LavaError(f'logits must be "visual", "audio" or "both", not {quoted(self.logits)}')
        if self.present not in (None, "none", "both", *TRACKS):
            raise LavaError(
                f'present must be "visual", "audio", "both" or "none", not {quoted(self.present)}'
            )

    def turning(self, tracks: Collection[str]) -> str:
        """What to pass for the scores of `tracks` to point the other way."""
        present = [track for track in TRACKS if (track in tracks) != (self.present in (track, "both"))]
        if not present:
            return "drop --present"
        return f"pass {option('present', 'both' if present[1:] else present[0])}"


class ScoredClip(NamedTuple):
    """One clip, with a place for every frame from its first to its last.

    Attributes:
        name: Its `clip` cell, or its file's path in the folder; empty for a lone table of one clip.
        origin: Its file and name, for messages and reports.
        columns: Scores per frame, 1 meaning absent and NaN missing, and any other columns asked for.
        lacks: The tracks for which its table has no column.
    """

    name: str
    origin: str
    fps: float
    times: Float[np.ndarray, "frames"]
    columns: dict[str, Any]
    lacks: tuple[str, ...] = ()

    def evidence(self, offset: float = np.nan, frames: int = 0) -> Evidence:
        """Padded to `frames`, if that is more."""
        where = np.arange(max(frames, len(self.times))) < len(self.times)
        scores: Any = np.full((3, len(where)), np.nan, np.float32)
        scores[:2, where] = [self.columns[track] for track in TRACKS]
        rest: Any = where, np.array(self.fps, np.float32), np.array(offset, np.float32)
        return Evidence(Channel(scores[0], scores[2]), Channel(scores[1], scores[2]), *rest)


def option(name: str, value: object) -> str:
    return f"--{name.replace('_', '-')} {value} (in Python, {name}={value!r})"


def described(source: Any, otherwise: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else otherwise


@contextmanager
def blaming(origin: object) -> Iterator[None]:
    try:
        yield
    except (ValueError, sqlite3.Error) as error:
        raise LavaError(f"{origin}: {error}") from error


def read_clips(
    source: Any,
    options: ScoreOptions,
    others: Collection[str] = (),
    skip: Path | None = None,
    on_error: Callable[[LavaError], None] | None = None,
) -> Iterator[ScoredClip]:
    """The clips of a table, of a folder of tables but for `skip`, or of columns in memory.

    `on_error` is told of a table that cannot be read, and the next one follows.
    """
    remarks: dict[str, list[str]] = defaultdict(list)
    for stem, table in _tables(source, skip):
        try:
            yield from _clips_of(table, stem, options, others, remarks)
        except LavaError as error:
            if on_error is None:
                raise
            on_error(error)
    for remark, (first, *more) in remarks.items():
        warnings.warn(f"{first}{f' and {len(more)} more' if more else ''}: {remark}", LavaWarning, 2)


def _clips_of(
    table: Any, stem: str, options: ScoreOptions, others: Collection[str], remarks: dict[str, list[str]]
) -> Iterator[ScoredClip]:
    """`remarks` gains the clips that deserve each warning."""
    file, numbers, scored = described(table, "the scores"), count(), False
    with blaming(file):
        for columns in _by_clip(read_blocks(table, TRACKS, ["clip", "fps", *_ORDERS, *others])):
            own = "clip" in columns and (columns.pop("clip").item() or str(next(numbers)))
            name = posixpath.join(posixpath.dirname(stem), own) if own else stem
            origin = f"{file}#{own}" if own else file
            lacks = tuple(track for track in TRACKS if track not in columns)
            noted = [f"no column {track}, so that track counts as absent" for track in lacks]
            with blaming(origin):
                clip = ScoredClip(name, origin, *_on_timeline(columns, options, noted), lacks)
            for remark in noted:
                remarks[remark].append(origin)
            scored = scored or not np.isnan([clip.columns[track] for track in TRACKS]).all()
            if scored or own:
                yield clip
        if not scored:
            raise ValueError("it holds no scores")


def _tables(source: Any, skip: Path | None) -> list[tuple[str, Any]]:
    """Each table, with the name of its clip. A subfolder's name stays in it."""

    def walk(folder: Path, prefix: str) -> Iterator[tuple[str, Path]]:
        for path in sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$"))):
            if path.is_dir():
                yield from walk(path, f"{prefix}{path.name}/")
            elif path.suffix.lower() in _SUFFIXES and not (skip and path.resolve() == skip.resolve()):
                yield plain_name(prefix + path.stem), path

    if not isinstance(source, str | os.PathLike):
        return [("", source)]
    with failing_as("read", source):
        tables = list(walk(as_path(source), "")) if as_path(source).is_dir() else [("", source)]
    if not tables:
        raise LavaError(f"{source} holds no table: none ends in {', '.join(_SUFFIXES)}")
    return tables


def _by_clip(blocks: Iterator[Columns]) -> Iterator[Columns]:
    """Each clip's rows, wherever they stand. SQLite sorts them on disk, so a table may outgrow memory."""
    if (first := next(blocks, None)) is None:
        return
    if "clip" not in first:
        rest = list(blocks)
        yield (
            {name: np.concatenate([each[name] for each in (first, *rest)]) for name in first}
            if rest
            else first
        )
        return
    codes: dict[str, int] = {}
    names = []
    with closing(sqlite3.connect("")) as spool:
        spool.execute("create table runs (clip, cells)")
        for block in chain([first], blocks):
            if not block["clip"].ndim:
                yield block
            else:
                _same_lengths(block, "in one table of many clips, all columns have the same rows")
                _refuse(block, "clip", block["clip"] == "", "names no clip")
                names, coded = list(block), np.vectorize(lambda text: codes.setdefault(text, len(codes)), "d")
                block |= {name: coded(block[name]) for name in TEXT & set(block)}
                order = np.argsort(block["clip"], kind="stable")
                clips, starts = np.unique(block["clip"][order], return_index=True)
                runs = np.split(np.stack(np.broadcast_arrays(*block.values()), 1)[order], starts[1:])
                spool.executemany("insert into runs values (?, ?)", zip(clips.tolist(), runs, strict=False))
        texts = np.array(list(codes), object)
        for code, rows in groupby(spool.execute("select * from runs order by clip, rowid"), itemgetter(0)):
            cells = np.frombuffer(b"".join(row for _, row in rows)).reshape(-1, len(names)).T
            block = dict(zip(names, cells, strict=True))
            block |= {name: texts[block[name].astype(int)] for name in TEXT & set(block)}
            yield block | {"clip": np.array(texts[int(code)], object)}


def _refuse(columns: Columns, name: str, wrong: Any, why: str) -> None:
    if (rows := np.flatnonzero(wrong)).size:
        row, cell = rows[0], columns[name].flat[rows[0]]
        place = f"line {columns['line'][row]:.0f}, column {name}" if "line" in columns else f"{name}[{row}]"
        shown = quoted(cell) if name in TEXT else "an empty cell" if np.isnan(cell) else f"{cell:g}"
        raise ValueError(f"{place}: {shown} {why}")


def _same_lengths(columns: Columns, advice: str) -> int:
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{', '.join(f'{name} has {n}' for name, n in lengths.items())} values; {advice}")
    return max(lengths.values(), default=0)


def _on_timeline(columns: Columns, options: ScoreOptions, noted: list[str]) -> tuple[float, Any, Columns]:
    """The frame rate, each frame's time, and the columns per frame. `noted` gains what deserves a warning."""
    for track in TRACKS:
        if track in columns:
            columns[track] = _scores(columns, track, options)
    constants = {name: _constant(columns, name) for name in ("fps", "split", "group") if name in columns}
    columns = {name: column for name, column in columns.items() if name not in constants}
    sound = _own_sound(columns, options.audio_rate, constants.get("fps") or options.fps)
    if not (rows := _same_lengths(columns, _OWN_RATE)):
        raise ValueError("it holds no scores")
    for name in set(LABELS) & set(columns):
        _refuse(
            columns,
            name,
            (columns[name] != 0) & (columns[name] != 1),
            "is no label: 1 is forged, and 0 is not",
        )
    order, places, fps, times = _clock(columns, rows, constants.pop("fps", None), options.fps)
    if len(times) > 2 * rows:
        noted.append(f"most frames at {fps:.4g} fps have no row, so the scores count as a sample")

    # A frame without a row has no score, and is forged if the rows on both sides of it are.
    placed: Columns = {track: np.full(len(times), np.nan, np.float32) for track in TRACKS}
    for name in {*TRACKS, *LABELS, "offset"} & set(columns):
        values = np.broadcast_to(columns[name], rows)[order]
        if name in TRACKS:
            placed[name][places] = values
        elif (given := np.isfinite(values)).any():
            between = np.interp(np.arange(len(times)), places[given], values[given])
            placed[name] = between == 1 if name in LABELS else between.astype(np.float32)
    seen, heard = (_extent(placed[track]) / fps for track in TRACKS)
    doubt = f"one track ends long before the other; {_OWN_RATE}"
    if sound is not None and (rate := options.audio_rate):
        placed["audio"] = _pooled(sound, (np.append(times, times[-1] + 1 / fps) - times[0]) * rate)
        heard = _extent(sound) / rate
        doubt = f"at a rate of {rate:g}, the sound is not as long as the picture"
    if 0 < min(seen, heard) < 0.75 * max(seen, heard) - 1:
        noted.append(doubt)
    return fps, times, placed | constants


def _extent(values: np.ndarray) -> int:
    return int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1


def _own_sound(columns: Columns, rate: float | None, fps: float | None) -> np.ndarray | None:
    """Take out sound scores that are not one per row. They stand in the order of time."""
    if not rate or "audio" not in columns:
        return None
    picture = [columns[name] for name in ("visual", *LABELS) if name in columns]
    beside = bool(picture) and picture[0].shape == columns["audio"].shape
    if beside and rate == fps:
        return None
    sound = columns.pop("audio").ravel()
    if beside:  # in one table, the picture's columns end in empty cells
        rows = max(map(_extent, picture))
        columns |= {name: column[:rows] for name, column in columns.items() if column.ndim}
        if any((np.diff(columns[name]) < 0).any() for name in _ORDERS if name in columns):
            raise ValueError("beside sound at its own rate, the rows must be in order")
    return sound


def _scores(columns: Columns, track: str, options: ScoreOptions) -> np.ndarray:
    scores, turned = columns[track], options.present in (track, "both")
    if options.logits in (track, "both"):
        return probability(-scores if turned else scores)
    if (outside := abs(scores - 0.5) > 0.5 + _ROUNDING).any():
        both = options.logits or all((abs(columns.get(t, np.zeros(1)) - 0.5) > 0.6).any() for t in TRACKS)
        advice = option("logits", "both" if both else track)
        _refuse(columns, track, outside, f"is not between 0 and 1; for logits, pass {advice}")
    return (1 - scores if turned else scores).clip(0, 1)


def _constant(columns: Columns, name: str) -> Any:
    """A clip's one value of a column, which need be written only once."""
    filled = columns[name] != "" if name in TEXT else ~np.isnan(columns[name])
    value = next(iter(np.extract(filled, columns[name])), None)
    _refuse(columns, name, filled & (columns[name] != value), "differs from the clip's other rows")
    return value


def _order(columns: Columns, clock: str) -> np.ndarray:
    values = columns[clock]
    if clock == "frame":
        _refuse(columns, clock, values % 1 != 0, "is no frame number; seconds go in a column time")
    order = np.argsort(values, kind="stable")
    twice = np.zeros(len(values), bool)
    twice[order[1:]] = np.diff(values[order]) == 0
    _refuse(columns, clock, twice, "comes twice; tell several clips apart with a column named clip")
    return order


def _clock(columns: Columns, rows: int, own: float | None, given: float | None) -> tuple[Any, ...]:
    """The rows' order in time, the place of each among the frames, the frame rate, and each frame's time."""
    if "time_ms" in columns:
        columns["time"] = columns.pop("time_ms") / 1000
    clocks = [name for name in _ORDERS if name in columns and columns[name].ndim]
    for name in clocks:
        _refuse(columns, name, ~np.isfinite(columns[name]), f"is no {name}")
    order = _order(columns, clocks[0]) if clocks else np.arange(rows)
    steps = np.diff(columns[clocks[0]][order] if clocks else order)

    fps, seconds = own or given, columns["time"][order] if "time" in clocks else None
    rates = {"its column fps": own, "--fps": given}
    if seconds is not None and rows > 1:
        if fps and 900 < np.median(np.diff(seconds)) * fps < 1100:  # only milliseconds fit this rate
            seconds = seconds / 1000
        if clocks[0] == "time":  # an uneven rate is no gap, until a whole frame is missing
            steps = np.maximum(1, np.rint(np.diff(seconds) * (fps or 1 / np.median(steps))))
        rates["its times"] = steps.sum() / (seconds[-1] - seconds[0] or np.inf)
    stated = {who: float(rate) for who, rate in rates.items() if rate is not None}
    if not stated:
        raise ValueError(f"it has no column of times or fps; pass {option('fps', 25)} with its frame rate")
    if max(stated.values()) > 1.1 * min(stated.values()) > 0:
        claims = " but ".join(f"{rate:.4g} by {who}" for who, rate in stated.items())
        raise ValueError(f"the frame rate is {claims}")
    if not _RATES[0] <= (fps := next(iter(stated.values()))) <= _RATES[1]:
        raise ValueError(f"the frame rate must lie between {_RATES[0]} and {_RATES[1]}, not {fps:g}")
    if steps.sum() > _MOST_GAP * max(rows, 1000) or (clocks == ["time"] and steps.sum() > 4 * fps * rows):
        raise ValueError(f"its {clocks[0]}s lie too far apart; milliseconds go in a column time_ms")

    places = np.concatenate([[0], steps.cumsum()]).astype(int)
    frames = np.arange(places[-1] + 1)
    if seconds is not None and (np.diff(seconds) > 0).all():
        return order, places, fps, np.interp(frames, places, seconds)
    first = columns["frame"].min() if clocks else 0
    return order, places, fps, (frames + first * (first != 1)) / fps  # some count frames from 1


def _pooled(scores: np.ndarray, edges: Float[np.ndarray, "edges"]) -> np.ndarray:
    """The mean of the scores between each two edges, which count scores; at least the one in the middle."""
    middle = np.floor((edges[:-1] + edges[1:]) / 2)
    ends = np.array([np.minimum(edges[:-1].round(), middle), np.maximum(edges[1:].round(), middle + 1)])
    total, size = (
        np.diff(np.concatenate([[0], each.cumsum()])[ends.clip(0, len(scores)).astype(int)], axis=0)[0]
        for each in (np.nan_to_num(scores), ~np.isnan(scores))
    )
    return (total / np.where(size, size, np.nan)).clip(0, 1).astype(np.float32)
