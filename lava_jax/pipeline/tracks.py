"""Read the marks in every track of a file: the half of detection that comes before the fusion."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import Any, TypeVar

import numpy as np

from lava_jax.fusion import stretch_factor
from lava_jax.marks.interface import Hint, PictureMark, Reading, SoundMark
from lava_jax.marks.sound import BuiltinSound
from lava_jax.media import Frame, PictureTrack, SoundTrack
from lava_jax.media.reader import Media
from lava_jax.media.survey import Survey
from lava_jax.media.tracks import Block, Span
from lava_jax.progress import progress
from lava_jax.scores import clocks
from lava_jax.scores.timeline import edges
from lava_jax.text import clock
from lava_jax.threads import thread_pool

Track = TypeVar("Track", bound=PictureTrack | SoundTrack)
_BLUR = 0.1  # seconds around damage in which a mark's evidence is affected too
_LISTED = 5


@dataclass(frozen=True)
class Readings:
    """One reading per track. `stretches` holds the factor undone before each sound track was read."""

    pictures: list[Reading]
    sounds: list[Reading]
    stretches: list[float]

    @property
    def all(self) -> list[Reading]:
        return [*self.pictures, *self.sounds]


def read_tracks(
    pictures: Sequence[PictureTrack],
    sounds: Sequence[SoundTrack],
    picture_mark: PictureMark,
    sound_mark: SoundMark,
    *,
    correct_stretch: bool = False,
    together: bool = False,
) -> Readings:
    """Read the picture first, and then the sound with what the picture told.

    Args:
        correct_stretch: The paper's first stage: resample sound that is longer or shorter than the
            picture to the picture's length, before it is read.
        together: Begin on the sound at once, in a thread, if its mark can wait for the picture's hint.
    """
    seen: Future[list[Reading]] = Future()

    def hint() -> Hint | None:
        return next(filter(None, map(_hint, seen.result())), None)

    def hear(track: SoundTrack) -> tuple[Reading, float]:
        factor = 1.0
        if correct_stretch and pictures:
            seconds = sum(block.shape[1] for block in track) / track.rate
            factor = float(stretch_factor(seconds, np.ptp(edges(seen.result()[0].times)), 1.0))
        told: Any = hint if together else hint()
        reading = sound_mark.read(unstretched(track, factor), told)
        spans = track.start + (np.reshape(track.damage, (-1, 2)) - track.start) / factor
        return without(reading, spans.tolist()), factor

    together &= isinstance(sound_mark, BuiltinSound)
    with thread_pool(1) as pool:
        hearing = (pool.map if together else map)(hear, sounds)
        try:
            seen.set_result([without(picture_mark.read(track), track.damage) for track in pictures])
        finally:
            seen.cancel()  # or the sound would wait for ever on a picture that failed
        heard = list(hearing)
    return Readings(seen.result(), [reading for reading, _ in heard], [factor for _, factor in heard])


def read_parts(
    whole: Readings,
    pictures: Sequence[PictureTrack],
    sounds: Sequence[SoundTrack],
    picture_mark: PictureMark,
    sound_mark: SoundMark,
) -> list[tuple[float, Readings, list[PictureTrack], list[SoundTrack]]]:
    """If several marked files were joined: when each starts, and its readings and tracks on its own clock.

    Empty if one track runs on across the other's join, since that is a forgery of the one file.
    """
    seen, heard = (readings[0].parts if readings else () for readings in (whole.pictures, whole.sounds))
    if not (found := seen or heard):
        return []
    stamps = [stamp for _, stamp in found]
    joins = [time for time, _ in found[1:]]
    if pictures and not seen:  # a part starts on a frame
        joins = [
            float(time)
            for time in whole.pictures[0].times[abs(whole.pictures[0].times[:, None] - joins).argmin(0)]
        ]
    sound_joins = [time for time, _ in heard[1:]] if [stamp for _, stamp in heard] == stamps else joins
    parts = []
    spans = (pairwise([-np.inf, *times, np.inf]) for times in (joins, sound_joins))
    for stamp, (start, end), (first, last) in zip(stamps, *spans, strict=True):
        origin = max(start, 0.0)
        own = [_sound_part(track, first, last, origin) for track in sounds]
        shown = [_picture_part(track, origin, end) for track in pictures]
        readings = read_tracks(shown, own, picture_mark, sound_mark)
        if any(each.stamp in stamps and each.stamp != stamp for each in readings.all):
            return []
        parts.append((origin, readings, shown, own))
    return parts if all(len(each.times) for _, read, *_ in parts for each in read.pictures) else []


def _picture_part(track: PictureTrack, start: float, end: float) -> PictureTrack:
    def frames() -> Iterator[Frame]:
        shown = takewhile(lambda frame: frame.time < end, track)
        return (replace(frame, time=frame.time - start) for frame in shown if frame.time >= start)

    return replace(track, frames=frames, start=0.0, damage=[(a - start, b - start) for a, b in track.damage])


def _sound_part(track: SoundTrack, start: float, end: float, origin: float) -> SoundTrack:
    start, damage = max(start, track.start), [(a - origin, b - origin) for a, b in track.damage]
    return replace(track.starting_at(start).head(end - start), start=start - origin, damage=damage)


def _hint(reading: Reading) -> Hint | None:
    passages = clocks.passages(reading)
    return Hint(reading.stamp, passages[0].marked_at(0.0)) if reading.stamp and passages else None


def unstretched(track: SoundTrack, factor: float) -> SoundTrack:
    """`fusion.resample` for a stream: sample n becomes the linear interpolation at n · factor."""

    def blocks() -> Iterator[Block]:
        held, first, done = np.zeros((track.channels, 0), np.float32), 0, 0
        for block in track:
            held = np.concatenate([held, block], axis=1)
            last = first + held.shape[1] - 1
            positions = np.arange(done, int(last / factor) + 1) * factor
            yield np.stack([np.interp(positions, np.arange(first, last + 1), row) for row in held]).astype(
                np.float32
            )
            held, first, done = held[:, -1:], last, done + len(positions)

    return track if factor == 1 else replace(track, blocks=blocks)


def without(reading: Reading, damage: Sequence[Span]) -> Reading:
    """What could not be decoded is no evidence, either way."""
    if not damage:
        return reading
    starts, ends = np.array(sorted(damage)).T
    reach = np.maximum.accumulate(ends)

    def damaged(times: np.ndarray) -> np.ndarray:
        latest = np.searchsorted(starts - _BLUR, times, "right") - 1
        return (latest >= 0) & (times < reach[latest] + _BLUR)

    lost, cuts = damaged(reading.times), np.array(reading.cuts)
    overlays = reading.overlays
    return replace(
        reading,
        overlays=overlays and overlays._replace(beneath=np.where(lost, np.nan, overlays.beneath)),
        score=np.where(lost, np.nan, reading.score),
        log_ratio=None if reading.log_ratio is None else np.where(lost, np.nan, reading.log_ratio),
        maps=None if reading.maps is None else reading.maps * ~lost[:, None, None],
        cuts=tuple(cuts[~damaged(cuts)].tolist()),
    )


def faults(media: Media, contents: Survey) -> list[str]:
    """What could not be read, in sentences. Tracks know their damage only once they have been read."""
    sentences = []
    if contents.breaks_off:
        end = max((times[-1] for index in media.tracks if len(times := contents.times[index])), default=0)
        sentences.append(f"The file breaks off at {clock(max(0, end - media.origin))}; the rest is missing.")
    damage = {media.name(index): track.damage for index, track in media.tracks.items()}
    if contents.skipped:
        damage["the file"] = [(contents.skipped[0] - media.origin, contents.skipped[1] - media.origin)]
    for name, spans in damage.items():
        if listed := [f"from {clock(start)} to {clock(end)}" for start, end in _joined(spans)]:
            more = f" and in {len(listed) - _LISTED} more places" if len(listed) > _LISTED else ""
            sentences.append(
                f"{name.capitalize()} is missing or damaged {', '.join(listed[:_LISTED])}{more}."
            )
    return [*sentences, *leaps(media)] + [
        f"{name.capitalize()} could not be decoded at all." for name in media.undecodable
    ]


def leaps(media: Media) -> Iterator[str]:
    for index, track in media.tracks.items():
        for start, end in track.leaps[:1] if isinstance(track, SoundTrack) else ():
            yield f"The clock of {media.name(index)} leaps from {clock(start)} to {clock(end)}."


def _joined(spans: Sequence[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + _BLUR:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, end))
    return joined


def with_progress(track: Track, packet_times: np.ndarray, label: str) -> Track:
    """The track, showing a bar during each pass. Blocks of sound last about a second."""
    if isinstance(track, PictureTrack):
        return replace(
            track, frames=lambda: progress(track, total=len(packet_times), label=label, unit="frame")
        )
    seconds = round(np.ptp(packet_times)) + 1 if len(packet_times) else None
    return replace(track, blocks=lambda: progress(track, total=seconds, label=label, unit="s"))
