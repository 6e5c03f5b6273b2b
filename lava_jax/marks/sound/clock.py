"""The line from the file's samples to the mark's chips, and how to tune it."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lava_jax.marks.sound.pattern import PERIOD, Chips
from lava_jax.marks.sound.samples import Signal, resample

_FINE = 8  # delays tried per sample
_REACH = 4  # samples of delay, and of drift between a window's middle and its ends
_POOLED = 16  # bins that share one phase over such short delays
_WORTHWHILE = 10.0  # the gain in squared z that chance rarely gives


class Clock(NamedTuple):
    """Sample n of the file holds chip `origin + pace · n`."""

    origin: float
    pace: float = 1.0

    def chip(self, sample: float) -> float:
        return self.origin + self.pace * sample

    def sample(self, chip: float) -> float:
        return (chip - self.origin) / self.pace

    def shifted(self, chips: float) -> Self:
        return self._replace(origin=self.origin + chips)

    def play(self, chips: Chips) -> Signal:
        """The chips as the file would hold them."""
        return lambda start, count: resample(chips, self.chip(start), self.pace, count)

    def rewind(self, signal: Signal) -> Signal:
        """The file's signal at the chips' positions."""
        return lambda start, count: resample(signal, self.sample(start), 1 / self.pace, count)


def tuned(clock: Clock, signal: Signal, chips: Chips, start: int, count: int) -> Clock:
    """The clock that fits a window best, changed no more than the evidence asks."""
    blocks, first = -(-count // PERIOD), round(clock.chip(start))
    heard, sent = (each(first, blocks * PERIOD).reshape(blocks, -1) for each in (clock.rewind(signal), chips))
    # No block counts more than the usual one: a clear block that is forged would lead the rest astray.
    norms = np.linalg.norm(heard, axis=1, keepdims=True) + 1e-20
    heard = heard / np.maximum(norms, np.median(norms[norms >= 0.01 * norms.max()]))
    cross = (fft.rfft(heard) * fft.rfft(sent).conj())[:, :-1].reshape(blocks, -1, _POOLED).sum(axis=2)
    match = (cross @ _delays()).real * 2 / PERIOD / (np.linalg.norm(heard) + 1e-20)
    trials = np.arange(-_REACH * _FINE, _REACH * _FINE + 1)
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
    delays = np.arange(-2 * _REACH * _FINE, 2 * _REACH * _FINE + 1) / _FINE
    return np.exp(2j * np.pi * np.outer(frequencies, delays)).astype(np.complex64)
