"""Put the readings of a picture track and a sound track on one timeline: the picture's frames."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.scores import clocks
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.text import clock

STEP = 0.04  # seconds per step where there is no picture
_NOTABLE = 1.0  # seconds of picture without sound that the report mentions


class Timeline(NamedTuple):
    """`outside` is True for each step of the sound's reading that belongs to no frame."""

    evidence: Evidence
    facts: Facts
    outside: Bool[np.ndarray, "steps"]


def timeline(
    picture: Reading | None, sound: Reading | None, *, time_codes: bool = True, stamp: Stamp | None = None
) -> Timeline:
    """Evidence for the fusion and facts for the report. None stands for a track that the file lacks.

    Args:
        time_codes: False withholds the marks' time codes and cuts. The sound then stays on the file's
            clock and its offset is left to the fusion, as with marks that carry no time.
        stamp: The stamp of the file, if other tracks have settled it. A track with another is lost.
    """
    stamp = stamp or first_stamp([picture, sound])
    foreign = [name for name, track in (("picture", picture), ("sound", sound)) if _is_foreign(track, stamp)]
    picture, sound = (_usable(reading, stamp, time_codes) for reading in (picture, sound))
    seen, heard = (clocks.passages(reading) if reading else [] for reading in (picture, sound))
    step_edges = edges(sound.times) if sound else np.zeros(1)
    frame_edges = (
        edges(picture.times)
        if picture
        else STEP * np.arange(max(1, np.ceil(step_edges[-1] / STEP - 1e-6)) + 1)
    )
    times, matched = frame_edges[:-1], bool(seen and heard)

    starts, ends = step_edges[:-1], step_edges[1:]
    inside = (ends > frame_edges[0]) & (starts < frame_edges[-1])
    if matched:
        starts, ends, inside = clocks.place(heard, step_edges, seen, frame_edges)

    def on_frames(values: np.ndarray | None, *, add: bool) -> Float[np.ndarray, "frames"]:
        if values is None:
            return np.full(len(times), np.nan, np.float32)
        return pool(np.asarray(values)[inside], starts[inside], ends[inside], frame_edges, add=add)

    def per_frame(values: np.ndarray | None) -> Float[np.ndarray, "frames"]:
        return np.full(len(times), np.nan, np.float32) if values is None else np.asarray(values, np.float32)

    visual = Channel._make(map(per_frame, (picture.score, picture.log_ratio) if picture else (None, None)))
    score, log_ratio = (sound.score, sound.log_ratio) if sound else (None, None)
    audio = Channel._make([on_frames(score, add=False), on_frames(log_ratio, add=True)])
    padding = list(_padding(picture, audio)) if picture else []
    blank = np.any([np.zeros(len(times), bool), *((a <= times) & (times < b) for a, b in padding)], axis=0)
    visual = Channel._make(np.where(blank, np.float32("nan"), values) for values in visual)
    # With one readable track there is nothing to align it with.
    alone = any(reading is None or reading.found is False for reading in (picture, sound))
    replaced = any(reading and reading.replaced for reading in (picture, sound))
    aligned = matched or replaced or not picture or (alone and bool(seen or heard))
    fps = 1 / np.median(np.diff(frame_edges))
    arrays = np.ones(len(times), bool), np.float32(fps), np.float32(0 if aligned else np.nan)
    evidence = Evidence._make([visual, audio, *arrays])

    sound_cuts = [_moved(cut, step_edges, ends, inside) for cut in sound.cuts] if sound else []
    coded = seen or heard
    ours = np.asarray(np.fmin(visual.score, audio.score) if seen else score if heard else ()) < 0.5
    facts = Facts(
        times=times,
        end=float(frame_edges[-1]),
        visual=_track_facts(picture, bool(stamp and stamp.has_picture)),
        audio=_track_facts(sound, bool(stamp and stamp.has_sound)),
        file_id=stamp.file_id if stamp else None,
        offset=clocks.offset(seen, heard) if matched else None,
        stretch=clocks.stretch(heard) if heard else None,
        path=on_frames(step_edges[:-1] - starts, add=False) if matched else None,
        # A picture that stands still has no speed but its sound's.
        speed=1 / clocks.stretch(coded) if coded and picture and picture.found is not False else None,
        mirrored=bool(picture and picture.is_mirrored),
        original=_original(coded, frame_edges if seen else step_edges, ours) if coded else None,
        cuts=clocks.merge_cuts(picture.cuts if picture else (), sound_cuts),
        unconfirmed=(
            *(f"The {name} was marked with this key, but in another file." for name in foreign),
            *(doubt for reading in (picture, sound) if reading for doubt in reading.unconfirmed),
        ),
        notes=(
            *dict.fromkeys(note for reading in (picture, sound) if reading for note in reading.notes),
            *(
                _soundless(starts[inside], ends[inside], frame_edges)
                if picture and sound and not padding
                else ()
            ),
            *(f"From {clock(a)} to {clock(b)} one frame is held as padding." for a, b in padding),
        ),
        maps=_without(picture.maps, blank) if picture else None,
        checked=picture.checked if picture else None,
    )
    return Timeline(evidence, facts, ~inside)


