"""From the weighted sound to evidence per step, and from evidence to spans."""

from itertools import accumulate

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.sound.samples import Signal
from lava_jax.marks.sound.spectrum import CHUNK, STEP

_CAUTION = 0.9  # the share of its expected z that a step is held to
_MOST = 2.0  # and the most, so that a brief dropout cannot accuse
_OUTLIER = 2.5  # standard deviations beyond which a step counts no more

Steps = Float[np.ndarray, "*channels steps"]


def correlate(signal: Signal, reference: Signal, start: int, stop: int) -> tuple[Steps, Steps]:
    """Σ signal · reference and Σ signal² in each step of [start, stop)."""
    matches, energies = [], []
    for first in range(start * STEP, stop * STEP, CHUNK):
        count = min(CHUNK, stop * STEP - first)
        heard = signal(first, count)
        heard = heard.reshape(*heard.shape[:-1], -1, STEP)
        matches.append(np.einsum("...ij,ij->...i", heard, reference(first, count).reshape(-1, STEP)))
        energies.append(np.einsum("...j,...j->...", heard, heard))
    return np.concatenate(matches, axis=-1), np.concatenate(energies, axis=-1)


def support(match: Steps, energy: Steps, gain: float | np.ndarray) -> Steps:
    """log p(present) − log p(absent) for a z that is normal about 0, or about gain · √energy."""
    spread = np.sqrt(energy)
    z = match / (spread + 1e-15) * np.copysign(1, gain)
    mean = np.minimum(_CAUTION * np.abs(gain) * spread, _MOST)
    return mean * (z.clip(-_OUTLIER, mean + _OUTLIER) - mean / 2)


def presence(evidence: Float[np.ndarray, "steps"], cost: float, ends: float) -> Float[np.ndarray, "steps"]:
    """Per step, by how much the best path that has the mark there beats the best that has not.

    Args:
        cost: Of each change between present and absent.
        ends: The odds for presence just outside the steps.
    """

    def sweep(values: np.ndarray) -> np.ndarray:
        carried = accumulate(values.tolist(), lambda odds, x: max(-cost, min(cost, odds + x)), initial=ends)
        return np.fromiter(carried, float)[:-1]

    return sweep(evidence) + evidence + sweep(evidence[::-1])[::-1]


def spans(mask: Bool[np.ndarray, "steps"]) -> list[tuple[int, int]]:
    """Each unbroken stretch of True, as (start, stop)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
