"""Follow one file's mark through a track, and find it again wherever its clock jumps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lava_jax.marks.sound import search, steps
from lava_jax.marks.sound.clock import Clock, tuned
from lava_jax.marks.sound.pattern import PERIOD, RATE, Patterns
from lava_jax.marks.sound.samples import Signal, within
from lava_jax.marks.sound.spectrum import CHUNK_STEPS, STEP

_RUN_COST = 7.0  # nats to enter a run, and again to leave it
_PROVEN_COST = 4.5  # the same, for a clock that a search has just found there
_SEARCHABLE = 25.0  # the squared z that a gap must promise
_SLIP, _SLIP_PROOF, _JUMP_PROOF = RATE // 16, 5.5, 7.0  # fewer positions lie near, so less proof will do
_SEARCHES = 12  # per chunk
_REMEMBERED = 3  # clocks
_GLIMPSE, _GLIMPSES = 10, 100  # steps in a window that seeks a scrap, and the most windows in a gap


class Run(NamedTuple):
    """Steps [start, stop) that follow one clock."""

    start: int
    stop: int
    clock: Clock


def skipped(before: Run, after: Run) -> float:
    """Chips skipped between two runs."""
    return after.clock.chip(after.start * STEP) - before.clock.chip(after.start * STEP)


@dataclass(frozen=True)
class Tracker:
    """`signal` is the weighted sound of one mix, and `gain` the seal's amplitude in it."""

    patterns: Patterns
    signal: Signal
    word: int
    gain: float

    def follow(self, clock: Clock, found_at: int, length: int) -> list[Run]:
        """Every run in `length` steps, in order, working outwards from the step `found_at`."""
        chunks = [(start, min(start + CHUNK_STEPS, length)) for start in range(0, length, CHUNK_STEPS)]
        middle, runs = found_at // CHUNK_STEPS, []
        for side in (chunks[middle:], chunks[:middle][::-1]):
            recent = [clock]
            for start, stop in side:
                found = sorted(self._explain(recent, start, stop), key=lambda run: run.start - run.stop)
                recent = _distinct([run.clock for run in found] + recent, start * STEP)[:_REMEMBERED]
                runs += found
        return sorted(runs)

    def scraps(self, before: Run, after: Run) -> list[Clock]:
        """The clocks between those of two runs on which the gap shows the seal, too briefly for a run."""
        joint, half = after.start * STEP, skipped(before, after) / 2
        seal, middle = self.patterns.seal(self.word), before.clock.shifted(half)
        sought = (
            search.seek(seal, self.signal, middle, start * STEP, _GLIMPSE * STEP, round(abs(half)))
            for start in range(before.stop, after.start - _GLIMPSE + 1, _GLIMPSE // 2)[:_GLIMPSES]
        )
        found = [clock for clock, z in sought if z > _SLIP_PROOF]
        return [
            clock for clock in _distinct(found, joint) if _is_new(clock, [before.clock, after.clock], joint)
        ]

    def _explain(self, clocks: list[Clock], start: int, stop: int) -> list[Run]:
        """The runs of one chunk: on known clocks first, then on any that its gaps reveal."""
        free = np.ones(stop - start, bool)
        runs: list[Run] = []
        promise = np.square(self.gain * self.signal(start * STEP, len(free) * STEP)).reshape(-1, STEP).sum(1)

        def gaps() -> list[tuple[int, int]]:
            wide = [(a, b) for a, b in steps.spans(free) if promise[a:b].sum() > _SEARCHABLE and b - a > 3]
            return [(start + a, start + b) for a, b in wide]

        def claim(clock: Clock, first: int, last: int, cost: float) -> bool:
            seal = self.patterns.seal(self.word)
            clock = tuned(clock, self._only(first, last), seal, first * STEP, (last - first) * STEP)
            support = steps.support(*steps.correlate(self.signal, clock.play(seal), start, stop), self.gain)
            present = steps.presence(np.where(free, support, -3 * cost), cost, -cost) > 0
            free[present] = False
            runs.extend(Run(start + a, start + b, clock) for a, b in steps.spans(present))
            return bool(present.any())

        for clock in clocks:
            if free.any():
                first, last = start + np.flatnonzero(free)[[0, -1]]
                claim(clock, int(first), int(last) + 1, _RUN_COST)
        searched: set[tuple[int, int]] = set()
        while len(searched) < _SEARCHES and (gap := next((g for g in gaps() if g not in searched), None)):
            searched.add(gap)
            nearest = min(runs, key=lambda run: abs(run.start + run.stop - sum(gap)), default=None)
            for clock in self._candidates(nearest.clock if nearest else clocks[0], *gap):
                if claim(clock, *gap, _PROVEN_COST):
                    break
        return runs

    def _candidates(self, near: Clock, start: int, stop: int) -> Iterator[Clock]:
        """Clocks that may explain a gap: a slip, a jump of seconds, then any moment of the file."""
        signal, window = self._only(start, stop), (start * STEP, (stop - start) * STEP)
        for reach, proof in ((_SLIP, _SLIP_PROOF), (search.REACH, _JUMP_PROOF)):
            clock, z = search.seek(self.patterns.known(self.word), signal, near, *window, reach)
            if z > proof:
                yield clock
        count = (window[1] // PERIOD + 2) * PERIOD
        if beat := search.steady_beat(self.patterns, signal, window[0], count, near.pace):
            lock = search.decode(self.patterns, signal, beat, window[0], count, self.word)
            if lock.z > _JUMP_PROOF:
                yield lock.clock

    def _only(self, start: int, stop: int) -> Signal:
        return within(self.signal, start * STEP, stop * STEP)


def _distinct(clocks: list[Clock], sample: int) -> list[Clock]:
    kept: list[Clock] = []
    for clock in clocks:
        if _is_new(clock, kept, sample):
            kept.append(clock)
    return kept


def _is_new(clock: Clock, others: list[Clock], sample: int) -> bool:
    return all(abs(clock.chip(sample) - other.chip(sample)) > 4 for other in others)
