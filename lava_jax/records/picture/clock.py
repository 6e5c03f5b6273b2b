"""Which original frame each received one shows: a speed, and a path through offsets (Viterbi, 1967).

Costs are in logarithms of a distance, per 40 ms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from lava_jax.records.picture.likeness import Likeness, Numbers

_ALIKE, _WORST = 0.35, 2.0  # frames within the first of the best one are as good, and none costs more
_DRIFT, _JUMP, _SPEED = 1.0, 7.0, 4.0  # to move by one step, to go anywhere, and to change the speed
_BEYOND = np.float32(0.3)  # outside the original, or a still scene would cling to its first frame
_CHANCE = 0.2  # the `kinship` below which the path followed noise
_JITTER = 0.04  # seconds by which a new frame rate moves a frame
_CUT, _WITHIN = 0.1, 0.6  # seconds: a cut moves the clock at least so far, within so long
_REPEAT = 0.27  # seconds for which a low frame rate may show one frame
_PASSAGES = 10  # offsets that the path can choose from, each with its surroundings
_DISTANCES = 1 << 22  # between probes and all original frames


class Clock(NamedTuple):
    """Per received frame.

    Attributes:
        marked: Its time in the original. The clock runs on through frames that are `displaced`.
        shown: The original frame near that time that it is most like.
        misfit: How much more it is like a frame of another time.
        displaced: It is frozen, or replayed from elsewhere.
        cuts: The frames at which the clock jumps.
        lively: The frames between those that repeat the first and those that repeat the last.
        told: Whether the content fixes the time at all.
        kinship: The correlation of what moves in the two tracks.
    """

    marked: Float[np.ndarray, "frames"]
    shown: Int[np.ndarray, "frames"]
    misfit: Float[np.ndarray, "frames"]
    displaced: Bool[np.ndarray, "frames"]
    cuts: list[int]
    lively: slice
    speed: float
    told: bool
    kinship: float


class _Route(NamedTuple):
    cost: float
    speed: float
    offsets: Float[np.ndarray, "frames"]
    best: Float[np.ndarray, "frames"]  # each frame's least distance at any offset
    told: bool


def follow(likeness: Likeness, offset: float) -> Clock:
    """`offset` is where the first frame is taken to be, if the content does not say."""
    received, original = likeness.footage
    times, every = received.times - received.times[0], np.arange(len(received))
    step = min(original.period, _JITTER)
    probes = spread(len(received), int(np.clip(_DISTANCES // len(original), 32, 400)))
    originals = np.arange(len(original))
    excess = likeness(probes, originals)
    for refine in (Likeness.uncovered, Likeness.tuned):
        if (refined := refine(likeness, probes, excess.argmin(1))) is not likeness:
            likeness, excess = refined, refined(probes, originals)
    excess = (excess - excess.min(1, keepdims=True)).clip(max=_ALIKE + _WORST)
    since, lively = _repeats(likeness), _lively(likeness)

    def distances(moments: Callable[[Numbers], np.ndarray]) -> np.ndarray:
        parts = []
        for frames in np.array_split(every, len(every) // 256 + 1):
            wanted, where = np.unique(original.nearest(moments(frames)), return_inverse=True)
            parts.append(np.take_along_axis(likeness(frames, wanted), where, 1))
        return np.vstack(parts)

    def route(speed: float) -> _Route:
        # Offsets count in steps from the one that the best probe gives, so that frames meet exactly.
        matched = original.times[excess.argmin(1)] - speed * times[probes]
        origin = matched[excess.mean(1).argmax()]
        tried = np.unique(np.rint((np.append(matched, offset) - origin) / step))
        moments = speed * times[probes, None] + origin + step * tried
        states = _passages(
            tried,
            np.take_along_axis(excess, original.nearest(moments), 1),
            abs(origin + step * tried - offset),
        )
        offsets = origin + step * states
        found = distances(lambda frames: speed * times[frames, None] + offsets)
        best = found.min(1)
        found -= best[:, None]
        cost = (found - _ALIKE * (1 if likeness.slack is None else 2.5)).clip(0, _WORST)
        cost = np.minimum(cost, ndimage.minimum_filter1d(cost, 2 * round(_JITTER / step) + 1) + 0.15)
        cost = np.minimum(cost, cost[since]) * np.float32(min(received.period / 0.04, 2))
        middle, length = original.times[[0, -1]].mean(), np.ptp(original.times) + original.period
        cost += _BEYOND * (abs(speed * times[:, None] + offsets - middle) > length / 2 + _CUT)
        cost[: lively.start] = cost[lively.stop :] = 0
        told = bool(np.ptp(cost.sum(0)) > _JUMP)
        # Ties go to the nearer frames, or else to the offset that was given.
        ties = found.clip(max=1) if told else np.tanh(abs(offsets - offset))
        total, path = _viterbi(cost + np.float32(0.5 / len(cost)) * ties, states)
        total = max(total, _JUMP * len(_cuts(offsets[path], times)[1]))  # however it was reached
        return _Route(
            total + _SPEED * ((speed != 1) + float(np.log2(speed)) ** 2), speed, offsets[path], best, told
        )

    chosen = route(1.0)
    if chosen.cost > _SPEED:
        chosen = min(chosen, route(_speed(excess, times[probes], original.times)), key=lambda each: each.cost)
    offsets, cuts, displaced = _cuts(chosen.offsets, times)
    marked = chosen.speed * times + offsets
    around = step * np.arange(-(reach := round(2 * _JITTER / step)), reach + 1)

    def nearby(frames: Numbers) -> np.ndarray:
        return np.hstack([marked[frames, None] + around, marked[since[frames], None] + around])

    found = distances(nearby)
    choice = (found + np.tile(abs(around), 2) / _JITTER * 0.03).argmin(1)
    misfit = (found.min(1) - chosen.best).clip(0)
    shown = original.nearest(nearby(every)[every, choice])
    kinship = likeness.kinship(probes, shown[probes])
    told = chosen.told and kinship > _CHANCE
    return Clock(marked, shown, misfit, displaced, cuts, lively, chosen.speed, told, kinship)


def spread(count: int, most: int) -> Numbers:
    """At most so many of `count` frames, evenly."""
    return np.unique(((np.arange(most) + 0.5) * count / most).astype(int))


def _passages(tried: np.ndarray, excess: Float[np.ndarray, "probes tried"], doubt: np.ndarray) -> np.ndarray:
    """The offsets that explain most probes, each those that the ones before do not, and their neighbours."""
    picks, left = [doubt.argmin()], np.full((len(excess), 1), np.inf)
    for _ in range(_PASSAGES):
        picks.append(np.minimum(excess, left).sum(0).argmin())
        left = np.minimum(left, excess[:, picks[-1:]])
    return np.union1d(tried[picks, None] + np.arange(-4, 5), tried[picks[1]] + np.arange(-16, 17))


def _viterbi(cost: Float[np.ndarray, "frames states"], states: np.ndarray) -> tuple[float, Numbers]:
    moves = np.minimum(_DRIFT * np.square(states[:, None] - states), _JUMP)
    total, came = np.zeros(len(states)), np.zeros(cost.shape, np.uint8)
    for frame, each in enumerate(cost):
        ways = total + moves
        came[frame] = ways.argmin(1)
        total = ways.min(1) + each
    path = [total.argmin()]
    for each in came[:0:-1]:
        path.append(each[path[-1]])
    return float(total.min()), np.array(path[::-1], int)


def _speed(excess: Float[np.ndarray, "probes originals"], times: np.ndarray, originals: np.ndarray) -> float:
    """Of the lines through two probes' nearest frames, the slope of that which suits all probes best."""
    matched, (one, other) = (
        originals[excess.argmin(1)],
        np.random.default_rng(0).integers(len(times), size=(2, 2000)),
    )
    slopes = ((matched[one] - matched[other]) / (times[one] - times[other] + 1e-9)).clip(0.25, 4)
    lines = matched[one, None] + slopes[:, None] * (times - times[one, None])
    frames = np.searchsorted((originals[1:] + originals[:-1]) / 2, lines)
    return float(slopes[excess[np.arange(len(times)), frames].sum(1).argmin()])


