"""A whitening matched filter: weigh each cell by how much of the mark it should hold, then correlate.

The weighted sound y is scaled so that, for the right tag s, log p(present) − log p(absent) is about
Σ y·s − ½ Σ y². So Σ y² is the squared z to be expected. All functions are pure: `log_ratio` composes them for
a whole clip, and `stream` for a chunk at a time.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from lava_jax.marks.sound import evidence, spectrum
from lava_jax.marks.sound.embedder import SoundEmbedder
from lava_jax.marks.sound.evidence import DELAYS, Correlations, Heard, StepModel
from lava_jax.marks.sound.format import FLAG_DELAYS, SLOT, STEP, TAG_SHARE, AnyArray, SoundPattern
from lava_jax.marks.sound.spectrum import INNER, MARGIN, Weight

PROOF = 8.25  # the tag's z that shows a mark; docs/sound-mark.md derives what chance does
DELAY = max(DELAYS)  # chips on each side of the sound that `correlations` needs
_BANDS, _DEPTHS = 8, 6
_QUANTISATION = 10 ** (-100 / 10)  # the noise of 16-bit samples
_ROOM_PERCENTILE, _ROOM_MARGIN = 30, 2.0  # a bin's background: this percentile of its power, times this

# What the channel left of the tag, per band and per depth under the masker, as codecs drop weak cells first.
Gains = Complex[AnyArray, "bands depths"]
UNTOUCHED = np.full((_BANDS, _DEPTHS), TAG_SHARE**0.5, np.complex64)


class Whitened(NamedTuple):
    cells: Complex[Array, "frames bands width"]  # each times the mark's amplitude over the noise's power
    depth: Float[Array, "frames bands width"]  # of the mark under the masker, in steps of 6 dB
    level: Float[Array, "frames bins"]  # the power around each cell, over the mark's floor


class SoundDetector(NamedTuple):
    """Each leaf is the natural log of what is described."""

    near_bins: Weight  # the weights of the cells around one, from which its noise is estimated
    near_frames: Weight
    noise: Weight  # the weights of its own power, of theirs, and of the frame's: a deep hole is the codec's
    gain_spread: Weight  # how far a gain is expected to stray from its neighbours', over the mean gain
    steps: StepModel

    @classmethod
    def new(cls) -> Self:
        near_bins, near_frames, noise, spread = spectrum.logs(
            (1,) * 5, (1, 2, 1), (0.15, 0.85, 10**-4.6), 0.5
        )
        return cls(near_bins, near_frames, noise, spread, StepModel.new())

    def whiten(
        self, embedder: SoundEmbedder, excerpt: Float[Array, "samples"], scale: Array, floor: Weight
    ) -> Whitened:
        cells = spectrum.analyse(excerpt)
        power, (own, around, frame) = spectrum.power_of(cells), jnp.exp(self.noise)
        near = spectrum.smooth(
            spectrum.smooth(power, jnp.exp(self.near_bins), 1), jnp.exp(self.near_frames), 0
        )
        noise = own * power + around * near + frame * power.mean(axis=1, keepdims=True)
        masker = embedder.masker(power)
        mark = jnp.minimum(embedder.mark_power(masker, scale, floor), masker)
        cells *= jnp.sqrt(mark) / (noise + jnp.minimum(_QUANTISATION, floor))
        depth = jnp.log2((scale[:, None] * embedder.demand(masker) + floor) / masker) / 2 + _DEPTHS - 1.5
        banded = len(cells), _BANDS, -1
        return Whitened(cells.reshape(banded), depth.reshape(banded), near / floor)

    def gains(self, sums: Complex[Array, "2 bands depths"]) -> Gains:
        """match / energy from `regress`, of variance 1 / energy, drawn to its band's and depth's mean."""
        xp, match, energy = spectrum.namespace(self, sums), sums[0], sums[1].real + 1e-6
        # Filters turn the phase near their edges; the added real part keeps noise from doing so.
        turn = match.sum(axis=1) + xp.where(match.real.sum() < 0, -3, 3) * xp.sqrt(energy.sum(axis=1))
        turn = (turn.conj() / xp.abs(turn))[:, None]
        match = (match * turn).real
        mean = xp.maximum(match.sum() / energy.sum(), 1e-3)
        weight = (xp.exp(self.gain_spread) * mean) ** -2
        band, depth = (
            (match.sum(axis, keepdims=True) + weight * mean) / (energy.sum(axis, keepdims=True) + weight)
            for axis in (1, 0)
        )
        prior = band.clip(0) * depth.clip(0) / mean
        return (((match + 2 * weight * prior) / (energy + 2 * weight)).clip(0) * turn).astype(sums.dtype)

    def log_ratio(
        self, embedder: SoundEmbedder, samples: Array, pattern: SoundPattern
    ) -> Float[Array, "steps"]:
        excerpt = spectrum.as_excerpt(samples, pattern)
        power, scale, floor = embedder.survey(excerpt)
        whitened = self.whiten(embedder, excerpt, scale, floor)
        layers, where = pattern.layers[:, MARGIN - DELAY : DELAY - MARGIN], jnp.ones(len(power), bool)

        # A first look stands in for the search and the tracker: is the mark there at all, and where?
        first = correlations(weigh_twice(whitened, UNTOUCHED), layers)
        fit = evidence.support(self.steps, first.tag, first.energy, gain_of(first, where))
        marked = jax.nn.sigmoid(evidence.presence(fit, where, 2 * jnp.exp(self.steps.glance[0]), 0.0))
        z = (marked * first.tag).sum() / jnp.sqrt((marked**2 * first.energy).sum() + 1)
        found = jax.nn.sigmoid(4 * (jnp.abs(z) - PROOF))

        # Without proof there is no channel to estimate, and the sound is held to an untouched mark.
        gains = self.gains(regress(whitened, pattern.layers[0], marked))
        sums = correlations(weigh_twice(whitened, found * gains + (1 - found) * UNTOUCHED), layers)
        inside = found * jnp.minimum(jax.lax.cummax(marked), jax.lax.cummax(marked, reverse=True))
        heard = Heard(sums, power / floor, new_slots(STEP * np.arange(len(power))), inside)
        return evidence.log_ratio(
            heard, where, self.steps, found * gain_of(sums, marked) + 1 - found, lag_at(1)
        )


def weigh(whitened: Whitened, gains: Gains, share: Array | float = 1.0) -> Float[Array, "inner"]:
    """The weighted sound, with this share of each cell."""
    gain = (spectrum.hats(whitened.depth, _DEPTHS) * gains[:, None]).sum(axis=-1)
    return spectrum.synthesise(share * (whitened.cells * gain).reshape(len(gain), -1))


def weigh_twice(whitened: Whitened, gains: Gains) -> Float[Array, "2 inner"]:
    """The weighted sound, and its foreground: the share of each cell that rises above the background."""
    some = whitened.level[::8]
    sounding = some.mean(axis=1, keepdims=True) > 0.01  # not padding
    room = jnp.where(sounding, some, 1 / spectrum.TINY).sort(axis=0)[sounding.sum() * _ROOM_PERCENTILE // 100]
    foreground = jax.nn.relu(1 - jnp.sqrt(_ROOM_MARGIN * (room + 1) / (whitened.level + 1)))
    return jnp.stack([weigh(whitened, gains), weigh(whitened, gains, foreground)])


def regress(
    whitened: Whitened, tag: Float[Array, "samples"], marked: Array
) -> Complex[Array, "2 bands depths"]:
    """The cells' match with the tag, and their energy, over the steps that are marked. Excerpts add up."""
    cells, depth, _ = whitened
    match = cells * spectrum.analyse(tag).reshape(cells.shape).conj()
    terms = jnp.stack([match, cells * cells.conj()])[:, INNER] * marked[:, None, None]
    return spectrum.PER_CELL * (terms[..., None] * spectrum.hats(depth[INNER], _DEPTHS)).sum(axis=(1, 3))


