"""The edit list: which seconds of a received track are which seconds of its original.

Trims, cuts, replays, reorderings, insertions and the speed all follow from it. Times are seconds: `times` on
the received file's clock, and `marked` on that of the file as marked.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from lava_jax.sync.path import handover

Span = tuple[float, float]
# The gain of each of some steps, if they stood at these marked times.
Fit = Callable[[slice, Float[np.ndarray, "steps"]], Float[np.ndarray, "steps"]]
STEP = 0.04  # seconds of a step, where nothing else says
_REPLAYED = 0.7  # the share of a passage that a longer one must play too
_RESUMED = 8  # passages after which an earlier one can still be taken up again


@dataclass(frozen=True, eq=False)
class Passage:
    """An aligned segment: a stretch with no jump. Its clock is linear between its knots.

    Beyond them it runs at `pace`, in marked seconds per second of the file.
    """

    times: Float[np.ndarray, "knots"]
    marked: Float[np.ndarray, "knots"]
    pace: float = 1.0

    @classmethod
    def steady(cls, start: float, end: float, shift: float = 0.0, pace: float = 1.0) -> Self:
        """One whose marked time is `pace` × time + `shift`."""
        times = np.array([start, end], float)
        return cls(times, pace * times + shift, pace)

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def seconds(self) -> float:
        return self.end - self.start

    def marked_at(self, times: Any) -> Any:
        inside = np.clip(times, self.start, self.end)
        return np.interp(inside, self.times, self.marked) + (times - inside) * self.pace

    def time_of(self, marked: Any) -> Any:
        """The inverse of `marked_at`."""
        rising = np.maximum.accumulate(self.marked)
        inside = np.clip(marked, rising[0], rising[-1])
        return np.interp(inside, rising, self.times) + (marked - inside) / self.pace

    def between(self, start: float, end: float) -> Self:
        """The same clock, cut short or run on."""
        times = np.array([start, *self.times[(start < self.times) & (self.times < end)], end])
        return replace(self, times=times, marked=self.marked_at(times))

    def jump_to(self, after: Self) -> float:
        """The seconds of the original that are skipped, beyond those that the gap between the two lasts."""
        pace = max(self, after, key=lambda passage: passage.seconds).pace
        return float(after.marked[0] - self.marked[-1] - pace * (after.start - self.end))

    def joined(self, after: Self) -> Self:
        later = after.times >= self.end
        times, marked = np.append(self.times, after.times[later]), np.append(self.marked, after.marked[later])
        return replace(max(self, after, key=lambda passage: passage.seconds), times=times, marked=marked)


@dataclass(frozen=True)
class EditList:
    """Attributes:
    passages: In the order in which they play. Each runs on through a span that was forged in place.
    pasted: Spans that show another moment of the original, over a passage or beside one.
    slack: The least jump that is an edit.
    """

    passages: tuple[Passage, ...]
    pasted: tuple[Span, ...] = ()
    slack: float = 0.0

    @classmethod
    def of(cls, found: Iterable[Passage], slack: float) -> Self:
        """From the stretches that match, in order. There must be at least one."""
        kept: list[Passage] = []
        pasted: list[Passage] = []
        for passage in found:
            recent = range(len(kept))[-_RESUMED:]
            if resumed := [at for at in recent if abs(kept[at].jump_to(passage)) <= slack]:
                pasted += kept[resumed[-1] + 1 :]
                kept[resumed[-1] :] = [kept[resumed[-1]].joined(passage)]
            else:
                kept.append(passage)
        replays = [passage for passage in kept if any(_replays(passage, other) for other in kept)]
        spans = sorted((passage.start, passage.end) for passage in pasted + replays)
        return cls(tuple(passage for passage in kept if passage not in replays), tuple(spans), slack)

    @property
    def longest(self) -> Passage:
        return max(self.passages, key=lambda passage: passage.seconds)

    @property
    def speed(self) -> float:
        return self.longest.pace

    @property
    def spans(self) -> list[Span]:
        return [(passage.start, passage.end) for passage in self.passages]

    @property
    def cuts(self) -> tuple[float, ...]:
        """When material was removed or reordered."""
        return tuple(a.end for a, b in pairwise(self.passages) if not self._is_insertion(a, b))

    @property
    def inserted(self) -> tuple[Span, ...]:
        """Spans that interrupt the original, which then goes on from where it was."""
        return tuple((a.end, b.start) for a, b in pairwise(self.passages) if self._is_insertion(a, b))

    def _is_insertion(self, before: Passage, after: Passage) -> bool:
        return bool(before.end < after.start and abs(after.marked[0] - before.marked[-1]) <= self.slack)

    def covering(self, start: float, end: float) -> list[Passage]:
        """The passages, each run on until the next begins, so that together they span these times."""
        joints = [start, *(passage.start for passage in self.passages[1:]), end]
        return [each.between(*span) for each, span in zip(self.passages, pairwise(joints), strict=True)]

    def marked_at(self, times: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps"]:
        """For rising times. The clock runs on through whatever does not match."""
        joints = np.searchsorted(times, [passage.start - 1e-6 for passage in self.passages[1:]])
        parts = zip(self.passages, np.split(times, joints.astype(int)), strict=True)
        return np.concatenate([passage.marked_at(own) for passage, own in parts])

    def shifted(self, times: float, marked: float) -> Self:
        """With these seconds added to each clock."""
        passages = (
            replace(each, times=each.times + times, marked=each.marked + marked) for each in self.passages
        )
        return replace(
            self, passages=tuple(passages), pasted=tuple((a + times, b + times) for a, b in self.pasted)
        )

    def rejoined(self, steps: Float[np.ndarray, "steps"], fit: Fit, doubt: float) -> Self:
        """With each jump placed to one of `steps`, if it was known only to within `doubt` seconds."""
        passages = [self.passages[0]]
        for after in self.passages[1:]:
            before = passages.pop()
            first, last = max(before.start, before.end - doubt), min(after.end, after.start + doubt)
            near = slice(*np.searchsorted(steps, [first, last]))
            times, added = np.append(steps[near], last), -before.jump_to(after) / after.pace
            is_insertion = 0 < added <= min(after.start - before.end + doubt / 2, last - first)
            count = int(abs(times - times[0] - added).argmin()) if is_insertion else 0
            early, late = (fit(near, each.marked_at(steps[near])) for each in (before, after))
            at = handover(early, late, count)
            passages += [before.between(before.start, times[at]), after.between(times[at + count], after.end)]
        return replace(self, passages=tuple(passages))

    def bridged(self, is_harmless: Callable[[Passage, Passage], bool]) -> Self:
        """With one passage for every two between which nothing was edited."""
        passages = [self.passages[0]]
        for after in self.passages[1:]:
            passages.append(passages.pop().joined(after) if is_harmless(passages[-1], after) else after)
        return replace(self, passages=tuple(passages))


def edges(times: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps+1"]:
    """The times, and the end of a last step of the usual length."""
    times = np.asarray(times, float)
    if not len(times):
        return np.zeros(1)
    return np.append(times, times[-1] + (np.median(np.diff(times)) if len(times) > 1 else STEP))


def runs(mask: Bool[np.ndarray, "steps"]) -> Int[np.ndarray, "runs 2"]:
    """Each run of True: its first index, and the index after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def during(times: Float[np.ndarray, "steps"], spans: Iterable[Span]) -> Bool[np.ndarray, "steps"]:
    """Which of these rising times lie in any of the spans."""
    mask = np.zeros(len(times), bool)
    for span in spans:
        mask[slice(*np.searchsorted(times, np.subtract(span, 1e-6)))] = True
    return mask


def _replays(passage: Passage, other: Passage) -> bool:
    """Of two that are about as long, as in a loop, neither is pasted into the other."""
    shared = min(passage.marked[-1], other.marked[-1]) - max(passage.marked[0], other.marked[0])
    return bool(passage.seconds < _REPLAYED * other.seconds and shared > _REPLAYED * np.ptp(passage.marked))


def without_steps(lags: Float[np.ndarray, "steps"], slack: float, side: int) -> Iterator[slice]:
    """The parts of a run between the small jumps over which its path drifted, since that cost less.

    At such a jump, the median lags of `side` steps before and after differ by more than `slack`.
    """
    jumps = []
    if len(lags) >= 2 * side:
        levels, slips = np.median(sliding_window_view(lags, side), axis=1), np.diff(lags)
        rises = abs(levels[side:] - levels[:-side] - side * np.median(slips))  # another speed always slips
        while rises.max() > slack:
            at = int(np.argmax(rises + abs(slips[side - 1 :][: len(rises)]) / 100))
            jumps.append(at + side)
            rises[max(0, at - side) : at + side + 1] = 0
    return (slice(*pair) for pair in pairwise([0, *sorted(jumps), len(lags)]))
