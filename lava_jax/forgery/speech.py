"""Speech-like sound from a source and a filter: phrases of voiced syllables, hisses and pauses."""

import numpy as np
from jaxtyping import Float
from scipy import signal

# The first three resonances of the vocal tract, in Hz, for vowels near a, e, i, o, u and schwa.
_VOWELS = np.array(
    [
        [730, 1100, 2450],
        [530, 1850, 2500],
        [290, 2250, 3000],
        [560, 850, 2400],
        [320, 880, 2250],
        [500, 1500, 2500],
    ]
)
_BANDWIDTHS = (90, 120, 180)


def babble(rng: np.random.Generator, samples: int, rate: int) -> Float[np.ndarray, "samples"]:
    """One made-up speaker in a quiet room."""
    pitch = rng.uniform(90, 230)
    tract = 0.9 + pitch / 1000
    voice = np.zeros(samples + rate)
    at = round(rng.uniform(0.03, 0.2) * rate)
    while at < samples:
        for fall in np.linspace(1.15, 0.85, rng.integers(3, 10)):
            if at >= samples:
                break
            syllable = _vowel(rng, pitch * fall, tract, rate)
            if rng.random() < 0.4:
                syllable = np.concatenate([_hiss(rng, rate), syllable])
            voice[at : at + len(syllable)] += syllable * rng.uniform(0.5, 1)
            at += round(0.9 * len(syllable))
        at += round(rng.uniform(0.15, 0.55) * rate)
    room = signal.lfilter([0.5], [1, -0.85], rng.standard_normal(samples)) * 10 ** rng.uniform(-3.4, -2.5)
    return (voice[:samples] * rng.uniform(0.25, 0.7) / np.abs(voice).max(initial=1e-9) + room).astype(
        np.float32
    )


def _vowel(rng: np.random.Generator, pitch: float, tract: float, rate: int) -> Float[np.ndarray, "samples"]:
    along = np.linspace(0, 1, round(rng.uniform(0.12, 0.3) * rate))
    frequency = pitch * (1 + rng.uniform(-0.12, 0.12) * along + 0.01 * np.sin(9 * along))
    harmonics = np.arange(1, int(min(5000, 0.45 * rate) / frequency.max()) + 1)
    phase = (2 * np.pi * np.cumsum(frequency) / rate).astype(np.float32)
    source = np.sin(np.outer(phase, harmonics.astype(np.float32))) @ (1 / harmonics)
    source += 0.03 * rng.standard_normal(len(along))
    sound = np.zeros_like(source)
    for formant, width, gain in zip(rng.choice(_VOWELS) * tract, _BANDWIDTHS, (1, -1, 0.8), strict=True):
        sound += gain * signal.lfilter(
            *signal.iirpeak(min(formant, 0.45 * rate), formant / width, rate), source
        )
    return sound / sound.std() * np.sin(np.pi * along).clip(0) ** 0.7


def _hiss(rng: np.random.Generator, rate: int) -> Float[np.ndarray, "samples"]:
    count = round(rng.uniform(0.04, 0.1) * rate)
    peak = signal.iirpeak(min(rng.uniform(2500, 6000), 0.4 * rate), 1.5, rate)
    return 0.5 * signal.lfilter(*peak, rng.standard_normal(count)) * np.hanning(count)
