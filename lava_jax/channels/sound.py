"""Steps that change the sound, and leave it in step with the picture."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import ndimage, signal

from lava_jax.channels import codecs
from lava_jax.channels.step import Step
from lava_jax.channels.truth import Forgery, Samples, Sound, fit_length
from lava_jax.media import Clip

Random = np.random.Generator
# FFmpeg's filters that keep the pace. The late ones delay the sound, which is measured and undone.
_LATE = "afftdn alimiter anlmdn firequalizer superequalizer"
_FILTERS = f"""
    acompressor acrusher adeclick adeclip aecho aemphasis aexciter afade afreqshift afwtdn agate allpass
    aphaser aphaseshift asoftclip atilt bandpass bandreject bass chorus compand crystalizer dcshift deesser
    dynaudnorm equalizer flanger highpass highshelf loudnorm lowpass lowshelf speechnorm treble tremolo
    vibrato volume {_LATE}"""
_SURROUND = np.array([[1, 0], [0, 1], [1, 1], [0.2, 0.2], [0.5, 0], [0, 0.5]])
_FOLD = np.array([[1, 0, 0.7, 0, 0.7, 0], [0, 1, 0.7, 0, 0, 0.7]])  # ITU-R BS.775


def noise(rng: Random, count: int, pole: float = 0) -> Samples:
    """Of power 1. It is white, or darker as the low-pass `pole` nears 1."""
    drawn = signal.lfilter([1], [1, -pole], rng.standard_normal(count, np.float32))
    return drawn / (drawn.std() + 1e-9)


def room(sound: Sound, rate: int, share: float = 0.3, factor: float = 1.0) -> Sound:
    """The sound pressed down to `factor` times its own floor, which leaves mostly its watermark."""

    def floor(spectrum: np.ndarray) -> np.ndarray:
        level = abs(spectrum) + 1e-12
        return spectrum * np.minimum(1, factor * np.quantile(level, share, axis=-1, keepdims=True) / level)

    return _respectrum(sound, rate, floor)


def scrambled(sound: Sound, rate: int, rng: Random) -> Sound:
    """With new phases, as from a crude vocoder."""
    return _respectrum(sound, rate, lambda cells: cells * np.exp(2j * np.pi * rng.random(cells.shape[-2:])))


def read_at(samples: Samples, places: np.ndarray) -> Samples:
    """Between samples too. A spline is flat only well below half the rate, so that is raised first."""
    return ndimage.map_coordinates(codecs.resample(samples, 4), [4 * places], mode="nearest")


def _respectrum(sound: Sound, rate: int, change: Callable[[np.ndarray], np.ndarray]) -> Sound:
    """Pass the short-time spectrum, (..., frequencies, steps), through `change`."""
    size, count = 2 * round(0.016 * rate), sound.shape[-1]
    transform = signal.ShortTimeFFT(signal.windows.hann(size, sym=False), size // 4, rate)
    spectrum = transform.stft(fit_length(sound, count + size).astype(float))
    return fit_length(transform.istft(change(spectrum), k1=count + size), count)


def _samples(change: Callable[..., np.ndarray], low: float, high: float) -> Step:
    return Step.on_sound(change).within(low, high)


def _codec(codec: str, container: str, low: float, high: float) -> Step:
    def code(forgery: Forgery, _: Random, kilobits: float, *options: str) -> Forgery:
        clip, chosen = forgery.clip, codecs.named(options)
        coded = codecs.code_audio(clip.sound.T, clip.rate, codec, container, kilobits, **chosen)
        return forgery.with_tracks(sound=coded.T)

    return Step(sound=code, moves=False).within(low, high)


def _surround(forgery: Forgery, rng: Random, kilobits: float) -> Forgery:
    """Spread over six channels that share the bits of AAC, and folded again."""
    sound, rate = np.atleast_2d(forgery.clip.sound.T), forgery.clip.rate
    six = _SURROUND * rng.uniform(0.2, 1, (6, 1)) @ sound[[0, -1]]
    folded = (_FOLD @ codecs.code_audio(six, rate, "aac", "mp4", kilobits)).astype(np.float32)
    return forgery.with_tracks(sound=folded.T if len(sound) > 1 else folded.mean(axis=0))


def _mono(forgery: Forgery, _: Random) -> Forgery:
    return forgery.with_tracks(sound=np.atleast_2d(forgery.clip.sound.T).mean(axis=0))


def _filter(recipe: str, low: float, high: float) -> Step:
    """`recipe` holds FFmpeg's filters, with {0} for the step's number."""

    def sound(forgery: Forgery, rng: Random, number: float) -> Forgery:
        return _filtered(forgery, rng, *recipe.format(f"{number:g}").split())

    return Step(sound=sound, moves=False).within(low, high)


def _filtered(forgery: Forgery, _: Random, *filters: str) -> Forgery:
    count, rate = len(forgery.clip.sound), forgery.clip.rate
    late = sum(_latency(each, rate) for each in filters if each.partition("=")[0] in _LATE.split())
    filtered = codecs.filter_audio(fit_length(forgery.clip.sound.T, count + late), rate, filters)
    return forgery.with_tracks(sound=fit_length(filtered[..., late:], count).T)


@cache
def _latency(written: str, rate: int) -> int:
    probe = 0.1 * noise(np.random.default_rng(0), rate)
    return int(signal.correlate(codecs.filter_audio(probe, rate, [written]), probe)[rate - 1 :].argmax())


def _under(clip: Clip, layer: Samples, decibels: float) -> Samples:
    return clip.sound + clip.sound.std() / 10 ** (decibels / 20) * layer


def _noise(clip: Clip, rng: Random, decibels: float, pole: float = 0) -> Samples:
    return _under(clip, noise(rng, len(clip.sound), pole), decibels)


def tune(rng: Random, count: int, rate: int) -> Samples:
    """A synthesiser's, of power 1: a few voices on one beat, each with its own register, timbre and decay."""
    times, beat, total = np.arange(count) / rate, rng.uniform(0.2, 0.6), np.zeros(count)
    for _ in range(rng.integers(1, 4)):
        note, since = np.divmod(times + rng.random(), beat * rng.choice([0.5, 1, 1, 2, 4]))
        pitches = 55 * 2 ** (rng.uniform(0.5, 3.3) + rng.integers(13, size=int(note[-1]) + 1) / 12)
        phase, rolloff = np.float32(2 * np.pi * pitches[note.astype(int)] * since), rng.uniform(1, 3)
        wave = sum(np.sin(n * phase) / n**rolloff for n in range(1, rng.choice([2, 2, 4, 7])))
        total += rng.uniform(0.4, 1) * wave * np.exp(-rng.choice([0, 2, 6, 12]) * since)
    if rng.random() < 0.2:  # a drum
        total += 0.5 * noise(rng, count, rng.choice([0, 0.99])) * np.exp(-40 * (times % beat))
    return total / (total.std() + 1e-9)


