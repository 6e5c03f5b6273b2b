"""From maps of what lies over a picture to one overlay for each place, however often its text changes."""

import numpy as np
from jaxtyping import Float, UInt8
from scipy import ndimage

from lava_jax.marks.interface import Overlay
from lava_jax.sync.edits import edges

NEAR = 1 / 12  # of the short side; closer pieces are one place, as the eyes and the mouth of a face are
_BRIEFEST = 0.2  # seconds


def box_of(rows: slice, columns: slice, size: tuple[int, ...]) -> tuple[float, float, float, float]:
    left, top, right, bottom = np.divide([columns.start, rows.start, columns.stop, rows.stop], size[::-1] * 2)
    return round(float(left), 3), round(float(top), 3), round(float(right), 3), round(float(bottom), 3)


def overlays_in(
    maps: UInt8[np.ndarray, "frames height width"], times: Float[np.ndarray, "frames"]
) -> tuple[Overlay, ...]:
    """`maps` are probabilities, from 0 to 255."""
    ever, bounds, found = maps.max(0) > 127, edges(times), []
    places = ndimage.label(ndimage.maximum_filter(ever, max(1, round(NEAR * min(ever.shape)))))[0] * ever
    for number, (rows, columns) in enumerate(ndimage.find_objects(places), 1):
        peaks = maps[:, places == number].max(1)
        shown = np.flatnonzero(peaks > 127)
        if np.diff(bounds)[shown].sum() >= _BRIEFEST:
            start, end = bounds[[shown[0], shown[-1] + 1]].tolist()
            probability = float(peaks[shown].mean() / 255)
            found.append(Overlay(start, end, probability, "visual", box_of(rows, columns, ever.shape)))
    return tuple(found)