def _repeats(likeness: Likeness) -> Numbers:
    """For each frame the first of its run of repeats, if a low frame rate explains that run."""
    received, every = likeness.footage[0], np.arange(len(likeness.footage[0]))
    change = likeness.changes(every, (every - 1).clip(0))
    fresh = change >= 0.15 * ndimage.maximum_filter1d(change, 2 * round(_REPEAT / received.period) + 1)
    since = np.maximum.accumulate(every * fresh)
    last = np.searchsorted(since, since, "right") - 1
    return np.where(received.times[last] - received.times[since] < _REPEAT - received.period, since, every)


def _lively(likeness: Likeness) -> slice:
    every = np.arange(len(likeness.footage[0]))
    first, last = (
        int(np.argmax(likeness.changes(way, 0 * way + way[0]) > 2)) for way in (every, every[::-1])
    )
    return slice(max(first - 1, 0), len(every) - max(last - 1, 0))


def _cuts(offsets: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, list[int], Bool[np.ndarray, "frames"]]:
    """The offsets without their excursions, the jumps that are left, and the frames of those excursions."""
    offsets, displaced, cuts = offsets.copy(), np.zeros(len(times), bool), []
    moves = np.flatnonzero(np.diff(offsets)) + 1
    done = 0
    for start in moves.tolist():
        apart = abs(offsets[start : np.searchsorted(times, times[start] + _WITHIN)] - offsets[start - 1])
        if start < done or apart.max() < _CUT:
            continue
        away = start + int(np.argmax(apart >= _CUT))
        later = moves[moves > away]
        if len(back := later[abs(offsets[later] - offsets[start - 1]) < _CUT / 2]):
            done = int(back[0])
            offsets[start:done], displaced[start:done] = offsets[start - 1], True
        else:
            done = start + int(apart.argmax()) + 1
            cuts.append(start + int(abs(np.diff(offsets[start - 1 : done])).argmax()))
    return offsets, cuts, displaced
