"""What the page draws along time: each track's probability, the sound's delay, and the edit list."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lava_jax.report import wording
from lava_jax.report.model import Report, Segment, Status
from lava_jax.sync.edits import Span, runs

_COLUMNS = 1000  # the width of every viewBox
_MAX_PARTS = 500
_SLIGHT = 0.15  # seconds between parts that are not worth drawing
_LABELLED = 0.2  # the share of a bar that has room for a label


class Lane(NamedTuple):
    name: str
    remark: str
    path: str
    checked: list[list[int]]


class Stretch(NamedTuple):
    """A piece of a bar. `left` and `width` are percentages, and `kind` is its CSS class."""

    kind: str
    left: float
    width: float
    title: str
    label: str


class EditDiagram(NamedTuple):
    """A bar for the original and one for the file, and a polygon that joins each part's places on them."""

    length: float
    original: list[Stretch]
    file: list[Stretch]
    ribbons: list[str]


def lanes(report: Report) -> list[Lane]:
    edges = np.append(report.times, report.duration)
    checked = ~(np.isnan(report.visual_probability) & np.isnan(report.audio_probability))
    return [
        _lane("Picture", report.visual.status, edges, report.visual_probability),
        _lane("Sound", report.audio.status, edges, report.audio_probability),
        _lane("Overall", "ok", edges, np.where(checked, report.probability, np.nan)),
    ]


def bands(report: Report, segments: list[Segment]) -> list[tuple[float, float, bool]]:
    """The left edge and the width of each segment, and whether it is an overlay."""
    scale = _COLUMNS / max(report.duration, 1e-6)
    spans = np.clip([(s.start * scale, s.end * scale) for s in segments], 0, _COLUMNS).round(1)
    return [(a, round(max(b - a, 1.0), 1), s.overlay) for (a, b), s in zip(spans, segments, strict=True)]


def _lane(name: str, status: Status, edges: np.ndarray, probability: np.ndarray) -> Lane:
    """Each column shows its highest frame, so that a brief forgery in a long file stays visible."""
    starts = np.linspace(0, edges[-1], _COLUMNS, endpoint=False)
    first = (np.searchsorted(edges, starts, "right") - 1).clip(0, len(probability) - 1)
    columns = np.fmax.reduceat(probability, first)
    heights = np.rint(100 - 100 * np.nan_to_num(columns)).astype(int)
    steps, x = "", 0
    for height, run in itertools.groupby(heights):
        x += len(list(run))
        steps += f"V{height}H{x}"
    checked = [[start, end - start] for start, end in runs(~np.isnan(columns)).tolist()]
    return Lane(name, "" if status == "ok" else wording.STATUSES[status], f"M0 100{steps}V100", checked)


def delay(report: Report) -> dict[str, str]:
    """A line, broken where the offset is unknown."""
    edges, path = np.append(report.times, report.duration), np.array(report.audio.path, float)
    low, high = np.nanmin(path), np.nanmax(path)
    frames = np.searchsorted(edges, np.linspace(0, edges[-1], _COLUMNS, endpoint=False), "right") - 1
    heights = 95 - 90 * (path[frames.clip(0, len(path) - 1)] - low) / max(high - low, 1e-6)
    lines = ("M" + " ".join(f"{x},{heights[x]:.0f}" for x in range(*run)) for run in runs(~np.isnan(heights)))
    return {
        "remark": f"from {wording.lateness(low)} (bottom) to {wording.lateness(high)} (top)",
        "path": "".join(lines),
    }


def edit_diagram(report: Report, segments: list[Segment]) -> EditDiagram | None:
    """Each bar spans its own length, so that a few seconds quoted from an hour can still be seen."""
    own = [part for part in report.parts if part.file_id == report.file_id][:_MAX_PARTS]
    if not (pairs := [((part.start, part.end), part.original) for part in own if part.original]):
        return None
    here, there = zip(*pairs, strict=True)
    length = max(report.record.duration if report.record else 0, *(end for _, end in there), 1e-6)

    def stretch(kind: str, span: Span, whole: float, label: str) -> Stretch:
        left, right = np.clip(np.divide(span, whole), 0, 1).tolist()
        shown = label if right - left >= _LABELLED else ""
        title = f"{wording.between(*span)}: {label}" if kind != "kept" else label
        return Stretch(kind, round(100 * left, 2), round(100 * (right - left), 2), title, shown)

    def bar(kept: Iterable[Span], whole: float, rest: str) -> list[Stretch]:
        gaps = [stretch("rest", span, whole, rest) for span in _gaps(kept, whole)]
        return gaps + [stretch("kept", span, whole, wording.between(*span)) for span in kept]

    def ribbon(shown: Span, marked: Span) -> str:
        (a, b), (c, d) = _COLUMNS * np.divide(marked, length), _COLUMNS * np.divide(shown, report.duration)
        return f"{a:.1f},0 {b:.1f},0 {d:.1f},100 {c:.1f},100"

    changes = [
        stretch("changed", (each.start, each.end), report.duration, wording.what(each, report))._replace(
            label=""
        )
        for each in segments
        if not each.overlay
    ]
    return EditDiagram(
        length,
        bar(there, length, "left out"),
        bar(here, report.duration, "added") + changes,
        list(itertools.starmap(ribbon, pairs)),
    )


def _gaps(spans: Iterable[Span], length: float) -> Iterator[Span]:
    reached = 0.0
    for start, end in [*sorted(spans), (length, length)]:
        if start - reached > _SLIGHT:
            yield reached, start
        reached = max(reached, end)
