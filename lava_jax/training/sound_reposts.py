"""Made-up lives of a sound: it is recorded, perhaps forged, and reposted through real filters and codecs."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from jaxtyping import Bool, Float
from scipy import signal

from lava_jax.forgery.synth import babble
from lava_jax.forgery.threats import room, scrambled
from lava_jax.media import SoundTrack, open_media
from lava_jax.media.containers import CONTAINERS, writing
from lava_jax.media.encode import Encoder, sound_packets
from lava_jax.media.tracks import to_audio, to_block
from lava_jax.records.sound.copy import folded

RATE = 48_000
Samples = Float[np.ndarray, "_channels _samples"]
Random = np.random.Generator

# What apps do unasked, each with its chance, in the order of a usual chain. `u` draws evenly from a range.
_FILTERS: list[tuple[float, Callable[[Callable[[float, float], float]], str]]] = [
    (0.15, lambda u: f"highpass=f={u(60, 400)}"),
    (0.25, lambda u: f"afftdn=nr={u(6, 35)}:nf={u(-60, -25)}:tn={round(u(0, 0.8))}"),
    (
        0.25,
        lambda u: f"agate=threshold={10 ** u(-2.5, -1.2)}:ratio={u(1, 2.5) ** 2}:range={10 ** u(-3, -0.7)}",
    ),
    (0.20, lambda u: f"equalizer=f={10 ** u(2, 3.7)}:w={u(0.5, 3)}:g={u(-14, 14)},bass=g={u(-9, 9)}"),
    (
        0.15,
        lambda u: f"acompressor=threshold={10 ** u(-2.3, -1)}:ratio={u(2, 12)}:attack={u(1, 30)}:makeup=3",
    ),
    (0.07, lambda u: f"dynaudnorm=f={u(30, 300):.0f}:g={2 * round(u(1, 6)) + 1}:m={u(5, 40)}"),
    (0.04, lambda u: f"speechnorm=e={u(3, 25)}:r={10 ** u(-4, -2.5)}"),
    (0.05, lambda u: f"loudnorm=I={u(-24, -10)}"),
    (0.04, lambda u: f"aecho=0.8:0.9:{u(8, 60)}:{u(0.1, 0.4)}"),
    (0.15, lambda u: ",".join([f"lowpass=f={u(2500, 7000)}"] * round(u(1, 4)))),
    (0.06, lambda u: "aresample=8000"),
    (0.22, lambda u: f"atempo={2 ** u(-1, 1) if u(0, 1) < 0.3 else u(0.85, 1.35)}"),
    (0.08, lambda u: f"aresample={RATE},asetrate={RATE * u(0.85, 1.3):.0f}"),
    (0.20, lambda u: "aformat=channel_layouts=mono"),
]
# Encoder, suffix, the range of kbit/s, and options.
_CODECS = [
    ("aac", ".m4a", 24, 128, {}),
    ("aac", ".m4a", 24, 128, {"aac_coder": "fast"}),
    ("libopus", ".opus", 12, 96, {}),
    ("libopus", ".opus", 10, 32, {"application": "voip"}),
    ("libmp3lame", ".mp3", 32, 128, {}),
]
_SURROUND = np.array([[1, 0], [0, 1], [1, 1], [0.2, 0.2], [0.5, 0], [0, 0.5]])
_LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1"}


def track_of(sound: Samples, rate: int = RATE) -> SoundTrack:
    return SoundTrack(lambda: [sound.astype(np.float32)], rate, len(sound))


def samples_of(track: SoundTrack) -> Samples:
    return np.concatenate([np.zeros((track.channels, 0), np.float32), *track.resampled(RATE)], axis=1)


def scene(rng: Random, sources: Sequence[Samples], count: int) -> Samples:
    """Real or generated sound in one or two channels, at any level, sometimes two at once or in turn."""
    sound = _excerpt(rng, sources, count)
    if rng.random() < 0.3:
        other = _excerpt(rng, sources, count) * 10 ** rng.uniform(-1.5, 0)
        first = np.arange(count) < rng.integers(count)
        apart = np.stack([sound[0], other[0] * 2 if rng.random() < 0.7 else -sound[0]])
        sound = (sound + other, np.where(first, sound, other), apart)[rng.choice(3, p=[0.45, 0.4, 0.15])]
    level = 10 ** (rng.uniform(-50, -14) / 20) * (rng.random() > 0.03)
    floor = _noise(rng, count) * 10 ** rng.uniform(-4.6, -3.4)  # a mark leaves one even in silence
    return (level * sound + floor).clip(-1, 1)


def forged(
    rng: Random, sound: Samples, sources: Sequence[Samples]
) -> tuple[Samples, Bool[np.ndarray, "count"]]:
    """The sound with one span changed, and that span."""
    count = sound.shape[1]
    length = round(min(RATE * np.exp(rng.uniform(np.log(0.12), np.log(2.5))), count / 2))
    length = round(count * rng.uniform(0.5, 0.98)) if rng.random() < 0.05 else length
    starts = rng.integers(count - length, size=rng.choice([1, 4]))
    start = max(starts, key=lambda start: sound[:, start : start + length].std())
    span = slice(start, start + length)
    old, kind = sound[:, span], rng.choice(["replace", "room", "overdub", "mute"], p=[0.25, 0.2, 0.35, 0.2])
    voices = [
        lambda: _excerpt(rng, sources, length + RATE)[:1, RATE:],
        lambda: _voice(rng, length),
        lambda: np.roll(sound, rng.integers(RATE // 4, count - RATE // 4), axis=1)[:, span],
        lambda: samples_of(track_of(np.tile(old, 2), 1000 * rng.choice([38, 42, 55, 60])))[:, :length],
        lambda: np.sin(np.arange(length) * rng.uniform(0.04, 0.3))[None],
    ]
    voice = voices[rng.choice(5, p=[0.35, 0.35, 0.17, 0.1, 0.03])]()[: len(old)]
    level = max(old.std(), sound.std() * rng.random(), 10 ** rng.uniform(-3.5, -2))
    voice = (
        voice / (voice.std() + 1e-9) * level * 10 ** (rng.uniform(-18 if kind == "overdub" else -9, 5) / 20)
    )
    if len(old) == 2 and rng.random() < 0.15:
        voice = voice * np.array([[1.4], [0]] if rng.random() < 0.5 else [[1], [-1]])
    under = old if kind == "overdub" else old * 10 ** rng.uniform(-4, -1.4) * rng.integers(2)
    if kind == "room" or (kind == "mute" and rng.random() < 0.4):
        under = room(sound, RATE, rng.uniform(0.1, 0.4), rng.uniform(1, 2.5))[:, span]
    blend, new = signal.windows.tukey(length, rng.uniform(0, 0.02) * RATE / length), sound.copy()
    new[:, span] += blend * (under + voice * (kind != "mute") - old)
    return new.clip(-1, 1), (np.arange(count) - start) // length == 0


def reposted(rng: Random, sound: Samples, folder: Path) -> Samples:
    """The sound after what honest hands do to it. Files are made in `folder`."""
    count, often = sound.shape[1], rng.choice([0.3, 1, 1.5])
    if rng.random() < 0.15:
        edge = np.minimum(np.arange(count), np.arange(count)[::-1]) / (RATE * rng.uniform(0.1, 2))
        sound = sound * edge.clip(max=1) ** rng.uniform(1, 2)
    if rng.random() < 0.15:  # a hand, or a leveller, on the volume
        sound = sound * 10 ** np.interp(np.arange(count), np.linspace(0, count, 4), rng.uniform(-0.5, 0.5, 4))
    if rng.random() < 0.12:
        sound = sound + _noise(rng, count) * sound.std() * 10 ** rng.uniform(-2, -0.5)
    if rng.random() < 0.06:  # or a forger would only have to do it
        sound = scrambled(sound, RATE, rng)
    chain = [make(rng.uniform) for chance, make in _FILTERS if rng.random() < often * chance]
    sound = filtered(sound, ",".join(chain))
    if rng.random() < 0.3:
        sound = sound * 10 ** rng.uniform(-1.2, 0.9)
    for _ in range(rng.choice([1, 2, 3], p=[0.75, 0.2, 0.05])):
        name, suffix, low, high, options = _CODECS[rng.integers(len(_CODECS))]
        bit_rate = 8000 * round(np.exp(rng.uniform(np.log(low), np.log(high))) / 8)
        sound = sound.clip(-1, 1)
        if suffix != ".mp3" and rng.random() < 0.1:  # six channels share the same few bits
            sound, bit_rate = _SURROUND * rng.uniform(0.2, 1, (6, 1)) @ sound[[0, -1]], max(bit_rate, 16_000)
        sound = coded(sound, folder / f"repost{suffix}", name, bit_rate, options)
    return sound


def filtered(sound: Samples, chain: str) -> Samples:
    """Through FFmpeg's filters, written as for its command."""
    graph, layout = av.filter.Graph(), _LAYOUTS[len(sound)]
    graph.threads = 1
    source = graph.add_abuffer(format="flt", sample_rate=RATE, layout=layout, time_base=Fraction(1, RATE))
    steps = [*filter(None, chain.split(",")), f"aformat=flt:{RATE}", "abuffersink"]
    graph.link_nodes(source, *(graph.add(*step.split("=", 1)) for step in steps)).configure()
    frame, blocks = to_audio(sound, RATE, layout), []
    frame.pts = 0
    graph.push(frame)
    graph.push(None)
    while True:
        try:
            blocks.append(to_block(graph.pull()))  # type: ignore[arg-type]
        except av.EOFError:
            return np.nan_to_num(np.concatenate(blocks, axis=1))


