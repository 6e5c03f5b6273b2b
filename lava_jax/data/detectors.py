"""The simulator's detectors, drawn at random: their levels, their noise and their faults."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal, special

Frames = Float[np.ndarray, "frames"]
Option = TypeVar("Option")
Generator = np.random.Generator
Noise = Callable[[Generator, Frames, float, float], Frames]
"""Scatters scores around their levels, given a standard deviation and a lag-one correlation."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng: Generator, options: Sequence[Option]) -> Option:
    return options[int(rng.integers(len(options)))]


def _correlated(white: Frames, correlation: float) -> Frames:
    if correlation == 0:
        return white
    scale = np.sqrt(1 - correlation**2)
    return signal.lfilter([scale], [1, -correlation], np.append(white[0] / scale, white[1:]))


def _additive(draw: Callable[[Generator, int], Frames]) -> Noise:
    def noise(rng: Generator, level: Frames, spread: float, correlation: float) -> Frames:
        return level + spread * _correlated(draw(rng, len(level)), correlation)

    return noise


def _beta(rng: Generator, level: Frames, spread: float, correlation: float) -> Frames:
    mean = np.clip(level, spread / 2, 1 - spread / 2)
    size = max(mean.min() * (1 - mean.min()) / spread**2 - 1, 2.0)
    return mean + _correlated(rng.beta(size * mean, size * (1 - mean)) - mean, correlation)


def _logit_normal(rng: Generator, level: Frames, spread: float, correlation: float) -> Frames:
    mean = np.clip(level, 0.02, 0.98)
    scale = min(spread / (mean * (1 - mean)).max(), 1.3)
    return special.expit(special.logit(mean) + scale * _correlated(rng.normal(size=len(mean)), correlation))


def _folded(rng: Generator, level: Frames, spread: float, correlation: float) -> Frames:
    scatter = np.abs(_correlated(rng.normal(size=len(level)), correlation))
    return level + spread * scatter * np.where(level > 0.5, -1, 1)


def _pink(rng: Generator, level: Frames, spread: float, _: float) -> Frames:
    spectrum = np.fft.rfft(rng.normal(size=len(level)))
    pink = np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)) + 1), len(level))
    return level + spread * pink / pink.std()


def _moving_average(rng: Generator, level: Frames, spread: float, correlation: float) -> Frames:
    width = min(round(1 / (1 - correlation)) + 1, 8)
    return level + spread * width**0.5 * ndimage.uniform_filter1d(rng.normal(size=len(level)), width)


def _votes(rng: Generator, level: Frames, spread: float, _: float) -> Frames:
    bits = int(np.clip(0.2 / spread**2, 4, 4096))
    return rng.binomial(bits, np.clip(level, 0, 1)) / bits


NOISES: dict[str, Noise] = {
    "gaussian": _additive(lambda rng, n: rng.normal(size=n)),
    "student": _additive(lambda rng, n: 0.7 * rng.standard_t(rng.uniform(1.8, 5), n)),
    "uniform": _additive(lambda rng, n: rng.uniform(-1.73, 1.73, n)),
    "exponential": _additive(lambda rng, n: rng.exponential(size=n) - 1),
    "beta": _beta,
    "logit_normal": _logit_normal,
    "folded": _folded,
    "laplace": _additive(lambda rng, n: rng.laplace(0, 0.71, n)),
    "gumbel": _additive(lambda rng, n: rng.gumbel(-0.45, 0.78, n)),
    "pink": _pink,
    "moving_average": _moving_average,
    "votes": _votes,
}
SEEN = ("gaussian", "student", "uniform", "exponential", "beta", "logit_normal", "folded")
UNSEEN = tuple(name for name in NOISES if name not in SEEN)


def scores(
    rng: Generator, cover: Frames, noises: Sequence[str], *, kind: str, lost: bool, log_ratios: bool
) -> Float[np.ndarray, "2 frames"]:
    """A random detector's scores and log ratios, for a track with this share of each frame forged."""
    (edit, count), frames = ndimage.label(cover), len(cover)
    noise, log_ratio = NOISES[one_of(rng, noises)], np.full(frames, np.nan)
    if log_ratios and not lost:
        log_ratio = _log_ratios(rng, cover)
        score = special.expit(log_ratio)
    elif kind == "erratic":
        score = blended(rng, *_erratic(rng, frames, noise, lost), cover, crisp=rng.random() < 0.4)
    elif kind == "harsh":
        score = _harsh_scores(rng, [cover * (edit == n + 1) for n in range(count)], frames, noise, lost)
    else:
        floor, gap, _ = _levels(rng, lost)
        score = noise(rng, floor + gap * cover, max(gap, 0.05) / log_uniform(rng, 4, 20), 0.0).clip(0, 1)
    return np.where((kind != "plain") & _missing_cells(rng, frames), np.nan, [score, log_ratio])


