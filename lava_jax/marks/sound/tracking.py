"""Follow one file's mark through a track, find it again where its clock jumps, and list the edits.

Like the search, this decides and has no gradient. Its thresholds are z values, or nats, that chance rarely
reaches among the clocks tried.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from lava_jax.marks.sound import search
from lava_jax.marks.sound.detector import correlate
from lava_jax.marks.sound.evidence import KNOWN_OVER_TAG, StepModel, support
from lava_jax.marks.sound.format import PERIOD, RATE, STEP, Codebook, Signal
from lava_jax.marks.sound.padding import is_padding
from lava_jax.marks.sound.signals import CHUNK_STEPS, Clock, presence, spans, within

_UNTRAINED = StepModel.new()  # the thresholds are in its nats, which training must not move
_RUN_COST = 7.0  # nats to enter a run, and again to leave it
_PROVEN_COST = 4.5  # the same, for a clock that a search has just found there
_SEARCHABLE = 25.0  # the squared z that a gap must promise
_NEAR, _NEAR_PROOF, _JUMP_PROOF = RATE // 16, 5.5, 7.0  # fewer positions lie near, so less proof will do
_SEARCHES = 12  # per chunk
_REMEMBERED = 3  # clocks
_GLIMPSE, _GLIMPSES = 10, 100  # steps in a window that seeks a scrap, and the most windows in a gap

_JUMP = 0.03 * RATE  # chips; less is a lost packet or a splice by a player, and more is a frame of video
_SLIP, _LONGEST_SLIP = 8, 0.07 * RATE  # chips: more than a codec's change of delay, up to a tempo's grain
_DRIFT = 0.2  # chips per sample that a change of tempo may gain or lose unseen
_SCRAP = 80  # steps that no change of tempo leaves in one piece
_SLACK = 25  # steps by which a run may overshoot an edit
_FORGED = 2 * _RUN_COST


class Run(NamedTuple):
    """Steps [start, stop) that follow one clock."""

    start: int
    stop: int
    clock: Clock


def skipped(before: Run, after: Run) -> float:
    """Chips skipped between two runs."""
    return after.clock.chip(after.start * STEP) - before.clock.chip(after.start * STEP)


def is_join(before: Run, after: Run, sound: Signal) -> bool:
    """Whether only an encoder's padding lies between two runs."""
    return is_padding(sound, before.stop * STEP, after.start * STEP, -skipped(before, after))


