"""Synchronisation: the pilot gives a beat, the message a guess, and the tag the proof.

Nothing here is trained. The thresholds are z values of tests whose law under chance is known, and the counts
bound how many tests are made; docs/sound-mark.md derives the chance of a false find from both.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft

from lava_jax.marks.sound.detector import PROOF
from lava_jax.marks.sound.format import (
    ALPHABET,
    MODULI,
    PERIOD,
    RATE,
    STEP,
    SYMBOL_BITS,
    WORD_SYMBOLS,
    Codebook,
    Signal,
    walsh,
)
from lava_jax.marks.sound.signals import Clock

WINDOW = 16 * PERIOD
GUESSES = 64  # messages tried against the tag per beat
REACH = 8 * RATE  # chips on each side of an expected position
_CLEAR_BEAT = 3.8  # a pilot with a lower z comes with no message worth decoding
_STRETCHES = (0.84, 1.19)  # a little beyond 0.85 and 1 / 0.85
_PACE_STEP = 4.5e-5  # half of it puts a window's ends 0.7 samples off
_PADDING = 4
_LINES = slice(52, 1690)  # the pilot's harmonics in the mark's band
_FINE = 8  # delays tried per sample
_NUDGE = 4  # samples of delay, and of drift between a window's middle and its ends
_POOLED = 16  # bins that share one phase over such short delays
_WORTHWHILE = 10.0  # the gain in squared z that chance rarely gives
_SHORT, _LONG, _STRETCHED = 96, 4, 4  # windows of each kind, at most
_BEATS = 3  # paces tried per stretched window
MIXES = 2  # the channels' sum, then their difference

# Every position at which `attempts` can compare a tag with the sound.
_DECODED = (_SHORT + _LONG + _STRETCHED * _BEATS) * GUESSES
_SOUGHT = (_LONG + _STRETCHED) * 2 * (2 * REACH + 1)
TESTS = MIXES * (_DECODED + _SOUGHT)


Expected = Callable[[], tuple[int, Clock] | None]


class Lock(NamedTuple):
    """A guess at the mark, and the tag's z for it."""

    word: int
    clock: Clock
    z: float


def attempts(
    codebook: Codebook,
    signal: Signal,
    where: Bool[np.ndarray, "steps"],
    expected: Expected,
    stretch: bool = True,
) -> Iterator[tuple[Lock, int]]:
    """The best guess of each attempt, and the sample at which its window starts.

    Args:
        signal: The weighted sound.
        where: The steps worth searching.
        expected: The word and the clock that the picture suggests. A clear mark is found without asking.
        stretch: False leaves out the scan over paces, which takes longest.
    """

    def steady(start: int, count: int) -> Iterator[tuple[Lock, int]]:
        if beat := steady_beat(codebook, signal, start, count):
            yield decode(codebook, signal, beat, start, count), start

    def confirm(start: int, count: int, pace: float) -> Iterator[tuple[Lock, int]]:
        if suggested := expected():
            word, clock = suggested
            near = Clock(clock.origin, pace)
            yield Lock(word, *seek(codebook.tag(word), signal, near, start, count)), start

    short, long = _windows(where, WINDOW, _SHORT), _windows(where, 4 * WINDOW, _LONG)
    for start in short[:_LONG]:
        yield from steady(start, WINDOW)
    for start in long * (len(short) > 1):
        yield from steady(start, 4 * WINDOW)
    guided = [(start, min(4 * WINDOW, len(where) * STEP - start), 1.0) for start in long]
    for start in short[: _STRETCHED * stretch]:
        beats = stretched_beats(codebook, signal, start, _BEATS)
        for beat in beats:
            yield decode(codebook, signal, beat, start, WINDOW), start
        guided.append((start, WINDOW, beats[0].pace))
    for window in guided:  # late, since they wait for the picture
        yield from confirm(*window)
    for start in short[_LONG:]:
        yield from steady(start, WINDOW)


def _windows(where: Bool[np.ndarray, "steps"], size: int, most: int) -> list[int]:
    """Starts of windows that cover the steps, ordered so that any first few are spread over the track."""
    steps, length = np.flatnonzero(where), size // STEP
    if not len(steps):
        return []
    count = min(most, 1 + int(np.ceil(max(len(steps) - length, 0) / (0.75 * length))))
    starts = steps[np.linspace(0, max(len(steps) - length, 0), count).astype(int)]
    golden = (0.5 + np.arange(count) * 0.618034) % 1
    return [int(start) * STEP for start in starts[golden.argsort().argsort()]]


