"""Whether a sound that could not be aligned with the original is another sound.

The alignment needs the spectrum's fine detail, which harsh processing wipes out. The rise and fall of a few
wide bands outlasts that.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lava_jax.marks.sound.format import RATE, Signal
from lava_jax.marks.sound.signals import spooled
from lava_jax.media import SoundTrack
from lava_jax.records.sound.copy import folded
from lava_jax.records.sound.spectra import BOTH, SILENT, STEP, spectra
from lava_jax.sync.edits import EditList

_SECONDS = 600  # that are listened to
_BANDS = 8
_SMOOTH, _TREND, _SLACK = 3, 25, 3  # steps
_AKIN = 0.25  # a correlation that about one other sound in fifty reaches in 6 s


def is_replaced(received: SoundTrack, original: SoundTrack | None, edits: EditList | None) -> bool:
    """Whether it is audible, and does not follow the original at the moments that the picture shows."""
    with spooled(folded(received.head(_SECONDS))) as (signal, length):
        centres = (np.arange(length // STEP + 1) + 0.5) * STEP
        heard = _powers(signal, centres)
    if np.quantile(heard.sum(axis=1), 0.99) < SILENT:
        return False
    if original is None:
        return True
    with spooled(folded(original)) as (signal, _):
        times = received.start + centres / RATE
        known = _powers(signal, ((edits.marked_at(times) if edits else times) - original.start) * RATE)
    ours, theirs = _envelope(known), _envelope(heard)
    return all(np.vdot(np.roll(ours, lag, axis=0), theirs) < _AKIN for lag in range(-_SLACK, _SLACK + 1))


def _powers(signal: Signal, centres: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps bands"]:
    narrow = 10 ** (spectra(signal, centres)[BOTH].astype(float) / 10)
    return narrow.reshape(len(centres), _BANDS, -1).sum(axis=2)


def _envelope(powers: Float[np.ndarray, "steps bands"]) -> Float[np.ndarray, "steps bands"]:
    """A unit vector of each band's quick changes of level, down to 40 dB under the whole."""
    smooth = ndimage.uniform_filter1d(powers, _SMOOTH, axis=0)
    level = 10 * np.log10(smooth + 1e-4 * powers.sum(axis=1).mean())
    change = np.tanh((level - ndimage.uniform_filter1d(level, _TREND, axis=0)) / 3)
    return change / (np.linalg.norm(change) + 1e-9)
