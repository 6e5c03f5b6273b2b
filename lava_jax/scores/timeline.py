"""Put the readings of a picture track and a sound track on one timeline: the picture's frames."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.interface import Overlay, Reading, Stamp, first_stamp
from lava_jax.scores import clocks
from lava_jax.scores.ends import Ends
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.sync.edits import STEP, during, edges
from lava_jax.text import clock

PLAIN = 600.0  # nats a second against what is plainly not the original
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
    seen, heard = (reading.edits if reading else None for reading in (picture, sound))
    step_edges = edges(sound.times) if sound else np.zeros(1)
    frame_edges = (
        edges(picture.times)
        if picture
        else STEP * np.arange(max(1, np.ceil(step_edges[-1] / STEP - 1e-6)) + 1)
    )
    times, matched = frame_edges[:-1], bool(seen and heard)

    starts, ends = step_edges[:-1], step_edges[1:]
    inside = (ends > frame_edges[0]) & (starts < frame_edges[-1])
    if seen and heard:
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
    sounding = np.asarray(audio.score) < 0.5
    if sound and heard:  # silence beyond the original's ends is unchanged too, but is not its sound
        sounding &= on_frames(1.0 * during(sound.times, heard.spans), add=False) > 0.5
    around = Ends.of(picture, sounding)
    blank = during(times, around.padding + around.footage)
    visual, audio = _blanked(visual, blank), _blanked(audio, during(times, around.unheard))
    # With one readable track there is nothing to align it with.
    alone = any(reading is None or reading.found is False for reading in (picture, sound))
    replaced = any(reading and reading.replaced for reading in (picture, sound))
    aligned = matched or replaced or not picture or (alone and bool(seen or heard))
    fps = 1 / np.median(np.diff(frame_edges))
    arrays = np.ones(len(times), bool), np.float32(fps), np.float32(0 if aligned else np.nan)
    evidence = Evidence._make([visual, audio, *arrays])

    sound_cuts = [_moved(cut, step_edges, ends, inside) for cut in sound.cuts] if sound else []
    coded, file_id = seen or heard, stamp.file_id if stamp else None
    ours = np.asarray(np.fmin(visual.score, audio.score) if seen else score if heard else ()) < 0.5
    excerpts = clocks.excerpts(coded, frame_edges if seen else step_edges, ours, file_id) if coded else ()
    footage = (Overlay(start, end, 1.0, "both" if sound else "visual") for start, end in around.footage)
    has_gaps = picture and sound and not any(around)
    facts = Facts(
        times=times,
        end=float(frame_edges[-1]),
        visual=_track_facts(picture, bool(stamp and stamp.has_picture)),
        audio=_track_facts(sound, bool(stamp and stamp.has_sound)),
        file_id=file_id,
        offset=clocks.offset(seen, heard) if seen and heard else None,
        stretch=1 / heard.speed if heard else None,
        path=on_frames(step_edges[:-1] - starts, add=False) if matched else None,
        # A picture that stands still has no speed but its sound's.
        speed=coded.speed if coded and picture and picture.found is not False else None,
        mirrored=bool(picture and picture.is_mirrored),
        original=(min(e.first for e in excerpts), max(e.last for e in excerpts)) if excerpts else None,
        excerpts=excerpts,
        overlays=(*footage, *(overlay for each in (picture, sound) if each for overlay in each.overlays)),
        cuts=clocks.merge_cuts(picture.cuts if picture else (), sound_cuts),
        unconfirmed=(
            *(f"The {name} was marked with this key, but in another file." for name in foreign),
            *(f"The sound from {clock(a)} to {clock(b)} may be of other footage." for a, b in around.unknown),
            *(doubt for reading in (picture, sound) if reading for doubt in reading.unconfirmed),
        ),
        notes=(
            *dict.fromkeys(note for reading in (picture, sound) if reading for note in reading.notes),
            *(_soundless(starts[inside], ends[inside], frame_edges) if has_gaps else ()),
            *(f"From {clock(a)} to {clock(b)} one frame is held as padding." for a, b in around.padding),
        ),
        maps=_without(picture.maps, blank) if picture else None,
        checked=picture.checked if picture else None,
        marked_times=coded.marked_at(times) if coded else None,
    )
    return Timeline(evidence, facts, ~inside & ~during(step_edges[:-1], around.unheard))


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
        TrackFacts(True, reading.found, expected, reading.reach, reading.layers)
        if reading
        else TrackFacts(False, None, expected)
    )


def _blanked(channel: Channel, frames: Bool[np.ndarray, "frames"]) -> Channel:
    return Channel._make(np.where(frames, np.float32("nan"), values) for values in channel)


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
        reading = replace(reading, log_ratio=None, maps=None, overlays=())
    if not time_codes or reading.found is False:
        return replace(reading, edits=None, footage=())
    if reading.edits and reading.log_ratio is not None:
        ratios, lengths = reading.log_ratio.copy(), np.diff(edges(reading.times))
        for span in reading.edits.inserted:  # however brief, and however like what it interrupts
            own = during(reading.times, [span])
            ratios[own] = np.fmax(ratios[own], PLAIN * lengths[own] * max(1, STEP / (span[1] - span[0])))
        reading = replace(reading, log_ratio=ratios)
    return reading


def _moved(cut: float, step_edges: np.ndarray, ends: np.ndarray, inside: np.ndarray) -> float:
    """A time in the sound, among the frames: it moves as far as the last step before it did."""
    before = np.flatnonzero(inside & (step_edges[1:] <= cut + 1e-6))
    return cut + float(ends[before[-1]] - step_edges[before[-1] + 1]) if len(before) else cut


def _soundless(starts: np.ndarray, ends: np.ndarray, frame_edges: np.ndarray) -> list[str]:
    """The marks do not say how long each track was, so this is a fact and not a finding."""
    first, last = frame_edges[0], frame_edges[-1]
    spans = [(first, starts.min()), (ends.max(), last)] if len(starts) else [(first, last)]
    return [
        f"The picture from {clock(a)} to {clock(b)} has no sound of its own."
        for a, b in spans
        if b - a > _NOTABLE
    ]
