"""Arrays through real codecs and FFmpeg's filters and back, in memory, with their timing kept."""

import io
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import chain
from typing import Any

import av
import numpy as np
from av.video.frame import PictureType
from PIL import Image
from scipy import signal

from lava_jax.channels.truth import Frames, Sound, fit_length
from lava_jax.errors import LavaError
from lava_jax.media import pixels
from lava_jax.media.encode import REPEATABLE_X264
from lava_jax.media.tracks import to_audio, to_block


def named(options: Iterable[object]) -> dict[str, str]:
    """Options that are written as name=value."""
    return dict(str(each).partition("=")[::2] for each in options)


def resize(frames: Frames, height: int, width: int) -> Frames:
    resized = np.empty((len(frames), height, width, 3), np.uint8)
    for target, rgb in zip(resized, frames, strict=True):
        target[:] = pixels.convert(pixels.from_rgb(rgb), width=width, height=height).to_ndarray()
    return resized


def code_video(frames: Frames, fps: float, codec: str, options: dict[str, str]) -> Frames:
    """Encode as 4:2:0 and decode. One thread, since the result of several depends on their number."""
    os.environ.setdefault("SVT_LOG", "1")  # the AV1 encoder would print its settings
    encoder: Any = av.CodecContext.create(codec, "w")
    encoder.framerate = Fraction(fps).limit_denominator(1001)
    encoder.time_base = 1 / encoder.framerate
    encoder.height, encoder.width = (size + size % 2 for size in frames.shape[1:3])
    encoder.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    encoder.thread_count, encoder.bit_rate = 1, 0
    encoder.options = options | ({"x264-params": REPEATABLE_X264} if codec == "libx264" else {})
    name = encoder.codec.canonical_name
    decoder: Any = av.CodecContext.create("libdav1d" if name == "av1" else name, "r")
    decoder.thread_count = 1
    to = {"format": encoder.pix_fmt, "dst_color_range": "JPEG" if codec == "mjpeg" else "MPEG"}
    padding, received = [(0, size % 2) for size in frames.shape[1:3]] + [(0, 0)], np.empty_like(frames)

    def packets() -> Iterator[Any]:
        _open(encoder)
        for index, rgb in enumerate(frames):
            picture = pixels.convert(pixels.from_rgb(np.pad(rgb, padding, "edge")), **to)
            picture.pts, picture.time_base, picture.pict_type = index, encoder.time_base, PictureType.NONE
            yield from encoder.encode(picture)
        yield from [*encoder.encode(None), None]

    def code() -> None:
        for target, image in zip(received, chain.from_iterable(map(decoder.decode, packets())), strict=True):
            target[:] = pixels.convert(image, format="rgb24").to_ndarray()[: len(target), : target.shape[1]]

    # In a thread that then ends: under root, the AV1 encoder leaves its caller at real-time priority.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(code).result()
    return received


def jpeg(frames: Frames, quality: float) -> Frames:
    """Through libjpeg. FFmpeg's own JPEG keeps every block's mean in fine steps, which spares a mark."""
    received = np.empty_like(frames)
    for target, rgb in zip(received, frames, strict=True):
        Image.fromarray(rgb).save(file := io.BytesIO(), "jpeg", quality=round(quality))
        target[:] = np.asarray(Image.open(file))
    return received


def filter_video(frames: Frames, fps: float, filters: Iterable[str], format: str = "yuv444p") -> Frames:
    """Through FFmpeg's `filters`, each written as for its command, which get the pixels in `format`."""
    graph, tick = av.filter.Graph(), 1 / Fraction(fps).limit_denominator(1001)
    graph.threads = 1
    source = graph.add_buffer(width=frames.shape[2], height=frames.shape[1], format=format, time_base=tick)  # type: ignore[arg-type]

    def images() -> Iterator[av.VideoFrame]:
        for index, rgb in enumerate(frames):
            image = pixels.convert(pixels.from_rgb(rgb.copy()), format=format)  # a filter may work in place
            image.pts, image.time_base = index, tick
            yield image

    filtered = _filtered(graph, source, [*filters, "buffersink"], images())
    return np.stack([pixels.convert(image, format="rgb24").to_ndarray() for image in filtered])


def resample(sound: Sound, ratio: float | Fraction) -> Sound:
    """Band-limited resampling to `ratio` times as many samples."""
    ratio = Fraction(ratio).limit_denominator(2000)
    return signal.resample_poly(sound, ratio.numerator, ratio.denominator, axis=-1).astype(np.float32)


def code_audio(sound: Sound, rate: int, codec: str, container: str, kilobits: float, **options: str) -> Sound:
    """Encode and decode. The container records the encoder's delay, so the sound stays in place."""
    rates = [48000] if codec == "libopus" else av.Codec(codec, "w").audio_rates or [rate]
    coded_rate = rate if rate in rates else 48000
    resampled = resample(sound, Fraction(coded_rate, rate))
    # Some silence at the end lets even the shortest sound fill a packet.
    block, file = _block(fit_length(resampled, resampled.shape[-1] + 4096), coded_rate), io.BytesIO()
    with av.open(file, "w", format=container) as output:
        stream: Any = output.add_stream(codec, coded_rate, options, layout=block.layout)
        stream.bit_rate = round(1000 * kilobits)
        _open(stream.codec_context)
        output.mux(stream.encode(block) + stream.encode(None))
    file.seek(0)
    with av.open(file, "r") as coded:
        decoded = np.hstack([block.to_ndarray() for block in coded.decode(audio=0)])
    return fit_length(resample(decoded, Fraction(rate, coded_rate)), sound.shape[-1]).reshape(sound.shape)


def filter_audio(sound: Sound, rate: int, filters: Iterable[str]) -> Sound:
    """Through FFmpeg's `filters`, each written as for its command. The length may change."""
    graph, block = av.filter.Graph(), _block(sound, rate)
    graph.threads = 1
    layout = block.layout.name
    source = graph.add_abuffer(format="flt", sample_rate=rate, layout=layout, time_base=block.time_base)
    blocks = _filtered(graph, source, [*filters, f"aformat=flt:{rate}:{layout}", "abuffersink"], [block])
    return np.nan_to_num(np.hstack(list(map(to_block, blocks)))).reshape(*sound.shape[:-1], -1)


def change_tempo(sound: Sound, rate: int, speed: float) -> Sound:
    """Play `speed` times as fast at the same pitch."""
    count = sound.shape[-1]
    faster = filter_audio(fit_length(sound, count + rate // 4), rate, [f"atempo={speed}"])
    return fit_length(faster, round(count / speed))


def _open(encoder: Any) -> None:
    encoder.open()
    if encoder.options:  # those that it took are removed
        raise LavaError(f"the encoder {encoder.name} has no option {min(encoder.options)}")


def _filtered(graph: Any, source: Any, filters: list[str], frames: Iterable[Any]) -> Iterator[Any]:
    try:
        graph.link_nodes(source, *(graph.add(*each.split("=", 1)) for each in filters)).configure()
    except (av.FFmpegError, ValueError) as error:
        raise LavaError(f"FFmpeg refuses the filters {', '.join(filters[:-1])}: {error}") from error
    for frame in chain(frames, [None]):
        graph.push(frame)
        try:
            while True:
                yield graph.pull()
        except (av.BlockingIOError, av.EOFError):
            continue


def _block(sound: Sound, rate: int) -> av.AudioFrame:
    channels = np.atleast_2d(sound)
    block = to_audio(channels, rate, f"{len(channels)}c")  # FFmpeg's usual layout for so many channels
    block.pts, block.time_base = 0, Fraction(1, rate)
    return block
