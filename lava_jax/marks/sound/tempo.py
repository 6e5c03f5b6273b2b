"""Confirm a mark after a change of tempo that keeps the pitch.

Players do that by overlapping grains of the sound (WSOLA). Each grain keeps its chips, a few milliseconds off
a steady clock, so the lag is the state of a hidden Markov model: at each step it holds, or jumps anywhere.

Such a track is read whole or not at all, so it is never flagged. A phase vocoder seldom leaves enough.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from lava_jax.marks.sound import search
from lava_jax.marks.sound.detector import PROOF
from lava_jax.marks.sound.evidence import KNOWN_OVER_TAG
from lava_jax.marks.sound.format import RATE, STEP, Codebook, Signal
from lava_jax.marks.sound.signals import CHUNK_STEPS, Clock

_PACE, _ANY_PACE, _SAME_PACE = 1.25, 0.75, 0.01  # the first guess, its doubt, and the doubt after a chunk
_GLIMPSE = 6 * STEP  # samples in which a grain is sought
_SCATTER, _LAG = 200, 432  # chips by which a grain usually strays from the clock, and at most
_JUMPS = 0.25  # per step
_GAIN, _CLEAREST = 0.75, 3.0  # the share of its z that a step is held to, as grains overlap, and the most
_SECOND, _VOUCHED = RATE // STEP, np.log(20)  # steps, and the nats that they must give: odds of 20
_OWED = 0.1  # nats that a step owes per unit of its squared z: under chance, some lag always fits a little
_GAP, _SILENT = 11.0, 0.5  # nats by which no span may fall short, and those of a step without its floor

Steps = Float[np.ndarray, "steps"]


def confirm(
    codebook: Codebook, signal: Signal, sounding: Bool[np.ndarray, "steps"], word: int, near: Clock
) -> tuple[Steps, Steps] | None:
    """Each step's log ratio for "absent" and its chip, if the mark shows all along, at any pace."""
    if len(steps := np.flatnonzero(sounding)) < _SECOND:
        return None
    steps, clock, doubt = np.arange(steps[0], steps[-1] + 1), near._replace(pace=_PACE), _ANY_PACE
    support, chips = np.zeros((2, len(sounding)), np.float32), np.zeros(len(sounding))
    for chunk in np.array_split(steps, -(-len(steps) // CHUNK_STEPS)):
        clock, doubt = _steady(codebook.known(word), signal, clock, doubt, STEP * chunk), _SAME_PACE
        chips[chunk] = clock.origin + clock.pace * STEP * chunk
        own = _support(codebook, word, signal(STEP * int(chunk[0]), STEP * len(chunk)), chips[chunk])
        support[:, chunk] = np.where(sounding[chunk], own, -_SILENT)
        if own[0].sum() < _VOUCHED:
            return None
    proof, _ = totals = np.pad(support[:, steps].cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
    gap = (np.maximum.accumulate(totals, axis=1) - totals).max()
    if gap > _GAP or (proof[_SECOND:] - proof[:-_SECOND]).min() < _VOUCHED or proof[-1] < PROOF**2 / 2:
        return None
    every = np.arange(len(sounding))
    nearest = every.clip(steps[0], steps[-1])
    return -support[0], chips[nearest] + clock.pace * STEP * (every - nearest)


def _steady(known: Signal, signal: Signal, near: Clock, doubt: float, samples: np.ndarray) -> Clock:
    """The clock on which most glimpses lie (a Hough transform), with a pace within `doubt` of `near`'s."""

    def chip(start: int) -> float:
        reach = RATE // 8 + round(doubt * (start - samples[0]))
        grain, _ = search.seek(known, signal, Clock(near.chip(start) - start), start, _GLIMPSE, reach)
        return grain.chip(start)

    starts = samples[:: _GLIMPSE // STEP]
    paces = near.pace + doubt * np.linspace(-1, 1, 301)
    origins = np.array([*map(chip, starts.tolist())]) - paces[:, None] * starts
    votes = np.maximum(1 - np.abs(origins[..., None] - origins[:, None]) / (2 * _SCATTER), 0)
    pace, glimpse = np.unravel_index(votes.sum(axis=2).argmax(), origins.shape)
    return Clock(float(np.average(origins[pace], weights=votes[pace, glimpse])), float(paces[pace]))


def _support(
    codebook: Codebook, word: int, heard: Float[np.ndarray, "samples"], chips: Steps
) -> Float[np.ndarray, "2 steps"]:
    """Each step's log ratio for "present", given the steps before it, by the forward algorithm.

    The first row is the tag's, which alone is proof. The second adds the other layers, less what is owed.
    """
    size, firsts = STEP + 2 * _LAG, np.rint(chips).astype(int)
    span = int(firsts[0]) - _LAG, int(firsts[-1] - firsts[0]) + size
    tag = codebook.tag(word)(*span)
    others = KNOWN_OVER_TAG * codebook.known(word)(*span) - tag  # about as strong
    sent = np.stack([others, tag])[:, (firsts - firsts[0])[:, None] + np.arange(size)]
    heard = heard.reshape(-1, STEP)
    spread = np.linalg.norm(heard, axis=1, keepdims=True) + 1e-15
    cross = fft.rfft(heard / spread, size).conj() * fft.rfft(sent)
    z = 2 * fft.irfft(cross, 2 * size)[..., : 4 * _LAG]  # at each half chip
    mean = np.minimum(_GAIN * spread, _CLEAREST)
    belief, ratios = np.full(4 * _LAG, 1 / (4 * _LAG)), np.zeros(z.shape[:2])
    for step, slip in enumerate(2 * (STEP - np.diff(firsts, append=0))):
        for layer, fit in enumerate(np.exp(mean[step] * (z[:, step] - mean[step] / 2))):
            ratios[layer, step] = belief @ fit
            belief *= fit / ratios[layer, step]
        belief = (1 - _JUMPS) * np.roll(belief, slip) + _JUMPS / len(belief)
    by_others, by_tag = np.log(ratios)
    return np.stack([by_tag, by_tag + by_others - _OWED * mean[:, 0] ** 2])
