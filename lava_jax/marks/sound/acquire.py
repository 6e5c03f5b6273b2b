"""Decide where and how to look for the mark, cheapest first, within a fixed number of tests."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from lava_jax.marks.sound import search
from lava_jax.marks.sound.clock import Clock
from lava_jax.marks.sound.pattern import Patterns
from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.search import WINDOW, Lock
from lava_jax.marks.sound.spectrum import STEP

_SHORT, _LONG, _STRETCHED = 96, 4, 4  # windows of each kind, at most
_BEATS = 3  # paces tried per stretched window
MIXES = 2  # the channels' sum, then their difference

# Every position at which `attempts` can compare a seal with the sound.
_DECODED = (_SHORT + _LONG + _STRETCHED * _BEATS) * search.GUESSES
_SOUGHT = (_LONG + _STRETCHED) * 2 * (2 * search.REACH + 1)
TESTS = MIXES * (_DECODED + _SOUGHT)


def attempts(
    patterns: Patterns, signal: Signal, where: Bool[np.ndarray, "steps"], expected: tuple[int, Clock] | None
) -> Iterator[tuple[Lock, int]]:
    """The best guess of each attempt, and the sample at which its window starts.

    Args:
        signal: The weighted sound.
        where: The steps worth searching.
        expected: The word and the clock that the picture suggests.
    """

    def steady(start: int, count: int) -> Iterator[tuple[Lock, int]]:
        if beat := search.steady_beat(patterns, signal, start, count):
            yield search.decode(patterns, signal, beat, start, count), start

    def confirm(start: int, count: int, pace: float) -> Iterator[tuple[Lock, int]]:
        if expected:
            word, clock = expected
            near = Clock(clock.origin, pace)
            yield Lock(word, *search.seek(patterns.seal(word), signal, near, start, count)), start

    short, long = _windows(where, WINDOW, _SHORT), _windows(where, 4 * WINDOW, _LONG)
    for start in short[:_LONG]:
        yield from steady(start, WINDOW)
    for start in long:
        yield from confirm(start, min(4 * WINDOW, len(where) * STEP - start), 1.0)
        if len(short) > 1:
            yield from steady(start, 4 * WINDOW)
    for start in short[:_STRETCHED]:
        beats = search.stretched_beats(patterns, signal, start, _BEATS)
        for beat in beats:
            yield search.decode(patterns, signal, beat, start, WINDOW), start
        yield from confirm(start, WINDOW, beats[0].pace)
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
