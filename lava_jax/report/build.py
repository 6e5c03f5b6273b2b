"""From a fusion's finding and the facts to a verdict."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lava_jax.fusion.finding import Finding
from lava_jax.report.model import Audio, Part, Provenance, Report, Segment, Status, Verdict, Visual
from lava_jax.report.places import by_place
from lava_jax.report.segments import cut_segments, forged_segments
from lava_jax.scores.evidence import Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.sync.edits import during, runs

VERDICTS: tuple[Verdict, ...] = (
    "authentic",
    "tampered",
    "partial",
    "unverifiable",
)  # that evidence alone gives
_NOTABLE_SECONDS = 0.5
_TRIM = 0.15  # seconds; codecs and frame rates move an end by less


def build_report(
    file: str,
    finding: Finding,
    facts: Facts,
    evidence: Evidence,
    *,
    fusion: str = "default",
    record: Provenance | None = None,
    signer: str | None = None,
) -> Report:
    """Frames past `facts.times` are padding."""
    edges = facts.edges.astype(float).round(6)
    frames = len(facts.times)
    probability = np.asarray(finding.probability, np.float32)[:frames]
    known = np.asarray(finding.known)[:frames]
    if not np.isfinite(probability).all():
        raise FloatingPointError("the fusion gave a probability that is not a number")
    picture, sound = _status(facts.visual, finding.visual_lost), _status(facts.audio, finding.audio_lost)
    path = np.asarray(finding.path, float)[:frames]
    followed = np.flatnonzero(~np.isnan(path))
    moved = (
        np.interp(np.arange(frames), followed, path[followed]) * float(evidence.fps) if len(followed) else 0
    )
    visual = _trace(finding.visual, evidence.visual.score, frames)
    audio = _trace(finding.audio, evidence.audio.score, frames, moved)

    # A track whose mark cannot be read accuses nothing.
    blamed = {"visual": picture == "ok", "audio": sound == "ok", "both": "ok" in (picture, sound)}
    segments = [s for s in forged_segments(edges, probability, visual, audio) if blamed[s.kind]]
    segments = [place for segment in segments for place in by_place(segment, edges, facts.maps)]
    segments += cut_segments(edges, facts.cuts)
    segments += [
        Segment(round(float(a), 6), round(float(b), 6), "audio", float(p)) for a, b, p in facts.stray
    ]

    tracks = {"picture": facts.visual, "sound": facts.audio}
    removed = [name for name, track in tracks.items() if track.expected and not track.present]
    doubts = [*(f"The {name} was marked, but this file has none." for name in removed), *facts.unconfirmed]
    has_mark = "ok" in (picture, sound) or any(track.found for track in tracks.values())
    shown = [
        "lost" if track.partly_lost else own
        for track, own in zip(tracks.values(), (picture, sound), strict=True)
    ]
    verdict = VERDICTS[verdict_index(has_mark, bool(segments), bool(doubts) or "lost" in shown)]
    segments += [
        Segment(round(float(a), 6), round(float(b), 6), kind, round(chance, 6), True, box)
        for a, b, chance, kind, box in facts.overlays
    ]
    length = round(record.duration, 3) if record else np.inf
    original = facts.original and (min(facts.original[0], length), min(facts.original[1], length))
    if record and original:
        head, tail = (round(each, 2) if each > _TRIM else 0.0 for each in (original[0], length - original[1]))
        record = replace(record, trimmed=(head, tail))
    parts = tuple(
        Part(
            start,
            end,
            _hexadecimal(file_id),
            (first, min(last, length) if file_id == facts.file_id else last),
        )
        for start, end, first, last, file_id in facts.excerpts
    )

    estimated = np.isnan(evidence.offset).all() and picture == sound == "ok"
    offset = facts.offset if facts.offset is not None or not estimated else float(finding.offset)
    lags = _varying(path if estimated else facts.path, 1 / float(evidence.fps))
    report = Report(
        file=file,
        verdict=verdict,
        times=edges[:-1],
        probability=probability,
        segments=sorted(segments, key=lambda s: (s.start, s.end)) if has_mark else [],
        visual=Visual(
            shown[0],
            _rounded(facts.speed),
            _rounded(facts.visual.reach if picture == "ok" else None),
            facts.visual.layers if picture == "ok" else (),
            mirrored=facts.mirrored,
        ),
        audio=Audio(
            shown[1],
            _rounded(offset),
            _rounded(facts.stretch),
            lags,
            _rounded(facts.audio.reach if sound == "ok" else None),
            facts.audio.layers if sound == "ok" else (),
        ),
        visual_probability=visual if picture == "ok" else np.full_like(visual, np.nan),
        audio_probability=audio if sound == "ok" else np.full_like(audio, np.nan),
        duration=float(edges[-1]),
        fusion=fusion,
        file_id=_hexadecimal(facts.file_id),
        original=original,
        notes=(*doubts, *facts.notes, *(_unchecked(edges, known, facts) if has_mark else ())),
        maps=facts.maps if picture == "ok" else None,
        checked=facts.checked if picture == "ok" else None,
        parts=parts,
        signer=signer,
        record=record,
        marked_times=facts.marked_times,
    )
    if verdict == "authentic" and (segments or report.visual.mirrored or report.off_speed):
        return replace(report, verdict="repackaged")
    return report


def verdict_index(has_mark: Any, has_segments: Any, has_doubts: Any) -> Any:
    """The verdict rule, as a place in `VERDICTS`. It is arithmetic, so that it takes traced arrays too."""
    return has_mark * (has_segments + 2 * (1 - has_segments) * has_doubts) + 3 * (1 - has_mark)


def _status(track: TrackFacts, lost: object) -> Status:
    if not track.present:
        return "absent"
    return "ok" if track.found is not False and np.asarray(lost) <= 0.5 else "lost"


def _trace(probability: object, score: object, frames: int, moved: Any = 0) -> Float[np.ndarray, "frames"]:
    """One track's probability, NaN where its scores, once moved back, give no evidence."""
    source = np.arange(frames) + np.rint(np.clip(moved, -frames, frames))
    has_evidence = np.isin(source, np.flatnonzero(~np.isnan(np.asarray(score))))
    return np.where(has_evidence, np.asarray(probability, np.float32)[:frames], np.float32("nan"))


def _rounded(value: float | None) -> float | None:
    return None if value is None or not np.isfinite(value) else round(float(value), 5) + 0.0


def _varying(path: np.ndarray | None, frame: float) -> tuple[float | None, ...] | None:
    if path is None or np.isnan(path).all() or np.nanmax(path) - np.nanmin(path) < 1.5 * frame:
        return None
    return tuple(_rounded(lag) for lag in path.round(3).tolist())


def _hexadecimal(file_id: int | None) -> str | None:
    return None if file_id is None else f"{file_id:08x}"


def _unchecked(edges: np.ndarray, known: np.ndarray, facts: Facts) -> list[str]:
    seconds = np.diff(edges[runs(~known & ~during(edges[:-1], facts.footage))]).sum()
    if seconds < _NOTABLE_SECONDS:
        return []
    return [f"{seconds:.1f} s of {edges[-1]:.1f} s gave no evidence either way, and went unchecked."]
