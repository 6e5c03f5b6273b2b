"""Weigh each step of each channel on the clock that it should follow."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from lava_jax.marks.sound import silence, steps
from lava_jax.marks.sound.edits import Edits
from lava_jax.marks.sound.pattern import Patterns
from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.silence import Values
from lava_jax.marks.sound.spectrum import Survey

_SWITCH = 9.0  # nats for a change between present and absent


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
    best = match[:, marked].sum(axis=1).argmax()
    gain = float(match[best, marked].sum() / energy[best, marked].sum())
    channels = [
        silence.judged(
            steps.support(match[index], energy[index], gain),
            power / (survey.floor + 1e-30),
            edits.marked,
            silence.Flags(patterns, word, _row(signal, index), gain, edits.runs),
        )
        for index, power in enumerate(survey.power)
    ]
    support = _weakest(np.stack(channels))
    for start, stop in edits.insertions:
        support[start:stop] = np.minimum(support[start:stop], -silence.CERTAIN)
    score = np.where(support == 0, np.nan, expit(-steps.presence(support, _SWITCH, 0.0)))
    return score.astype(np.float32), -support.astype(np.float32)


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
