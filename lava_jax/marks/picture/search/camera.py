"""Whether an editor's camera moved. One view serves a whole track, so a pan or a zoom loses the mark.

The frames at which it is being lost tell: through another view, they still show it. No forgery does.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lava_jax.marks.key import Key
from lava_jax.marks.picture.format import STEP, pattern_at
from lava_jax.marks.picture.search import Sighting, geometry
from lava_jax.marks.picture.search.correlate import HIDDEN, Values
from lava_jax.marks.picture.search.view import Still, View, still
from lava_jax.marks.picture.window import FRAMES
from lava_jax.media import PictureTrack
from lava_jax.sync import warp as warps

_PROBES, _ACROSS = 3, 2  # of each kind, and the frames across which a jump is sought
_GAINED, _SHOWN = 3.5, 6.0  # standard deviations that another view must add, and then reach
_KEYPOINTS = 400


def has_moved(key: Key, track: PictureTrack, sighting: Sighting) -> bool:
    view, seen, timing, _ = sighting
    assert timing

    def dithers(frames: slice) -> Values:
        return np.asarray(pattern_at(key, view.grid, timing.stamp, timing.marked_times[frames]).dither)[
            ..., 0
        ]

    def fit_through(view: View, frame: int) -> float:
        values = geometry.values_of(key, stills[frame], view)
        return float(_fit(values, timing.gain, dithers(slice(frame, frame + 1)))[0])

    blocks = (slice(first, first + FRAMES) for first in range(0, len(seen), FRAMES))
    fits = np.concatenate([_fit(seen.values(each), timing.gain, dithers(each)) for each in blocks])
    probes = list(_probes(fits))
    wanted = {frame for probe in probes for frame in probe}
    frames = zip(range(max(wanted, default=-1) + 1), track, strict=False)
    stills = {number: still(frame, track) for number, frame in frames if number in wanted}
    for kept, lost in probes:
        if start := view if kept == lost else _followed(view, stills[kept], stills[lost]):
            moved = geometry.refined(
                key, {0: stills[lost]}, start, timing.gain, dithers(slice(lost, lost + 1))
            )
            if fit_through(moved, lost) > max(fit_through(view, lost) + _GAINED, _SHOWN):
                return True
    return False


def _fit(values: Values, gain: float, dithers: Values) -> Float[np.ndarray, "frames"]:
    """Each frame's correlation with its lattice, in standard deviations."""
    shown = values != HIDDEN
    near = np.cos(2 * np.pi * (values / (STEP * gain) - dithers)) * shown
    return near.sum((1, 2)) / np.sqrt(shown.sum((1, 2)) / 2 + 1)


def _probes(fits: Float[np.ndarray, "frames"]) -> Iterator[tuple[int, int]]:
    """A frame that has half its mark, twice; or one that has it all, and one beside it that has not."""
    half = np.quantile(fits, 0.95) / 2
    for frame in _peaks(-abs(fits - half)):
        yield frame, frame
    steps = fits[_ACROSS:] - fits[:-_ACROSS]
    for frame in _peaks(abs(steps)):
        if abs(steps[frame]) > half:
            yield (frame, frame + _ACROSS) if steps[frame] < 0 else (frame + _ACROSS, frame)


def _peaks(values: Float[np.ndarray, "frames"]) -> list[int]:
    peaks = np.flatnonzero(values == ndimage.maximum_filter1d(values, 4 * _ACROSS + 1))
    return peaks[np.argsort(-values[peaks])][:_PROBES].tolist()


def _followed(view: View, before: Still, after: Still) -> View | None:
    """`view`, moved as the picture moved between two stills."""
    was, now = (
        warps.Keypoints.of(each.clip(0, 255).astype(np.uint8), _KEYPOINTS) for each in (before, after)
    )
    if (warp := warps.through(*was.matches(now), (len(after), after.shape[1]))) is None:
        return None
    return replace(
        view, edges=tuple(warps.applied(warp, np.array(view.edges, float).reshape(2, 2).T).T.ravel().tolist())
    )
