"""One report for a file with several picture or sound tracks, several parts, or overlays."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lava_jax.report.model import Audio, Part, Report, Segment, Verdict, Visual
from lava_jax.report.wording import span

Pair = tuple[int | None, int | None]  # a picture track and a sound track, each counted from 0
Track = TypeVar("Track", Visual, Audio)
_LISTED = 5


def merged(reports: Mapping[Pair, Report]) -> Report:
    """The worst of each finding, on the frames of the first report, with notes that name the tracks."""
    first, *others = every = list(reports.values())
    if not others:
        return first

    def highest(name: str) -> Float[np.ndarray, "frames"]:
        return np.fmax.reduce([_on_frames(report, getattr(report, name), first.times) for report in every])

    verdict = _worst({report.verdict for report in every})
    # A pair without a mark says so of the whole file, which is wrong if another pair has one.
    telling = [report for report in every if report.verdict != "unverifiable" or verdict == "unverifiable"]
    notes = [
        *(_name_tracks(reports) if verdict != "unverifiable" else ()),
        *(n for r in telling for n in r.notes),
    ]
    return replace(
        first,
        verdict=verdict,
        probability=highest("probability"),
        visual_probability=highest("visual_probability"),
        audio_probability=highest("audio_probability"),
        segments=_joined([segment for report in every for segment in report.segments]),
        visual=replace(
            _weakest([report.visual for report in every]),
            mirrored=any(report.visual.mirrored for report in every),
        ),
        audio=_weakest([report.audio for report in every]),
        notes=tuple(dict.fromkeys(notes)),
    )


def with_overlays(above: Report, beneath: Report) -> Report:
    """One report from that on the whole picture, with the overlays' maps, and that on the rest of it."""
    overlays = [replace(each, kind="visual", overlay=True) for each in above.segments if each.box]
    if not (overlays or beneath.segments):
        return above
    segments = sorted(overlays + beneath.segments, key=lambda each: (each.start, each.end))
    return replace(
        above if above.segments else beneath,
        verdict="repackaged" if beneath.verdict == "authentic" else beneath.verdict,
        segments=segments,
        probability=np.fmax(above.probability, beneath.probability),
        visual_probability=np.fmax(above.visual_probability, beneath.visual_probability),
        maps=None if above.maps is None or beneath.maps is None else np.maximum(above.maps, beneath.maps),
    )


def end_to_end(reports: Mapping[float, Report]) -> Report:
    """The reports on marked files that were joined, by when each starts. Each join is a cut."""
    every = list(reports.values())
    if len(every) == 1:
        return every[0]
    starts, longest = [round(start, 6) for start in reports], max(every, key=lambda report: report.duration)
    segments, parts, notes = [], [], []
    for number, (start, report) in enumerate(zip(starts, every, strict=True), 1):
        join = [Segment(0.0, float(np.append(report.times, report.duration)[1]), "cut", 1.0)] * (number > 1)
        segments += [
            replace(each, start=round(each.start + start, 6), end=round(each.end + start, 6))
            for each in join + report.segments
        ]
        parts.append(Part(start, round(start + report.duration, 6), report.file_id, report.original))
        notes += [f"Part {number}, counting from its start: {note}" for note in report.notes]

    def in_turn(name: str) -> np.ndarray:
        return np.concatenate([getattr(report, name) for report in every])

    return replace(
        longest,
        verdict="tampered",
        times=np.concatenate(
            [report.times + start for start, report in zip(starts, every, strict=True)]
        ).round(6),
        probability=in_turn("probability"),
        visual_probability=in_turn("visual_probability"),
        audio_probability=in_turn("audio_probability"),
        segments=segments,
        visual=replace(longest.visual, reach=_largest(r.visual.reach for r in every)),
        audio=replace(
            next((r.audio for r in (longest, *every) if r.audio.status == "ok"), longest.audio),
            path=None,
            reach=_largest(r.audio.reach for r in every),
        ),
        duration=parts[-1].end,
        notes=(*notes, *_unread_parts(every)),
        maps=_maps_in_turn(every),
        parts=tuple(parts),
        marked_times=np.concatenate([_clock_in(longest, report) for report in every]),
    )


def _clock_in(marked: Report, part: Report) -> np.ndarray:
    """The part's marked times, if it comes from the same marked file."""
    if part.marked_times is None or part.file_id != marked.file_id:
        return np.full(len(part.times), np.nan)
    return part.marked_times


def _unread_parts(reports: list[Report]) -> list[str]:
    return [
        f"The {name} of part {number} has no readable mark."
        for number, report in enumerate(reports, 1)
        for name, track in (("picture", report.visual), ("sound", report.audio))
        if track.status == "lost"
    ]


def _maps_in_turn(reports: list[Report]) -> np.ndarray | None:
    """At the size of the first that has any."""
    if not (size := next((report.maps.shape[1:] for report in reports if report.maps is not None), None)):
        return None
    each = (np.zeros((len(r.times), *size), np.uint8) if r.maps is None else r.maps for r in reports)
    return np.concatenate(
        [ndimage.zoom(maps, (1, *np.divide(size, maps.shape[1:])), order=0) for maps in each]
    )


def _weakest(tracks: list[Track]) -> Track:
    """A lost one, or else the first with the largest reach of them all."""
    first = replace(tracks[0], reach=_largest(track.reach for track in tracks))
    return next((track for track in tracks if track.status == "lost"), first)


def _largest(values: Iterable[float | None]) -> float | None:
    return max(filter(None, values), default=None)


def _worst(verdicts: set[Verdict]) -> Verdict:
    if len(verdicts) == 1:
        return verdicts.pop()
    if "tampered" in verdicts:
        return "tampered"
    return "repackaged" if verdicts == {"authentic", "repackaged"} else "partial"


def _on_frames(report: Report, values: np.ndarray, times: np.ndarray) -> Float[np.ndarray, "frames"]:
    frame = np.searchsorted(report.times, times + 1e-6) - 1
    return np.where((frame >= 0) & (times < report.duration), values[frame], np.nan).astype(np.float32)


def _joined(segments: list[Segment]) -> list[Segment]:
    """Pairs share tracks, and so find the same spans."""
    joined: list[Segment] = []
    for segment in sorted(segments, key=lambda segment: (_nature(segment), segment.start)):
        last = joined[-1] if joined else None
        if last and _nature(last) == _nature(segment) and segment.start <= last.end:
            probability = max(last.probability, segment.probability)
            joined[-1] = replace(last, end=max(last.end, segment.end), probability=probability)
        else:
            joined.append(segment)
    return sorted(joined, key=lambda segment: segment.start)


def _nature(segment: Segment) -> tuple[str, bool, tuple[float, ...]]:
    return segment.kind, segment.overlay, segment.box or ()


def _name_tracks(reports: Mapping[Pair, Report]) -> list[str]:
    notes = []
    for side, (name, kind) in enumerate([("Picture", "visual"), ("Sound", "audio")]):
        # Each track as it was judged beside the first track of the other kind.
        own = {pair[side]: report for pair, report in reports.items() if not pair[1 - side]}
        for index, report in own.items() if len(own) > 1 else ():
            track = f"{name} track {(index or 0) + 1}"
            spans = [span(segment) for segment in report.segments if segment.kind in (kind, "both", "cut")]
            if getattr(report, kind).status == "lost":
                notes.append(f"{track} has no readable mark of this file.")
            elif spans:
                more = " and later" if len(spans) > _LISTED else ""
                notes.append(f"{track} does not match at {', '.join(spans[:_LISTED])}{more}.")
    return notes
