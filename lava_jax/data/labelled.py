"""A researcher's own scores and labels, checked once and kept on disk."""

import os
import pickle
import re
import sqlite3
import warnings
from collections import defaultdict
from dataclasses import asdict, replace
from itertools import count
from typing import Any

import jax
import numpy as np

from lava_jax.data.batch import Batch, sha256
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.data.settings import SPLITS
from lava_jax.data.splits import Entry
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import as_path, is_remote
from lava_jax.progress import progress
from lava_jax.scores.clips import (
    LABELS,
    TRACKS,
    ScoredClip,
    ScoreOptions,
    blaming,
    described,
    option,
    read_clips,
)
from lava_jax.scores.evidence import Channel
from lava_jax.scores.table import read_blocks
from lava_jax.sync.edits import runs
from lava_jax.text import quoted, suggestion

_COLUMNS = (*LABELS, "offset", "split", "group")
_SPLIT_NAMES = {split: split for split in SPLITS} | {"training": "train", "testing": "test"}
_SPLIT_NAMES |= dict.fromkeys(["val", "valid", "dev"], "validation")
_SHARES = {"train": 0.4, "validation": 0.2, "test": 0.4}
_CLEARLY = 0.2  # a gap in mean score that no chance explains

Spans = list[tuple[float, float, str]]  # start, end, and the forged track or "both" or ""


def labelled_set(
    source: Any = None,
    *,
    fps: Any = None,
    audio_rate: float | None = None,
    logits: str | None = None,
    present: str | None = None,
    segments: Any = None,
    **columns: Any,
) -> LabelledSet:
    """Read and check a detector's scores with their labels. Only the clips' names stay in memory.

    >>> len(labelled_set(visual=[[0.1, 0.9], [0.2]], audio=[[0.0, 0.8], [0.1]], label=[[0, 1], [0]], fps=25))
    2

    Args:
        source: A folder with a table per clip, a table with the column `clip`, or a data frame.
        fps: Frames per second, where no column `fps` or `time` gives them. With `columns`, also one per clip.
        audio_rate: Sound scores per second, if they are not one per frame.
        logits: "visual", "audio" or "both": the tracks whose scores are logits.
        present: Likewise, the tracks where 1 means that the mark is present.
        segments: Labels in seconds: a table with the columns `clip`, `start`, `end` and perhaps `kind`, or
            for each clip in turn a list of [start, end].
        columns: In place of `source`, lists with an entry per clip: `visual`, `audio`, `label`, and perhaps
            `visual_label`, `audio_label`, `offset`, `split`, `group`, `clip`, `frame` or `time`.
    """
    for unknown in columns.keys() - (names := (*TRACKS, *_COLUMNS, "clip", "frame", "time")):
        raise LavaError(f"labelled_set takes no {unknown}; {suggestion(unknown, names)}")
    if (source is None) == (not columns):
        raise LavaError("give labelled_set either a path or a data frame, or columns such as visual=[...]")
    if columns and np.ndim(fps):
        columns["fps"], fps = fps, None
    options = ScoreOptions(fps, audio_rate, logits, present)
    name = described(source, "the scores")
    skip = as_path(segments) if described(segments, "") else None
    spans = None if segments is None else _read_segments(segments, columns)
    unmatched = set(spans or ())

    database = sqlite3.connect("", check_same_thread=False, cached_statements=0)  # a temporary file
    database.execute("create table clips (name primary key, clip)")
    homes: dict[str, str | None] = {}
    entries, known, contents, sums = {}, {"tracks", "offset"}, 0, np.zeros((2, 2, 2))
    tables = read_clips(columns or source, options, _COLUMNS, skip)
    for scored in progress(tables, label="reading", unit="clip"):
        with blaming(scored.origin):
            key = scored.name or as_path(name).stem
            if key in entries:
                raise ValueError(f"another clip is named {quoted(key)} too; clips are never joined")
            own = None if spans is None else spans.get(_stem(key), [])
            clip, gave = _labelled(scored._replace(name=key), own)
            entries[key] = entry = Entry(key, None, clip.group, split=_split(scored))
            if homes.setdefault(entry.group, entry.split) != entry.split:
                raise ValueError(f"its group {quoted(entry.group)} is also in the split {homes[entry.group]}")
            stored = clip._replace(spans=_joined(clip.spans, scored.fps))
            database.execute("insert into clips values (?, ?)", [ascii(key), pickle.dumps(stored)])
        unmatched.discard(_stem(key))
        known &= gave
        contents ^= _hash(clip)
        sums += [_sums(getattr(clip.scores.evidence, track), getattr(clip.scores, track)) for track in TRACKS]
    if len({split is None for split in homes.values()}) > 1:
        lacking = next(entry.name for entry in entries.values() if not entry.split)
        raise LavaError(f"{name}: the clip {quoted(lacking)} names no split, although others do")
    if unmatched:
        message = f"{name} lacks {len(unmatched)} clips of the segments, such as {quoted(min(unmatched))}"
        if len(unmatched) == len(spans or ()):
            raise LavaError(f"{message}; its own are named like {quoted(next(iter(entries)))}")
        warnings.warn(message, LavaWarning, 2)
    _check_direction(name, sums, options)

    def read(key: str) -> LabelledClip:
        (stored,) = database.execute("select clip from clips where name = ?", [ascii(key)]).fetchone()
        return pickle.loads(stored)

    clips = LabelledSet(name, {}, read, contents, frozenset(known), undealt=list(entries.values()))
    clips = replace(clips.dealt(_SHARES), arguments=_arguments(source, segments, options))
    return clips if None in homes.values() else replace(clips, undealt=())


