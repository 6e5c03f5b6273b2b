"""Follow one file's mark through a track, find it again where its clock jumps, and list the edits.

Like the search, this decides and has no gradient. Its thresholds are z values, or nats, that chance rarely
reaches among the clocks tried.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from lava_jax.marks.sound import search
from lava_jax.marks.sound.detector import correlate
from lava_jax.marks.sound.evidence import KNOWN_OVER_TAG, StepModel, support
from lava_jax.marks.sound.format import PERIOD, RATE, STEP, Codebook, Signal
from lava_jax.marks.sound.padding import is_padding
from lava_jax.marks.sound.signals import CHUNK_STEPS, Clock, presence, within
from lava_jax.sync.edits import EditList, Passage, during
from lava_jax.sync.path import Moves, best_path, handover

_UNTRAINED = StepModel.new()  # the thresholds are in its nats, which training must not move
# In nats: for a clock that is known, and for one that a search has just found there.
_KNOWN, _PROVEN = Moves(jump=14.0), Moves(jump=9.0)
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


class Run(NamedTuple):
    """Steps [start, stop) that follow one clock."""

    start: int
    stop: int
    clock: Clock

    @property
    def passage(self) -> Passage:
        """In seconds from the track's first sample."""
        start, end = self.start * STEP / RATE, self.stop * STEP / RATE
        return Passage.steady(start, end, self.clock.origin / RATE, self.clock.pace)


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
            where = presence(support(_UNTRAINED, match, energy, gain), _PROVEN.jump / 2, 0.0) > 0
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
        tag, tried, supports = self.codebook.tag(self.word), [], []
        expected = (
            np.square(self.gain * self.signal(start * STEP, (stop - start) * STEP)).reshape(-1, STEP).sum(1)
        )
        runs: list[Run] = []

        def gaps() -> list[tuple[int, int]]:
            bounds = [start, *(step for run in runs for step in run[:2]), stop]
            return [(a, b) for a, b in zip(bounds[::2], bounds[1::2], strict=True) if a < b]

        def is_searchable(first: int, last: int) -> bool:
            return last - first > 3 and expected[first - start : last - start].sum() > _SEARCHABLE

        def claim(clock: Clock, first: int, last: int, moves: Moves) -> bool:
            """Whether the best path takes this clock too, once that is tuned on these steps."""
            tried.append(
                search.tuned(clock, self._only(first, last), tag, first * STEP, (last - first) * STEP)
            )
            supports.append(_support(self.signal, tried[-1].play(tag), start, stop, self.gain))
            # A run pays for both its ends, even where the chunk cuts it short.
            gains = np.pad(np.transpose(supports), [(1, 1), (0, 0)], constant_values=-moves.jump)
            found = best_path(gains, moves)[1]
            if is_taken := any(each.lags[0] == len(tried) - 1 for each in found):
                runs[:] = [Run(start + a - 1, start + a - 1 + len(lags), tried[lags[0]]) for a, lags in found]
            else:
                del tried[-1], supports[-1]
            return is_taken

        for clock in clocks:
            if free := gaps():
                claim(clock, free[0][0], free[-1][1], _KNOWN)
        searched: set[tuple[int, int]] = set()
        while len(searched) < _SEARCHES:
            if not (gap := next((g for g in gaps() if g not in searched and is_searchable(*g)), None)):
                break
            searched.add(gap)
            nearest = min(runs, key=lambda run: abs(run.start + run.stop - sum(gap)), default=None)
            for clock in self._candidates(nearest.clock if nearest else clocks[0], *gap):
                if claim(clock, *gap, _PROVEN):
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


def edits_of(
    runs: list[Run], known: Signal, signal: Signal, sound: Signal, length: int
) -> tuple[EditList, list[Run]]:
    """The edit list, and runs that give every step its clock. `signal` is `sound`, weighted."""
    pasted = EditList.of((run.passage for run in runs), _JUMP / RATE).pasted
    is_pasted = during(np.array([run.passage.start for run in runs]), pasted)
    own, joints = [run for run, is_other in zip(runs, is_pasted, strict=True) if not is_other], [0]
    for at, (before, after) in enumerate(pairwise(list(own))):
        jump, joint = skipped(before, after), max(after.start, joints[-1])
        if abs(jump) > _SLIP:
            added = round(-jump / after.clock.pace / STEP) if jump < -_JUMP else 0
            added = added if added <= after.start - before.stop + _SLACK // 2 else 0
            joint = max(_joint(before, after, known, signal, added), own[at].start + 1)
            own[at : at + 2] = (
                own[at]._replace(stop=joint),
                after._replace(start=min(joint + added, after.stop - 1)),
            )
        joints.append(joint)
    edits = replace(EditList.of((run.passage for run in own), _JUMP / RATE), pasted=pasted)
    edits = edits.bridged(lambda a, b: is_padding(sound, a.end * RATE, b.start * RATE, -a.jump_to(b) * RATE))
    bounds = pairwise([*joints, length])
    return edits, [Run(a, b, run.clock) for run, (a, b) in zip(own, bounds, strict=True) if a < b]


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
    longest = max(take[-1].stop - take[0].start for take in _takes(runs))
    return longest < (2 if drifts else 1) * _SCRAP and _length(runs) < 0.6 * sounding


def _length(runs: list[Run]) -> int:
    return sum(run.stop - run.start for run in runs)


def _takes(runs: list[Run]) -> list[list[Run]]:
    """Neighbouring runs whose clock does not slip."""
    takes = [[runs[0]]]
    for before, after in pairwise(runs):
        if abs(skipped(before, after)) > _SLIP:
            takes.append([])
        takes[-1].append(after)
    return takes


def _joint(before: Run, after: Run, known: Signal, signal: Signal, added: int) -> int:
    """The step at which the first clock most likely ends, `added` steps before the second begins."""
    start = max(before.start, before.stop - _SLACK)
    stop = max(min(after.stop, after.start + _SLACK), start + added + 1)
    fits = (_support(signal, run.clock.play(known), start, stop, KNOWN_OVER_TAG) for run in (before, after))
    early, late = (each.mean(axis=0) for each in fits)
    at = handover(early, late, added)
    last, first = handover(early, 0 * late), handover(0 * early, late)
    is_forged = early[:at].sum() + late[at:].sum() < early[:last].sum() + late[first:].sum() - _KNOWN.jump
    return start + (last if is_forged and not added else at)  # if neither clock explains the gap, it follows