def correlate(
    heard: Float[AnyArray, "... samples"], sent: Float[AnyArray, "... samples"]
) -> Float[AnyArray, "... steps"]:
    heard, sent = (each.reshape(*each.shape[:-1], -1, STEP) for each in (heard, sent))
    return np.vecdot(heard, sent) if spectrum.namespace(heard, sent) is np else (heard * sent).sum(axis=-1)


def correlations(both: Float[AnyArray, "2 samples"], layers: Float[AnyArray, "4 chips"]) -> Correlations:
    """From `weigh_twice`. `layers` reach `DELAY` chips further than the sound on each side."""
    (weighted, front), stack = both, spectrum.namespace(both, layers).stack
    sums = correlate(weighted, layers[:, DELAY:-DELAY])
    delayed = [correlate(weighted, layers[:2, DELAY - delay :][:, : len(weighted)]) for delay in DELAYS]
    foreground = [correlate(front, each) for each in (layers[1, DELAY:-DELAY], weighted, front)]
    energy = correlate(weighted, weighted)
    return Correlations(sums[0], sums[1], sums[2:], stack(delayed, 1), energy, stack(foreground))


def gain_of(sums: Correlations, marked: AnyArray) -> AnyArray:
    """The tag's amplitude in the marked steps, by least squares."""
    return (marked * sums.tag).sum() / ((marked * sums.energy).sum() + 1e-6)


def new_slots(chips: np.ndarray) -> Float[np.ndarray, "steps"]:
    """From the chip at which each step starts."""
    return (np.diff((chips + STEP // 2) // SLOT, prepend=0) != 0).astype(np.float32)


def lag_at(pace: float) -> int:
    return round(max(FLAG_DELAYS) * SLOT / STEP / pace)