def _arguments(source: Any, segments: Any, options: ScoreOptions) -> dict[str, Any]:
    given = {"scores": source} if segments is None else {"scores": source, "segments": segments}
    if not all(described(each, "") for each in given.values()):
        return {}
    paths = {name: str(path) if is_remote(path) else os.path.abspath(path) for name, path in given.items()}
    return paths | asdict(replace(options, fps=options.fps and float(options.fps)))


def _stem(name: str) -> str:
    """Segments often name a clip by its video."""
    return re.sub(r"\.(mp4|mkv|mov|avi|webm|wav|csv|npz|parquet)$", "", name, flags=re.IGNORECASE)


def _split(clip: ScoredClip) -> str | None:
    """By its column, or else by a folder such as train/."""
    if not (split := clip.columns.get("split")):
        return _SPLIT_NAMES.get(clip.name.partition("/")[0]) if "/" in clip.name else None
    if split not in _SPLIT_NAMES:
        raise ValueError(f"no split is named {quoted(split)}; {suggestion(split, SPLITS)}")
    return _SPLIT_NAMES[split]


def _read_segments(source: Any, columns: dict[str, Any]) -> dict[str, Spans]:
    if isinstance(source, list | tuple):
        if len(source) != len(columns.get("visual", columns.get("audio", ()))):
            raise LavaError("a list of segments needs an entry for each clip in the lists visual and audio")
        clips = zip(columns.get("clip", count()), source, strict=False)
        rows = [(clip, start, end) for clip, own in clips for start, end in own]
        source = {name: [row[i] for row in rows] for i, name in enumerate(("clip", "start", "end"))}
    spans: dict[str, Spans] = defaultdict(list)
    with blaming(described(source, "the segments")):
        for block in read_blocks(source, ("start", "end"), ("clip", "kind")):
            if lacking := {"clip", "start", "end"} - set(block):
                raise ValueError(f"it has no column {min(lacking)}")
            cells = np.broadcast_arrays(*(block.get(name, "") for name in ("clip", "start", "end", "kind")))
            for clip, start, end, kind in zip(*map(np.ravel, cells), strict=True):
                if np.isnan([start, end]).all():  # an honest clip may be listed too
                    continue
                if not (clip and 0 <= start < end):
                    raise ValueError(f"the clip {quoted(clip)} from {start:g} to {end:g} s is no segment")
                if kind not in ("", "both", *TRACKS):
                    raise ValueError(f"the kind {quoted(kind)} is not visual, audio or both")
                spans[_stem(clip)].append((start, end, kind))
        if not spans:
            raise ValueError("it holds no segment")
    return dict(spans)


def _labelled(clip: ScoredClip, spans: Spans | None) -> tuple[LabelledClip, set[str]]:
    """The clip, and its part of `LabelledSet.known`. Segments take the place of label columns."""
    labels, edges = clip.columns, np.append(clip.times, clip.times[-1] + 1 / clip.fps)
    if spans is not None:
        middles = (edges[:-1] + edges[1:]) / 2
        labels = {name: np.zeros(len(middles), bool) for name in LABELS}
        for start, end, kind in spans:
            if start > edges[-1] + 1:
                raise ValueError(f"a segment starts at {start:g} s, but the clip ends at {edges[-1]:g} s")
            for name in LABELS if kind in ("", "both") else ("label", f"{kind}_label"):
                labels[name] |= (start <= middles) & (middles < end)
    tracks = [labels[name] for name in LABELS[1:] if name in labels]
    if "label" not in labels and len(tracks) < 2:
        raise ValueError(f"it has no column label; add one, or pass {option('segments', 'TABLE')}")
    label = np.any([labels[name] for name in LABELS if name in labels], 0)
    seconds = edges[runs(label)] if spans is None else np.reshape([span[:2] for span in spans], (-1, 2))
    path = clip.columns.get("offset", np.full(len(label), np.nan, np.float32))
    gave = {"offset"} & clip.columns.keys()
    if len(tracks) == 2 and all(kind for *_, kind in spans or ()):
        gave.add("tracks")
    visual, audio = tracks if len(tracks) == 2 else (label, label)
    batch = Batch(clip.evidence(), label, visual, audio, path[0, ...], path)
    return LabelledClip(clip.name, clip.columns.get("group") or clip.name, seconds - edges[0], batch), gave


def _joined(spans: np.ndarray, fps: float) -> np.ndarray:
    """Rows that overlap, or leave less than half a frame between them, label one forgery."""
    joined: list[list[float]] = []
    for start, end in sorted(spans.tolist()):
        if joined and (start - joined[-1][1]) * fps < 0.5:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    return np.reshape(joined, (-1, 2))


def _hash(clip: LabelledClip) -> int:
    names = ascii([clip.name, clip.group]).encode()
    return int.from_bytes(sha256(names, *jax.tree.leaves([clip.spans, clip.scores])))


def _sums(channel: Channel, label: Any) -> list[np.ndarray]:
    """The total and the number of a track's scores, on honest and on forged frames."""
    return [np.bincount(label, each, 2) for each in (np.nan_to_num(channel.score), ~np.isnan(channel.score))]


def _check_direction(name: str, sums: np.ndarray, options: ScoreOptions) -> None:
    """Scores that are high on honest frames, and lower on forged ones, point the wrong way."""
    honest, forged = (sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.nan)).T
    if not (wrong := (honest > 0.5) & ~(forged >= honest)).any():
        return
    tracks = [track for track, turn in zip(TRACKS, wrong, strict=True) if turn]
    message = f"{name}: the {' and '.join(tracks)} scores are highest on honest frames"
    message += f"; if they point the other way, {options.turning(tracks)}"
    if (honest - forged > _CLEARLY)[wrong].any():
        raise LavaError(message)
    warnings.warn(message, LavaWarning, 3)