def blended(rng: Generator, honest: Frames, forged: Frames, cover: Frames, *, crisp: bool) -> Frames:
    """A detector's scores for some edits, from its scores for none and for one throughout.

    Unless it is `crisp`, it sees an edit through a window: late or early, blurred, and longer or shorter.
    """
    if not crisp and cover.any():
        time, knots = np.arange(len(cover)), np.arange(0, len(cover) + 8, 8)
        lag = np.interp(time, knots, rng.laplace(0.1, log_uniform(rng, 0.3, 1.6), len(knots)))
        onset = np.interp(time, knots, 0.5 * rng.random(len(knots)) ** 2)
        cover = np.interp(time - lag, time, cover)
        cover = ndimage.gaussian_filter1d(cover, log_uniform(rng, 0.5, 3), mode="nearest")
        cover = ((cover - onset) / (rng.uniform(0.3, 1) * (1 - onset))).clip(0, 1)
    return honest + cover * (forged - honest)


def _erratic(rng: Generator, frames: int, noise: Noise, lost: bool) -> tuple[Frames, Frames]:
    """Scores for no edit and for one throughout, with the faults of real detectors. It may hide an edit."""
    floor, gap, spread = _levels(rng, lost)
    if rng.random() < 0.4:  # a sound's mark, which saturates at both ends and fails in runs
        memory, slope = rng.uniform(0.7, 0.96), log_uniform(rng, 1.5, 15)
        margins = rng.uniform(-1.2, 0) if lost else rng.uniform(0.3, 3), rng.uniform(-3.5, -1.2)
        swings = (ndimage.gaussian_filter1d(_correlated(rng.normal(size=frames), memory), 1) for _ in margins)
        honest, forged = (special.expit(slope * (a - b)) for a, b in zip(swings, margins, strict=True))
        return honest, forged
    # A picture's mark: the content moves its floor, slowly and at cuts, and compression shrinks the gap.
    gap *= log_uniform(rng, 0.1, 1) if lost else log_uniform(rng, 0.4, 1)
    sway, scene = (floor + 0.02) * log_uniform(rng, 0.02, 0.3), np.cumsum(rng.random(frames) < 0.004)
    level = floor + sway * (
        _correlated(rng.normal(size=frames), 0.98) + 1.5 * rng.normal(size=frames + 1)[scene]
    )
    spread, memory = max(spread * log_uniform(rng, 0.1, 1), 1e-3), rng.uniform(0, 0.7)
    honest, forged = (noise(rng, each.clip(0, 1), spread, memory).clip(0, 1) for each in (level, level + gap))
    return honest, forged


def _harsh_scores(rng: Generator, covers: Sequence[Frames], frames: int, noise: Noise, lost: bool) -> Frames:
    """Each of `covers` is one forgery.

    A detector that would hide a forgery is drawn again, a little quieter. Honest tracks take any
    detector, which teaches the fusion that a doubtful bump is noise.
    """
    if lost and rng.random() < 0.25:  # a detector left guessing
        shape, lean = one_of(rng, [1.0, log_uniform(rng, 0.02, 4)]), one_of(rng, [1.0, rng.uniform(1, 3)])
        return rng.beta(shape * lean, shape, frames)
    for attempt in range(8):
        score = _detector(rng, covers, frames, noise, lost, quiet=0.8**attempt)
        if lost or _shows(score, covers):
            break
    return score


