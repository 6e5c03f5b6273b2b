"""A short clip in memory, for making and editing test material."""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np
from jaxtyping import Float, UInt8

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, written_whole
from lava_jax.media import pixels
from lava_jax.media.containers import container_for, writing
from lava_jax.media.encode import add_picture, add_sound, packet_time, picture_packets, sound_packets
from lava_jax.media.frame import Frame
from lava_jax.media.reader import open_media
from lava_jax.media.tracks import PictureTrack, SoundTrack


@dataclass(frozen=True, eq=False)
class Clip:
    """RGB frames at a constant rate and mono sound, both from time 0. Either may be empty."""

    frames: UInt8[np.ndarray, "time height width 3"]
    sound: Float[np.ndarray, "samples *channels"]  # only training's reposts have a second axis
    fps: float
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.frames) / self.fps if len(self.frames) else len(self.sound) / self.rate

    def picture_track(self) -> PictureTrack:
        """The frames as a stream, which is what marks take."""

        def frames() -> Iterator[Frame]:
            return (Frame.from_rgb(rgb, index / self.fps) for index, rgb in enumerate(self.frames))

        height, width = self.frames.shape[1:3]
        return PictureTrack(frames, height, width, width / height, self.fps)

    def sound_track(self) -> SoundTrack:
        """The sound as a stream, which is what marks take."""
        sound = np.asarray(self.sound, np.float32)[None]
        starts = range(0, len(self.sound), self.rate)
        return SoundTrack(lambda: (sound[:, start : start + self.rate] for start in starts), self.rate, 1)


def read_clip(
    path: PathLike,
    *,
    short_side: int | None = None,
    seconds: float | None = None,
    fps: float | None = None,
    rate: int | None = None,
) -> Clip:
    """The first picture and sound track of a file. The sound lasts as long as the picture.

    Args:
        path: A local file.
        short_side: Shrink the picture to at most this, with square pixels and even sides.
        seconds: Read no more than this.
        fps: Drop or repeat frames to reach this rate. By default every frame is kept once.
        rate: Resample the sound. A file without sound gives silence.
    """
    media = open_media(path)
    limit = np.inf if seconds is None else seconds
    frames = np.zeros((0, 2, 2, 3), np.uint8)
    if media.pictures:
        frames = _read_frames(media.pictures[0], short_side, limit, fps)
        fps = fps or media.pictures[0].fps
        limit = len(frames) / fps
    rate = rate or (media.sounds[0].rate if media.sounds else 48_000)
    sound = _read_mono(media.sounds[0].resampled(rate), limit) if media.sounds else np.zeros(0, np.float32)
    if media.pictures:
        sound = np.pad(sound, (0, round(limit * rate) - len(sound)))
    return Clip(frames, sound, fps or 25.0, rate)


def _read_frames(
    track: PictureTrack, short_side: int | None, seconds: float, fps: float | None
) -> UInt8[np.ndarray, "time height width 3"]:
    height, width = track.height, track.width
    if short_side:
        shrunk = height * min(1, short_side / (height * min(1, track.aspect)))
        height, width = (max(2, 2 * round(side / 2)) for side in (shrunk, shrunk * track.aspect))
    frames = iter(track.head(seconds - 1e-6))
    if not fps:
        return np.stack([frame.rgb(height, width) for frame in frames])
    shown: list[np.ndarray] = []

    def hold(frame: Frame, until: float) -> None:
        if (count := round(min(until, seconds) * fps) - len(shown)) > 0:
            shown.extend([frame.rgb(height, width)] * count)

    last = next(frames)
    for frame in frames:
        hold(last, frame.time)
        last = frame
    hold(last, max(last.time + 1 / track.fps, 1 / fps))
    return np.stack(shown)


def _read_mono(track: SoundTrack, seconds: float) -> Float[np.ndarray, "samples"]:
    empty = np.zeros((track.channels, 0), np.float32)
    sound = np.concatenate([empty, *track.starting_at(0).head(seconds)], 1)
    mono, power = sound.mean(axis=0), np.square(sound).sum(axis=1)
    # Channels in opposite phase cancel in a mix.
    return sound[power.argmax()] if np.square(mono).sum() < 0.01 * power.mean() else mono


def write_clip(
    clip: Clip,
    path: PathLike,
    *,
    video_codec: str | None = None,
    video_options: Mapping[str, object] | None = None,
    audio_codec: str | None = None,
    audio_bit_rate: int | None = None,
) -> None:
    """Write a clip. Codecs are FFmpeg's encoders; by default, near-transparent ones that suit the suffix.

    The picture is 4:2:0 unless `video_options` has another "pix_fmt".
    """
    if not (len(clip.frames) or len(clip.sound)):
        raise LavaError(f"cannot write {path}: the clip is empty")
    container = container_for(path)
    options = {name: str(value) for name, value in (video_options or {}).items()}
    with written_whole(path) as draft, writing(draft, container, path) as output:
        streams = []
        if len(clip.frames):
            fps = Fraction(clip.fps).limit_denominator(1001)
            to = {"format": options.pop("pix_fmt", "yuv420p"), **pixels.FROM_RGB}
            first = pixels.convert(pixels.from_rgb(clip.frames[0]), **to)
            codecs = [video_codec] if video_codec else container.pictures
            picture = add_picture(output, codecs, first, fps, 1 / fps, options=options)
            images = (
                (i / fps, pixels.convert(pixels.from_rgb(rgb), **to)) for i, rgb in enumerate(clip.frames)
            )
            streams.append(picture_packets(picture, images))
        if len(clip.sound):
            codecs = [audio_codec] if audio_codec else container.sounds
            sound = add_sound(
                output, codecs, clip.rate, av.AudioLayout("mono"), bit_rate=audio_bit_rate, faithful=False
            )
            streams.append(sound_packets(sound, clip.sound_track(), 0.0))
        output.start_encoding()
        output.mux(heapq.merge(*streams, key=packet_time))  # type: ignore[arg-type]
