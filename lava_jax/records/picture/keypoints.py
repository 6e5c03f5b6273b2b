"""Whether a picture that could not be laid on the original is other footage.

The alignment also fails on an honest copy whose crop moves, or that is inset or filmed off a screen. Those
keep the original's keypoints (SIFT; Lowe, 2004), and other footage has none of them.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from lava_jax.media import PictureTrack
from lava_jax.records.picture.footage import Footage

_LINES = 540  # of the received picture, so that a small inset keeps its detail
_SOUGHT = 400, 1500  # keypoints in a frame of the original, and in one received
_TELLING = 100  # keypoints, below which a picture is too plain to tell
_SHARED = 10  # keypoints that agree on one similarity; unrelated frames have about three
_RATIO, _TOLERANCE = 0.8, 6.0  # Lowe's test, and pixels


class Keypoints(NamedTuple):
    places: Float[np.ndarray, "points 2"]
    descriptors: Float[np.ndarray, "points 128"] | None


def is_replaced(
    received: PictureTrack, original: PictureTrack, marked_time: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether both pictures have enough keypoints, and no two frames share them, even when mirrored."""
    was = Footage.of_copy(original)
    seen = Footage.like(was, received)
    height = min(received.height, _LINES / min(1, received.aspect))
    size = round(height), max(1, round(height * received.aspect))
    theirs = [_keypoints(planes[0], _SOUGHT[1]) for planes in seen.frames(seen.probes.tolist(), size)]
    numbers = np.unique(was.nearest(marked_time(seen.times[seen.probes]))).tolist()
    ours = [_keypoints(planes[0, :, ::way], _SOUGHT[0]) for planes in was.frames(numbers) for way in (1, -1)]
    if min(np.median([len(each.places) for each in side]) for side in (ours, theirs)) < _TELLING:
        return False
    return all(_shared(*pair) < _SHARED for pair in product(ours, theirs))


def _keypoints(luma: UInt8[np.ndarray, "height width"], most: int) -> Keypoints:
    sift = cv2.SIFT.create(most, contrastThreshold=0.02)
    points, descriptors = sift.detectAndCompute(np.ascontiguousarray(luma), None)
    return Keypoints(np.array([point.pt for point in points], np.float32).reshape(-1, 2), descriptors)


def _shared(ours: Keypoints, theirs: Keypoints) -> int:
    if ours.descriptors is None or theirs.descriptors is None or len(theirs.places) < _SHARED:
        return 0
    nearest = cv2.BFMatcher().knnMatch(ours.descriptors, theirs.descriptors, 2)
    # One match for each of theirs, or a warp that shrinks everything to a point would fit.
    pairs = {
        best.trainIdx: best.queryIdx for best, rival in nearest if best.distance < _RATIO * rival.distance
    }
    if len(pairs) < _SHARED:
        return 0
    source, target = ours.places[list(pairs.values())], theirs.places[list(pairs)]
    _, inliers = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=_TOLERANCE)
    return 0 if inliers is None else int(inliers.sum())
