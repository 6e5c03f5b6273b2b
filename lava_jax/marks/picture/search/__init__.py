"""The search for geometry and time, which tells the detector what pattern each frame should carry."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lava_jax.marks.key import Key
from lava_jax.marks.picture.format import GROUPS, TICK, dither_book, pattern_at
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
    stills: dict[float, Still]  # by their times


def look(key: Key, track: PictureTrack, view: View | None = None) -> Sighting:
    """One pass over the track. With no `view`, it starts again if the first seconds show a reframing."""
    through, stills, hasty, other = view or View.plain(track.aspect), {}, view is None, None

    def canvases() -> Iterator[tuple[float, np.ndarray]]:
        nonlocal hasty, other
        stride, due = GROUPS * TICK, -np.inf  # a beat apart, so that each tells something new
        for frame in track:
            if frame.time >= due:
                stills[frame.time] = still(frame, track).astype(np.float16)
                if len(stills) > 2 * _STILLS:
                    for time in list(stills)[1::2]:
                        del stills[time]
                    stride *= 2
                due = frame.time + stride
            if hasty and len(stills) == _STILLS:
                hasty, other = False, geometry.Search(key, stills).at_a_glance()
                if other:
                    return
            yield frame.time, through.canvas(frame, track)

    seen = Observations(canvases(), dither_book(key, through.grid), through.visible(track.aspect))
    return look(key, track, other) if other else Sighting(through, seen, synchronise(key, seen), stills)


def look_again(key: Key, track: PictureTrack, first: Sighting) -> Sighting | None:
    """Through another geometry, if the whole track's stills show the mark better in one."""
    if not first.stills:
        return None
    plain = View.plain(track.aspect)
    search = geometry.Search(
        key, first.stills, first.timing.gain if first.timing and first.view == plain else None
    )
    if (view := search.thoroughly(track.width / track.height) or plain) == first.view:
        return None
    again = look(key, track, view)
    # A few stills can favour a wrong view by chance, so the whole track decides.
    better = again.timing and (not first.timing or again.timing.fit > 1.02 * first.timing.fit)
    return again if better else None


def look_closer(key: Key, track: PictureTrack, again: Sighting) -> Sighting | None:
    """Through a more exact view, if there is one. A thirtieth of a block can accuse a sharp edge."""
    view, seen, timing, stills = again
    assert timing
    times = timing.marked_times[np.searchsorted(seen.times, list(stills))]
    dithers = np.asarray(pattern_at(key, view.grid, timing.stamp, times).dither)[..., 0]
    if (exact := geometry.refined(key, stills, view, timing.gain, dithers)) == view:
        return None
    closer = look(key, track, exact)
    return closer if closer.timing and closer.timing.fit > timing.fit else None
