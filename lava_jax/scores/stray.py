"""Sound that belongs to no frame: before the picture, after it, or where the picture was cut."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.interface import Reading
from lava_jax.media import SoundTrack
from lava_jax.scores.evidence import Evidence
from lava_jax.scores.facts import Facts
from lava_jax.scores.timeline import pool, timeline
from lava_jax.sync.edits import STEP, edges, runs
from lava_jax.text import clock

_AUDIBLE = 10 ** (-55 / 10)  # mean power; dither and a codec's ringing lie below it
_BRIEFEST = 4  # steps; an encoder's priming and padding are briefer
_BRIEFEST_UNCHECKED = 25


def with_stray_sound(
    facts: Facts,
    track: SoundTrack,
    reading: Reading,
    outside: Bool[np.ndarray, "steps"],
    fusion: Callable[[Evidence], Any],
) -> Facts:
    """Judge the sound on its own clock, and add what is audible, unmarked and outside the picture."""
    bounds = edges(reading.times)
    if np.diff(bounds)[outside].sum() < _BRIEFEST * STEP:
        return facts
    first = bounds[0]
    evidence, alone, _ = timeline(
        None, replace(reading, times=reading.times - first, overlays=()), time_codes=False
    )
    grid = first + alone.edges
    candidates = pool(outside.astype(float), bounds[:-1], bounds[1:], grid, add=False) > 0.5
    audible = candidates & (_power(track, grid) > _AUDIBLE)
    if audible.sum() < _BRIEFEST:
        return facts
    finding = fusion(evidence)
    probability, known = np.asarray(finding.probability), np.asarray(finding.known)

    def heard(mask: np.ndarray, briefest: int) -> list[tuple[int, int]]:
        loud = [start + np.flatnonzero(audible[start:end]) for start, end in runs(candidates & mask)]
        return [(steps[0], steps[-1] + 1) for steps in loud if len(steps) >= briefest]

    stray = [
        (round(float(grid[a]), 6), round(float(grid[b]), 6), round(float(probability[a:b].mean()), 6))
        for a, b in heard(probability > 0.5, _BRIEFEST)
    ]
    unchecked = [
        f"The sound from {clock(grid[a])} to {clock(grid[b])} has no picture, and could not be checked."
        for a, b in heard(~known, _BRIEFEST_UNCHECKED)
        if known.any()
    ]
    return replace(facts, stray=tuple(stray), unconfirmed=(*facts.unconfirmed, *unchecked))


def _power(track: SoundTrack, grid: Float[np.ndarray, "edges"]) -> Float[np.ndarray, "edges-1"]:
    """The mean power of the loudest channel in each step."""
    energy, done = np.zeros(len(grid) - 1), 0
    for block in track:
        times = track.start + (done + np.arange(block.shape[1])) / track.rate
        steps = ((times - grid[0]) / STEP).astype(int).clip(0, len(energy) - 1)
        sums = np.bincount(steps - steps[0], np.square(block).max(axis=0))
        energy[steps[0] : steps[0] + len(sums)] += sums
        done += block.shape[1]
    return energy / (STEP * track.rate)
