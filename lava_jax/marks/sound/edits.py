"""Read the runs as an edit list: what is the track's own, and where it was cut or added to."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.marks.sound.clock import Clock
from lava_jax.marks.sound.pattern import RATE
from lava_jax.marks.sound.spectrum import STEP
from lava_jax.marks.sound.tracking import Run, skipped

_JUMP = 0.03 * RATE  # chips; less is a lost packet or a splice by a player, and more is a frame of video
_SLIP, _LONGEST_SLIP = 8, 0.07 * RATE  # chips
_DRIFT = 0.2  # chips per sample that a change of tempo may gain or lose
_SCRAP = 80  # steps
_SLACK = 25  # steps by which a run may overshoot an edit
_FORGED = 14.0  # nats

Support = Callable[[Clock, int, int], Float[np.ndarray, "steps"]]


class Edits(NamedTuple):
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


def edits_of(runs: list[Run], support: Support, length: int) -> Edits:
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
        joint = _joint(before, after, support, added if is_insertion else 0)
        joints.append(max(joint, joints[-1]))
        if is_insertion:
            foreign.append((joint, joint + added))
        if abs(jump) > _JUMP:
            cuts.append(joints[-1])
    bounds = pairwise([*joints, length])
    covering = [Run(a, b, run.clock) for run, (a, b) in zip(own, bounds, strict=True) if a < b]
    return Edits(covering, cuts, foreign, (own[0].start, own[-1].stop))


def is_retimed(runs: list[Run], sounding: int, scraps: Callable[[Run, Run], list[Clock]]) -> bool:
    """Whether the mark survives only in scraps, as after a change of tempo that keeps the pitch."""
    slips = sum(_SLIP < abs(skipped(*pair)) < _LONGEST_SLIP for pair in pairwise(runs))
    if slips >= max(2, _length(runs) * STEP / RATE / 4):
        return True
    # Where the mark is faint, most scraps go unseen, and many slips add up to one jump across a gap.
    drifts = [
        (a, b) for a, b in pairwise(runs) if _SLIP < abs(skipped(a, b)) < _DRIFT * STEP * (b.start - a.stop)
    ]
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


def _joint(before: Run, after: Run, support: Support, added: int) -> int:
    """The step at which the first clock most likely ends, `added` steps before the second begins."""
    start = max(before.start, before.stop - _SLACK)
    stop = max(min(after.stop, after.start + _SLACK), start + added + 1)
    early, late = (np.cumsum(np.append(0, support(run.clock, start, stop))) for run in (before, after))
    fit = early[: len(early) - added] - late[added:]
    if not added and fit.max() < early.max() - late.min() - _FORGED:  # neither clock explains the gap
        return start + int(early.argmax())
    return start + int(fit.argmax())
