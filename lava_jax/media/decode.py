"""Decode one stream of a file onto an unbroken clock, noting what could not be read."""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags
from av.stream import Discard

from lava_jax.media import pixels
from lava_jax.media.source import MAX_PIXELS, check_length, check_size, open_container
from lava_jax.media.tracks import LONGEST_FILLED, Block, Span, to_block

CLOCK_RESET = 10.0  # seconds: in a broadcast stream, a longer jump is a new clock, not a pause
_PARSER_DELAY = 2  # packets by which the flag for a broken counter comes early
_JOIN = 0.08  # seconds; pieces whose picture outlasts their sound leave a gap of up to a frame or two
_SOUND_JITTER = 0.03  # seconds by which timestamps may disagree with the count of samples


@dataclass(frozen=True)
class Log:
    """What one pass met, by stored timestamps."""

    damage: list[Span] = field(default_factory=list)
    switches: list[float] = field(default_factory=list)
    leaps: list[Span] = field(default_factory=list)


def packets(container: InputContainer, *streams: av.stream.Stream) -> Iterator[av.Packet | None]:
    """The packets of these streams, or of all; then None if the file cannot be followed to its end."""
    for stream in container.streams:
        if streams and stream not in streams:
            stream.discard = Discard.all
    try:
        yield from (packet for packet in container.demux(*streams) if packet.size)
    except av.FFmpegError:
        yield None


def clock_may_reset(container: InputContainer) -> bool:
    return bool(Flags(container.format.flags) & Flags.ts_discont)


def counts_frames(container: InputContainer) -> bool:
    """AVI stores no presentation times, and FFmpeg's guesses at them are late or out of order."""
    return container.format.name == "avi"


def frame_rate(stream: av.VideoStream) -> float:
    """The nominal rate. Some headers give the time base instead."""
    rates = (stream.average_rate, stream.guessed_rate, stream.base_rate)
    return next((float(rate) for rate in rates if rate and 0.01 < rate < 1000), 25.0)


def _decoder(stream: av.stream.Stream) -> av.CodecContext:
    """FFmpeg's own decoders of VP8 and VP9 pass over the alpha that Matroska stores beside each frame."""
    usual = stream.codec_context
    name = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(usual.name)
    alpha = any(tag.lower() == "alpha_mode" and value != "0" for tag, value in stream.metadata.items())
    if not (name and alpha):
        return usual
    codec = av.CodecContext.create(name, "r")
    for tag in (*pixels.COLOUR_TAGS, "color_range"):
        setattr(codec, tag, getattr(usual, tag))
    return codec


def _decoded(container: InputContainer, index: int, threads: int) -> Iterator[av.frame.Frame | None]:
    """Each frame, and None wherever data was lost."""
    stream = container.streams[index]
    codec = _decoder(stream)
    codec.thread_type, codec.thread_count = "AUTO", threads
    codec.options = {"err_detect": "crccheck", "max_pixels": str(2 * MAX_PIXELS)}
    if stream.type == "audio":
        codec.options["err_detect"] += "+explode"  # else a failed checksum is only logged
    # A recording that joins a stream midway starts with packets that no one can decode.
    joining = clock_may_reset(container)
    sent: deque[int] = deque(maxlen=8)
    shown, doubted = None, 0
    for packet in chain(packets(container, stream), [av.Packet()]):
        if packet is None:
            yield None
            continue
        try:
            frames = codec.decode(packet if packet.size else None)  # type: ignore[attr-defined]
        except av.FFmpegError as error:
            if isinstance(error, BlockingIOError):  # after an error PyAV leaves frames inside, which jam it
                codec.flush_buffers()
            frames = [None]
        if packet.pts is not None and not packet.is_discard:
            sent.append(packet.pts)
        shown = next((frame.pts for frame in reversed(frames) if frame), shown)
        joining = joining and not any(frames)
        if not joining:
            yield from frames
            # A broadcast's counters also break where two whole pieces were joined. A key frame then follows.
            if doubted == 1 and packet.size and not packet.is_keyframe:
                yield None
            doubted = 0 if packet.is_keyframe else max(doubted - 1, 0)
            if packet.is_corrupt and clock_may_reset(container):
                doubted = doubted or _PARSER_DELAY
            elif packet.is_corrupt:
                yield None
    # PyAV keeps quiet about an error among the last frames, and drops those after it.
    if isinstance(stream, av.VideoStream) and sent and shown is not None and not counts_frames(container):
        unseen = (max(sent) - shown) * (stream.time_base or 0) * frame_rate(stream)
        if unseen > 0.75:  # the second field of a frame may have a packet of its own
            yield None


