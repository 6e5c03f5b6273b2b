"""Choose encoders that keep a track as it is, with settings that keep its mark."""

import math
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from typing import Any

import av
from av.container import OutputContainer

from lava_jax.errors import LavaError
from lava_jax.media import pixels
from lava_jax.media.reader import display_matrix, side_data
from lava_jax.media.tracks import SoundTrack, to_audio

# A mark is a change of a level or two, which tuning for the eye would spend first.
_TRANSPARENT = {
    "libx264": {"preset": "veryfast", "tune": "psnr"},
    "libx265": {"preset": "ultrafast", "tune": "psnr"},
    "libvpx-vp9": {"crf": "6", "b": "0", "deadline": "realtime", "cpu-used": "6", "row-mt": "1"},
    "libvpx": {"qmin": "2", "qmax": "4", "b": "1G", "deadline": "realtime", "auto-alt-ref": "0"},
    "mpeg2video": {"qmin": "1", "qmax": "1", "b": "200M", "dc": "10", "intra_vlc": "1"},
    "wmv2": {"qmin": "1", "qmax": "1", "b": "200M"},
    "ffv1": {"level": "3"},
    # Substituted noise and intensity stereo sound alike, but are not the same waveform.
    "aac": {
        "aac_coder": "fast",
        "aac_pns": "0",
        "aac_is": "0",
        "aac_tns": "0",
        "flags": "+qscale",
        "global_quality": "2000",
    },
}
_USUAL_LAYOUTS = {8: "7.1", 7: "6.1", 6: "5.1", 5: "5.0", 4: "4.0", 3: "3.0", 2: "stereo", 1: "mono"}
_TOP_FIELD_FIRST = 2
_INTERLACED_ORDERS = range(2, 6)
COLOUR_TAGS = ("colorspace", "color_primaries", "color_trc")


def add_picture(
    output: OutputContainer,
    codecs: Sequence[str],
    first: av.VideoFrame,
    fps: Fraction,
    time_base: Fraction,
    *,
    pixel_aspect: Fraction | None = None,
    field_order: int = 0,
    options: Mapping[str, str] | None = None,
) -> av.VideoStream:
    """Add a stream for images like `first`. `options` replace the near-transparent settings."""
    full_range = pixels.is_full_range(first)
    common: dict[str, Any] = {tag: getattr(first, tag) for tag in COLOUR_TAGS}
    common |= {"width": first.width, "height": first.height, "framerate": fps, "thread_type": "AUTO"}
    common |= {"color_range": 2 if full_range else first.color_range}
    if pixel_aspect:
        common["sample_aspect_ratio"] = pixel_aspect
    interlaced = first.interlaced_frame or field_order in _INTERLACED_ORDERS
    if interlaced:
        common["field_order"] = field_order if field_order in _INTERLACED_ORDERS else _TOP_FIELD_FIRST
    if pixels.depth(first.format) > 8 and not interlaced:  # players take deep colour only as HEVC
        codecs = sorted(codecs, key=lambda name: name != "libx265")
    for format, name in product(_formats(first.format), codecs):
        settings = {**common, "pix_fmt": format, "time_base": time_base}
        if name in ("mpeg2video", "mpeg1video"):
            settings["time_base"] = 1 / fps
        chosen = {**(options or _transparent(name, first)), **_private_options(name, first)}
        if output.format.name in ("avi", "mxf"):  # they cannot reorder frames
            chosen["bf"] = "0"
        if interlaced and name in ("libx264", "mpeg2video", "prores_ks"):
            chosen["flags"] = "+ildct+ilme"
        if _opens(name, settings, chosen):
            stream = _add(output, name, settings, chosen)
            if name == "libx265" and output.format.name in ("mp4", "mov"):
                stream.codec_tag = "hvc1"  # the only tag that Apple's players take
            stream.set_display_matrix(display_matrix(first))
            return stream
    size = f"{first.width}×{first.height}"
    raise LavaError(f"{output.format.name} cannot hold this {size} picture; write .mkv instead")


