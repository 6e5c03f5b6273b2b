"""What a forger has to work with, and where the edit will go."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from lava_jax.channels.truth import Box, Frames, samples_of
from lava_jax.errors import LavaError
from lava_jax.forgery.marking import Marker
from lava_jax.media import Clip

FACE_SHARE = 0.1


@dataclass(frozen=True)
class Scene:
    """A clip before and after marking.

    Attributes:
        marker: Only edits that use the marks or other marked videos need it.
        file_id: The one that `marked` carries.
        donor: Other footage, whose sound a forger may use. By default, a generated voice.
    """

    original: Clip
    marked: Clip
    marker: Marker | None = None
    file_id: int = 0
    donor: Clip | None = None


@dataclass(frozen=True)
class Plan:
    """One draw of times and places. Every edit with the same seed and length strikes the same ones.

    Attributes:
        span: The frames to forge.
        other: As many frames from another moment.
        face: A box near the middle. No face is detected.
        mouth: A smaller box in it. Each is a pair of slices, of rows and of columns.
        rng: For whatever else an edit leaves to chance.
    """

    scene: Scene
    span: slice
    other: slice
    face: Box
    mouth: Box
    seed: int
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, seconds: float, seed: int) -> Self:
        clip, rng = scene.original, np.random.default_rng(seed)
        count, height, width = clip.frames.shape[:3]
        if count < 4:
            raise LavaError(f"a clip of {count} frames is too short to forge")
        side = min(math.sqrt(FACE_SHARE * height * width), 0.8 * min(height, width))
        y, x = np.array([0.45 * height, 0.5 * width]) + rng.uniform(-0.06, 0.06, 2) * side
        length = min(max(1, round(seconds * clip.fps)), count // 2)
        # An edit at the very end is a trimmed clip to any detector, and a muted pause is no edit.
        margin = min(round(0.4 * clip.fps), (count - length) // 4)
        starts = np.arange(margin, count - length - margin + 1)
        energy = np.array([np.square(sound_during(clip, slice(s, s + length))).sum() for s in starts])
        start = rng.choice(starts[energy >= np.median(energy)])
        distance = abs(starts - start)
        other = rng.choice(starts[distance >= min(1.5 * length, distance.max())])
        return cls(
            scene,
            span=slice(int(start), int(start) + length),
            other=slice(int(other), int(other) + length),
            face=_box(y, x, 1.1 * side, side / 1.1),
            mouth=_box(y + 0.35 * side, x, 0.35 * side, 0.55 * side),
            seed=seed,
            rng=rng,
        )

    @property
    def marker(self) -> Marker:
        if self.scene.marker is None:
            raise LavaError("this edit marks other videos, so its Scene needs a marker")
        return self.scene.marker

    @property
    def fake_frames(self) -> Frames:
        """Unmarked and plausible: the same scene at another moment."""
        return self.scene.original.frames[self.other]

    @property
    def fake_sound(self) -> np.ndarray:
        """The unmarked sound of that other moment."""
        return sound_during(self.scene.original, self.other)

    def other_video(self, number: int) -> Clip:
        """A different unmarked video of the same size, which ends with `span`."""
        clip, rng = self.scene.original, np.random.default_rng([self.seed, number])
        shift = rng.integers(1, clip.frames.shape[1:3]) if number else (0, 0)
        frames = np.roll(clip.frames[::-1][: self.span.stop, :, ::-1], shift, (1, 2))
        sound = np.roll(clip.sound[::-1], rng.integers(len(clip.sound) + 1))
        return Clip(frames, sound[: samples_of(clip, self.span).stop], clip.fps, clip.rate)

    def other_id(self, number: int) -> int:
        return int(np.random.default_rng([self.seed, number, 1]).integers(2**32))


def sound_during(clip: Clip, span: slice) -> np.ndarray:
    return clip.sound[samples_of(clip, span)]


def _box(y: float, x: float, height: float, width: float) -> Box:
    def around(centre: float, size: float) -> slice:
        start = max(0, round(centre - size / 2))
        return slice(start, start + max(1, round(size)))

    return around(y, height), around(x, width)
