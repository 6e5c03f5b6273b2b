"""Tell a muted word from a silence whose faint mark the channel dropped."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.sound import steps
from lava_jax.marks.sound.pattern import FLAG_DELAYS, FLAG_SHARE, SEAL_SHARE, SLOT, Patterns
from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.spectrum import STEP
from lava_jax.marks.sound.tracking import Run
from lava_jax.marks.sound.weakening import Values

CERTAIN = 2.0  # nats against the mark in a step that is known to be muted or inserted
# Powers over the mark's floor. The writer flags what is 24 dB over it.
_BARE, _HUSHED, _FAINT, _SOFT = (10 ** (decibels / 10) for decibels in (0, 12, 18, 27))
_SUSPECT = 3.0  # nats to enter a span that deserves a second look
_CONDEMNED = 9.0
_FLAG_PROOF = 5.0
_PADDING = 8  # steps that a codec may add or smear at either end
_CLIFF, _CLIFF_STEPS = 10 ** (30 / 10), 6

Mask = Bool[np.ndarray, "steps"]


@dataclass(frozen=True)
class Flags:
    """The loudness flags in one channel's weighted sound."""

    patterns: Patterns
    word: int
    signal: Signal
    gain: float
    runs: list[Run]

    def odds(self, start: int, stop: int, missing: Mask) -> Float[np.ndarray, "slots"]:
        """log p(audible) − log p(quiet) for the whole slots near the ends of steps [start, stop)."""
        clock = next(run.clock for run in self.runs if start < run.stop)
        first, last = -int(-clock.chip(start * STEP) // SLOT), int(clock.chip(stop * STEP) // SLOT)
        # Slots deeper inside have their flags inside too, where no mark is left.
        reach = max(FLAG_DELAYS)
        slots = [slot for slot in range(first, last) if slot < first + reach or slot >= last - reach]
        odds = np.zeros(len(slots))
        for copy, delay in enumerate(FLAG_DELAYS):
            for index, slot in enumerate(slots):
                chip = (slot + delay) * SLOT
                a, b = (round(clock.sample(edge) / STEP) for edge in (chip, chip + SLOT))
                if a < 0 or b > len(missing) or missing[a:b].mean() > 0.25:
                    continue
                heard = clock.rewind(self.signal)(chip, SLOT)
                spread = float(np.linalg.norm(heard)) + 1e-15
                z = heard @ self.patterns.flag_carrier(self.word, copy)(chip, SLOT) / spread
                odds[index] += 2 * z * min(0.75 * self.gain * spread * (FLAG_SHARE / SEAL_SHARE) ** 0.5, 1.5)
        return odds


def judged(support: Values, level: Values, marked: tuple[int, int], flags: Flags) -> Values:
    """The support, with none where a quiet mark may have been dropped, and against a span that was muted.

    Args:
        level: Each step's power over the mark's floor.
        marked: The first step that shows the mark, and the end of the last.
    """
    missing = steps.presence(support - 0.3 * (level < _HUSHED), _SUSPECT, 0.0) < 0
    fragile = (level < _BARE) | (level < _SOFT) & ~_survives(level, missing)
    result = np.where(missing & fragile, 0, support)
    for start, stop in steps.spans(missing):
        if result[start:stop].sum() < -_CONDEMNED:  # even without its quiet steps, which then show its extent
            result[start:stop] = support[start:stop]
    for start, stop in steps.spans(missing & (level < _FAINT)):
        if marked[0] < start and stop < marked[1]:
            odds = flags.odds(start + 1, stop - 1, missing)
            if _is_flagged(odds) or (_is_sheer(level, start, stop) and odds.sum() > 1):
                result[start:stop] = np.minimum(support[start:stop], -CERTAIN)
    for edge in (slice(0, marked[0]), slice(marked[1], None)):
        # Beyond the mark, only sound that is both audible and lasting was added.
        audible = level[edge] >= _SOFT
        result[edge] = np.where(audible & (audible.sum() > _PADDING), result[edge], result[edge].clip(0))
    return result


def _survives(level: Values, missing: Mask) -> Mask:
    """Whether the mark is seen, at length and often, in steps as quiet as each one."""
    decibels = (10 * np.log10(level.clip(1, 1e4))).astype(int)
    seen, unseen = (
        np.convolve(np.bincount(decibels, w, 41), np.ones(7), "same") for w in (~missing, missing)
    )
    return ((seen > 20) & (seen > 0.3 * unseen))[decibels]


def _is_flagged(odds: Float[np.ndarray, "slots"]) -> bool:
    """Whether some unbroken series of slots was audible beyond doubt."""
    sums = np.cumsum(np.append(0, odds))
    return bool((sums - np.minimum.accumulate(sums)).max() > _FLAG_PROOF + np.log1p(len(odds)))


def _is_sheer(level: Values, start: int, stop: int) -> bool:
    """Whether steady sound falls to nothing and comes back, which makes muting the likelier cause."""
    sides = level[max(start - 5 * _CLIFF_STEPS, 0) : start], level[stop : stop + 5 * _CLIFF_STEPS]
    deep = np.median(level[start:stop]) < 0.1  # a floor that survived would read 1
    return deep and all(np.percentile(side, 25) > _CLIFF for side in sides)