def _transparent(name: str, first: av.VideoFrame) -> dict[str, str]:
    """CRF 12 for 1080p. A smaller picture has fewer pixels to average over, and its bits cost less."""
    crf = min(14, max(6, 12 + 1.6 * math.log2(first.width * first.height / (1920 * 1080))))
    return _TRANSPARENT.get(name, {}) | ({"crf": f"{crf:.0f}"} if name in ("libx264", "libx265") else {})


def _formats(format: av.VideoFormat) -> list[str]:
    """Pixel formats to try, from the same one to the one that loses most."""
    bits, chroma = pixels.depth(format), pixels.subsampling(format)
    depths = [depth for depth in (16, 12, 10, 8) if depth <= max(bits + 1, 8)]
    # 4:4:4 stands in for sizes that H.264 cannot subsample.
    names = [pixels.yuv_name(c, depth) for depth in depths for c in (chroma, "444", "420")]
    if pixels.has_alpha(format):
        names.insert(0, pixels.yuv_name("444", 10, alpha=True))
    return list(dict.fromkeys([format.name.replace("yuvj", "yuv"), *names]))


def _private_options(name: str, first: av.VideoFrame) -> dict[str, str]:
    """HDR10's static metadata reaches x264 and x265 only through their own options."""
    if name not in ("libx264", "libx265"):
        return {}
    x265, data = name == "libx265", side_data(first)
    params = ["log-level=none"] if x265 else []
    if mastering := data.get("MASTERING_DISPLAY_METADATA"):
        numbers = struct.unpack_from("20i", mastering)
        values = [n / (d or 1) for n, d in zip(numbers[::2], numbers[1::2], strict=True)]
        rx, ry, gx, gy, bx, by, wx, wy = (round(value * 50_000) for value in values[:8])
        low, high = (round(value * 10_000) for value in values[8:])
        display = f"G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({high},{low})"
        params.append(f"{'master' if x265 else 'mastering'}-display={display}")
    if light := data.get("CONTENT_LIGHT_LEVEL"):
        params.append("{}={},{}".format("max-cll" if x265 else "cll", *struct.unpack_from("2I", light)))
    return {f"{name[3:]}-params": ":".join(params)} if params else {}