def coded(sound: Samples, path: Path, codec: str, bit_rate: int, options: dict[str, str]) -> Samples:
    layout = av.AudioLayout(_LAYOUTS[len(sound)])
    settings = {"sample_rate": RATE, "layout": layout, "time_base": Fraction(1, RATE), "bit_rate": bit_rate}
    with writing(path, CONTAINERS[path.suffix], path) as output:
        stream = Encoder(codec, settings, options).add_to(output)
        output.start_encoding()
        output.mux([*sound_packets(stream, track_of(sound), 0.0, layout)])
    return samples_of(folded(open_media(path).sounds[0]))


def _excerpt(rng: Random, sources: Sequence[Samples], count: int) -> Samples:
    """Of power 1. Another speed makes one speaker or instrument into several."""
    if not sources or rng.random() < 0.12:
        return (_voice, _voice, _noise, _notes)[rng.integers(4)](rng, count)
    source, speed = sources[int(rng.integers(len(sources)))], rng.choice([40, 44, 48, 48, 48, 54, 60]) * 1000
    taken = source.take(rng.integers(source.shape[1]) + np.arange(count * speed // RATE + 99), 1, mode="wrap")
    sound = samples_of(track_of(taken, int(speed)))[:, :count]
    return sound / (sound.std() + 1e-5)


def _voice(rng: Random, count: int) -> Samples:
    voice = samples_of(track_of(babble(rng, count // 3 + 3300, RATE // 3)[None], RATE // 3))[:, -count:]
    return voice / voice.std()


def _noise(rng: Random, count: int) -> Samples:
    noise = signal.lfilter([1], [1, -rng.choice([0, 0.9, 0.99])], rng.standard_normal((1, count)))
    return noise / noise.std()


def _notes(rng: Random, count: int) -> Samples:
    """A synthesiser's chord: steady, or struck again and again."""
    times = np.arange(count) / RATE
    chord = np.sin(2 * np.pi * np.outer(110 * 2 ** (rng.integers(48, size=rng.integers(1, 6)) / 12), times))
    notes = chord.sum(axis=0, keepdims=True) * np.exp(-rng.choice([0, 3, 12]) * (times % rng.uniform(0.3, 1)))
    return notes / notes.std()
