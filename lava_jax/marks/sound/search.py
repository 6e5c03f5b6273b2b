"""Find the mark in a window: the pilot gives a beat, the message a guess, and the seal the proof."""

import math
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy import fft

from lava_jax.marks.sound import pattern
from lava_jax.marks.sound.clock import Clock, tuned, unit
from lava_jax.marks.sound.pattern import ALPHABET, MODULI, PERIOD, RATE, WORD_SYMBOLS, Chips, Patterns
from lava_jax.marks.sound.samples import Signal

WINDOW = 16 * PERIOD
PROOF = 8.25  # the seal's z that shows a mark; docs/sound-mark.md derives what chance does
GUESSES = 64  # messages tried against the seal per beat
REACH = 8 * RATE  # chips on each side of an expected position
_CLEAR_BEAT = 3.8  # a pilot with a lower z comes with no message worth decoding
_STRETCHES = (0.84, 1.19)  # a little beyond 0.85 and 1 / 0.85
_PACE_STEP = 4.5e-5  # half of it puts a window's ends 0.7 samples off
_PADDING = 4
_LINES = slice(52, 1690)  # the pilot's harmonics in the mark's band


class Lock(NamedTuple):
    """A guess at the mark, and the seal's z for it."""

    word: int
    clock: Clock
    z: float


def steady_beat(
    patterns: Patterns, signal: Signal, start: int, count: int, pace: float = 1.0
) -> Clock | None:
    """A clock that is right up to whole periods, given its pace."""
    first = round(start * pace) // PERIOD * PERIOD
    window = unit(Clock(0, pace).rewind(signal)(first, count + PERIOD))
    lines = fft.rfft(window.reshape(-1, PERIOD).sum(axis=0)) * fft.rfft(patterns.pilot).conj()
    z = 4 * np.abs(fft.irfft(lines, 4 * PERIOD))
    return Clock(-float(z.argmax()) / 4, pace) if z.max() > _CLEAR_BEAT else None


def stretched_beats(patterns: Patterns, signal: Signal, start: int, count: int) -> list[Clock]:
    """The best `count` clocks, each right up to whole periods, over every pace."""
    shortest, longest = np.log(_STRETCHES)
    paces = np.exp(-np.arange(shortest, longest, _PACE_STEP)).astype(np.float32)
    pilot = fft.rfft(patterns.pilot)[_LINES].conj()
    heights, lags = map(np.array, _scan(unit(signal(start, WINDOW)), pilot, paces))
    beats = []
    for _ in range(count):
        best = int(heights.argmax())
        heights[max(best - 8, 0) : best + 9] = 0
        pace = float(paces[best])
        beat = Clock(-2.0 * lags[best] - pace * (start + WINDOW // 2), pace)
        beats.append(tuned(beat, signal, patterns.pilot_chips, start, WINDOW))
    return beats


def decode(
    patterns: Patterns, signal: Signal, beat: Clock, start: int, count: int, word: int | None = None
) -> Lock:
    """The likeliest messages under a beat, tried against the seal. A known word leaves only the time."""
    first = round(beat.chip(start)) // PERIOD
    window = unit(beat.rewind(signal)(first * PERIOD, count + PERIOD))
    periods = window.reshape(-1, PERIOD)
    periods = periods * np.copysign(np.float32(1), periods.sum(axis=0) @ patterns.pilot)
    folded = (
        (periods[:, None] * patterns.carriers).reshape(len(periods), pattern.SYMBOLS, -1, ALPHABET).sum(2)
    )
    counters = (folded[:, WORD_SYMBOLS:].reshape(-1, ALPHABET) @ _hadamard()).reshape(
        len(periods), -1, ALPHABET
    )
    scores = [*(folded[:, :WORD_SYMBOLS].sum(axis=0) @ _hadamard())] if word is None else []
    later = np.arange(len(periods))[:, None]
    scores += [counters[later, i, (np.arange(m) + later) % m].sum(axis=0) for i, m in enumerate(MODULI)]

    best = Lock(0, beat, 0.0)
    for *symbols, low, high in _likeliest(scores):
        guess = sum(s << pattern.SYMBOL_BITS * i for i, s in enumerate(symbols)) if word is None else word
        # A window may begin before the mark does, so the count may be a little below zero.
        period = (_period(low, high) + len(periods)) % math.prod(MODULI) - len(periods)
        z = abs(float(window @ patterns.seal(guess)(period * PERIOD, len(window))))
        if z > best.z:
            best = Lock(guess, beat.shifted((period - first) * PERIOD), z)
        if z > 2 * PROOF:
            break
    return best


def seek(
    seal: Chips, signal: Signal, near: Clock, start: int, count: int, reach: int = REACH
) -> tuple[Clock, float]:
    """The best clock within `reach` chips of another, in half chips, and its z."""
    first, count = round(near.chip(start)), math.ceil(count * near.pace)
    size = fft.next_fast_len(count + 2 * reach, real=True)
    sent = fft.rfft(seal(first - reach, count + 2 * reach), size)
    halves = [near, near.shifted(0.5)]
    heard = np.stack([unit(clock.rewind(signal)(first, count)) for clock in halves])
    z = np.abs(fft.irfft(fft.rfft(heard, size).conj() * sent, size)[:, : 2 * reach + 1])
    half, lag = np.unravel_index(z.argmax(), z.shape)
    return halves[half].shifted(int(lag) - reach), float(z.max())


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
    return pattern.walsh(np.arange(ALPHABET))


@jax.jit
def _scan(
    window: Float[Array, "window"], pilot: Complex[Array, "lines"], paces: Float[Array, "paces"]
) -> tuple[Array, Array]:
    """Per pace, the height of the pilot's best match, and its lag from the window's middle in pairs of chips.

    The pilot repeats, so its spectrum is a comb that a stretch only widens: one long transform serves all.
    """
    before, after = jnp.split(window, 2)
    spectrum = jnp.fft.rfft(jnp.concatenate([after, jnp.zeros((_PADDING - 1) * WINDOW), before]))
    comb = np.arange(_LINES.start, _LINES.stop, dtype=np.float32) * (_PADDING * WINDOW // PERIOD)

    def match(pace: Float[Array, ""]) -> tuple[Array, Array]:
        lines = spectrum[jnp.rint(comb * pace).astype(jnp.int32)] * pilot
        wave = jnp.fft.ifft(lines, PERIOD // 2)
        height = wave.real**2 + wave.imag**2
        return height.max(), height.argmax()

    return jax.lax.map(match, paces, batch_size=32)
