"""From the weighted sound to evidence per step, and from evidence to spans."""

from itertools import accumulate

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.spectrum import CHUNK, STEP

SWITCH = 9.0  # nats for a change between present and absent
_CAUTION = 0.9  # the share of its expected z that a step is held to
_HIGHEST_BAR = 1.6  # the z above which a step speaks for the mark, however much it promised
_MOST = 1.4  # nats that a step without the mark gives on average, so that a brief dropout cannot accuse
_OUTLIER = 3.0  # standard deviations from the bar beyond which a step counts no more

Steps = Float[np.ndarray, "*channels steps"]


def correlate(signal: Signal, reference: Signal, start: int, stop: int) -> tuple[Steps, Steps]:
    """Σ signal · reference and Σ signal² in each step of [start, stop)."""
    matches, energies = [], []
    for first in range(start * STEP, stop * STEP, CHUNK):
        count = min(CHUNK, stop * STEP - first)
        heard, sent = signal(first, count), reference(first, count)
        heard = heard.reshape(*heard.shape[:-1], -1, STEP)
        matches.append(np.einsum("...ij,...ij->...i", heard, sent.reshape(*sent.shape[:-1], -1, STEP)))
        energies.append(np.einsum("...j,...j->...", heard, heard))
    return np.concatenate(matches, axis=-1), np.concatenate(energies, axis=-1)


def support(match: Steps, energy: Steps, gain: float | np.ndarray) -> Steps:
    """log p(present) − log p(absent) for a z that is normal about 0, or about gain · √energy."""
    spread = np.sqrt(energy)
    z = match / (spread + 1e-15) * np.copysign(1, gain)
    mean = _CAUTION * np.abs(gain) * spread
    bar = np.minimum(mean / 2, _HIGHEST_BAR)
    return np.minimum(mean, _MOST / (bar + 1e-15)) * (z - bar).clip(-_OUTLIER, _OUTLIER)


def strength(match: Steps, energy: Steps, gain: float) -> tuple[float, float]:
    """The z of all steps together, and the share of their promise that they keep. No few steps decide."""
    spread = np.sqrt(energy)
    mean = np.minimum(gain * spread, 2 * _HIGHEST_BAR)
    z, promised = (match / (spread + 1e-15)).clip(-_OUTLIER, _OUTLIER), float(np.linalg.norm(mean)) + 1e-15
    return float(mean @ z) / promised, float(mean @ z) / promised**2


def presence(evidence: Float[np.ndarray, "steps"], cost: float, ends: float) -> Float[np.ndarray, "steps"]:
    """Per step, by how much the best path that has the mark there beats the best that has not.

    Args:
        cost: Of each change between present and absent.
        ends: The odds for presence just outside the steps.
    """

    def carry(odds: float, more: float) -> float:
        odds += more
        return cost if odds > cost else -cost if odds < -cost else odds

    def sweep(values: np.ndarray) -> np.ndarray:
        return np.fromiter(accumulate(values.tolist(), carry, initial=ends), float)[:-1]

    return sweep(evidence) + evidence + sweep(evidence[::-1])[::-1]


def vetoed(evidence: Steps, veto: Steps, cost: float = SWITCH) -> Steps:
    """The evidence, except in spans that `veto` condemns more firmly."""
    result = evidence.copy()
    for start, stop in spans(presence(veto, cost, cost) < 0):
        if veto[start:stop].sum() < evidence[start:stop].sum():
            result[start:stop] = veto[start:stop]
    return result


def spans(mask: Bool[np.ndarray, "steps"]) -> list[tuple[int, int]]:
    """Each unbroken stretch of True, as (start, stop)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