def images(
    path: Path, index: int, log: Log, threads: int = 0
) -> Generator[tuple[float, av.VideoFrame], None, None]:
    """Each image with its time in seconds, as stored except that times always rise.

    Damage spreads by prediction, so a damaged stretch lasts until the next sound key frame.
    """
    with open_container(path) as container:
        stream = container.streams[index]
        assert isinstance(stream, av.VideoStream)
        step, tick = 1 / frame_rate(stream), float(stream.time_base or 0)
        longest_pause = CLOCK_RESET if clock_may_reset(container) else np.inf
        first = last = broken = None
        shift, lost, delay = 0.0, False, round(stream.codec_context.reorder_depth * step / (tick or 1))
        for image in _decoded(container, index, threads):
            if not isinstance(image, av.VideoFrame):
                lost = True
                continue
            check_size(path, image.width, image.height)
            ticks = image.best_effort_timestamp
            if counts_frames(container):  # a frame is dated by the packet that brought it out
                ticks = None if image.dts is None else image.dts - delay
            time = None if ticks is None else ticks * tick + shift
            if last is None:
                first = time = time or 0.0
            elif time is None:
                time = last + step
            elif not -1 < time - last < longest_pause:
                shift, time = shift + last + step - time, last + step
            elif time <= last:
                time = last + max(tick, 1e-3)
            check_length(path, time - (first or 0.0))
            if lost or image.is_corrupt:
                broken = broken if broken is not None else time if last is None else last
            elif broken is not None and image.key_frame:
                log.damage.append((broken, time))
                broken = None
            last, lost, image.time_base = time, False, stream.time_base or Fraction(1)
            yield time, image
        if last is not None and (lost or broken is not None):
            log.damage.append((last if broken is None else broken, last + step))


def audio(path: Path, index: int) -> Generator[av.AudioFrame, None, None]:
    with open_container(path) as container:
        yield from (frame for frame in _decoded(container, index, 1) if isinstance(frame, av.AudioFrame))


def samples(path: Path, index: int, like: av.AudioFrame, log: Log) -> Iterator[Block]:
    """The sound in the rate and layout of `like`, its first frame, with silence in any gap.

    Samples whose timestamps overlap are all kept: a player would play them. The silence may outlast the
    real sound by `LONGEST_FILLED` seconds in all. A gap beyond that is closed, and logged as a leap.
    """
    rate, channels, start = like.sample_rate, like.layout.nb_channels, like.time or 0.0
    with open_container(path) as container:
        longest_pause = CLOCK_RESET if clock_may_reset(container) else np.inf
        count, filled, shift, lost, jitter = 0, 0, 0.0, False, _SOUND_JITTER
        end = _declared_end(container, index)
        for time, block in _converted(_decoded(container, index, 1), like, log):
            if block is None:
                lost = True
                continue
            now = start + count / rate
            gap = 0.0 if time is None else time + shift - now
            jitter = max(jitter, 0.6 * block.shape[1] / rate)
            if not -jitter < gap < longest_pause:
                shift, gap = shift - gap, 0.0
            check_length(path, count / rate + gap)
            if gap > LONGEST_FILLED + (count - 2 * filled) / rate + jitter:
                log.leaps.append((now, now + gap))
                shift, gap = shift - gap, 0.0
            if lost or gap > jitter:
                missing = max(0, round(gap * rate))
                if lost or gap > _JOIN:
                    log.damage.append((now, now + (missing + block.shape[1]) / rate))
                for done in range(0, missing, rate):
                    yield np.zeros((channels, min(rate, missing - done)), np.float32)
                count, filled = count + missing, filled + missing
            if time is not None and 0 < (left := round((end - time) * rate)) < block.shape[1]:
                block = block[:, :left]  # the encoder padded its last frame
            count, lost = count + block.shape[1], False
            yield block
        if lost:
            log.damage.append((start + count / rate, start + (count + like.samples) / rate))


def _declared_end(container: InputContainer, index: int) -> float:
    stream = container.streams[index]
    if "mp4" not in container.format.name or not (stream.duration and stream.time_base):
        return 0.0
    return float(((stream.start_time or 0) + stream.duration) * stream.time_base)


def _converted(
    frames: Iterator[av.frame.Frame | None], like: av.AudioFrame, log: Log
) -> Iterator[tuple[float | None, Block | None]]:
    """Broadcasts switch rate and layout midway, and a resampler takes only one of each."""
    resampler, current = av.AudioResampler(), None
    for frame in frames:
        if not isinstance(frame, av.AudioFrame):
            yield None, None
            continue
        kind = (frame.format.name, frame.layout.name, frame.sample_rate)
        if kind != current:
            if current and kind[1:] != current[1:]:
                log.switches.append(frame.time or 0.0)
            yield from ((None, to_block(rest)) for rest in resampler.resample(None) if rest)
            resampler, current = av.AudioResampler("flt", like.layout, like.sample_rate, threads=1), kind
        time = frame.time
        for converted in resampler.resample(frame):
            yield time, to_block(converted)
            time = None
    yield from ((None, to_block(rest)) for rest in resampler.resample(None) if rest)
