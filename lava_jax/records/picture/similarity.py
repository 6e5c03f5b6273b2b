"""How like a received frame is to each frame of the original, cell by cell.

If a cell is the original's at some gain, plus noise of some power, its log-likelihood ratio against an
unrelated cell is proportional to −log(1 − ρ²), where ρ is their correlation. So a cell that matches exactly
counts for much, and one under a caption or a forgery counts for nothing, at any moment.
"""

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int8, UInt8

Cells = Int8[np.ndarray, "... cells values"]
_SHRINK, _SIDE = 4, 8  # pixels of the copy in a value, and values on a cell's side
_NOISE = 0.35  # grey levels of a value, below which a difference says nothing
_UNIT = 127
_FLOOR = 0.02  # of 1 − ρ². Below it lies only the luck of a codec, which repeats what it sent earlier.
_AT_ONCE = 512  # frames


def whole_cells(mask: Bool[np.ndarray, "height width"]) -> Bool[np.ndarray, "cells"]:
    return _by_cell(cv2.resize(mask.view(np.uint8), _size(mask), interpolation=cv2.INTER_NEAREST)).min(1) > 0


def described(
    luma: UInt8[np.ndarray, "height width"], where: Bool[np.ndarray, "cells"] | bool = True
) -> Cells:
    """The detail of each cell, as a vector whose length is 1 unless the cell is plain or not `where`."""
    # A whole factor is quick, so it is halved first.
    half = cv2.resize(luma.astype(np.float32), None, None, 0.5, 0.5, cv2.INTER_AREA)
    small = cv2.resize(half, _size(luma), interpolation=cv2.INTER_AREA)
    detail = _by_cell(cv2.GaussianBlur(small, (3, 3), 0.6) - cv2.GaussianBlur(small, (0, 0), 1.6))
    detail *= np.reshape(where, (-1, 1))
    length = np.sqrt(np.square(detail).sum(1, keepdims=True) + _SIDE**2 * _NOISE**2)
    return np.rint(_UNIT * detail / length).astype(np.int8)


def similarity(seen: Cells, originals: Cells) -> Float[np.ndarray, "frames originals"]:
    """Of each of some received frames with each of some original ones."""
    ours, parts = seen.transpose(1, 0, 2) / np.float32(_UNIT**2), []
    for first in range(0, len(originals), _AT_ONCE):
        theirs = originals[first : first + _AT_ONCE].astype(np.float32).transpose(1, 2, 0)
        parts.append(-np.log1p(np.square((ours @ theirs).clip(0, 1)) / np.float32(-1 - _FLOOR)).sum(0))
    return np.hstack(parts)


def agreement(seen: Cells, original: Cells, where: Bool[np.ndarray, "cells"]) -> float:
    """The share of the detail of two frames that both show. It is 1 if both are plain."""
    ours, theirs = seen / np.float32(_UNIT), original / np.float32(_UNIT)
    detail = np.maximum(np.square(ours).sum(1), np.square(theirs).sum(1))
    weights = where * detail**6  # a codec wipes out what is fainter than a grey level
    shared = np.square((ours * theirs).sum(1).clip(0) / (detail + 1e-6))
    return float((weights @ shared + 0.5) / (weights.sum() + 0.5))


def correlation(seen: Cells, originals: Cells) -> float:
    """Over pairs of frames, that of each cell's motion. Two takes in one studio share only the rest."""
    shown = seen.any(-1, keepdims=True)
    ours, theirs = (
        (each - (each * shown).sum(0) / shown.sum(0).clip(1)) * shown for each in (seen, originals)
    )
    shared, own, motion = ((a * b).sum((0, 2)) for a, b in ((ours, theirs), (ours, ours), (theirs, theirs)))
    return float(np.average(shared / (np.sqrt(own * motion) + 1e-6), weights=motion + 1e-6))


def _size(image: np.ndarray) -> list[int]:
    return [-(-side // (_SHRINK * _SIDE)) * _SIDE for side in image.shape[::-1]]


def _by_cell(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values) // _SIDE, _SIDE, -1, _SIDE).swapaxes(1, 2).reshape(-1, _SIDE**2)
