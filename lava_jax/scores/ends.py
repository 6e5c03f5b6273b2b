"""What was put before or after the original: a held frame as padding, or other footage.

Either is harmless, unless the original's sound runs on under it. It then hides the original's picture.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from lava_jax.marks.interface import Reading
from lava_jax.sync.edits import Span, during, edges, runs

_CROSSFADE = 0.5  # seconds for which its sound may go on under the original's picture
_SMEAR = 0.12  # seconds over which other footage disturbs the sound beside it


class Ends(NamedTuple):
    """`unknown` is another sound under a picture that cannot be read, so that it may be other footage."""

    padding: list[Span]
    footage: list[Span]
    unknown: list[Span]

    @classmethod
    def of(cls, picture: Reading | None, sounding: Bool[np.ndarray, "frames"]) -> Self:
        """`sounding` are the frames that have the original's sound, unchanged."""
        if picture is None:
            return cls([], [], [])
        bounds = edges(picture.times)
        if picture.found is False or np.isnan(picture.score).all():
            own = [(a, b) for a, b in bounds[runs(sounding)].tolist() if b - a > _CROSSFADE]
            ends = [(bounds[0], own[0][0]), (own[-1][1], bounds[-1])] if own else []
            return cls([], [], [(float(a), float(b)) for a, b in ends if b - a > _SMEAR])

        def is_harmless(span: Span) -> bool:
            return bool(sounding[during(picture.times, [span])].mean() < 0.5)

        padding, marked = [], picture.marked_times
        for span in picture.held:
            if is_harmless(span):
                padding.append(span)
            elif marked is not None and (early := during(picture.times, [span]) & (marked < 0)).any():
                padding.append((span[0], float(bounds[1:][early][-1])))  # no picture had begun
        footage = []
        others = bounds[runs(~sounding | during(picture.times, picture.footage))].tolist()
        for start, end in filter(is_harmless, picture.footage):
            first, last = next((a, b) for a, b in others if a < end and start < b)
            footage.append((first, last) if (last - first) - (end - start) < _CROSSFADE else (start, end))
        return cls(padding, footage, [])

    @property
    def unheard(self) -> list[Span]:
        """Where the sound is not to be judged."""
        return [(start - _SMEAR, end + _SMEAR) for start, end in self.footage + self.unknown]