def _shows(score: Frames, covers: Sequence[Frames]) -> bool:
    """Whether each forgery stands out from the honest frames, one by one and averaged over its length."""
    if not covers or len(honest := score[sum(covers) == 0]) < 2:
        return True
    low, floor, high = np.sort(honest)[(len(honest) * np.array([5, 50, 93])) // 100]
    calm = np.clip(honest, low, high + (high - floor))  # without the spikes
    for inside in (score[cover > 0.5] for cover in covers if cover.max() > 0.5):
        slow = ndimage.uniform_filter1d(calm, min(len(inside), 12)).std()
        if np.sort(inside)[len(inside) // 2] - floor < max(0.04, 1.7 * calm.std(), 4.5 * slow):
            return False
    return True


def _detector(
    rng: Generator, covers: Sequence[Frames], frames: int, noise: Noise, lost: bool, quiet: float
) -> Frames:
    floor, gap, spread = _levels(rng, lost)
    correlation = 0.0 if rng.random() < 0.55 else 1 - log_uniform(rng, 0.015, 0.8)
    shortest = min((cover.sum() for cover in covers), default=frames)
    gains = rng.uniform(0.1, 1, len(covers)) if rng.random() < 0.2 else np.ones(len(covers))
    gaps = np.maximum(gap * gains, min(gap, 0.06))
    blur = rng.uniform(0.4, min(3.0, max(shortest / 4, 0.5))) if rng.random() < 0.35 else 0.0

    rise = sum((size * cover for size, cover in zip(gaps, covers, strict=True)), np.zeros(frames))
    if rng.random() < 0.15:  # a face that grows and shrinks
        rise *= np.exp(0.2 * _correlated(rng.normal(size=frames), 0.95))
    blur_last = rng.random() < 0.3
    level = floor + (rise if blur_last else _blurred(rng, rise, blur))
    score = level if spread == 0 else noise(rng, level, spread * quiet, correlation)
    if rng.random() < 0.25:  # forged frames scatter more, or less
        score = level + (score - level) * np.where(rise > 0, log_uniform(rng, 0.4, 2.5), 1)
    score = _with_faults(rng, score + _wander(rng, frames, min(gaps, default=gap)), floor, gap)
    score = np.clip(score, 0, 1)
    if blur_last:
        score = np.clip(_blurred(rng, score, blur), 0, 1)  # a running mean rounds past both ends
    if rng.random() < 0.04 and shortest > 12:  # a detector slower than the picture
        hold = rng.integers(2, 4)
        score = score[np.minimum(np.arange(frames) // hold * hold + hold // 2, frames - 1)]
    return score.round(2) if rng.random() < 0.1 else score


def _log_ratios(rng: Generator, cover: Frames) -> Frames:
    """What a matched filter reports when it knows the strength of its own mark."""
    frames = len(cover)
    swing = one_of(rng, [0.3, 0.3, 0.8])  # a sound's mark rises and falls with the speech
    strength = log_uniform(rng, 2.5, 25) * np.exp(swing * _correlated(rng.normal(size=frames), 0.8))
    absent = _blurred(rng, cover, one_of(rng, [0, 0, 0.5, 0.8]))
    assumed = strength * rng.uniform(0.5, 1)
    return assumed**2 / 2 - assumed * (strength * (1 - absent) + rng.normal(size=frames))


def _missing_cells(rng: Generator, frames: int) -> np.ndarray:
    missing = rng.random(frames) < one_of(rng, [0, 0, 0, 0, 0.05, rng.uniform(0, 0.35)])
    if rng.random() < 0.08:
        start = rng.integers(frames)
        missing[start : start + rng.integers(2, frames // 5 + 3)] = True
    return missing


def _levels(rng: Generator, lost: bool) -> tuple[float, float, float]:
    """The floor, the step up to the forged level, and the noise."""
    if lost:  # many a detector answers one half when it cannot tell
        floor = one_of(rng, [rng.uniform(0.47, 0.53), *rng.uniform(0.5, 1, 2)])
    else:
        floor = one_of(rng, [0, rng.uniform(0, 0.12), *rng.uniform(0, 0.41, 2)])
    gap = one_of(rng, [1 - floor, log_uniform(rng, 0.05, 0.3), *rng.uniform(0.25, 1, 2) * (1 - floor)])
    if lost:
        return floor, min(gap, 1 - floor), one_of(rng, [0, *rng.uniform(0.01, 0.25, 5)])
    return floor, gap, 0.0 if rng.random() < 0.1 else min(gap / log_uniform(rng, 1.6, 25), 0.22)


def _blurred(rng: Generator, values: Frames, blur: float) -> Frames:
    if blur == 0:
        return values
    if rng.random() < 0.5:
        return ndimage.uniform_filter1d(values, 2 * round(1.2 * blur) + 1, mode="nearest")
    return ndimage.gaussian_filter1d(values, blur, mode="nearest")


def _wander(rng: Generator, frames: int, gap: float) -> Frames:
    """What content and codecs do to an honest score: slow drift, a step at a scene cut, keyframe ripple."""
    time, wander = np.arange(frames), np.zeros(frames)
    if rng.random() < 0.15:
        phase = 2 * np.pi * (time / log_uniform(rng, 40, 800) + rng.random())
        wander += min(gap * rng.uniform(0, 0.25), 0.08) * np.sin(phase)
    if rng.random() < 0.1:
        wander += min(gap / 5, 0.02) * rng.uniform(-1, 1) * (np.cumsum(rng.random(frames) < 0.01) % 2)
    if rng.random() < 0.08:
        period = rng.integers(3, 60)
        wander += min(gap / 4, 0.08) * rng.random() * ((time + rng.integers(60)) % period / period - 0.5)
    return wander


def _with_faults(rng: Generator, score: Frames, floor: float, gap: float) -> Frames:
    """Isolated frames that jump up, and others that drop out."""
    if rng.random() > 0.3:
        return score
    hit = rng.random(len(score)) < log_uniform(rng, 0.003, 0.05)
    if rng.random() < 0.2:
        hit[1:] |= hit[:-1] & (rng.random(len(score) - 1) < 0.5)
    high, scattered = np.full(len(score), floor + gap), rng.random(len(score))
    spikes = [high, np.ones(len(score)), scattered, score + scattered, 1 - score]
    return np.where(hit, spikes[rng.integers(len(spikes))], score)
