"""The search for geometry and time, which tells the detector what pattern each frame should carry."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lava_jax.marks.key import Key
from lava_jax.marks.picture.format import GROUPS, TICK, Grid, dither_book, pattern_at
from lava_jax.marks.picture.search import geometry
from lava_jax.marks.picture.search.clock import Timing, synchronise
from lava_jax.marks.picture.search.observations import Observations
from lava_jax.marks.picture.search.view import Still, View, still
from lava_jax.media import PictureTrack

_STILLS = 6  # kept for the search of a changed geometry: between this many and twice as many


class Sighting(NamedTuple):
    """A track seen through one view. `timing` is None if no mark of the key shows there."""

    view: View
    seen: Observations
    timing: Timing | None
    stills: dict[float, np.ndarray]  # by their times

    @property
    def stacked(self) -> Still:
        return np.stack(list(self.stills.values()), dtype=np.float32)


def look(key: Key, track: PictureTrack, view: View | None = None) -> Sighting:
    """One pass over the track; by default, taking the whole frame for the marked picture."""
    view, stills = view or View(Grid.nearest(track.aspect)[0]), {}

    def canvases() -> Iterator[tuple[float, np.ndarray]]:
        stride, due = GROUPS * TICK, -np.inf  # a beat apart, so that each tells something new
        for frame in track:
            if frame.time >= due:
                stills[frame.time] = still(frame, track).astype(np.float16)
                if len(stills) > 2 * _STILLS:
                    for time in list(stills)[1::2]:
                        del stills[time]
                    stride *= 2
                due = frame.time + stride
            yield frame.time, view.canvas(frame, track)

    seen = Observations(canvases(), dither_book(key, view.grid), view.visible(track.aspect))
    return Sighting(view, seen, synchronise(key, seen), stills)


def look_again(key: Key, track: PictureTrack, plain: Sighting) -> Sighting | None:
    """Through another geometry, if one shows the mark better."""
    if not plain.stills:
        return None
    gain, times = plain.timing and plain.timing.gain, np.array(list(plain.stills))
    if not (view := geometry.search(key, plain.stacked, times, track.width / track.height, gain)):
        return None
    again = look(key, track, view)
    # A few stills can favour a wrong view by chance, so the whole track decides.
    better = again.timing and (not plain.timing or again.timing.fit > 1.02 * plain.timing.fit)
    return again if better else None


def look_closer(key: Key, track: PictureTrack, again: Sighting) -> Sighting | None:
    """Through a more exact view, if there is one. A thirtieth of a block can accuse a sharp edge."""
    view, seen, timing, stills = again
    assert timing
    times = timing.marked_times[np.searchsorted(seen.times, list(stills))]
    dithers = np.asarray(pattern_at(key, view.grid, timing.stamp, times).dither)[..., 0]
    if (exact := geometry.refined(key, again.stacked, view, timing.gain, dithers)) == view:
        return None
    closer = look(key, track, exact)
    return closer if closer.timing and closer.timing.fit > timing.fit else None