def steady_beat(
    codebook: Codebook, signal: Signal, start: int, count: int, pace: float = 1.0
) -> Clock | None:
    """A clock that is right up to whole periods, given its pace."""
    first = round(start * pace) // PERIOD * PERIOD
    window = unit(Clock(0, pace).rewind(signal)(first, count + PERIOD))
    lines = fft.rfft(window.reshape(-1, PERIOD).sum(axis=0)) * fft.rfft(codebook.pilot).conj()
    z = 4 * np.abs(fft.irfft(lines, 4 * PERIOD))
    return Clock(-float(z.argmax()) / 4, pace) if z.max() > _CLEAR_BEAT else None


def stretched_beats(codebook: Codebook, signal: Signal, start: int, count: int) -> list[Clock]:
    """The best `count` clocks, each right up to whole periods, over every pace."""
    shortest, longest = np.log(_STRETCHES)
    paces = np.exp(-np.arange(shortest, longest, _PACE_STEP)).astype(np.float32)
    pilot = fft.rfft(codebook.pilot)[_LINES].conj()
    heights, lags = _scan(unit(signal(start, WINDOW)), pilot, paces)
    beats = []
    for _ in range(count):
        best = int(heights.argmax())
        heights[max(best - 8, 0) : best + 9] = 0
        pace = float(paces[best])
        beat = Clock(-2.0 * lags[best] - pace * (start + WINDOW // 2), pace)
        beats.append(
            tuned(beat, signal, lambda n, size: np.resize(np.roll(codebook.pilot, -n), size), start, WINDOW)
        )
    return beats


def decode(
    codebook: Codebook, signal: Signal, beat: Clock, start: int, count: int, word: int | None = None
) -> Lock:
    """The likeliest messages under a beat, tried against the tag. A known word leaves only the time."""
    first = round(beat.chip(start)) // PERIOD
    window = unit(beat.rewind(signal)(first * PERIOD, count + PERIOD))
    periods = window.reshape(-1, PERIOD)
    periods = periods * np.copysign(np.float32(1), periods.sum(axis=0) @ codebook.pilot)
    folded = np.einsum("pij,kij->kpj", periods.reshape(len(periods), -1, ALPHABET), codebook.carriers)
    counters = folded[WORD_SYMBOLS:] @ _hadamard()
    scores = [*(folded[:WORD_SYMBOLS].sum(axis=1) @ _hadamard())] if word is None else []
    later = np.arange(len(periods))[:, None]
    scores += [counters[i, later, (np.arange(m) + later) % m].sum(axis=0) for i, m in enumerate(MODULI)]

    best = Lock(0, beat, 0.0)
    for *symbols, low, high in _likeliest(scores):
        guess = sum(s << SYMBOL_BITS * i for i, s in enumerate(symbols)) if word is None else word
        # The sound may begin before the file's time 0, so the count may be a few minutes below zero.
        period = (_period(low, high) + ALPHABET) % math.prod(MODULI) - ALPHABET
        z = abs(float(window @ codebook.tag(guess)(period * PERIOD, len(window))))
        if z > best.z:
            best = Lock(guess, beat.shifted((period - first) * PERIOD), z)
        if z > 2 * PROOF:
            break
    return best


def seek(
    tag: Signal, signal: Signal, near: Clock, start: int, count: int, reach: int = REACH
) -> tuple[Clock, float]:
    """The best clock within `reach` chips of another, in half chips, and its z."""
    first, count = round(near.chip(start)), math.ceil(count * near.pace)
    size = fft.next_fast_len(count + 2 * reach, real=True)
    sent = fft.rfft(tag(first - reach, count + 2 * reach), size)
    halves = [near, near.shifted(0.5)]
    heard = np.stack([unit(clock.rewind(signal)(first, count)) for clock in halves])
    z = np.abs(fft.irfft(fft.rfft(heard, size).conj() * sent, size)[:, : 2 * reach + 1])
    half, lag = np.unravel_index(z.argmax(), z.shape)
    return halves[half].shifted(int(lag) - reach), float(z.max())


def tuned(clock: Clock, signal: Signal, chips: Signal, start: int, count: int) -> Clock:
    """The clock that fits a window best, changed no more than the evidence asks."""
    blocks, first = -(-count // PERIOD), round(clock.chip(start))
    heard, sent = (each(first, blocks * PERIOD).reshape(blocks, -1) for each in (clock.rewind(signal), chips))
    # No block counts more than the usual one: a clear block that is forged would lead the rest astray.
    norms = np.linalg.norm(heard, axis=1, keepdims=True) + 1e-20
    heard = heard / np.maximum(norms, np.median(norms[norms >= 0.01 * norms.max()]))
    cross = (fft.rfft(heard) * fft.rfft(sent).conj())[:, :-1].reshape(blocks, -1, _POOLED).sum(axis=2)
    match = (cross @ _delays()).real * 2 / PERIOD / (np.linalg.norm(heard) + 1e-20)
    trials = np.arange(-_NUDGE * _FINE, _NUDGE * _FINE + 1)
    place = (np.arange(blocks) + 0.5) / blocks * 2 - 1
    lags = trials[:, None, None] + np.rint(trials[:, None] * place).astype(int) + 2 * trials[-1]
    fit = match[np.arange(blocks), lags].sum(axis=2) ** 2
    fit -= _WORTHWHILE * np.add.outer(trials != 0, 1.0 * (trials != 0)) + 0.02 * fit.max() * (trials != 0)
    delay, drift = trials[np.array(np.unravel_index(fit.argmax(), fit.shape))] / _FINE
    middle, slope = first + blocks * PERIOD / 2, drift / (blocks * PERIOD / 2)
    return Clock(
        float(clock.origin - delay - slope * (clock.origin - middle)), float(clock.pace * (1 - slope))
    )


def unit(values: Float[np.ndarray, "count"]) -> Float[np.ndarray, "count"]:
    """Scaled so that its product with fair ±1 chips has a variance of 1, or 0 for silence."""
    return values / np.float32(np.linalg.norm(values) + 1e-15)


@cache
def _delays() -> Complex[np.ndarray, "bands delays"]:
    frequencies = (np.arange(0, PERIOD // 2, _POOLED) + (_POOLED - 1) / 2) / PERIOD
    delays = np.arange(-2 * _NUDGE * _FINE, 2 * _NUDGE * _FINE + 1) / _FINE
    return np.exp(2j * np.pi * np.outer(frequencies, delays)).astype(np.complex64)


def _likeliest(scores: list[Float[np.ndarray, "alphabet"]]) -> Iterator[list[int]]:
    """The combinations of symbols with the highest sums, best first."""
    tops = [np.argsort(-score)[: 6 if len(scores) > len(MODULI) else 16] for score in scores]
    sums = reduce(np.add.outer, [score[top] for score, top in zip(scores, tops, strict=True)])
    best = np.argpartition(-sums.ravel(), GUESSES)[:GUESSES]
    for ranks in zip(*np.unravel_index(best[np.argsort(-sums.flat[best])], sums.shape), strict=True):
        yield [int(top[rank]) for top, rank in zip(tops, ranks, strict=True)]


def _period(first: int, second: int) -> int:
    """The number with these remainders."""
    a, b = MODULI
    return first + a * ((second - first) * pow(a, -1, b) % b)


@cache
def _hadamard() -> Float[np.ndarray, "alphabet alphabet"]:
    return walsh(np.arange(ALPHABET))


def _scan(
    window: Float[np.ndarray, "window"],
    pilot: Complex[np.ndarray, "lines"],
    paces: Float[np.ndarray, "paces"],
) -> tuple[np.ndarray, np.ndarray]:
    """Per pace, the height of the pilot's best match, and its lag from the window's middle in pairs of chips.

    The pilot repeats, so its spectrum is a comb that a stretch only widens: one long transform serves all.
    """
    before, after = np.split(window, 2)
    spectrum = fft.rfft(np.concatenate([after, np.zeros((_PADDING - 1) * WINDOW, np.float32), before]))
    comb = np.arange(_LINES.start, _LINES.stop, dtype=np.float32) * (_PADDING * WINDOW // PERIOD)
    heights, lags = [], []
    for some in np.array_split(paces, len(paces) // 32):  # few enough to stay in the processor's cache
        lines = spectrum.take(np.rint(np.outer(some, comb)).astype(np.intp)) * pilot
        wave = np.abs(fft.ifft(lines, PERIOD // 2))
        heights.append(wave.max(1))
        lags.append(wave.argmax(1))
    return np.concatenate(heights), np.concatenate(lags)