def _music(clip: Clip, rng: Random, decibels: float = 15) -> Samples:
    """A bed of synthesised music."""
    return _under(clip, tune(rng, len(clip.sound), clip.rate), decibels)


def _butterworth(side: str, low: float, high: float) -> Step:
    """Of order 4, run both ways so that it has no delay."""

    def passed(clip: Clip, _: Random, hertz: float) -> Samples:
        sections = signal.butter(4, min(hertz, 0.499 * clip.rate), side, fs=clip.rate, output="sos")
        return signal.sosfiltfilt(sections, clip.sound, padlen=0)

    return _samples(passed, low, high)


def _resampled(clip: Clip, _: Random, rate: float) -> Samples:
    there = codecs.resample(clip.sound, ratio := rate / clip.rate)
    return fit_length(codecs.resample(there, 1 / ratio), len(clip.sound))


def _echo(clip: Clip, _: Random, seconds: float = 0.1, strength: float = 0.3) -> Samples:
    return clip.sound + strength * np.pad(clip.sound, (round(seconds * clip.rate), 0))[: len(clip.sound)]


def _reverb(clip: Clip, rng: Random, seconds: float = 0.4, decibels: float = 6) -> Samples:
    """A diffuse tail that falls by 60 dB in `seconds`, `decibels` under the direct sound (Polack, 1993)."""
    count = round(seconds * clip.rate)
    response = rng.standard_normal(count) * np.geomspace(1, 1e-3, count)
    response *= 10 ** (-decibels / 20) / np.linalg.norm(response)
    response[0] = 1
    return signal.fftconvolve(clip.sound, response)[: len(clip.sound)]