@dataclass(frozen=True)
class TagTracker:
    """`signal` is the weighted sound of one mix, and `gain` the tag's amplitude in it."""

    codebook: Codebook
    signal: Signal
    word: int
    gain: float

    @classmethod
    def follow(
        cls, codebook: Codebook, signal: Signal, lock: search.Lock, start: int, length: int
    ) -> "Trail":
        """Every run in `length` steps, working outwards from the window at sample `start`."""
        tag, first = codebook.tag(lock.word), start // STEP
        clock = search.tuned(lock.clock, signal, tag, start, search.WINDOW)
        match, energy = _correlate(signal, clock.play(tag), first, min(first + 4 * CHUNK_STEPS, length))
        # The gain where the mark is: part of the window may be forged, or lie beyond a cut.
        where = np.ones(len(match), bool)
        for _ in range(3):
            gain = float(match[where].sum() / (energy[where].sum() + 1e-9))
            where = presence(support(_UNTRAINED, match, energy, gain), _PROVEN_COST, 0.0) > 0
        tracker = cls(codebook, signal, lock.word, gain)
        return Trail(tracker, tracker._runs(clock, first + int(where.argmax()), length))

    def _runs(self, clock: Clock, found_at: int, length: int) -> list[Run]:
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
        """The clocks between those of two runs on which the gap shows the tag, too briefly for a run."""
        joint, half = after.start * STEP, skipped(before, after) / 2
        tag, middle = self.codebook.tag(self.word), before.clock.shifted(half)
        sought = (
            search.seek(tag, self.signal, middle, start * STEP, _GLIMPSE * STEP, round(abs(half)))
            for start in range(before.stop, after.start - _GLIMPSE + 1, _GLIMPSE // 2)[:_GLIMPSES]
        )
        found = [clock for clock, z in sought if z > _NEAR_PROOF]
        return [
            clock for clock in _distinct(found, joint) if _is_new(clock, [before.clock, after.clock], joint)
        ]

    def _explain(self, clocks: list[Clock], start: int, stop: int) -> list[Run]:
        """The runs of one chunk: on known clocks first, then on any that its gaps reveal."""
        free = np.ones(stop - start, bool)
        runs: list[Run] = []
        expected = np.square(self.gain * self.signal(start * STEP, len(free) * STEP)).reshape(-1, STEP).sum(1)

        def gaps() -> list[tuple[int, int]]:
            wide = [(a, b) for a, b in spans(free) if expected[a:b].sum() > _SEARCHABLE and b - a > 3]
            return [(start + a, start + b) for a, b in wide]

        def claim(clock: Clock, first: int, last: int, cost: float) -> bool:
            tag = self.codebook.tag(self.word)
            clock = search.tuned(clock, self._only(first, last), tag, first * STEP, (last - first) * STEP)
            support = _support(self.signal, clock.play(tag), start, stop, self.gain)
            present = presence(np.where(free, support, -3 * cost), cost, -cost) > 0
            free[present] = False
            runs.extend(Run(start + a, start + b, clock) for a, b in spans(present))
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
        for reach, proof in ((_NEAR, _NEAR_PROOF), (search.REACH, _JUMP_PROOF)):
            clock, z = search.seek(self.codebook.known(self.word), signal, near, *window, reach)
            if z > proof:
                yield clock
        count = (window[1] // PERIOD + 2) * PERIOD
        if beat := search.steady_beat(self.codebook, signal, window[0], count, near.pace):
            lock = search.decode(self.codebook, signal, beat, window[0], count, self.word)
            if lock.z > _JUMP_PROOF:
                yield lock.clock

    def _only(self, start: int, stop: int) -> Signal:
        return within(self.signal, start * STEP, stop * STEP)


class Trail(NamedTuple):
    """Where one file's mark was seen, in order."""

    tracker: TagTracker
    runs: list[Run]

    def mask(self, length: int) -> Bool[np.ndarray, "steps"]:
        marked = np.zeros(length, bool)
        for run in self.runs:
            marked[run.start : run.stop] = True
        return marked


def _correlate(signal: Signal, chips: Signal, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    heard, sent = (each(start * STEP, (stop - start) * STEP) for each in (signal, chips))
    return correlate(heard, sent), correlate(heard, heard)


def _support(signal: Signal, chips: Signal, start: int, stop: int, gain: float) -> np.ndarray:
    parts = (
        _correlate(signal, chips, a, min(a + CHUNK_STEPS, stop)) for a in range(start, stop, CHUNK_STEPS)
    )
    return np.concatenate([support(_UNTRAINED, *part, gain) for part in parts], axis=-1)


def _distinct(clocks: list[Clock], sample: int) -> list[Clock]:
    kept: list[Clock] = []
    for clock in clocks:
        if _is_new(clock, kept, sample):
            kept.append(clock)
    return kept


def _is_new(clock: Clock, others: list[Clock], sample: int) -> bool:
    return all(abs(clock.chip(sample) - other.chip(sample)) > 4 for other in others)


class EditList(NamedTuple):
    """All in steps.

    Attributes:
        runs: They cover the track: each step has the clock that it should follow.
        foreign: Spans that were inserted, or pasted from another moment of the file.
        marked: From the first step that shows the mark to the last.
    """

    runs: list[Run]
    cuts: list[int]
    foreign: list[tuple[int, int]]
    marked: tuple[int, int]


def edits_of(runs: list[Run], known: Signal, signal: Signal, sound: Signal, length: int) -> EditList:
    """`signal` is `sound`, weighted."""
    own = [run for take in _own_takes(_takes(runs, _JUMP)) for run in take]
    foreign = [(run.start, run.stop) for run in sorted({*runs} - {*own})]
    joints, cuts = [0], []
    for before, after in pairwise(own):
        jump = skipped(before, after)
        if abs(jump) <= _SLIP:
            joints.append(max(after.start, joints[-1]))
            continue
        added = round(-jump / after.clock.pace / STEP) if jump < -_JUMP else 0
        is_insertion = 0 < added <= after.start - before.stop + _SLACK // 2
        joint = _joint(before, after, known, signal, added if is_insertion else 0)
        joints.append(max(joint, joints[-1]))
        if is_join(before, after, sound):
            continue
        if is_insertion:
            foreign.append((joint, joint + added))
        if abs(jump) > _JUMP:
            cuts.append(joints[-1])
    bounds = pairwise([*joints, length])
    covering = [Run(a, b, run.clock) for run, (a, b) in zip(own, bounds, strict=True) if a < b]
    return EditList(covering, cuts, foreign, (own[0].start, own[-1].stop))


def is_retimed(
    runs: list[Run], sound: Signal, sounding: int, scraps: Callable[[Run, Run], list[Clock]]
) -> bool:
    """Whether the mark survives only in scraps, as after a change of tempo that keeps the pitch."""
    pairs = [pair for pair in pairwise(runs) if not is_join(*pair, sound)]
    slips = sum(_SLIP < abs(skipped(*pair)) < _LONGEST_SLIP for pair in pairs)
    seconds = _length(runs) * STEP / RATE
    if slips >= max(2, seconds / 4):
        return True
    # The slightest change slips only once in many seconds, but it frays the mark all along.
    breaks = sum(run.start % CHUNK_STEPS > 0 for run in runs[1:])
    if breaks >= max(4, seconds) and any(_SLIP < abs(skipped(*pair)) < _JUMP for pair in pairs):
        return True
    # Where the mark is faint, most scraps go unseen, and many slips add up to one jump across a gap.
    drifts = [(a, b) for a, b in pairs if _SLIP < abs(skipped(a, b)) < _DRIFT * STEP * (b.start - a.stop)]
    # A word replaced by a shorter or longer one leaves such a gap too, but no scraps on the way across it.
    if any(len(scraps(*pair)) >= 2 for pair in drifts):
        return True
    longest = max(take[-1].stop - take[0].start for take in _takes(runs, _SLIP))
    return longest < (2 if drifts else 1) * _SCRAP and _length(runs) < 0.6 * sounding


def _length(runs: list[Run]) -> int:
    return sum(run.stop - run.start for run in runs)


def _takes(runs: list[Run], jump: float) -> list[list[Run]]:
    """Neighbouring runs with no greater jump between them."""
    takes = [[runs[0]]]
    for before, after in pairwise(runs):
        if abs(skipped(before, after)) > jump:
            takes.append([])
        takes[-1].append(after)
    return takes


def _own_takes(takes: list[list[Run]]) -> list[list[Run]]:
    """Without those pasted over another: the clock before them is taken up again after them."""
    own: list[list[Run]] = []
    for take in takes:
        for back in range(2, min(len(own), 8) + 1):
            pasted = sum(map(_length, own[1 - back :]))
            resumes = abs(skipped(own[-back][-1], take[0])) <= _JUMP
            if resumes and pasted < _length(own[-back]) + _length(take):
                own[-back:] = [own[-back] + take]
                break
        else:
            own.append(take)
    return own


def _joint(before: Run, after: Run, known: Signal, signal: Signal, added: int) -> int:
    """The step at which the first clock most likely ends, `added` steps before the second begins."""
    start = max(before.start, before.stop - _SLACK)
    stop = max(min(after.stop, after.start + _SLACK), start + added + 1)
    fits = (_support(signal, run.clock.play(known), start, stop, KNOWN_OVER_TAG) for run in (before, after))
    early, late = (np.cumsum(np.concatenate([[0], each.mean(axis=0)])) for each in fits)
    fit = early[: len(early) - added] - late[added:]
    if not added and fit.max() < early.max() - late.min() - _FORGED:  # neither clock explains the gap
        return start + int(early.argmax())
    return start + int(fit.argmax())
