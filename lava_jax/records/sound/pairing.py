"""Two tracks, aligned, as the spectra that the model compares."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from jaxtyping import Int
from scipy import ndimage

from lava_jax.marks.interface import Reading
from lava_jax.marks.sound.format import RATE
from lava_jax.marks.sound.signals import Clock, spooled
from lava_jax.media import SoundTrack
from lava_jax.records.sound.align import Alignment, Sound, align
from lava_jax.records.sound.copy import folded
from lava_jax.records.sound.model import Pair, Profile
from lava_jax.records.sound.spectra import BOTH, MIX, SILENT, STEP, spectra
from lava_jax.sync.edits import EditList, Passage

_SAMPLED = 1024  # steps from which the whole is judged
_FADE = 100  # steps
_HANDICAPS = np.array([1, 1, 1.5, 1.5])  # one channel alone must fit far better than both
_STEADY = 0.3  # a deviation in bels


class Pairing:
    """`found` is None where the original is too quiet or steady to be recognised. The guess then stands."""

    def __init__(self, received: Sound, original: Sound, guess: Clock) -> None:
        self.received, self.original = received, original
        self.count = -(-received.length // STEP)
        aligned = align(received, original, guess) if received.length and original.length else None
        self.found = True if aligned else None if received.length and _is_featureless(original) else False
        middles = (np.arange(self.count) + 0.5) * STEP / RATE
        ends = guess.sample(0) / RATE, guess.sample(original.length) / RATE
        assumed = EditList((Passage.steady(*ends, shift=guess.origin / RATE, pace=guess.pace),))
        edits = aligned.edits if aligned else assumed
        self.place = RATE * edits.marked_at(middles)  # in the original's samples
        self.is_inside = (self.place > 0) & (self.place < original.length)
        self.alignment = aligned or Alignment(assumed, self.is_inside)

    @cached_property
    def sample(self) -> Int[np.ndarray, "sampled"]:
        """Matched steps, from all over the sound."""
        steps = np.flatnonzero(self.alignment.matched)
        return _some(steps) if len(steps) else np.arange(1)

    @cached_property
    def channel(self) -> tuple[int, Profile]:
        """Which of the `VIEWS` of the original was received, and how."""
        received, views = self._spectra(self.sample)
        change = (received - views)[:, :, (views[BOTH].mean(axis=0) > views[BOTH].mean(axis=0).max() - 30)]
        errors = np.abs(change - np.median(change, axis=1, keepdims=True)).mean(axis=(1, 2))
        view = int(np.argmin(errors * _HANDICAPS))
        return view, Profile.of(received, views[view])

    def pair(self, steps: Int[np.ndarray, "steps"]) -> Pair:
        received, views = self._spectra(steps)
        # Either sound may have been faded before other footage was put around it.
        place = self.place[steps] / STEP
        ends = np.abs([steps, self.count - 1 - steps, place, self.original.length / STEP - place])
        inside = ends.min(axis=0).clip(0, _FADE) / _FADE
        return Pair(received, views[self.channel[0]], views[BOTH] - views[MIX], inside.astype(np.float32))

    def _spectra(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        received = spectra(self.received.signal, (steps + 0.5) * STEP, (self.alignment.pitch,))[BOTH]
        return received, spectra(self.original.signal, self.place[steps])


@contextmanager
def paired(received: SoundTrack, original: SoundTrack, mark: Reading | None = None) -> Iterator[Pairing]:
    """Each track is decoded once. The mark's time code is the first guess, or else that nothing has moved."""
    origin, pace = received.start, 1.0
    if mark and mark.found and mark.edits:
        longest = mark.edits.longest
        middle, pace = (longest.start + longest.end) / 2, float(np.clip(longest.pace, 0.25, 4).round(5))
        origin = float(longest.marked_at(middle)) - pace * (middle - received.start)
    with spooled(folded(received)) as heard, spooled(folded(original)) as known:
        yield Pairing(Sound(*heard), Sound(*known), Clock((origin - original.start) * RATE, pace))


def _some(steps: np.ndarray) -> np.ndarray:
    """At most `_SAMPLED` of them, in runs, which are quicker to read."""
    return steps[np.arange(len(steps)) // 16 % -(-len(steps) // _SAMPLED) == 0]


def _is_featureless(sound: Sound) -> bool:
    """Silent, or with every band that matters as steady over tenths of a second as it is in noise."""
    steps = _some(np.arange(max(sound.length // STEP - 3, 1))) + 2.0
    power = ndimage.uniform_filter1d(10 ** (spectra(sound.signal, steps * STEP)[BOTH] / 10), 5, axis=0)
    swing = np.average(np.log10(power.clip(1e-12)).std(axis=0), weights=np.sqrt(power.mean(axis=0)))
    return bool(np.quantile(power.sum(axis=1), 0.99) < SILENT or swing < _STEADY)
