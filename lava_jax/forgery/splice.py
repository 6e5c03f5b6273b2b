"""The paper's protocol for a dataset's fakes: the marked original, with the fake in the labelled spans."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import signal

from lava_jax.channels import codecs
from lava_jax.channels.truth import Forgery, Samples
from lava_jax.forgery.scene import Scene
from lava_jax.media import Clip

Spans = Sequence[tuple[float, float]]
_SEARCH_SECONDS = 1.0
_LEAST_CORRELATION = 0.5


def splice(scene: Scene, fake: Clip, visual: Spans, audio: Spans) -> Forgery:
    """The composite, on the fake's timeline. `fake` has the original's frame rate and sample rate.

    A fake word is seldom as long as the real one, so each honest stretch comes from where it lies in
    the original. A track that a span leaves honest is retimed across it.
    """
    marked = scene.marked
    if fake.frames.shape[1:] != marked.frames.shape[1:]:
        fake = replace(fake, frames=codecs.resize(fake.frames, *marked.frames.shape[1:3]))
    knots, shifts = _shifts(scene.original, fake, [*visual, *audio])
    count = min(len(fake.frames), max(1, round((marked.seconds - shifts[-1]) * fake.fps)))
    frame_times = np.arange(count) / fake.fps
    sample_times = np.arange(round(count / fake.fps * fake.rate) if len(marked.sound) else 0) / fake.rate

    shown = np.rint((frame_times + np.interp(frame_times, knots, shifts)) * fake.fps).astype(int)
    frames = marked.frames[shown.clip(0, len(marked.frames) - 1)]
    picture_forged = _covered(visual, frame_times, 1 / fake.fps)
    frames[picture_forged] = fake.frames[:count][picture_forged]

    heard = (sample_times + np.interp(sample_times, knots, shifts)) * fake.rate
    sound = _at(marked.sound, heard)
    replaced = _covered(audio, sample_times, 1 / fake.rate)
    sound[replaced] = _at(fake.sound, np.flatnonzero(replaced))
    sound_forged = _covered(audio, frame_times, 1 / fake.fps) & replaced.any()
    cover = np.broadcast_to(np.uint8(255) * picture_forged[:, None, None], frames.shape[:3])
    return Forgery(Clip(frames, sound, fake.fps, fake.rate), picture_forged, sound_forged, cover)


def _at(samples: Samples, positions: np.ndarray) -> Samples:
    padded = np.concatenate([samples, [0]])
    return np.interp(positions.round(4), np.arange(len(padded)), padded, left=0).astype(np.float32)


def _covered(spans: Spans, starts: Float[np.ndarray, "steps"], step: float) -> Bool[np.ndarray, "steps"]:
    """The steps whose middle lies in a span."""
    covered = np.zeros(len(starts), bool)
    for start, end in spans:
        covered |= (start <= starts + step / 2) & (starts + step / 2 < end)
    return covered


def _honest(spans: Spans, seconds: float) -> Float[np.ndarray, "pieces 2"]:
    """The stretches between the spans, which may overlap."""
    starts, ends = np.reshape([(0, 0), *sorted(spans), (seconds, seconds)], (-1, 2)).T
    pieces = np.column_stack([np.maximum.accumulate(ends)[:-1], starts[1:].clip(max=seconds)])
    return pieces[pieces[:, 0] < pieces[:, 1]]


def _shifts(original: Clip, fake: Clip, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
    """Times in the fake, and how much later each lies in the original."""
    if not len(pieces := _honest(spans, fake.seconds)):
        return np.zeros(1), np.zeros(1)
    forged_before = np.diff([0, *pieces.ravel(), fake.seconds])[::2].cumsum()
    # Labels do not say how the spans share the difference in length: by their own lengths, unless heard.
    guesses = (original.seconds - fake.seconds) * forged_before[:-1] / max(forged_before[-1], 1e-9)
    shifts = [_heard_shift(original, fake, *each) for each in zip(pieces, guesses, strict=True)]
    return pieces.ravel(), np.repeat(shifts, 2)


def _heard_shift(original: Clip, fake: Clip, piece: np.ndarray, guess: float) -> float:
    """The shift at which the original sounds most like this piece of the fake, or else the guess."""
    start, end = (round(time * fake.rate) for time in piece)
    expected, reach = round(guess * fake.rate), round((_SEARCH_SECONDS + abs(guess)) * fake.rate)
    wanted = fake.sound[start:end].astype(float)
    first = max(0, start + expected - reach)
    around = np.pad(original.sound, (0, reach))[first : end + expected + reach].astype(float)
    if 0 < len(wanted) <= len(around):
        energy = signal.fftconvolve(around**2, np.ones(len(wanted)), "valid").clip(0)
        correlation = signal.correlate(around, wanted, "valid") / np.sqrt(energy * (wanted @ wanted) + 1e-12)
        if correlation.max() > _LEAST_CORRELATION:
            return float(first + correlation.argmax() - start) / fake.rate
    return expected / fake.rate
