"""From a segment and the maps to one segment for each changed place, with its box."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, UInt8
from scipy import ndimage

from lava_jax.marks.overlays import NEAR, box_of
from lava_jax.report.model import Segment

_MOST_FRAMES = 1000  # of a longer segment, only so many are looked at
_SPECK = 5  # frames; a briefer place beside a larger one is its fringe


def by_place(
    segment: Segment, edges: Float[np.ndarray, "edges"], maps: UInt8[np.ndarray, "frames height width"] | None
) -> list[Segment]:
    """Together they span `segment`, which stays as it is if the maps show nothing there."""
    first, last = np.searchsorted(edges, [segment.start, segment.end])
    if maps is None or segment.kind not in ("visual", "both") or first == last:
        return [segment]
    step, size = -(-(last - first) // _MOST_FRAMES), maps.shape[1:]
    changed, gap = maps[first:last:step] > 127, max(1, round(NEAR * min(size)))
    places = ndimage.label(ndimage.maximum_filter(changed, (_SPECK, gap, gap)))[0] * changed
    times, areas = np.append(edges[first:last:step], segment.end).tolist(), np.bincount(places.ravel())[1:]
    found = []
    for index, (frames, rows, columns) in enumerate(ndimage.find_objects(places)):
        if (frames.stop - frames.start) * step >= _SPECK or index == areas.argmax():
            box = box_of(rows, columns, size)
            found.append(replace(segment, start=times[frames.start], end=times[frames.stop], box=box))
    if not found:
        return [segment]
    earliest, latest = min(each.start for each in found), max(each.end for each in found)
    return [
        replace(
            each,
            start=segment.start if each.start == earliest else each.start,
            end=segment.end if each.end == latest else each.end,
        )
        for each in found
    ]
