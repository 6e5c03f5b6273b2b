"""Logos and captions: changed places with sharp, steady edges, in the lower third, a top corner or a line.

The thresholds define what counts as an overlay. That is a policy, and so not trained: it only words a
finding, and never clears one.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lava_jax.marks.picture.blocks import Blocks
from lava_jax.marks.picture.detector import PictureDetector
from lava_jax.marks.picture.features import Features
from lava_jax.marks.picture.locator import MAP_SCALE, as_map
from lava_jax.marks.picture.search.view import View
from lava_jax.marks.picture.window import FRAMES, Inspection, Window

_MARGIN = 0.3  # of the frame's height, as for a broadcaster's lower third
_SIDE = 0.15  # of its width; at the top a place must reach this near a side, since faces are in the middle
_LINE = 10, 5  # blocks: the least width and the most height of a line of text elsewhere
_SLENDER = 3  # its least width over its height, so that a still face is no line
_SPACE = 5  # blocks; pieces of a row that lie closer are one line
_SHARP = 10.0  # grey levels of detail, in its sharpest block
_STEADY = 0.45  # rms motion over rms detail; a picture that moves by half a sample has more
_AROUND = (25, 3, 3)  # frames and blocks that an overlay disturbs, through a codec and the transform
_TURNS = 3  # overlays that are about as clear come off in one turn


def taken_off(
    detector: PictureDetector, features: Features, window: Window, view: View, outcome: Inspection
) -> tuple[Inspection, Float[np.ndarray, "frames height width"]]:
    """The window judged again without its overlays, which would outshine a forgery; and their maps."""
    count, hidden = len(window.table), np.zeros((FRAMES, *view.grid), bool)
    drawn = np.zeros((FRAMES, *(MAP_SCALE * side for side in view.grid)), np.float32)
    heights = np.linspace(view.edges[2], view.edges[3], 2 * view.grid.rows + 1)[1::2]
    for _ in range(_TURNS):
        if outcome.maps is None:
            break
        more = _covered(outcome.maps[:count] > 0.5, Blocks.of(window.table), heights, np.any(hidden, axis=0))
        if not (more & ~hidden[:count]).any():
            break
        hidden[:count] |= more
        drawn = np.maximum(drawn, outcome.maps * as_map(hidden))
        outcome = Inspection.of(detector, features._replace(judged=jax.device_put(outcome.judged * ~hidden)))
    return outcome, drawn


def _covered(
    changed: Bool[np.ndarray, "frames height width"],
    blocks: Blocks,
    heights: Float[np.ndarray, "rows"],
    known: Bool[np.ndarray, "rows columns"],
) -> Bool[np.ndarray, "frames rows columns"]:
    """The blocks at and around the overlays among `changed`.

    `heights` are the rows' places in the frame. Where an overlay is `known` from other frames, a part of a
    faint one may show alone.
    """
    covered, shown = np.zeros(blocks.detail.shape, bool), blocks.barred.min((0, 1)) == 0
    at_side = abs((shown.cumsum() - 0.5) / max(int(shown.sum()), 1) - 0.5) > 0.5 - _SIDE
    # Frame by frame, so that a face which touches a caption for a while does not make it a forgery.
    for frame in np.flatnonzero(changed.any((1, 2))):
        words = changed[frame, ::MAP_SCALE, ::MAP_SCALE]
        places, _ = ndimage.label(
            words | ndimage.binary_closing(words, np.ones((1, _SPACE))), np.ones((3, 3))
        )
        for number, (rows, columns) in enumerate(ndimage.find_objects(places), 1):
            place = places == number
            height, width = place[rows, columns].shape
            is_line = width >= max(_LINE[0], _SLENDER * height) and height <= _LINE[1]
            edges, stir = blocks.detail[frame, place], blocks.motion[frame, place]
            is_drawn = edges.max() > _SHARP and np.linalg.norm(stir) < _STEADY * np.linalg.norm(edges)
            in_corner = heights[rows].max() < _MARGIN and (at_side[columns].any() or known[place].any())
            covered[frame] |= place & is_drawn & (is_line or in_corner or heights[rows].min() > 1 - _MARGIN)
    return ndimage.maximum_filter(covered, _AROUND)