def add_sound(
    output: OutputContainer,
    codecs: Sequence[str],
    rate: int,
    layout: av.AudioLayout,
    *,
    bits: int = 24,
    bit_rate: int | None = None,
) -> av.AudioStream:
    """Add a stream for sound of this rate and layout, at `bits` per sample if it is lossless."""
    too_coarse = [name for name in codecs[:-1] if name.startswith("pcm_") and int(name[5:7]) < bits]
    codecs = [name for name in codecs if name not in too_coarse]
    higher = [other for other in (16_000, 24_000, 32_000) if other > rate]
    usual = [name for count, name in _USUAL_LAYOUTS.items() if count <= layout.nb_channels]
    # AAC stores an unusual layout in a form that few players read, and FFmpeg reads as unnamed.
    same = [] if codecs[0] == "aac" and layout.name == "5.1(side)" else [layout]
    layouts = [*same, *map(av.AudioLayout, usual)]
    for new_layout, new_rate, name in product(layouts, (rate, *higher, 48_000), codecs):
        formats = [format.name for format in _encoder(name).audio_formats or ()]
        format = next(
            (f for f in formats if f.startswith("s16") == (bits <= 16 and name in ("flac", "alac"))),
            formats[0],
        )
        settings = {"sample_rate": new_rate, "layout": new_layout, "format": format}
        settings["time_base"] = Fraction(1, new_rate)
        settings["bit_rate"] = bit_rate or _bit_rate(name, new_rate, new_layout.nb_channels)
        options = {} if bit_rate else dict(_TRANSPARENT.get(name, {}))
        if name == "aac" and not bit_rate:
            options["cutoff"] = str(new_rate // 2)
        if _opens(name, settings, options):
            return _add(output, name, settings, options)
    raise LavaError(f"{output.format.name} cannot hold {layout.name} sound at {rate} Hz; write .mkv instead")


def _bit_rate(name: str, rate: int, channels: int) -> int:
    """Near the most that each lossy codec allows."""
    return {
        "aac": 5 * rate * channels,
        "libopus": 256_000 * channels,
        "libmp3lame": 320_000 if rate >= 32_000 else 160_000 if rate >= 16_000 else 64_000,
        "mp2": 160_000 if rate < 32_000 else 192_000 * min(channels, 2),
        "ac3": 640_000,
    }.get(name, 0)


def _encoder(name: str) -> av.Codec:
    try:
        return av.Codec(name, "w")
    except ValueError:
        raise LavaError(f"there is no encoder named {name}") from None


def _configure(codec: av.CodecContext, settings: Mapping[str, Any], options: Mapping[str, str]) -> None:
    for setting, value in settings.items():
        setattr(codec, setting, value)
    codec.options = dict(options)


def _opens(name: str, settings: Mapping[str, Any], options: Mapping[str, str]) -> bool:
    """Only the encoder itself knows all that it refuses, and a stream once added cannot be removed."""
    codec = av.CodecContext.create(_encoder(name))
    try:
        _configure(codec, settings, options)
        codec.open()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _add(output: OutputContainer, name: str, settings: Mapping[str, Any], options: Mapping[str, str]) -> Any:
    try:
        stream = output.add_stream(name, time_base=settings["time_base"])
    except ValueError:
        # FFmpeg's list of what a muxer takes is incomplete, but it is the one that PyAV asks.
        raise LavaError(f"{output.format.name} cannot hold {name}") from None
    stream.time_base = settings["time_base"]
    _configure(stream.codec_context, settings, options)
    return stream


def picture_packets(
    stream: av.VideoStream, images: Iterable[tuple[float | Fraction, av.VideoFrame]], start: float = 0.0
) -> Iterator[av.Packet]:
    """Encode each image at its time in seconds after `start`. None is dropped, however coarse the clock."""
    codec, clock = stream.codec_context, stream.time_base
    assert clock and codec.time_base
    tick, last = codec.time_base, -1
    durations: dict[int | None, int] = {}

    def encoded(image: av.VideoFrame | None) -> Iterator[av.Packet]:
        for packet in stream.encode(image):
            assert packet.pts is not None and packet.dts is not None
            length = durations.pop(packet.pts, 1)  # the last one ends the file
            # On the muxer's clock: MPEG-2 counts whole frames, and the sound's start is finer than that.
            packet.pts, packet.dts = (
                round((t * tick + Fraction(start)) / clock) for t in (packet.pts, packet.dts)
            )
            packet.duration, packet.time_base = round(length * tick / clock), clock
            yield packet

    for time, image in images:
        seconds = (
            image.duration * image.time_base if image.duration and image.time_base else 1 / codec.framerate
        )
        if image.format.name != codec.pix_fmt:
            levels = "JPEG" if pixels.is_full_range(image) else "MPEG"
            image = pixels.convert(
                image, format=codec.pix_fmt, src_color_range=levels, dst_color_range=levels
            )
        last = max(last + 1, round(time / tick))
        image.pts, image.time_base, image.pict_type = last, tick, 0
        image.duration = durations[last] = max(1, round(seconds / tick))
        yield from encoded(image)
    yield from encoded(None)


def sound_packets(
    stream: av.AudioStream, track: SoundTrack, start: float, layout: str | av.AudioLayout = "mono"
) -> Iterator[av.Packet]:
    """Encode the track with its first sample at `start` seconds. Encoders date their priming earlier."""
    position = round(start * track.rate)
    for block in track:
        for offset in range(0, block.shape[1], 4096):  # PCM makes one packet of whatever it is given
            frame = to_audio(block[:, offset : offset + 4096], track.rate, layout)
            frame.pts, frame.time_base = position, Fraction(1, track.rate)
            position += frame.samples
            yield from stream.encode(frame)
    yield from stream.encode(None)


def packet_time(packet: av.Packet) -> float:
    ticks = packet.dts if packet.dts is not None else packet.pts
    return float("-inf") if ticks is None else float(ticks * packet.time_base)
