"""The short-time spectrum, and how loud the mark may be in each of its cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.ndimage import uniform_filter1d

from lava_jax.marks.sound.pattern import RATE
from lava_jax.marks.sound.samples import Signal

STEP = 160  # samples: 10 ms
CHUNK_STEPS = 384
CHUNK = CHUNK_STEPS * STEP
_WINDOW = 3 * STEP
_MARGIN = 3  # frames on each side of a chunk, for overlap and smoothing
FRAMES = CHUNK_STEPS + 2 * _MARGIN
INNER = slice(_MARGIN, -_MARGIN)
_LOW, _HIGH = 6, 198  # bins: 200 to 6,600 Hz
BINS = _HIGH - _LOW
FREQUENCIES = np.arange(_LOW, _HIGH) * RATE / _WINDOW
_BAND_SHARE = 2 * BINS / _WINDOW  # the power of white noise that falls in the band
_HANN = (np.sin(np.pi * (np.arange(_WINDOW) + 0.5) / _WINDOW) ** 2 / np.sqrt(3 * _WINDOW / 8)).astype("f4")

_BUDGET = 10 ** (-26.8 / 10)  # the mark's power over the sound's
_BUDGET_STEPS = 301  # the neighbourhood over which that budget is shared
_CLEAR, _MOST_BOOST = 4.0, 4.0  # the squared z that a step should give, and the most spent to get there
_CEILING = 10 ** (-8 / 10)  # the same ratio in any one cell, at most
_FLOOR, _FLOOR_BELOW_LEVEL = 10 ** (-80 / 10), 10 ** (-42 / 10)
_AUDIBLE_OVER_FLOOR = 10 ** (24 / 10)

Cells = Float[Array, "frames bins"]


class Survey(NamedTuple):
    """What one pass learns of a track. Powers are relative to full scale.

    Attributes:
        power: In the mark's band, per step.
        scale: The factor on the spectral envelope that spends the mark's budget.
        floor: The power of the mark in silence.
    """

    power: Float[np.ndarray, "channels steps"]
    scale: Float[np.ndarray, "channels steps"]
    floor: float

    @property
    def audible(self) -> float:
        """The power above which a slot is flagged, so that muting it shows."""
        return _AUDIBLE_OVER_FLOOR * self.floor

    def scale_of(self, chunk: int) -> Float[np.ndarray, "channels frames"]:
        return self.scale.take(chunk * CHUNK_STEPS - _MARGIN + np.arange(FRAMES), axis=1, mode="clip")


def survey(sound: Signal, length: int) -> Survey:
    steps = -(-length // STEP)
    measures = np.concatenate(
        [[_measure(row) for row in excerpt(sound, chunk)] for chunk in range(-(-length // CHUNK))], axis=-1
    )
    total, power, asked, clarity = measures[..., :steps].transpose(1, 0, 2)

    def pooled(values: np.ndarray) -> np.ndarray:
        return uniform_filter1d(values.astype(float), _BUDGET_STEPS, mode="constant").clip(1e-30)

    # Each step hands its budget to its neighbours in proportion to their demand, so the sum is exact.
    scale = pooled(_BUDGET * total / pooled(asked + 1e-5))
    # Noise hides noise best and shows the mark worst, so sound that is like noise gets a larger budget.
    shortfall = np.log(_CLEAR / (scale * clarity + 1e-20)).clip(-1.5, 3)
    scale *= np.exp(uniform_filter1d(shortfall, _BUDGET_STEPS, mode="reflect")).clip(1, _MOST_BOOST)
    floor = min(_FLOOR, _FLOOR_BELOW_LEVEL * float(power.mean(dtype=float)))
    return Survey(power.copy(), scale.astype(np.float32), floor)


def excerpt(signal: Signal, chunk: int) -> Float[np.ndarray, "... samples"]:
    """The samples that one chunk's frames cover."""
    return signal(chunk * CHUNK - (_MARGIN + 1) * STEP, (FRAMES + 2) * STEP)


def analyse(samples: Float[Array, "samples"]) -> Complex[Array, "frames bins"]:
    """One frame centred on each step. White noise of unit variance has unit power in every cell."""
    steps = samples.reshape(-1, STEP)
    frames = jnp.concatenate([steps[:-2], steps[1:-1], steps[2:]], axis=1)
    return jnp.fft.rfft(frames * _HANN)[:, _LOW:_HIGH]


def synthesise(cells: Complex[Array, "frames bins"]) -> Float[Array, "chunk"]:
    """The chunk's samples, without the margins."""
    frames = jnp.fft.irfft(jnp.pad(cells, ((0, 0), (_LOW, _WINDOW // 2 + 1 - _HIGH)))) * _HANN * STEP
    thirds = frames.reshape(FRAMES, 3, STEP)
    return (thirds[2:, 0] + thirds[1:-1, 1] + thirds[:-2, 2])[_MARGIN - 1 : 1 - _MARGIN].ravel()


def power_of(cells: Complex[Array, "frames bins"]) -> Cells:
    return cells.real**2 + cells.imag**2


def smooth(values: Cells, weights: tuple[float, ...], axis: int) -> Cells:
    reach = len(weights) // 2
    padded = jnp.pad(values, [(reach, reach) if each == axis else (0, 0) for each in range(2)], "edge")
    shifts = (jax.lax.slice_in_dim(padded, i, i + values.shape[axis], axis=axis) for i in range(len(weights)))
    return jnp.asarray(sum(w / sum(weights) * shift for w, shift in zip(weights, shifts, strict=True)))


def envelope(power: Cells) -> Cells:
    """The power that masks each cell. It rises late, since noise before an onset is heard."""
    spread = smooth(power, (1, 2, 2, 2, 1), axis=1)
    return jnp.minimum(smooth(spread, (1, 1, 1), axis=0), 4 * smooth(spread, (1, 0, 0), axis=0))


def demand(masker: Cells) -> Cells:
    """A fourth root: far below the peaks, where power is dear, and near the valleys, which read best."""
    return jnp.sqrt(jnp.sqrt(masker))


def mark_power(masker: Cells, scale: Float[Array, "frames"], floor: float) -> Cells:
    return jnp.minimum(scale[:, None] * demand(masker), _CEILING * masker) + floor / _BAND_SHARE


@jax.jit
def _measure(samples: Float[Array, "samples"]) -> Float[Array, "4 steps"]:
    """Per step: all power, power in the band, and the mark's power and squared z at a scale of 1."""
    power = power_of(analyse(samples))
    total = jnp.square(samples.reshape(-1, STEP)[1:-1]).mean(axis=1)
    masker = envelope(power)
    in_band = _BAND_SHARE * jnp.stack([power, demand(masker)]).mean(axis=2)
    clarity = 2 / 3 * ((demand(masker) + 1e-5) / (masker + 1e-20)).sum(axis=1)
    return jnp.stack([total, *in_band, clarity])[:, INNER]
