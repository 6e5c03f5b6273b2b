"""Marks so plain that only the plumbing can fail."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

from lava_jax.errors import LavaWarning
from lava_jax.marks.interface import Reading
from lava_jax.pipeline.detect import detect
from lava_jax.pipeline.embed import embed

TONE = 1500


def reading(times, present, stamp):
    absent = 1.0 - np.array(present)
    return Reading(np.array(times), absent, 40 * absent - 20, bool(absent.mean() < 0.8), stamp)


class Corner:
    """A white corner at the upright top left, above a black one."""

    stamp = None

    def embed(self, track, stamp, strength=1.0):
        self.stamp = stamp
        for frame in track:
            plane = frame.plane.copy()
            upright = np.rot90(plane, frame.turns)
            height, width = upright.shape
            upright[: height // 2, : width // 4] = frame.black
            upright[: height // 4, : width // 4] = frame.white
            yield frame.with_plane(plane)

    def read(self, track):
        times, lumas = zip(*((frame.time, frame.luma(8, 8)) for frame in track), strict=True)
        return reading(times, [luma[0, 0] > 250 and luma[2, 0] < 5 for luma in lumas], self.stamp)


class Tone:
    """A tone in every channel."""

    stamp = None

    def embed(self, track, stamp, strength=1.0):
        self.stamp, done = stamp, 0
        for block in track:
            yield block + 0.2 * np.sin(2 * np.pi * TONE / track.rate * (done + np.arange(block.shape[1])))
            done += block.shape[1]

    def read(self, track, hint=None):
        sound = np.concatenate(list(track.resampled(8000)), axis=1)[0]
        steps = sound[: len(sound) // 160 * 160].reshape(-1, 160)
        present = np.abs(np.fft.rfft(steps)[:, TONE // 50]) > 4
        present[:7] = present[-7:] = present.mean() > 0.2  # codecs add priming and padding
        return reading(track.start + 0.02 * np.arange(len(steps)), present, self.stamp)


@dataclass
class Lava:
    key: object
    visual: Corner
    audio: Tone
    records: str = ""

    def embed(self, source, target, **options):
        embed(source, target, **vars(self) | options)
        return target

    def lossy_embed(self, source, target, **options):
        """The warnings, as one text."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LavaWarning)
            self.embed(source, target, **options)
        return " ".join(str(warning.message) for warning in caught)

    def detect(self, path, **options):
        return detect(path, **vars(self) | options)


@pytest.fixture
def lava(key):
    return Lava(key, Corner(), Tone())
