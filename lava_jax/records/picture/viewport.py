"""The part of a received frame that shows the original.

A cropped picture is often set between bars, in a page or over other footage. The warp then says that the
original goes on where something else is shown. Such a border is straight: it is the innermost line that
mostly differs or that ends a plain bar, and outside which nothing agrees.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from jaxtyping import Bool, Float

from lava_jax.records.picture.copy import size_for
from lava_jax.records.picture.frames import Copy, Picture
from lava_jax.records.picture.tracking import Match
from lava_jax.sync import warp as warps
from lava_jax.sync.warp import CORNERS, IDENTITY, Points, Size, Warp

Mask = Bool[np.ndarray, "height width"]
BLEED = 8  # pixels by which scalers and codecs spread what lies around the original into it
_SAMPLES = 0.5, 0.25, 0.75, 0, 1  # of the way through a window
_SOME = np.s_[::3, ::3]  # the pixels that tell what is usual
_BEYOND = 0.1  # of the original's side: where a side lies that has no border
_VISIBLE = 2.0  # grey levels of detail
_STRAY = 0.15  # pixels that match by chance outside a border, for each that differs
_SHARP = 20, 30  # the Laplacian of a drawn edge, and the number of such pixels that make something to look at


def viewport(matches: Sequence[Match], copy: Copy) -> Points:
    """Its corners in the received frame, which hold still while the crop moves."""
    outlines: list[Points] = []
    for share in _SAMPLES:
        match = matches[int(share * (len(matches) - 1))]
        (left, right), (top, bottom) = _borders(match, copy[match.number])
        box = np.array([left, top]) + CORNERS * [right - left, bottom - top]
        outlines.append(warps.applied(np.linalg.inv(match.warp), box))
        if len(outlines) > len(_SAMPLES) / 2 and not np.ptp(outlines, axis=0).any():  # that is the median
            break
    return np.median(outlines, axis=0)


def inside(warp: Warp, outline: Points, size: Size) -> Mask:
    """The pixels of the copy that can be compared: they are shown, and not next to anything else."""
    margin, (height, width) = 4, size
    larger = height + 2 * margin, width + 2 * margin
    framed = np.linalg.inv(warps.to_pixels(larger)) @ np.array([[1, 0, margin], [0, 1, margin], [0, 0, 1]])
    framed = framed @ warps.to_pixels(size)
    seen, shown = (warps.filled(warps.applied(framed @ warp, each), larger) for each in (CORNERS, outline))
    seen = seen if warp is IDENTITY else ~_grown(~seen, 2)
    around = seen & ~(shown & _grown(np.pad(np.ones(size, bool), margin), 1))
    return (seen & ~_grown(around, BLEED))[margin:-margin, margin:-margin]


def is_surrounded(match: Match, outline: Points) -> bool:
    """Whether there is something to look at around the original: more than bars, or a blur."""
    size = size_for(match.received.aspect)
    shown = warps.filled(outline, size) & warps.filled(
        warps.applied(np.linalg.inv(match.warp), CORNERS), size
    )
    if not (around := ~_grown(shown, BLEED)).any():
        return False
    edges = abs(cv2.Laplacian(match.received.small.luma, cv2.CV_16S)) > _SHARP[0]
    # The edge of a page or a screen is straight, and no text or footage.
    drawn = edges & (edges.mean(0) < 0.5) & (edges.mean(1, keepdims=True) < 0.5)
    return bool(np.sum(drawn & around) > _SHARP[1])


def _borders(match: Match, was: Picture) -> Float[np.ndarray, "2 2"]:
    """Across and then down, from where to where the original is shown, in shares of it."""
    ours, theirs = (each.luma - cv2.blur(each.luma.astype("f4"), (5, 5)) for each in (was, match.picture))
    error, power = cv2.blur((ours - theirs) ** 2, (5, 5)), cv2.blur(ours**2 + theirs**2, (5, 5))
    agrees = match.covered & (error < 0.3 * power - _VISIBLE)
    found = np.array([[-_BEYOND, 1 + _BEYOND]] * 2)
    if not agrees[_SOME].any():
        return found
    has_other_detail = error > 0.6 * power + _VISIBLE**2 + np.median(error[_SOME][agrees[_SOME]])
    residual = _residual(match.picture, was, agrees)
    differs = has_other_detail | _stands_out(residual, agrees)
    for axis in 0, 1:
        is_step = _stands_out(cv2.Sobel(residual, -1, 1 - axis, axis, scale=1 / 4), agrees)
        planes = np.stack(
            [match.covered, differs, has_other_detail | is_step, agrees, abs(theirs) > _VISIBLE]
        )
        lines = match.covered & planes if axis else (match.covered & planes).swapaxes(1, 2)
        along = np.cumsum(np.count_nonzero(lines[3], axis=0))
        first, last = np.searchsorted(along, np.array([0.05, 0.95]) * along[-1])
        counts = lines[..., first : last + 1].view(np.uint8).sum(2, np.int16).astype(int)
        for end, way in enumerate((1, -1)):
            covered, differing, edged, agreeing, drawn = counts[:, ::way]
            is_padded = match.warp is not IDENTITY and covered[0] > 0
            is_alien = np.cumsum(agreeing) < _STRAY * np.minimum(np.cumsum(differing), agreeing.sum())
            is_bar = is_padded & (np.cumsum(drawn) < _STRAY * covered[0])
            # A caption fills half of its lines too, but little beyond them.
            is_whole = (differing > 0.85 * covered) | (np.cumsum(differing) > 0.4 * np.cumsum(covered))
            is_border = is_bar | (is_alien & is_whole & (edged > covered / 2))
            if (depth := np.flatnonzero(is_border).max(initial=-1) + 1) or is_padded:
                found[axis, end] = end + way * depth / len(covered)
    return found


def _residual(seen: Picture, was: Picture, agrees: Mask) -> Float[np.ndarray, "height width 3"]:
    """The colour that no grade of the original explains. Smooth footage differs in nothing else."""
    ours, theirs = (
        cv2.blur(cv2.merge([each.luma, cv2.resize(each.chroma, each.luma.shape[::-1])]), (3, 3)).astype("f4")
        for each in (was, seen)
    )
    terms, wanted = (each[_SOME][agrees[_SOME]].astype(float) for each in (ours, theirs))
    grade = np.linalg.lstsq(np.column_stack([terms, np.ones(len(terms))]), wanted)[0]
    return theirs - cv2.transform(ours, grade.T)


def _stands_out(residual: Float[np.ndarray, "height width 3"], agrees: Mask) -> Mask:
    size = np.sqrt(cv2.transform(residual * residual, np.ones((1, 3))))
    return size > 2 * (np.median(size[_SOME][agrees[_SOME]]) + _VISIBLE)


def _grown(mask: Mask, pixels: int) -> Mask:
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)) > 0
