"""What is compared: mel spectra at any places of a long sound. Phases do not survive a change of tempo."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int8
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from lava_jax.marks.sound.format import RATE, Signal

STEP, BANDS = RATE // 50, 48
VIEWS = BOTH, MIX, LEFT, RIGHT = range(4)
SILENT = 1e-6  # a power
UNIT = 127  # the length of a sketch's row
_WINDOW = np.hanning(2 * STEP + 1)[:-1].astype(np.float32)
_AT_ONCE = 512  # steps
_TREND = 11  # steps

Sketch = Int8[np.ndarray, "_steps bands"]


def spectra(
    sound: Signal, centres: Float[np.ndarray, "steps"], pitches: tuple[float, ...] = (1.0,)
) -> Float[np.ndarray, "4 steps bands"]:
    """Decibels around each of the samples `centres`, for each of `VIEWS`, with `BANDS` for each pitch.

    `BOTH` adds the channels' powers, so nothing can hide in it by cancelling, as it could in their `MIX`.
    """
    starts = np.rint(centres).astype(int) - STEP
    far = np.flatnonzero(np.abs(np.diff(starts)) > 4 * STEP) + 1
    parts = []
    for run in np.split(starts, np.union1d(far, np.arange(_AT_ONCE, len(starts), _AT_ONCE))):
        samples = sound(int(run.min()), int(np.ptp(run)) + len(_WINDOW))
        cells = fft.rfft(sliding_window_view(samples, len(_WINDOW), axis=1)[:, run - run.min()] * _WINDOW)
        cells = np.stack([*cells, cells.mean(axis=0)]) if len(cells) > 1 else cells
        power = (cells.real**2 + cells.imag**2) @ _filters(pitches)
        left, right, mix = np.broadcast_to(power, (3, *power.shape[1:]))
        parts.append(np.stack([(left + right) / 2, mix, left, right]))
    return 10 * np.log10(np.concatenate(parts, axis=1) + 1e-12)


def sketch(sound: Signal, count: int, pace: float = 1.0, pitch: float = 1.0) -> Sketch:
    """The `pattern` of a whole sound, in `count` steps that are 1 / `pace` long."""
    rows = np.empty((count, BANDS), np.int8)
    for done in range(0, count, _AT_ONCE):
        steps = np.arange(done - _TREND, min(done + _AT_ONCE, count) + _TREND)
        level = spectra(sound, (steps + 0.5) * STEP / pace, (pitch,))[BOTH]
        rows[done : done + _AT_ONCE] = pattern(level)[_TREND:-_TREND]
    return rows


def pattern(level: Float[np.ndarray, "*sounds steps bands"]) -> Int8[np.ndarray, "*sounds steps bands"]:
    """The spectra's fine detail, which gain and filters leave alone, most of all where they are loud.

    Two rows' product over `UNIT` squared is their correlation. A steady or silent row is near 0.
    """
    top = level.max(axis=-1, keepdims=True).clip(-110)
    level = np.maximum(level, top - 50).clip(-110)
    change = level - ndimage.uniform_filter1d(level, _TREND, axis=-2)
    change -= 0.9 * ndimage.uniform_filter1d(change, 11, axis=-1)  # any two onsets are alike across the bands
    detail = np.tanh(change / 3) * np.exp((level - top) / 30)
    return np.rint(UNIT * detail / np.sqrt(np.square(detail).sum(axis=-1, keepdims=True) + 0.2)).astype(
        np.int8
    )


@lru_cache(maxsize=4)
def _filters(pitches: tuple[float, ...]) -> Float[np.ndarray, "bins bands"]:
    """Triangles from 80 Hz to 7 kHz, times each pitch, scaled so that they add up to the mean power."""
    hertz = fft.rfftfreq(len(_WINDOW), 1 / RATE)[:, None, None] / np.array(pitches)[:, None]
    place = np.interp(hertz, np.geomspace(700 + 80, 700 + 7000, BANDS + 2) - 700, np.arange(-1, BANDS + 1))
    triangles = np.maximum(1 - np.abs(place - np.arange(BANDS)), 0).reshape(len(hertz), -1)
    return (triangles * 2 / (len(_WINDOW) * np.square(_WINDOW).sum())).astype(np.float32)
