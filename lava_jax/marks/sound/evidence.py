"""Weigh each step of each channel on the clock that it should follow."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit

from lava_jax.marks.sound import silence, steps, weakening
from lava_jax.marks.sound.clock import Clock, tuned
from lava_jax.marks.sound.edits import Edits
from lava_jax.marks.sound.pattern import Chips, Patterns
from lava_jax.marks.sound.samples import Signal, within
from lava_jax.marks.sound.spectrum import STEP, Survey
from lava_jax.marks.sound.tracking import Run
from lava_jax.marks.sound.weakening import KNOWN_OVER_SEAL, Matches, Values

_WORD = 64  # steps that a spoken word lasts
_LONE_SWITCH = 15.0  # nats for one channel to overrule the rest: joint stereo often starves one for a moment


class Weights(NamedTuple):
    """Per step, as in a `Reading`. `faint` is where a replaced word would not give enough evidence."""

    score: Values
    log_ratio: Values
    faint: Bool[np.ndarray, "steps"]


def weigh(
    patterns: Patterns,
    word: int,
    signal: Signal,
    survey: Survey,
    edits: Edits,
    marked: Bool[np.ndarray, "steps"],
) -> Weights:
    """`marked` says where the tracker saw the mark."""
    seal, known = patterns.seal(word), patterns.known(word)

    def both(start: int, count: int) -> Float[np.ndarray, "2 1 count"]:
        return np.stack([seal(start, count), known(start, count)])[:, None]

    def measured(heard: Signal, runs: list[Run]) -> list[Matches]:
        parts = [steps.correlate(heard, run.clock.play(both), run.start, run.stop) for run in runs]
        match, energy = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return [Matches(*each) for each in zip(*match, np.atleast_2d(energy), strict=True)]

    def retuned(heard: Signal, start: int, stop: int) -> Matches:
        clock = next(run.clock for run in edits.runs if (start + stop) // 2 < run.stop)
        first, last = start * STEP, stop * STEP
        clock = tuned(clock, within(heard, first, last), known, first, last - first)
        return measured(heard, [Run(start, stop, clock)])[0]

    channels, supports = measured(signal, edits.runs), []
    best = max(channels, key=lambda matches: matches.seal[marked].sum())
    gain = max(float(best.seal[marked].sum() / (best.energy[marked].sum() + 1e-9)), 1e-3)
    for index, (matches, power) in enumerate(zip(channels, survey.power, strict=True)):
        heard = _row(signal, index)
        support = weakening.support_of(matches, gain, power, partial(retuned, heard))
        flags = silence.Flags(patterns, word, heard, gain, edits.runs)
        supports.append(silence.judged(support, power / (survey.floor + 1e-30), edits.marked, flags))
    support = _weakest(np.stack(supports))
    for start, stop in edits.foreign:
        support[start:stop] = np.minimum(support[start:stop], -silence.CERTAIN)
    score = np.where(support == 0, np.nan, expit(-steps.presence(support, steps.SWITCH, 0.0)))
    return Weights(score.astype(np.float32), -support.astype(np.float32), _faint(best, gain, score))


def support_for(known: Chips, signal: Signal, clock: Clock, start: int, stop: int) -> Values:
    """How well steps [start, stop) follow one clock, in the channels together."""
    match, energy = steps.correlate(signal, clock.play(known), start, stop)
    return steps.support(match, energy, KNOWN_OVER_SEAL).mean(axis=0)


def _faint(matches: Matches, gain: float, score: Values) -> Bool[np.ndarray, "steps"]:
    unmarked = steps.support(np.zeros_like(score), matches.energy, KNOWN_OVER_SEAL * gain)
    middles = (score < 0.5) & (-_WORD * uniform_filter1d(unmarked, _WORD) < 2 * steps.SWITCH)
    return (score < 0.5) & maximum_filter1d(middles, _WORD)


def _weakest(support: Float[np.ndarray, "channels steps"]) -> Values:
    """The channels' mean, as they often share their noise; but one forged channel speaks for all."""
    combined = support.sum(axis=0) / (support != 0).sum(axis=0).clip(1)
    for own in support if len(support) > 1 else ():
        combined = steps.vetoed(combined, own, _LONE_SWITCH)
    return combined


def _row(signal: Signal, index: int) -> Signal:
    return lambda start, count: signal(start, count)[index]
