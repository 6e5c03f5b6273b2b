"""Long signals in flat memory: random access at fractional positions, and fixed shapes for the compiler."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from lava_jax.compiling import quick_jit
from lava_jax.marks.sound import evidence
from lava_jax.marks.sound.format import RATE, STEP, Signal
from lava_jax.media import SoundTrack
from lava_jax.spool import Spool

CHUNK_STEPS = 384
CHUNK = CHUNK_STEPS * STEP
_BLOCK, _OVERLAP = 8192, 1024  # steps; no per-step stage looks further than the overlap, but its chains
_LOUDEST = 1e4  # far above full scale, and safe to square in single precision
_TAPS, _PHASES, _BATCH = 16, 256, 16_384


class Clock(NamedTuple):
    """Sample n of the file holds chip `origin + pace · n`."""

    origin: float
    pace: float = 1.0

    def chip(self, sample: float) -> float:
        return self.origin + self.pace * sample

    def sample(self, chip: float) -> float:
        return (chip - self.origin) / self.pace

    def shifted(self, chips: float) -> Self:
        return self._replace(origin=self.origin + chips)

    def play(self, chips: Signal) -> Signal:
        """The chips as the file would hold them."""
        return lambda start, count: resample(chips, self.chip(start), self.pace, count)

    def rewind(self, signal: Signal) -> Signal:
        """The file's signal at the chips' positions."""
        return lambda start, count: resample(signal, self.sample(start), 1 / self.pace, count)


@contextmanager
def spooled(track: SoundTrack) -> Iterator[tuple[Signal, int]]:
    """The track at the mark's rate, decoded once and with silence all around it, and its length."""
    with closing(Spool(np.float32, track.channels)) as spool:
        for block in track.resampled(RATE):
            spool.extend(np.nan_to_num(block.T).clip(-_LOUDEST, _LOUDEST))

        def read(start: int, count: int) -> Float[np.ndarray, "channels count"]:
            samples = np.zeros((track.channels, count), np.float32)
            first, last = max(start, 0), min(start + count, spool.count)
            if first < last:
                samples[:, first - start : last - start] = spool[first:last].T
            return samples

        yield read, spool.count


def from_chunks(chunk: Callable[[int], Float[np.ndarray, "... size"]], size: int) -> Signal:
    """A signal that is computed a chunk at a time, on demand."""
    recent = lru_cache(maxsize=8)(chunk)

    def read(start: int, count: int) -> Float[np.ndarray, "... count"]:
        numbers = range(start // size, (start + count - 1) // size + 1)
        parts = [recent(n)[..., max(start - n * size, 0) : start + count - n * size] for n in numbers]
        return np.concatenate(parts, axis=-1)

    return read


def mixed(signal: Signal, sign: int = 1) -> Signal:
    """The mean of the channels, every other one times `sign`."""
    channels = len(signal(0, 1))
    return lambda start, count: (
        sign ** np.arange(channels, dtype=np.float32) / channels @ signal(start, count)
    )


def within(signal: Signal, first: int, last: int) -> Signal:
    """The signal, silenced outside [first, last)."""

    def read(start: int, count: int) -> Float[np.ndarray, "... count"]:
        samples = signal(start, count).copy()
        samples[..., : max(first - start, 0)] = samples[..., max(last - start, 0) :] = 0
        return samples

    return read


def resample(signal: Signal, start: float, stride: float, count: int) -> Float[np.ndarray, "... count"]:
    """The signal at start, start + stride, …, by band-limited interpolation (flat to 0.42 of its rate)."""
    if stride == 1 and start == round(start):
        return signal(round(start), count)
    parts = []
    for done in range(0, count, _BATCH):
        whole, fraction = divmod(start + done * stride, 1)
        positions = ((fraction + stride * np.arange(_BATCH)) * _PHASES + 0.5).astype(np.int32)
        samples = signal(int(whole) - _TAPS // 2 + 1, math.ceil(stride / 1.5) * _BATCH * 3 // 2 + 2 * _TAPS)
        rows = [_interpolate(row, positions) for row in samples.reshape(-1, samples.shape[-1])]
        parts.append(np.reshape(np.stack(rows), (*samples.shape[:-1], _BATCH)))
    return np.concatenate(parts, axis=-1)[..., :count]


@cache
def _kernels() -> Float[np.ndarray, "phases taps"]:
    distance = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(5 * np.sqrt(1 - (2 * distance / _TAPS) ** 2)) / np.i0(5)
    return (np.sinc(distance) * window).astype(np.float32)


@partial(quick_jit, optimised=True)
def _interpolate(samples: Float[Array, "samples"], positions: Int[Array, "batch"]) -> Float[Array, "batch"]:
    kernels = jax.numpy.asarray(_kernels())

    def at(position: Int[Array, ""]) -> Float[Array, ""]:
        near = jax.lax.dynamic_slice_in_dim(samples, position >> 8, _TAPS, allow_negative_indices=False)
        return (near * kernels[position & _PHASES - 1]).sum()

    return jax.vmap(at)(positions)


def blockwise(function: Callable[..., Array]) -> Callable[..., np.ndarray]:
    """`function(per_step, where, *rest)` for any number of steps, compiled for one: overlapping blocks."""
    compiled = quick_jit(function)

    def run(per_step: Any, *rest: Any) -> np.ndarray:
        def block(start: int) -> np.ndarray:
            def cut(values: np.ndarray) -> np.ndarray:
                part = values[..., start : start + _BLOCK].astype(np.float32)
                return np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, _BLOCK - part.shape[-1])])

            result = compiled(jax.tree.map(cut, per_step), np.arange(_BLOCK) < steps - start, *rest)
            return np.asarray(result)[..., _OVERLAP if start else 0 : steps - start]

        steps, stride = jax.tree.leaves(per_step)[0].shape[-1], _BLOCK - 2 * _OVERLAP
        *parts, last = map(block, range(0, max(steps - 2 * _OVERLAP, 1), stride))
        return np.concatenate([*(part[..., :-_OVERLAP] for part in parts), last], axis=-1)

    return run


presence = blockwise(evidence.presence)
