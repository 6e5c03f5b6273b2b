"""Read the marks in every track of a file: the half of detection that comes before the fusion."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lava_jax.fusion import stretch_factor
from lava_jax.marks.interface import Hint, PictureMark, Reading, SoundMark
from lava_jax.marks.sound import BuiltinSound
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.media.tracks import Block
from lava_jax.progress import progress
from lava_jax.sync.edits import edges
from lava_jax.threads import thread_pool

Track = TypeVar("Track", bound=PictureTrack | SoundTrack)


@dataclass(frozen=True)
class Readings:
    """One reading per track. `stretches` holds the factor undone before each sound track was read."""

    pictures: list[Reading]
    sounds: list[Reading]
    stretches: list[float]

    @property
    def all(self) -> list[Reading]:
        return [*self.pictures, *self.sounds]


class Part(NamedTuple):
    """One marked file within the received one: when it starts, and its tracks on its own clock."""

    start: float
    readings: Readings | None
    pictures: list[PictureTrack]
    sounds: list[SoundTrack]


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
        return reading.without(spans.tolist()), factor

    together &= isinstance(sound_mark, BuiltinSound)
    with thread_pool(1) as pool:
        hearing = (pool.map if together else map)(hear, sounds)
        try:
            seen.set_result([picture_mark.read(track).without(track.damage) for track in pictures])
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
) -> list[Part]:
    """The marked files, if several were joined.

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
        own = [track.between(first, last, origin) for track in sounds]
        shown = [track.between(origin, end, origin) for track in pictures]
        readings = read_tracks(shown, own, picture_mark, sound_mark)
        if any(each.stamp in stamps and each.stamp != stamp for each in readings.all):
            return []
        if not all(len(each.times) for each in readings.pictures):
            return []
        parts.append(Part(origin, readings, shown, own))
    return parts


def _hint(reading: Reading) -> Hint | None:
    if reading.found is False or not (reading.stamp and reading.edits):
        return None
    return Hint(reading.stamp, float(reading.edits.passages[0].marked_at(0.0)))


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


def with_progress(track: Track, packet_times: np.ndarray, label: str) -> Track:
    """The track, showing a bar during each pass. Blocks of sound last about a second."""
    if isinstance(track, PictureTrack):
        return replace(
            track, frames=lambda: progress(track, total=len(packet_times), label=label, unit="frame")
        )
    seconds = round(np.ptp(packet_times)) + 1 if len(packet_times) else None
    return replace(track, blocks=lambda: progress(track, total=seconds, label=label, unit="s"))
