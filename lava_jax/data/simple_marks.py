"""Textbook watermarks, each drawn with a random strength and readout. They only make scores to train on.

A sound mark's pattern follows the sample count, so it is read in one piece and survives no shift.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, signal, special

from lava_jax.data.detectors import log_uniform
from lava_jax.marks.bridge import Bridged, BridgedPicture, BridgedSound

Generator = np.random.Generator
Pictures = Float[np.ndarray, "batch 3 height width"]
Sound = Float[np.ndarray, "1 1 samples"]
RATE = 16_000
_STEP = RATE // 100
# Per plane, the weights that measure it, and the colour that raises it by 1.
_LUMA = np.array([[0.299, 0.587, 0.114], [1, 1, 1]], np.float32)
_CHROMA = np.array([[-0.147, -0.289, 0.436], [0, -0.395, 2.032]], np.float32)


def spread_spectrum(rng: Generator) -> BridgedPicture:
    """Adds a pattern of ±1 to the luma, and correlates the picture's detail with it (Cox et al., 1997)."""
    seed, cell, window = rng.integers(2**32), int(rng.choice([2, 4])), int(rng.integers(5, 12))
    amplitude, readout = log_uniform(rng, 1.5, 6) / 255, _readout(rng)

    def pattern(pictures: Pictures) -> np.ndarray:
        return _signs(seed, pictures.shape[2] // cell, pictures.shape[3] // cell)

    def embed(pictures: Pictures) -> Pictures:
        return _raised(pictures, amplitude * pattern(pictures).repeat(cell, 0).repeat(cell, 1), _LUMA)

    def detect(pictures: Pictures) -> np.ndarray:
        cells = _block_sums(_plane(pictures, _LUMA), cell) / cell**2
        detail = cells - ndimage.uniform_filter(cells, 3, axes=(1, 2))
        agreement = (detail / amplitude).clip(-2, 2) * pattern(pictures)
        return readout(ndimage.uniform_filter(agreement, window, axes=(1, 2)) / 0.7).mean((1, 2))

    return BridgedPicture(detect, embed, batch_size=16, name="spread_spectrum")


def dither_modulation(rng: Generator) -> BridgedPicture:
    """Quantises each block's projection on a pattern (Chen and Wornell, 2001)."""
    seed, block, cell = rng.integers(2**32), 8, int(rng.choice([2, 4, 8]))
    plane, step = (_LUMA if rng.random() < 0.7 else _CHROMA), log_uniform(rng, 4, 16) / 255
    window, readout = int(rng.choice([3, 5, 7])), _readout(rng)

    def phases(pictures: Pictures) -> tuple[np.ndarray, np.ndarray]:
        """How far each block is from its lattice, in steps, and the pattern."""
        rows, columns = (side // block for side in pictures.shape[2:])
        pattern = _signs(seed, rows * block // cell, columns * block // cell).repeat(cell, 0).repeat(cell, 1)
        values = _plane(pictures, plane)[:, : rows * block, : columns * block]
        dither = np.random.default_rng(seed + 1).random((rows, columns))
        position = _block_sums(values * pattern, block) / block**2 / step + dither
        return (position - np.rint(position)).astype(np.float32), pattern

    def embed(pictures: Pictures) -> Pictures:
        phase, pattern = phases(pictures)
        return _raised(pictures, -step * phase.repeat(block, 1).repeat(block, 2) * pattern, plane)

    def detect(pictures: Pictures) -> np.ndarray:
        agreement = np.where(abs(phases(pictures)[0]) < 0.25, 1.0, -1.0)
        return readout(ndimage.uniform_filter(agreement, window, axes=(1, 2))).mean((1, 2))

    return BridgedPicture(detect, embed, batch_size=16, name="dither_modulation")


def direct_sequence(rng: Generator) -> BridgedSound:
    """Adds noise under the sound's envelope, and correlates the whitened sound with it."""
    seed, gain, readout = rng.integers(2**32), 10 ** (-rng.uniform(14, 28) / 20), _readout(rng)
    steps, band = int(log_uniform(rng, 4, 30)), signal.butter(4, rng.uniform(0.3, 0.8), output="sos")

    def chips(count: int) -> np.ndarray:
        return signal.sosfilt(band, _signs(seed, count))

    def envelope(samples: np.ndarray) -> np.ndarray:
        return np.sqrt(ndimage.uniform_filter1d(samples.astype(float) ** 2, 2 * _STEP).clip(1e-12))

    def embed(sound: Sound) -> Sound:
        return sound + gain * envelope(sound) * chips(sound.shape[2])

    def detect(sound: Sound) -> np.ndarray:
        heard, expected = (np.diff(x, prepend=0) for x in (sound[0, 0], chips(sound.shape[2])))
        agreement = (heard / envelope(heard) * expected / expected.std())[: len(heard) // _STEP * _STEP]
        sigmas = (
            ndimage.uniform_filter1d(agreement.reshape(-1, _STEP).mean(1), steps) * (steps * _STEP) ** 0.5
        )
        return readout(sigmas / 6)[None]

    return _in_one_piece(detect, embed, "direct_sequence")


def echo_hiding(rng: Generator) -> BridgedSound:
    """Adds a short echo, and looks for its peak in the cepstrum (Gruhl, Lu and Bender, 1996)."""
    delay, gain = int(rng.integers(20, 120)), rng.uniform(0.15, 0.5)
    steps, readout = int(log_uniform(rng, 4, 30)), _readout(rng)

    def embed(sound: Sound) -> Sound:
        return sound + gain * np.roll(sound, delay)

    def detect(sound: Sound) -> np.ndarray:
        cepstrum = fft.irfft(_log_spectra(sound))
        peak = cepstrum[:, delay] - (cepstrum[:, delay - 2] + cepstrum[:, delay + 2]) / 2
        return readout(ndimage.uniform_filter1d(peak, steps) / (0.4 * gain))[None]

    return _in_one_piece(detect, embed, "echo_hiding")


def patchwork(rng: Generator) -> BridgedSound:
    """Raises one of each two neighbouring bands and lowers the other (Yeo and Kim, 2003)."""
    width, nepers = int(rng.choice([3, 4, 6])), rng.uniform(0.7, 2.5) / 8.69
    pairs = _signs(rng.integers(2**32), int(rng.integers(100, 220)) // (2 * width))
    pattern = np.outer(pairs, [1, -1]).repeat(width)
    pattern = np.pad(pattern, (12, 257 - 12 - len(pattern)))
    steps, readout = int(log_uniform(rng, 4, 30)), _readout(rng)

    def embed(sound: Sound) -> Sound:
        response = fft.fftshift(fft.irfft(np.exp(nepers * pattern)))
        return signal.fftconvolve(sound[0, 0], response)[None, None, 256 : 256 + sound.shape[2]]

    def detect(sound: Sound) -> np.ndarray:
        contrast = _log_spectra(sound) @ pattern / abs(pattern).sum()
        return readout(ndimage.uniform_filter1d(contrast, steps) / (0.7 * nepers))[None]

    return _in_one_piece(detect, embed, "patchwork")


SIMPLE_MARKS: dict[str, dict[str, Callable[[Generator], Bridged]]] = {
    "visual": {"spread_spectrum": spread_spectrum, "dither_modulation": dither_modulation},
    "audio": {"direct_sequence": direct_sequence, "echo_hiding": echo_hiding, "patchwork": patchwork},
}


def _readout(rng: Generator) -> Callable[[np.ndarray], np.ndarray]:
    """From a statistic, near 1 with the mark and near 0 without, to presence."""
    if rng.random() < 0.5:
        return lambda statistic: statistic.clip(0, 1)
    slope, middle = log_uniform(rng, 5, 20), rng.uniform(0.3, 0.55)
    return lambda statistic: special.expit(slope * (statistic - middle))


def _signs(seed: int | np.integer, *shape: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(shape) < 0.5, np.float32(-1), np.float32(1))


def _plane(pictures: Pictures, plane: np.ndarray) -> Float[np.ndarray, "batch height width"]:
    return np.einsum("c,bchw->bhw", plane[0], pictures)


def _raised(pictures: Pictures, change: np.ndarray, plane: np.ndarray) -> Pictures:
    pictures[..., : change.shape[-2], : change.shape[-1]] += change[..., None, :, :] * plane[1, :, None, None]
    return pictures


def _block_sums(values: np.ndarray, block: int) -> Float[np.ndarray, "batch rows columns"]:
    rows, columns = (side // block * block for side in values.shape[1:])
    strips = np.sum([values[:, start:rows:block] for start in range(block)], 0)
    return np.sum([strips[..., start:columns:block] for start in range(block)], 0)


def _log_spectra(sound: Sound) -> Float[np.ndarray, "steps 257"]:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sound[0, 0], (176, 176)), 512)[::_STEP]
    return np.log(abs(fft.rfft(windows * np.hanning(512))) + 1e-5)


def _in_one_piece(
    detect: Callable[[Sound], np.ndarray], embed: Callable[[Sound], Sound], name: str
) -> BridgedSound:
    return BridgedSound(detect, embed, rate=RATE, chunk_seconds=3600, name=name)
