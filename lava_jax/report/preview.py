"""A small playable copy of a file, on the file's own clock, whatever its length."""

import heapq
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from lava_jax.errors import LavaError
from lava_jax.media import Frame, Media, PictureTrack, SoundTrack, pixels
from lava_jax.media.encode import add_picture, add_sound, packet_time, picture_packets, sound_packets
from lava_jax.media.tracks import Block, Span
from lava_jax.progress import progress
from lava_jax.records.format import Blob, SignedRecord
from lava_jax.records.original import originals
from lava_jax.report.model import Report

FULL_SECONDS = 90.0  # of moving picture and sound; the rest of a longer file is stills and silence
STILLS = 200
_LONG_SIDE, _MAX_FPS, _RATE = 640, 30, 16_000
_CONTEXT, _EXCERPT = 2.0, 8.0
_PICTURE = {"preset": "veryfast", "crf": "27", "maxrate": "800k", "bufsize": "800k", "g": "30", "bf": "0"}


@dataclass(frozen=True)
class Preview:
    """An MP4 that plays in full during `spans`. Without a picture, `width` and `height` are 0."""

    mp4: bytes
    width: int
    height: int
    spans: list[Span]
    abridged: bool
    audible: bool


def full_spans(report: Report) -> list[Span]:
    """All of a short file; of a long one, the start of each segment, for as many as fit."""
    if report.duration <= FULL_SECONDS:
        return [(0.0, report.duration)]
    spans: list[Span] = []
    for segment in report.segments:
        start = max(0.0, segment.start - _CONTEXT)
        end = min(segment.end, segment.start + _EXCERPT) + _CONTEXT
        joins = bool(spans) and start <= spans[-1][1]
        longer = [*spans[:-1], (spans[-1][0], max(end, spans[-1][1]))] if joins else [*spans, (start, end)]
        if sum(b - a for a, b in longer) > FULL_SECONDS:
            break
        spans = longer
    return spans or [(0.0, FULL_SECONDS / 3)]


def display_size(track: PictureTrack, long_side: int) -> tuple[int, int]:
    """Height and width with square pixels, both even."""
    height = min(track.height, long_side / max(1.0, track.aspect))
    return max(2, 2 * round(height / 2)), max(2, 2 * round(height * track.aspect / 2))


def make_preview(media: Media, report: Report) -> Preview:
    picture, sound = next(iter(media.pictures), None), next(iter(media.sounds), None)
    return _preview(picture, sound, full_spans(report), report.duration)


def original_preview(report: Report) -> Preview:
    """The record's copy, on its own clock. It plays in full where the received file's preview does."""
    assert report.record and report.marked_times is not None
    path, duration = Path(report.record.file), report.record.duration
    if Blob.of(path).sha256 != report.record.sha256:
        raise LavaError(f"the record {path} is not the one that was checked")
    spans = [(0.0, duration)]
    if duration > FULL_SECONDS:
        spans = _played(report.marked_times[_inside(report.times, full_spans(report))])
    with originals(SignedRecord.open(path)) as tracks:
        picture = next((track for track in tracks if isinstance(track, PictureTrack)), None)
        sound = next((track for track in tracks if isinstance(track, SoundTrack)), None)
        return _preview(picture, sound, spans, duration)


def _played(times: np.ndarray) -> list[Span]:
    """Spans around these times. They bridge a short cut, so that what was removed can be played."""
    times = np.sort(times[np.isfinite(times)])
    parts = np.split(times, np.flatnonzero(np.diff(times) > _EXCERPT) + 1)
    return [(max(0.0, part[0] - 1), part[-1] + 1) for part in parts if len(part)] or [(0.0, _EXCERPT)]


def _inside(times: np.ndarray, spans: list[Span]) -> np.ndarray:
    return np.any([(times >= start) & (times < end) for start, end in spans], axis=0)


def _preview(
    seen: PictureTrack | None, heard: SoundTrack | None, spans: list[Span], duration: float
) -> Preview:
    buffer, height, width = io.BytesIO(), 0, 0
    with av.open(buffer, "w", format="mp4") as output:
        streams = []
        if seen:
            height, width = display_size(seen, _LONG_SIDE)
            blank = _image(np.zeros((height, width, 3), np.uint8))
            timing = Fraction(_MAX_FPS), Fraction(1, 3000)
            picture = add_picture(output, ["libx264"], blank, *timing, options=_PICTURE)
            frames = _chosen(seen, duration, spans)
            streams.append(picture_packets(picture, ((f.time, _image(f.rgb(height, width))) for f in frames)))
        if heard:
            sound = add_sound(output, ["aac"], _RATE, av.AudioLayout("mono"), bit_rate=40_000)
            end = spans[-1][1] if seen else duration
            streams.append(sound_packets(sound, _audible(heard, spans, end), 0.0))
        for packet in heapq.merge(*streams, key=packet_time):
            output.mux(packet)
    return Preview(buffer.getvalue(), width, height, spans, duration > FULL_SECONDS, heard is not None)


def _image(rgb: np.ndarray) -> av.VideoFrame:
    return pixels.convert(
        pixels.from_rgb(rgb), format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG"
    )


def _chosen(track: PictureTrack, duration: float, spans: list[Span]) -> Iterator[Frame]:
    """Frames inside `spans`, stills between them, and the last frame, which gives the copy its length."""
    shown, skipped = -np.inf, None
    for frame in progress(track, total=round(duration * track.fps), label="preview", unit="frame"):
        inside = any(start <= frame.time < end for start, end in spans)
        skipped = frame
        if frame.time - shown >= (0.9 / _MAX_FPS if inside else duration / STILLS):
            shown, skipped = frame.time, None
            yield frame
    if skipped:
        yield skipped


def _audible(track: SoundTrack, spans: list[Span], end: float) -> SoundTrack:
    """The sound in mono from time 0 to `end`, silent outside `spans`."""
    source = track.resampled(_RATE).starting_at(0.0)

    def blocks() -> Iterator[Block]:
        done = 0
        for block in source:
            times = (done + np.arange(block.shape[1])) / _RATE
            yield (block.mean(axis=0) * _inside(times, spans))[None, times < end]
            if (done := done + block.shape[1]) >= end * _RATE:
                return

    return replace(source, blocks=blocks, channels=1)