def _equalised(forgery: Forgery, rng: Random, decibels: float = 6) -> Forgery:
    """Each octave from 125 Hz to 4 kHz goes up or down by at most so much."""
    gains = enumerate(rng.uniform(-decibels, decibels, 6))
    return _filtered(forgery, rng, *(f"equalizer=f={125 * 2**n}:t=o:w=1:g={gain:.2f}" for n, gain in gains))


def _swell(clip: Clip, rng: Random, decibels: float = 10) -> Samples:
    """A hand on the volume."""
    gains = np.interp(np.linspace(0, 3, len(clip.sound)), range(4), rng.uniform(-decibels, decibels, 4))
    return clip.sound * 10 ** (gains / 20)


def _jitter(clip: Clip, rng: Random, microseconds: float = 20) -> Samples:
    """Each sample is taken a little off its time, with this deviation."""
    count = len(clip.sound)
    return read_at(clip.sound, np.arange(count) + rng.normal(0, 1e-6 * microseconds * clip.rate, count))


STEPS: dict[str, Step | str] = {
    "mp3": _codec("libmp3lame", "mp3", 8, 320),
    "aac": _codec("aac", "mp4", 8, 320),
    "opus": _codec("libopus", "ogg", 6, 256),
    "surround": Step(sound=_surround, moves=False).within(16, 640),
    "mono": Step(sound=_mono, moves=False),
    "af": Step(sound=_filtered, moves=False).among(_FILTERS, "keep the pace"),
    "gain": _samples(lambda clip, _, decibels: (clip.sound * 10 ** (decibels / 20)).clip(-1, 1), -60, 30),
    "swell": _samples(_swell, 0, 40),
    "polarity": Step.on_sound(lambda clip, _: -clip.sound),
    "bits": _samples(lambda c, _, bits: np.rint(c.sound * 2 ** (bits - 1)) / 2 ** (bits - 1), 2, 24),
    # At this SNR. It is white at a pole of 0, and darker up to 0.99.
    "noise": _samples(_noise, 0, 90),
    "music": _samples(_music, -10, 60),
    "lowpass": _butterworth("low", 100, 24_000),
    "highpass": _butterworth("high", 10, 3000),
    # To this rate and back.
    "resampled": _samples(_resampled, 2000, 96_000),
    "equalised": Step(sound=_equalised, moves=False).within(0, 24),
    # With this ratio, at a threshold of −30 dB.
    "compressor": _filter("acompressor=threshold=0.03:ratio={0}", 1, 20),
    # With this ratio, at a threshold of −30 dB.
    "expander": _filter("agate=threshold=0.03:ratio={0}", 1, 20),
    # With this ceiling, in decibels.
    "limiter": _filter("alimiter=limit={0}dB:level=0", -24, 0),
    "echo": _samples(_echo, 0.001, 5),
    "reverb": _samples(_reverb, 0.01, 10),
    "jitter": _samples(_jitter, 0, 1000),
    # New phases, as from a crude vocoder.
    "scrambled": Step.on_sound(lambda clip, rng: scrambled(clip.sound, clip.rate, rng)),
}
