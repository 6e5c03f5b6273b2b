"""Tell a mark that is gone from one that the channel weakened or moved by a sample or two."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from lava_jax.marks.sound import steps
from lava_jax.marks.sound.pattern import KNOWN_SHARE, SEAL_SHARE

KNOWN_OVER_SEAL = (KNOWN_SHARE / SEAL_SHARE) ** 0.5  # in amplitude
_DOUBT = 5.0  # nats to enter a span that gets a second look
_SEAL_SEEN, _KNOWN_SEEN = 2.3, 3.2  # the z that shows the mark in such a span
_BORROWED = 2.5  # the z by which the other layers outdo the seal only if they came without it
_LEAST_SHARE, _MOVED_SHARE = 0.3, 0.5  # of its promised amplitude, in place and at another delay
_AROUND = 150  # steps on each side that share a step's budget
_LONGEST_MOVED = 300  # steps; the tracker finds a longer span's clock itself

Values = Float[np.ndarray, "steps"]


class Matches(NamedTuple):
    """One channel's weighted sound against the seal, against all known layers, and against itself."""

    seal: Values
    known: Values
    energy: Values

    def during(self, start: int, stop: int) -> "Matches":
        return Matches(*(values[start:stop] for values in self))

    def support(self, gain: float | Values) -> Values:
        """All layers see twice as much, but another file or moment shares some: the seal has a veto."""
        support = steps.support(self.known, self.energy, KNOWN_OVER_SEAL * gain)
        return steps.vetoed(support, steps.support(self.seal, self.energy, gain))

    def share(self, gain: float) -> float:
        """How much of its promised amplitude the mark keeps: 0 unless it clearly shows."""
        (z, share), (known_z, _) = (steps.strength(match, self.energy, gain) for match in self[:2])
        borrowed = known_z > KNOWN_OVER_SEAL * z + _BORROWED
        return share if z > _SEAL_SEEN and known_z > _KNOWN_SEEN and not borrowed else 0.0


def support_of(
    matches: Matches, gain: float, power: Values, retuned: Callable[[int, int], Matches]
) -> Values:
    """The support of each step, held to the gain that the mark shows around it.

    Args:
        power: Of the sound in each step.
        retuned: The matches of steps [start, stop) on the nearby clock that suits them best.
    """
    gains = _local(matches, gain)
    support = matches.support(gains)
    for start, stop in steps.spans(steps.presence(support, _DOUBT, 0.0) < 0):
        if stop - start < 4:
            continue
        own, inner = float(gains[start:stop].mean()), (start + 1, stop - 1)
        # The promise follows the fourth root of the power, so a dip of d overstates it by d^(-3/8).
        around = power[max(start - _AROUND, 0) : stop + _AROUND].mean()
        dip = min(power[start:stop].mean() / (around + 1e-30), 1)
        if (share := matches.during(*inner).share(own)) > _LEAST_SHARE * dip**0.375:
            support[start:stop] = matches.during(start, stop).support(own * min(share, 0.5))
        elif stop - start <= _LONGEST_MOVED and (moved := retuned(start, stop)).share(own) > _MOVED_SHARE:
            support[start:stop] = moved.support(own)  # Opus changes its delay along with its mode
    return support


def _local(matches: Matches, gain: float) -> Values:
    """The gain at each step. A starved codec leaves less of the mark in busy sound than in the rest."""
    plausible = steps.presence(steps.support(matches.seal, matches.energy, gain / 2), steps.SWITCH, 0.0) > 0
    weight = plausible / np.maximum(gain**2 * matches.energy, 3)  # so that no few clear steps decide
    match, energy, variance = (
        (2 * _AROUND + 1) * uniform_filter1d(weight * values, 2 * _AROUND + 1, mode="constant")
        for values in (matches.seal, matches.energy, weight * matches.energy)
    )
    highest = (match + np.sqrt(variance.clip(0)) + 1 / gain) / (energy + 1 / gain**2)
    return highest.clip(gain / 3, gain)
