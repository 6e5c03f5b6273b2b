"""Weigh each cell of the received sound by how much of the mark it should hold.

The weighted sound y is scaled so that, for the right seal s, log p(present) − log p(absent) is about
Σ y·s − ½ Σ y². So Σ y² is the squared z that a span promises, whether or not it keeps the promise.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from lava_jax.marks.sound import spectrum
from lava_jax.marks.sound.pattern import SEAL_SHARE
from lava_jax.marks.sound.samples import Signal, from_chunks
from lava_jax.marks.sound.spectrum import BINS, CHUNK, CHUNK_STEPS, Survey

_BANDS, _DEPTHS = 8, 6
_SPREAD = 0.5  # how far a gain is expected to stray from its neighbours', relative to the mean gain
_QUANTISATION = 10 ** (-100 / 10)
_CODEC_NOISE = 10 ** (-46 / 10)  # relative to the frame: a hole this deep is the codec's, and holds no mark


# Per band, and per depth of the cell below the sound around it, since codecs drop weak cells first.
Gains = Complex[np.ndarray, "channels bands depths"]


def weighted(sound: Signal, survey: Survey, gains: Gains | None = None) -> Signal:
    """The weighted sound of every channel; without gains, for a channel that left the mark whole."""
    channels, steps = survey.power.shape
    table = np.full((channels, _BANDS, _DEPTHS), SEAL_SHARE**0.5, np.complex64) if gains is None else gains

    def chunk(number: int) -> Float[np.ndarray, "channels chunk"]:
        if not 0 <= number * CHUNK_STEPS < steps:
            return np.zeros((channels, CHUNK), np.float32)
        rows = zip(spectrum.excerpt(sound, number), survey.scale_of(number), table, strict=True)
        return np.stack([_weigh(samples, scale, survey.floor, own) for samples, scale, own in rows])

    return from_chunks(chunk, CHUNK)


def estimate_gains(
    sound: Signal, survey: Survey, marked: Iterable[tuple[int, Signal, Bool[np.ndarray, "steps"]]]
) -> Gains:
    """Regress the sound on the seal. `marked` gives chunks, each with its seal and the steps that hold it."""
    sums = sum(
        np.array(
            [
                _regress(samples, scale, survey.floor, spectrum.excerpt(seal, number), steps)
                for samples, scale in zip(
                    spectrum.excerpt(sound, number), survey.scale_of(number), strict=True
                )
            ]
        )
        for number, seal, steps in marked
    )
    match, energy = np.asarray(sums)[:, 0], np.asarray(sums)[:, 1].real + 1e-6
    gains = np.stack([_shrunk(*each) for each in zip(match, energy, strict=True)])
    # No codec strips the mark from one loud channel alone, so that channel is held to the best one's gains.
    found, promised = np.abs(match.real.sum(axis=(1, 2))), energy.sum(axis=(1, 2))
    best, power = (found**2 / promised).argmax(), survey.power.mean(axis=1)
    usual = min(found[best] / promised[best], SEAL_SHARE**0.5)
    stripped = (found + 3 * np.sqrt(promised) < 0.3 * usual * promised) & (power > 0.1 * power.max())
    gains[stripped] = gains[best]
    return gains


def _shrunk(
    match: Complex[np.ndarray, "bands depths"], energy: Float[np.ndarray, "bands depths"]
) -> Complex[np.ndarray, "bands depths"]:
    """match / energy, whose variance is 1 / energy, drawn towards its band's and depth's mean."""
    polarity = np.copysign(1, match.real.sum())
    # Filters turn the phase near their edges; the added real part keeps noise from doing so.
    turn = np.exp(-1j * np.angle(match.sum(axis=1) + 3 * polarity * np.sqrt(energy.sum(axis=1))))[:, None]
    match = (match * turn).real
    mean = max(match.sum() / energy.sum(), 1e-3)
    weight = (_SPREAD * mean) ** -2
    band, depth = (
        (match.sum(axis, keepdims=True) + weight * mean) / (energy.sum(axis, keepdims=True) + weight)
        for axis in (1, 0)
    )
    prior = band.clip(0) * depth.clip(0) / mean
    return (((match + 2 * weight * prior) / (energy + 2 * weight)).clip(0) * turn).astype(np.complex64)


def _cells(
    samples: Float[Array, "samples"], scale: Float[Array, "frames"], floor: float
) -> tuple[Complex[Array, "frames bins"], Int[Array, "frames bins"]]:
    """Each cell times the mark's amplitude over the sound's power, and its depth."""
    cells = spectrum.analyse(samples)
    power = spectrum.power_of(cells)
    masker = spectrum.envelope(power)
    near = spectrum.smooth(spectrum.smooth(power, (1, 1, 1, 1, 1), axis=1), (1, 2, 1), axis=0)
    noise = 0.15 * power + 0.85 * near + _CODEC_NOISE * power.mean(axis=1, keepdims=True)
    noise += jnp.minimum(_QUANTISATION, floor) + 1e-20
    mark = jnp.minimum(spectrum.mark_power(masker, scale, floor), masker)
    # Steps of 6 dB in the mark's power over the envelope, were there no ceiling.
    ratio = (scale[:, None] * spectrum.demand(masker) + floor) / (masker + 1e-20)
    depth = sum((ratio > 4.0**-level).astype(jnp.int32) for level in range(_DEPTHS - 1))
    return cells * (jnp.sqrt(mark) / noise), jnp.asarray(depth)


@jax.jit
def _weigh(
    samples: Float[Array, "samples"],
    scale: Float[Array, "frames"],
    floor: float,
    gains: Complex[Array, "bands depths"],
) -> Float[Array, "chunk"]:
    cells, depth = _cells(samples, scale, floor)
    return spectrum.synthesise(cells * gains[np.arange(BINS) * _BANDS // BINS, depth])


@jax.jit
def _regress(
    samples: Float[Array, "samples"],
    scale: Float[Array, "frames"],
    floor: float,
    seal: Float[Array, "samples"],
    steps: Bool[Array, "steps"],
) -> Complex[Array, "2 bands depths"]:
    cells, depth = _cells(samples, scale, floor)
    terms = jnp.stack([cells * spectrum.analyse(seal).conj(), spectrum.power_of(cells)], axis=-1)
    group = np.arange(BINS) * _BANDS // BINS * _DEPTHS + depth
    sums = jax.ops.segment_sum(
        (terms[spectrum.INNER] * steps[:, None, None]).reshape(-1, 2),
        group[spectrum.INNER].ravel(),
        _BANDS * _DEPTHS,
    )
    return 2 / 3 * sums.T.reshape(2, _BANDS, _DEPTHS)  # frames overlap threefold; bins are one-sided
