"""Encode sound as it is, with settings that keep its waveform and its timing."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, product

import av
import numpy as np
from av.container import OutputContainer

from lava_jax.media.encode import Encoder, add_first
from lava_jax.media.tracks import SoundTrack, to_audio

# Substituted noise and intensity stereo sound alike, but are not the same waveform. With a fixed
# quality, the encoder spends its most on every frame without searching.
_AAC = {
    "aac_coder": "fast",
    "aac_pns": "0",
    "aac_is": "0",
    "aac_tns": "0",
    "flags": "+qscale",
    "global_quality": "2000",
}
_USUAL_LAYOUTS = {8: "7.1", 7: "6.1", 6: "5.1", 5: "5.0", 4: "4.0", 3: "3.0", 2: "stereo", 1: "mono"}
_UNFLUSHED = {"mp2": 481, "ac3": 256}  # samples that these encoders keep back at the end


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

    def encoder(layout: av.AudioLayout, rate: int, name: str) -> Encoder:
        settings = {"sample_rate": rate, "layout": layout, "time_base": Fraction(1, rate)}
        settings["bit_rate"] = bit_rate or _bit_rate(name, rate, layout.nb_channels)
        if name in ("flac", "alac"):
            settings["format"] = ("s16" if bits <= 16 else "s32") + "p" * (name == "alac")
        options = {**_AAC, "cutoff": str(rate // 2)} if name == "aac" and not bit_rate else {}
        return Encoder(name, settings, options)

    encoders = (encoder(*choice) for choice in product(layouts, (rate, *higher, 48_000), codecs))
    return add_first(output, encoders, f"{layout.name} sound at {rate} Hz")


def _bit_rate(name: str, rate: int, channels: int) -> int:
    """Near the most that each lossy codec allows."""
    return {
        "aac": 5 * rate * channels,
        "libopus": 256_000 * channels,
        "libmp3lame": 320_000 if rate >= 32_000 else 160_000 if rate >= 16_000 else 64_000,
        "mp2": 160_000 if rate < 32_000 else 192_000 * min(channels, 2),
        "ac3": 640_000,
    }.get(name, 0)


def sound_packets(
    stream: av.AudioStream, track: SoundTrack, start: float, layout: str | av.AudioLayout = "mono"
) -> Iterator[av.Packet]:
    """Encode the track with its first sample at `start` seconds. Encoders date their priming earlier."""
    position = round(start * track.rate)
    tail = np.zeros((track.channels, _UNFLUSHED.get(stream.codec_context.name, 0)), np.float32)
    for block in chain(track, [tail]):
        for offset in range(0, block.shape[1], 4096):  # PCM makes one packet of whatever it is given
            frame = to_audio(block[:, offset : offset + 4096], track.rate, layout)
            frame.pts, frame.time_base = position, Fraction(1, track.rate)
            position += frame.samples
            yield from stream.encode(frame)
    yield from stream.encode(None)
