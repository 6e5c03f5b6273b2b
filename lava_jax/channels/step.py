"""One step of a channel, and the ways to make one from a function of a clip."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Self

import numpy as np

from lava_jax.channels.grammar import check_arguments
from lava_jax.channels.truth import Forgery, to_uint8
from lava_jax.errors import LavaError
from lava_jax.media import Clip

Change = Callable[..., Forgery]


@dataclass(frozen=True)
class Step:
    """What a channel does to the picture, the sound or both.

    `on_sound`, `on_pixels` and `on_geometry` make one, and keep the labels right. Each takes a function
    `change(clip, rng, *arguments)`: `clip` has `frames` (uint8 RGB, read-only), `sound`, `fps` and `rate`,
    `rng` is a seeded NumPy generator, and the arguments are those written after the step's name.

    Attributes:
        picture: A function `(forgery, rng, *arguments)` that returns the changed `Forgery`, labels and all.
        sound: The same for the sound. It is skipped if there is none.
        moves: False if all content stays at its time and place.
        check: Takes the arguments before any work, and raises `ValueError` if they are wrong.
    """

    picture: Change | None = None
    sound: Change | None = None
    moves: bool = True
    check: Callable[..., None] | None = None

    @classmethod
    def on_sound(cls, change: Callable[..., np.ndarray]) -> Self:
        """A step whose `change` returns as many samples as it got. It gets one channel at a time."""

        @wraps(change)
        def sound(forgery: Forgery, rng: np.random.Generator, *arguments: Any) -> Forgery:
            def changed(samples: np.ndarray) -> np.ndarray:
                result = change(replace(forgery.clip, sound=samples.copy()), deepcopy(rng), *arguments)
                return _shaped_like(samples, result, change)

            return forgery.map_sound(changed)

        return cls(sound=sound, moves=False)

    @classmethod
    def on_pixels(cls, change: Callable[..., np.ndarray]) -> Self:
        """A step whose `change` returns frames of the same shape, from 0 to 255, with all in its place."""

        @wraps(change)
        def picture(forgery: Forgery, rng: np.random.Generator, *arguments: Any) -> Forgery:
            frames = change(_read_only(forgery.clip, forgery.clip.frames), rng, *arguments)
            return forgery.with_tracks(frames=to_uint8(_shaped_like(forgery.clip.frames, frames, change)))

        return cls(picture, moves=False)

    @classmethod
    def on_geometry(cls, change: Callable[..., np.ndarray], *, steady: bool = False) -> Self:
        """A step whose `change` moves pixels, and returns as many frames, of any size.

        It runs again, with the same random numbers, on a picture of the forged region. So it must not depend
        on what the frames show. If it is `steady`, and moves every frame alike, that takes less time.
        """

        @wraps(change)
        def picture(forgery: Forgery, rng: np.random.Generator, *arguments: Any) -> Forgery:
            def moved(frames: np.ndarray) -> np.ndarray:
                result = change(_read_only(forgery.clip, frames), deepcopy(rng), *arguments)
                return to_uint8(_shaped_like(frames, result, change, axes=1))

            frames, forged = np.ascontiguousarray(moved(forgery.clip.frames)), forgery.cover.any((1, 2))
            cover, needed = np.zeros(frames.shape[:3], np.uint8), forged | (not steady)
            if forged.any():
                mask = forgery.cover[needed, ..., None].repeat(3, -1)
                padding = moved(np.zeros_like(mask[:1] if steady else mask))[..., 0]
                cover[needed] = np.maximum(moved(mask)[..., 0], padding) - padding
            return replace(forgery.with_tracks(frames=frames), cover=cover)

        return cls(picture)

    def within(self, low: float, high: float) -> Self:
        """The same step, which refuses a first argument that is not from `low` to `high`."""

        def check(*arguments: Any) -> None:
            if arguments and (isinstance(arguments[0], str) or not low <= arguments[0] <= high):
                raise ValueError(f"needs a number from {low:g} to {high:g}")

        return replace(self, check=check)

    def among(self, filters: str, which: str) -> Self:
        """The same step, which takes only these of FFmpeg's `filters`. `which` says what they do."""

        def check(*arguments: Any) -> None:
            if any(str(each).partition("=")[0] not in filters.split() for each in arguments):
                raise ValueError(f"takes only filters that {which}: {', '.join(sorted(filters.split()))}")

        return replace(self, check=check)


def check_step(step: Any, *arguments: float | str) -> None:
    if not isinstance(step, Step):
        raise ValueError("is no Step; make one with Step.on_sound, Step.on_pixels or Step.on_geometry")
    if step.check:
        step.check(*arguments)
    for change in filter(None, (step.picture, step.sound)):
        check_arguments(change, *arguments)


def _read_only(clip: Clip, frames: np.ndarray) -> Clip:
    """`clip` with these frames, which other conditions use too."""
    return replace(clip, frames=np.broadcast_to(frames, frames.shape))


def _shaped_like(sent: np.ndarray, result: Any, change: Callable[..., Any], axes: int = 4) -> np.ndarray:
    """Anything else would part the content from its labels."""
    result, name = np.asarray(result), getattr(change, "__name__", repr(change))
    if result.ndim != sent.ndim or result.shape[:axes] != sent.shape[:axes]:
        raise LavaError(f"the step {name} was given the shape {sent.shape}, and returned {result.shape}")
    if result.dtype.kind == "f" and not np.isfinite(result).all():
        raise LavaError(f"the step {name} returned values that are not finite")
    return result
