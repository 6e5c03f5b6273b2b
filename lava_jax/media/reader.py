"""A file as tracks on one clock."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
from av.stream import Disposition

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.media import decode, pixels
from lava_jax.media.frame import Frame
from lava_jax.media.source import check_limits, local_file, open_container
from lava_jax.media.tracks import Block, PictureTrack, SoundTrack, ahead

_LOUDEST = 64.0  # float samples may exceed 1, but not by enough to overflow a sum of squares


@dataclass(frozen=True)
class Media:
    """An opened file. It holds no handle: every pass over a track opens its own.

    Attributes:
        origin: The stored timestamp, in seconds, of time 0.
        tracks: By the index of their stream in the file.
        first: Each track's first frame as decoded, by the same index.
        undecodable: The picture and sound streams of which nothing can be decoded, in words.
    """

    path: Path
    origin: float
    tracks: dict[int, PictureTrack | SoundTrack]
    first: dict[int, av.VideoFrame | av.AudioFrame]
    undecodable: tuple[str, ...] = ()

    @property
    def pictures(self) -> list[PictureTrack]:
        return [track for track in self.tracks.values() if isinstance(track, PictureTrack)]

    @property
    def sounds(self) -> list[SoundTrack]:
        return [track for track in self.tracks.values() if isinstance(track, SoundTrack)]

    def name(self, index: int) -> str:
        """A track in words: "the sound", or "sound track 2" if there are several."""
        track = self.tracks[index]
        kind = "picture" if isinstance(track, PictureTrack) else "sound"
        peers = [each for each in self.tracks.values() if type(each) is type(track)]
        return f"the {kind}" if len(peers) == 1 else f"{kind} track {peers.index(track) + 1}"


def open_media(path: PathLike) -> Media:
    """Open a local video or sound file, or raise a `LavaError` that says why not."""
    path = local_file(path)
    with open_container(path) as container:
        streams = [stream for stream in container.streams if is_track(stream)]
        if not streams:
            raise LavaError(f"{path} has neither picture nor sound")
        check_limits(path, streams)
        heads = {stream.index: head for stream in streams if (head := _head(path, stream))}
        if not heads:
            raise LavaError(f"{path} cannot be decoded: it is damaged, encrypted or refers to other files")
        origin = min(heads.values(), key=lambda head: isinstance(head[1], av.AudioFrame))[0]
        tracks: dict[int, PictureTrack | SoundTrack] = {}
        for index, (start, first) in heads.items():
            stream = container.streams[index]
            if isinstance(first, av.AudioFrame):
                tracks[index] = _sound_track(path, index, first, origin)
            elif isinstance(stream, av.VideoStream):
                tracks[index] = _picture_track(path, stream, first, start, origin)
        undecodable = [
            f"stream {stream.index} ({'picture' if stream.type == 'video' else 'sound'})"
            for stream in streams
            if stream.index not in heads
        ]
    return Media(path, origin, tracks, {index: first for index, (_, first) in heads.items()}, (*undecodable,))


def is_track(stream: av.stream.Stream) -> bool:
    """Whether it is played as picture or sound, unlike cover art and chapter thumbnails."""
    return stream.type in ("video", "audio") and not stream.disposition & Disposition.attached_pic


def side_data(image: av.VideoFrame) -> dict[str, bytes]:
    found = {}
    try:
        for kind, data in image.side_data.items():
            found[kind.name] = bytes(data)
    except ValueError:  # a kind that FFmpeg knows and PyAV does not
        pass
    return found


def display_matrix(image: av.VideoFrame) -> list[int] | None:
    data = side_data(image).get("DISPLAYMATRIX")
    return np.frombuffer(data, np.int32).tolist() if data else None


def orientation(image: av.VideoFrame) -> tuple[int, bool]:
    """The anticlockwise quarter turns that show it upright, and whether it is mirrored before them."""
    a, b, _, c, d, *_ = display_matrix(image) or (1, 0, 0, 0, 1)
    mirrored = a * d < b * c
    if mirrored:
        a, b = -a, -b
    return round(-np.arctan2(b, a) / (np.pi / 2)) % 4, mirrored


def _head(path: Path, stream: av.stream.Stream) -> tuple[float, av.VideoFrame | av.AudioFrame] | None:
    if stream.codec_context is None:
        return None
    if stream.type == "video":
        with closing(decode.images(path, stream.index, decode.Log(), threads=1)) as images:
            return next(images, None)
    with closing(decode.audio(path, stream.index)) as frames:
        return next(((frame.time or 0.0, frame) for frame in frames), None)


def _picture_track(
    path: Path, stream: av.VideoStream, first: av.VideoFrame, start: float, origin: float
) -> PictureTrack:
    index, like, (turns, mirrored) = stream.index, pixels.planar_yuv(first), orientation(first)

    def frames() -> Iterator[Frame]:
        log, was_even, image = decode.Log(), True, None
        for time, decoded in decode.images(path, index, log):
            image = pixels.conform(planar := pixels.planar_yuv(decoded), like)
            if was_even and image is not planar:
                log.switches.append(time)
            was_even = image is planar
            yield Frame.from_image(image, round(time - origin, 9), turns, mirrored)
        if image is None:
            raise LavaError(f"the picture of {path} is too damaged to decode")
        _publish(log, track, origin)

    height, width = first.height, first.width
    aspect = width * float(stream.sample_aspect_ratio or 1) / height
    if turns % 2:
        height, width, aspect = width, height, 1 / aspect
    fps = decode.frame_rate(stream)
    track = PictureTrack(lambda: ahead(frames()), height, width, aspect, fps, start - origin)
    return track


def _sound_track(path: Path, index: int, first: av.AudioFrame, origin: float) -> SoundTrack:
    def blocks() -> Iterator[Block]:
        log = decode.Log()
        for block in _gathered(decode.samples(path, index, first, log), first.sample_rate):
            yield np.nan_to_num(block, copy=False).clip(-_LOUDEST, _LOUDEST)
        _publish(log, track, origin)

    start = (first.time or 0.0) - origin
    track = SoundTrack(lambda: ahead(blocks()), first.sample_rate, first.layout.nb_channels, start)
    return track


def _publish(log: decode.Log, track: PictureTrack | SoundTrack, origin: float) -> None:
    """Only a pass that reached the end speaks for the track."""
    track.damage[:] = [(start - origin, end - origin) for start, end in log.damage]
    track.switches[:] = [time - origin for time in log.switches]
    if isinstance(track, SoundTrack):
        track.leaps[:] = [(start - origin, end - origin) for start, end in log.leaps]


def _gathered(blocks: Iterable[Block], at_least: int) -> Iterator[Block]:
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += block.shape[1]
        if count >= at_least:
            yield np.concatenate(held, axis=1)
            held, count = [], 0
    if count:
        yield np.concatenate(held, axis=1)
