"""Arrays through real codecs and filters and back, in memory, with their timing kept."""

import io
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.frame import PictureType
from PIL import Image
from scipy import signal

from lava_jax.channels.truth import Frames, Samples, fit_length
from lava_jax.media import pixels
from lava_jax.media.encode import REPEATABLE_X264
from lava_jax.media.tracks import to_audio


def resize(frames: Frames, height: int, width: int) -> Frames:
    resized = np.empty((len(frames), height, width, 3), np.uint8)
    for target, rgb in zip(resized, frames, strict=True):
        target[:] = pixels.convert(pixels.from_rgb(rgb), width=width, height=height).to_ndarray()
    return resized


def code_video(frames: Frames, fps: float, codec: str, options: dict[str, str]) -> Frames:
    """`code_images` for RGB frames of any size."""
    padding = [(0, size % 2) for size in frames.shape[1:3]] + [(0, 0)]
    images = (pixels.from_rgb(np.pad(rgb, padding, "edge")) for rgb in frames)
    received = np.empty_like(frames)
    for target, image in zip(received, code_images(images, fps, codec, options), strict=True):
        target[:] = pixels.convert(image, format="rgb24").to_ndarray()[: len(target), : target.shape[1]]
    return received


def code_images(
    images: Iterable[av.VideoFrame], fps: float, codec: str, options: dict[str, str]
) -> Iterator[av.VideoFrame]:
    """Encode as 4:2:0 and decode. One thread, since the result of several depends on their number."""
    encoder: Any = av.CodecContext.create(codec, "w")
    encoder.framerate = Fraction(fps).limit_denominator(1001)
    encoder.time_base = 1 / encoder.framerate
    encoder.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    encoder.thread_count, encoder.bit_rate = 1, 0
    encoder.options = options | ({"x264-params": REPEATABLE_X264} if codec == "libx264" else {})
    name = encoder.codec.canonical_name
    decoder: Any = av.CodecContext.create("libdav1d" if name == "av1" else name, "r")
    decoder.thread_count = 1
    to = {"format": encoder.pix_fmt, "dst_color_range": "JPEG" if codec == "mjpeg" else "MPEG"}
    for index, image in enumerate(images):
        if not index:
            encoder.height, encoder.width = image.height, image.width
        picture = pixels.convert(image, **to)
        picture.pts, picture.time_base, picture.pict_type = index, encoder.time_base, PictureType.NONE
        for packet in encoder.encode(picture):
            yield from decoder.decode(packet)
    for packet in [*encoder.encode(None), None]:
        yield from decoder.decode(packet)


def jpeg(frames: Frames, quality: float) -> Frames:
    """Through libjpeg. FFmpeg's own JPEG keeps every block's mean in fine steps, which spares a mark."""
    received = np.empty_like(frames)
    for target, rgb in zip(received, frames, strict=True):
        Image.fromarray(rgb).save(file := io.BytesIO(), "jpeg", quality=round(quality))
        target[:] = np.asarray(Image.open(file))
    return received


def resample(samples: Samples, ratio: float | Fraction) -> Samples:
    """Band-limited resampling to `ratio` times as many samples."""
    ratio = Fraction(ratio).limit_denominator(2000)
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator).astype(np.float32)


def butterworth(samples: Samples, rate: int, hertz: float, side: str) -> Samples:
    """A "low" or "high" pass of order 4, run both ways so that it has no delay."""
    sections = signal.butter(4, min(hertz, 0.499 * rate), side, fs=rate, output="sos")
    return signal.sosfiltfilt(sections, samples, padlen=0).astype(np.float32)


def code_audio(samples: Samples, rate: int, codec: str, container: str, kilobits: float) -> Samples:
    """Encode and decode. The container records the encoder's delay, so the sound stays in place."""
    rates = [48000] if codec == "libopus" else av.Codec(codec, "w").audio_rates or [rate]
    coded_rate = rate if rate in rates else 48000
    file = io.BytesIO()
    with av.open(file, "w", format=container) as output:
        stream: Any = output.add_stream(codec, coded_rate, layout="mono")
        stream.bit_rate = round(1000 * kilobits)
        # Some silence at the end lets even the shortest sound fill a packet.
        padded = np.pad(resample(samples, Fraction(coded_rate, rate)), (0, 4096))
        output.mux(stream.encode(_sound(padded, coded_rate)) + stream.encode(None))
    file.seek(0)
    with av.open(file, "r") as coded:
        decoded = np.concatenate([block.to_ndarray()[0] for block in coded.decode(audio=0)])
    return fit_length(resample(decoded, Fraction(rate, coded_rate)), len(samples))


def change_tempo(samples: Samples, rate: int, speed: float) -> Samples:
    """Play `speed` times as fast at the same pitch."""
    graph = av.filter.Graph()
    source = graph.add_abuffer(format="flt", sample_rate=rate, layout="mono", time_base=Fraction(1, rate))
    graph.link_nodes(source, graph.add("atempo", str(speed)), graph.add("abuffersink")).configure()
    graph.push(_sound(np.pad(samples, (0, rate // 4)), rate))
    graph.push(None)
    blocks: list[Samples] = []
    while True:
        try:
            block: Any = graph.pull()
        except av.EOFError:
            return fit_length(np.concatenate(blocks), round(len(samples) / speed))
        blocks.append(block.to_ndarray()[0])


def _sound(samples: Samples, rate: int) -> av.AudioFrame:
    block = to_audio(samples[None], rate, "mono")
    block.pts, block.time_base = 0, Fraction(1, rate)
    return block
