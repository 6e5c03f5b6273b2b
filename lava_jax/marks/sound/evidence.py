"""Weigh each step of each channel, and excuse the silence that nobody tampered with."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from lava_jax.marks.sound import steps
from lava_jax.marks.sound.edits import Edits
from lava_jax.marks.sound.pattern import FLAG_DELAYS, FLAG_SHARE, SEAL_SHARE, SLOT, Patterns
from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.spectrum import STEP, Survey
from lava_jax.marks.sound.tracking import Run

_SWITCH = 9.0  # nats for a change between present and absent
_SUSPECT = 3.0  # the same, for spans that deserve a second look
_CERTAIN = 2.0  # nats against the mark in a step that is known to be muted or inserted
_HUSHED, _SOFT = 10 ** (8 / 10), 10 ** (21 / 10)  # powers over the floor
_PADDING = 8  # steps that a codec may add or smear at either end
_FLAG_PROOF = 5.0

Values = Float[np.ndarray, "steps"]


def weigh(
    patterns: Patterns,
    word: int,
    signal: Signal,
    survey: Survey,
    edits: Edits,
    marked: Bool[np.ndarray, "steps"],
) -> tuple[Values, Values]:
    """The score and the log ratio of every step. `marked` says where the tracker saw the mark."""
    seal = patterns.seal(word)
    parts = [steps.correlate(signal, run.clock.play(seal), run.start, run.stop) for run in edits.runs]
    match, energy = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    gains = (match[:, marked].sum(axis=1) / (energy[:, marked].sum(axis=1) + 1e-9)).clip(0, 2)
    channels = []
    for index, gain in enumerate(gains):
        flags = partial(_flag_odds, patterns, word, _row(signal, index), gain, edits.runs)
        support = steps.support(match[index], energy[index], gain)
        channels.append(_excused(support, survey.power[index] / (survey.floor + 1e-30), edits.marked, flags))
    support = _weakest(np.stack(channels))
    for start, stop in edits.insertions:
        support[start:stop] = np.minimum(support[start:stop], -_CERTAIN)
    score = np.where(support == 0, np.nan, expit(-steps.presence(support, _SWITCH, 0.0)))
    return score.astype(np.float32), -support.astype(np.float32)


def _excused(
    support: Values, level: Values, marked: tuple[int, int], flag_odds: Callable[[int, int], Values]
) -> Values:
    """No evidence where the channel may have dropped a quiet mark, unless a flag says that it was loud."""
    hushed = level < _HUSHED
    missing = steps.presence(support - 0.3 * hushed, _SUSPECT, 0.0) < 0
    doubtful = missing & (hushed | ((level < _SOFT) & ~_survives(level, missing)))
    judged = np.where(doubtful, 0, support)
    for start, stop in steps.spans(doubtful):
        if marked[0] < start and stop < marked[1] and _was_audible(flag_odds(start + 1, stop - 1)):
            judged[start:stop] = np.minimum(support[start:stop], -_CERTAIN)
    for edge in (slice(0, marked[0]), slice(marked[1], None)):
        # Beyond the mark, only sound that is both audible and lasting was added.
        audible = level[edge] >= _SOFT
        judged[edge] *= audible * (audible.sum() > _PADDING)
    return judged


def _survives(level: Values, missing: Bool[np.ndarray, "steps"]) -> Bool[np.ndarray, "steps"]:
    """Whether the mark is seen, at length and often, in steps as quiet as each one."""
    decibels = (10 * np.log10(level.clip(1, 1e4))).astype(int)
    seen, unseen = (7 * uniform_filter1d(np.bincount(decibels, w, 41), 7) for w in (~missing, missing))
    return ((seen > 20) & (seen > 0.3 * unseen))[decibels]


def _was_audible(odds: Values) -> bool:
    """Whether some unbroken series of slots is flagged beyond doubt."""
    sums = np.cumsum(np.append(0, odds))
    return bool((sums - np.minimum.accumulate(sums)).max() > _FLAG_PROOF + np.log1p(len(odds)))


def _flag_odds(
    patterns: Patterns, word: int, signal: Signal, gain: float, runs: list[Run], start: int, stop: int
) -> Values:
    """log p(audible) − log p(quiet) for the whole slots near the ends of steps [start, stop)."""
    clock = next(run.clock for run in runs if start < run.stop)
    first, last = -int(-clock.chip(start * STEP) // SLOT), int(clock.chip(stop * STEP) // SLOT)
    # Slots deeper inside have their flags inside too, where no mark is left.
    reach = max(FLAG_DELAYS)
    slots = [slot for slot in range(first, last) if slot < first + reach or slot >= last - reach]
    odds = np.zeros(len(slots))
    for copy, delay in enumerate(FLAG_DELAYS):
        for index, slot in enumerate(slots):
            where = (slot + delay) * SLOT, SLOT
            heard = clock.rewind(signal)(*where)
            spread = float(np.linalg.norm(heard)) + 1e-15
            mean = min(steps.CAUTION * gain * spread * (FLAG_SHARE / SEAL_SHARE) ** 0.5, 3.0)
            # Where the mark is gone the flag is noise, which a third hypothesis keeps from adding up.
            z = float(heard @ patterns.flag_carrier(word, copy)(*where)) / spread
            audible, quiet = np.logaddexp(np.array([z, -z]) * mean - mean**2 / 2, -2.0)
            odds[index] += audible - quiet
    return odds


def _weakest(support: Float[np.ndarray, "channels steps"]) -> Values:
    """The channels' mean, as they often share their noise; but one forged channel speaks for all."""
    combined = support.sum(axis=0) / (support != 0).sum(axis=0).clip(1)
    for own in support if len(support) > 1 else ():
        for start, stop in steps.spans(steps.presence(own, _SWITCH, _SWITCH) < 0):
            if own[start:stop].sum() < combined[start:stop].sum():
                combined[start:stop] = own[start:stop]
    return combined


def _row(signal: Signal, index: int) -> Signal:
    return lambda start, count: signal(start, count)[index]
