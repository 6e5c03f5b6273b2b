"""The detector on one window of frames. All windows have one shape, so it is compiled once for each grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import expit

from lava_jax.compiling import quick_jit
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture.blocks import Blocks
from lava_jax.marks.picture.detector import PictureDetector, Weighing
from lava_jax.marks.picture.features import MOTION, Features, describe
from lava_jax.marks.picture.format import Grid, PicturePattern, pattern_at

FRAMES, MARGIN = 160, 24  # the margins give a window's ends their context
CLEAR = 3.0  # nats: odds of 20 to 1


def spans(count: int) -> Iterator[tuple[slice, slice]]:
    """The frames of each window, and those among them that it answers for."""
    start = 0
    while start < count:
        first = max(0, min(start - MARGIN, count - FRAMES))
        last = min(count, first + FRAMES)
        stop = last if last == count else last - MARGIN
        yield slice(first, last), slice(start, stop)
        start = stop


class Window(NamedTuple):
    """Some frames' blocks, with what the search found of them. No weights have touched it."""

    table: Float[np.ndarray, "frames rows columns fields"]
    marked_times: Float[np.ndarray, "frames"]
    gain: float
    resampled: bool

    def features(self, key: Key, stamp: Stamp, length: int = FRAMES) -> Features:
        """Cut or padded to `length`."""
        shown = np.minimum(np.arange(length), len(self.table) - 1)
        pattern = pattern_at(key, Grid(*self.table.shape[1:3]), stamp, self.marked_times[shown])
        real = np.arange(length) < len(self.table)
        return _describe(self.table[shown], pattern, real, float(self.gain), bool(self.resampled))


class Inspection(NamedTuple):
    """What is kept of a window's `Weighing` and `Features`, on the host.

    Attributes:
        belief: In a patch.
        worth: The mean correlation that was foreseen, with 0 for blocks that were not judged.
        overlays: As the detector gives them.
        maps: Over the marked picture; None if no frame comes near an accusation.
    """

    log_ratio: Float[Any, "frames"]
    whole: Float[Any, "frames"]
    belief: Float[Any, "frames"]
    readable: Bool[Any, "frames"]
    graded: Bool[Any, "frames"]
    worth: Float[Any, "frames"]
    judged: Float[Any, "frames rows columns"]
    divergence: Float[Any, "frames rows columns"]
    motion: Float[Any, "frames rows columns"]
    overlays: Float[Any, "frames rows columns"]
    maps: Float[np.ndarray, "frames height width"] | None = None

    @classmethod
    def of(cls, detector: PictureDetector, features: Features) -> Self:
        found, outcome = _weigh(detector, features)
        outcome = jax.device_get(outcome)
        if outcome.belief.max() < -CLEAR - 2:
            return outcome
        shade = expit(outcome.belief + CLEAR)[:, None, None]
        return outcome._replace(maps=np.asarray(_maps(detector, found)) * shade)


@quick_jit
def _describe(table: Array, pattern: PicturePattern, real: Array, gain: float, resampled: bool) -> Features:
    return describe(Blocks.of(table), pattern, real, gain, resampled)


@quick_jit
def _weigh(detector: PictureDetector, seen: Features) -> tuple[Weighing, Any]:
    found = detector(seen)
    return found, Inspection(
        log_ratio=found.log_ratio,
        whole=found.whole,
        belief=found.belief,
        readable=seen.readable,
        graded=seen.graded & seen.readable,
        worth=found.expected.mean((1, 2)),
        judged=seen.judged,
        divergence=found.divergence,
        motion=seen.content[..., MOTION],
        overlays=detector.overlays(found),
    )


_maps = quick_jit(PictureDetector.maps)
