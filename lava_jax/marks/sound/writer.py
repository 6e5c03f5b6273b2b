"""Add the mark to a track."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.errors import LavaWarning
from lava_jax.marks.sound import spectrum
from lava_jax.marks.sound.pattern import RATE, SLOT, Patterns
from lava_jax.marks.sound.samples import Signal, from_chunks, resample, spooled
from lava_jax.marks.sound.spectrum import CHUNK, CHUNK_STEPS, STEP, Survey
from lava_jax.media import SoundTrack

_BLOCK = 65_536  # samples of the mark computed at a time, at the track's rate
_LOUDEST_FLOOR = 10 ** (-68 / 10)  # at any strength
_SILENT_FLOOR = 10 ** (-127 / 10)  # a track with a lower floor has no sound to stay beneath,
_SILENCE = 10 ** (-80 / 10)  # and gets this one
_READABLE = 800.0  # the squared z of the whole mark that decoding needs within four chunks


def write(
    patterns: Patterns, track: SoundTrack, word: int, strength: float
) -> Iterator[Float[np.ndarray, "channels samples"]]:
    with spooled(track) as (sound, length):
        if not length:
            yield from track
            return
        shaper = _Shaper(patterns, word, sound, spectrum.survey(sound, length), strength, track.rate)
        slow, stride = from_chunks(shaper, CHUNK), RATE / track.rate
        mark = from_chunks(lambda n: resample(slow, n * _BLOCK * stride, stride, _BLOCK), _BLOCK)
        done = 0
        for block in track:
            if count := block.shape[1]:
                limit = np.maximum(np.abs(block), 1)
                yield (block + mark(done, count)).clip(-limit, limit)
                done += count
    if shaper.best_clarity() < _READABLE:
        message = "the sound is too short or too much like even noise to carry a mark that reads on its own"
        warnings.warn(f"{message}; a higher strength may help", LavaWarning, stacklevel=2)


class _Shaper:
    """Gives each chunk of the mark at the chips' rate, and notes how clearly it stands out."""

    def __init__(
        self, patterns: Patterns, word: int, sound: Signal, survey: Survey, strength: float, rate: int
    ) -> None:
        self._sound, self._survey = sound, survey
        self._chips = [partial(patterns.mark, word, flags) for flags in _audible_slots(survey)]
        floor = survey.floor if survey.floor > _SILENT_FLOOR else _SILENCE
        self._floor = min(floor, _LOUDEST_FLOOR / max(strength**2, 1))
        self._gain = (strength * (0.46 * rate > spectrum.FREQUENCIES)).astype(np.float32)
        self._clarity: dict[int, float] = {}

    def __call__(self, chunk: int) -> Float[np.ndarray, "channels chunk"]:
        steps = self._survey.power.shape[1] - chunk * CHUNK_STEPS
        if chunk < 0 or steps <= 0:
            return np.zeros((len(self._chips), CHUNK), np.float32)
        rows = zip(
            spectrum.excerpt(self._sound, chunk), self._chips, self._survey.scale_of(chunk), strict=True
        )
        shaped = [
            _shape(samples, spectrum.excerpt(chips, chunk), scale, self._floor, self._gain)
            for samples, chips, scale in rows
        ]
        self._clarity[chunk] = max(np.asarray(clarity)[:steps].sum() for _, clarity in shaped)
        return np.stack([mark for mark, _ in shaped])

    def best_clarity(self) -> float:
        return float(np.convolve([0, *self._clarity.values()], np.ones(4)).max())


def _audible_slots(survey: Survey) -> Bool[np.ndarray, "channels slots"]:
    slots = (np.arange(survey.power.shape[1]) * STEP + STEP // 2) // SLOT
    return np.stack([np.bincount(slots, row) / np.bincount(slots) for row in survey.power]) > survey.audible


@jax.jit
def _shape(
    samples: Float[Array, "samples"],
    chips: Float[Array, "samples"],
    scale: Float[Array, "frames"],
    floor: float,
    gain: Float[Array, "bins"],
) -> tuple[Float[Array, "chunk"], Float[Array, "steps"]]:
    """The mark, and the squared z that a reader would find in each step."""
    masker = spectrum.envelope(spectrum.power_of(spectrum.analyse(samples)))
    power = gain**2 * spectrum.mark_power(masker, scale, floor)
    clarity = 2 / 3 * (power / (power + masker + 1e-20)).sum(axis=1)  # a step has 2/3 of a sample per bin
    return spectrum.synthesise(jnp.sqrt(power) * spectrum.analyse(chips)), clarity[spectrum.INNER]