def first_stamp(readings: Iterable[Reading | None]) -> Stamp | None:
    return next((each.stamp for each in readings if each and each.stamp and each.found is not False), None)


def edges(times: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps+1"]:
    """The times, and the end of a last step of the usual length."""
    times = np.asarray(times, float)
    if not len(times):
        return np.zeros(1)
    return np.append(times, times[-1] + (np.median(np.diff(times)) if len(times) > 1 else STEP))


def pool(
    values: Float[np.ndarray, "steps"],
    starts: Float[np.ndarray, "steps"],
    ends: Float[np.ndarray, "steps"],
    frame_edges: Float[np.ndarray, "bounds"],
    *,
    add: bool,
) -> Float[np.ndarray, "bounds-1"]:
    """Each frame's share of the steps that overlap it, added or averaged. NaN where it has none."""
    known = ~np.isnan(values) & (ends > starts)
    values, starts, ends, frames = values[known], starts[known], ends[known], len(frame_edges) - 1
    first = (np.searchsorted(frame_edges, starts, "right") - 1).clip(0, frames - 1)
    counts = np.searchsorted(frame_edges, ends).clip(first + 1, frames) - first
    step = np.repeat(np.arange(len(values)), counts)
    frame = first[step] + np.arange(len(step)) - (np.cumsum(counts) - counts)[step]
    overlap = np.minimum(ends[step], frame_edges[frame + 1]) - np.maximum(starts[step], frame_edges[frame])
    overlap = overlap.clip(0)
    covered = np.bincount(frame, overlap, frames)
    weight = overlap / (ends - starts)[step] if add else overlap / covered[frame].clip(1e-12)
    # A sliver of a step, as rounding leaves at a track's end, is no evidence.
    enough = covered > 0.1 * np.minimum(np.diff(frame_edges), STEP)
    return np.where(enough, np.bincount(frame, weight * values[step], frames), np.nan).astype(np.float32)


def _track_facts(reading: Reading | None, expected: bool) -> TrackFacts:
    return (
        TrackFacts(True, reading.found, expected, reading.reach)
        if reading
        else TrackFacts(False, None, expected)
    )


def _padding(picture: Reading, audio: Channel) -> Iterator[tuple[float, float]]:
    """A frame that is held while the marked sound runs on hides something, unless no picture had begun."""
    for start, end in picture.held:
        held = (start <= picture.times) & (picture.times < end)
        if np.mean(np.asarray(audio.score)[held] < 0.5) < 0.5:
            yield start, end
        elif picture.marked_times is not None and (early := held & (picture.marked_times < 0)).any():
            yield start, float(edges(picture.times)[1:][early][-1])


def _without(maps: np.ndarray | None, frames: Bool[np.ndarray, "frames"]) -> np.ndarray | None:
    return maps if maps is None or not frames.any() else maps * ~frames[:, None, None]


def _is_foreign(reading: Reading | None, stamp: Stamp | None) -> bool:
    own = first_stamp([reading])
    return bool(own and stamp and own.file_id != stamp.file_id)


def _usable(reading: Reading | None, stamp: Stamp | None, time_codes: bool) -> Reading | None:
    if reading is None:
        return None
    if _is_foreign(reading, stamp):
        reading = replace(
            reading, found=False, score=np.full(len(reading.times), np.nan), notes=(), unconfirmed=()
        )
    if reading.found is False:
        reading = replace(reading, log_ratio=None, maps=None)
    return (
        reading if time_codes and reading.found is not False else replace(reading, marked_times=None, cuts=())
    )


def _moved(cut: float, step_edges: np.ndarray, ends: np.ndarray, inside: np.ndarray) -> float:
    """A time in the sound, among the frames: it moves as far as the last step before it did."""
    before = np.flatnonzero(inside & (step_edges[1:] <= cut + 1e-6))
    return cut + float(ends[before[-1]] - step_edges[before[-1] + 1]) if len(before) else cut


def _original(
    passages: list[clocks.Passage], step_edges: np.ndarray, ours: Bool[np.ndarray, "steps"]
) -> tuple[float, float] | None:
    """A clock runs on through other footage at either end, so only the steps that are `ours` count."""
    spans = [
        (passage.marked_at(step_edges[steps[0]]), passage.marked_at(step_edges[steps[-1] + 1]))
        for passage in passages
        if len(steps := passage.steps[ours[passage.steps]])
    ]
    if not spans:
        return None
    start, end = np.clip([np.min(spans), np.max(spans)], 0, None).round(3).tolist()
    return start, end


def _soundless(starts: np.ndarray, ends: np.ndarray, frame_edges: np.ndarray) -> list[str]:
    """The marks do not say how long each track was, so this is a fact and not a finding."""
    first, last = frame_edges[0], frame_edges[-1]
    spans = [(first, starts.min()), (ends.max(), last)] if len(starts) else [(first, last)]
    return [
        f"The picture from {clock(a)} to {clock(b)} has no sound of its own."
        for a, b in spans
        if b - a > _NOTABLE
    ]
