"""The edit list of a registered picture: the best path through the lags at which its frames matched."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lava_jax.records.picture.frames import Copy
from lava_jax.records.picture.scan import Scan
from lava_jax.records.picture.similarity import correlation, similarity
from lava_jax.sync.edits import EditList, Passage, during, edges
from lava_jax.sync.path import Moves, Run, best_path

_WORST = -2.0  # a frame of 40 ms gains 1 at its best lag, and at least this
_MOVES = Moves(jump=8.0, drift=3.0, reach=1)
_BEYOND = 0.5  # what it loses outside the original, or a still scene would cling to its first frame
_TIE = 0.02  # what it gains at the lag that was guessed
_TOLERANCE = 2.0, 0.04  # the similarity by which a frame may fall short of its best, and the share besides
_JITTER = 0.04  # seconds by which a new frame rate moves a frame
_CUT = 0.1  # seconds
_REPEAT = 0.27  # seconds for which a low frame rate may show one frame
_LAGS = 256  # that the path can choose from, besides their neighbours
_WRONG = np.array([-0.5, 0.5])  # seconds off the usual lag, which fit worse if the content tells the time
_CHANCE = 0.2  # the `kinship` below which the path followed noise


class Clock(NamedTuple):
    """When each frame was, in the original.

    Attributes:
        edits: None if the content does not fix the time.
        displaced: The frames that show another moment than their own: frozen, replayed or reversed.
        kinship: The correlation of what moves in the two tracks.
    """

    edits: EditList | None
    displaced: Bool[np.ndarray, "frames"]
    kinship: float


class _Path(NamedTuple):
    total: float
    speed: float
    lags: Float[np.ndarray, "lags"]
    runs: list[Run]
    is_told: bool


def follow(seen: Scan, copy: Copy, guess: EditList | None) -> Clock:
    speeds = {1.0, round(_speed(seen, copy), 3), round(guess.speed, 3) if guess else 1.0}
    path = max((_path(seen, copy, speed, guess) for speed in sorted(speeds)), key=lambda each: each.total)
    if not path.runs:
        return Clock(None, np.zeros(len(seen.times), bool), 0.0)
    passages, matched = [], np.zeros(len(seen.times), bool)
    for run in path.runs:
        times, lags = edges(seen.times)[run.start : run.steps.stop + 1], path.lags.take(run.lags, mode="wrap")
        passages.append(Passage(times, path.speed * times + np.append(lags, lags[-1]), path.speed))
        matched[run.steps] = True
    edits = EditList.of(passages, _CUT)
    matched &= ~during(seen.times, edits.pasted)
    some = np.flatnonzero(matched & seen.compared)
    some = some[:: len(some) // 400 + 1]
    kinship = correlation(seen.cells[some], copy.cells[copy.nearest(edits.marked_at(seen.times[some]))])
    is_told = path.is_told and kinship > _CHANCE
    return Clock(edits if is_told else None, seen.compared & ~matched, kinship)


def _speed(seen: Scan, copy: Copy) -> float:
    """The median over pairs of frames a quarter of the track apart."""
    times, marked = seen.times[seen.compared], copy.times[seen.numbers[seen.compared]]
    if not (apart := len(times) // 4):
        return 1.0
    speeds = (marked[apart:] - marked[:-apart]) / (times[apart:] - times[:-apart] + 1e-9)
    return float(np.median(speeds).clip(0.25, 4))


def _path(seen: Scan, copy: Copy, speed: float, guess: EditList | None) -> _Path:
    step, found = min(copy.period, _JITTER), (copy.times[seen.numbers] - speed * seen.times)[seen.compared]
    origin = np.quantile(found, 0.5, method="lower")  # lags count in steps from here, so that frames meet
    tried, counts = np.unique(np.rint((found - origin) / step), return_counts=True)
    middle = seen.times[[len(seen.times) // 2]]
    guessed = np.rint((((guess.marked_at(middle) if guess else middle) - speed * middle) - origin) / step)
    likely = np.append(tried[np.argsort(-counts)[:_LAGS]], [*guessed, *np.rint(_WRONG / step)])
    lags = origin + step * np.unique(likely[:, None] + np.arange(-4, 5))
    sums = np.zeros(len(lags))

    def gains() -> Iterator[np.ndarray]:
        repeated, lengths = _repeats(seen), np.diff(edges(seen.times)).clip(max=4 * _JITTER)
        for first in range(0, len(seen.times), 64):
            own = slice(first, first + 64)
            marked = speed * seen.times[own, None] + lags
            wanted, where = np.unique(copy.nearest(marked), return_inverse=True)
            fits = similarity(seen.cells[own], copy.cells[wanted])
            fits = np.take_along_axis(fits, where.reshape(-1, len(lags)), 1)
            best = fits.max(1, keepdims=True)
            gain = (1 - (best - fits) / (_TOLERANCE[0] + _TOLERANCE[1] * best)).clip(_WORST)
            gain = np.maximum(gain, ndimage.maximum_filter1d(gain, 2 * round(_JITTER / step) + 1) - 0.2)
            gain[repeated[own]] = 1
            gain -= _BEYOND * ((marked < copy.times[0] - _CUT) | (marked > copy.times[-1] + _CUT))
            gain[~seen.compared[own]] = -1
            gain *= lengths[own, None] / _JITTER
            sums[:] += gain.sum(0)
            yield from gain + _TIE * np.isclose(lags, origin + step * guessed)

    total, runs = best_path(gains(), _MOVES)
    return _Path(total - _MOVES.jump / 2 * (speed != 1), speed, lags, runs, bool(np.ptp(sums) > _MOVES.jump))


def _repeats(seen: Scan) -> Bool[np.ndarray, "frames"]:
    """The frames that show the same as the one before, if a low frame rate explains that."""
    is_fresh = np.diff(seen.numbers, prepend=-1) != 0
    run = np.cumsum(is_fresh) - 1
    starts = seen.times[is_fresh]
    return ~is_fresh & (np.diff(starts, append=seen.times[-1]) < _REPEAT)[run]
