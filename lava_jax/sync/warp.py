"""Where a received frame lies on its original: a homography, found and followed with OpenCV.

A warp maps a place (x, y, 1) of the received frame to that of the original. Both frames run from 0 to 1 on
each axis, so that scaling and stretching are the identity.
"""

from typing import NamedTuple, Self

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

Warp = Float[np.ndarray, "3 3"]
Size = tuple[int, int]  # height and width
Points = Float[np.ndarray, "_points 2"]
Grey = UInt8[np.ndarray, "_height _width"]

IDENTITY = np.eye(3)
CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
_ENOUGH = 10  # points that agree on a warp; unrelated frames have about four
_RATIO, _TOLERANCE = 0.85, 3.0  # Lowe's test for keypoints, and the pixels by which one may miss
_FAINTEST, _DISTINCT = 0.004, 0.007  # the contrast of a keypoint that is kept, and of one that is no noise
_FOLLOWED, _PATCH = 100, (15, 15)  # corners, and the pixels around each
_UNLIKE = 18.0  # the mean difference of two patches of `texture` that show different things
_STRAY = 0.7  # pixels by which a corner may miss the warp, and still follow it
_SIMPLER = 0.6, 0.004  # a freer correction must leave less than this share of the squared error, less so much


def applied(warp: Warp, points: Points) -> Points:
    moved = points @ warp[:, :2].T + warp[:, 2]
    return moved[:, :2] / moved[:, 2:]


def area(warp: Warp) -> float:
    """Of the received frame, in original frames. It is negative for a mirror image."""
    x, y = applied(warp, CORNERS).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def apart(one: Warp, other: Warp, size: Size) -> float:
    """The most pixels by which two warps differ at a corner of an original of this size."""
    return float(abs((applied(one @ np.linalg.inv(other), CORNERS) - CORNERS) * size[::-1]).max())


def to_pixels(size: tuple[int, ...]) -> Warp:
    return np.array([[size[1], 0, -0.5], [0, size[0], -0.5], [0, 0, 1]])


def warped(image: np.ndarray, warp: Warp, size: Size, border: int = cv2.BORDER_REPLICATE) -> np.ndarray:
    """`image` where `warp` puts it, at this size. It is interpolated, so it should not shrink much."""
    matrix = to_pixels(size) @ warp @ np.linalg.inv(to_pixels(image.shape))
    return cv2.warpPerspective(image, matrix, size[::-1], borderMode=border)


def filled(outline: Points, size: Size) -> Bool[np.ndarray, "height width"]:
    """The pixels within a convex outline."""
    sixteenths = np.rint(16 * applied(to_pixels(size), outline).clip(-1e4, 1e4)).astype(np.int32)
    return cv2.fillConvexPoly(np.zeros(size, np.uint8), sixteenths, (1,), shift=4) > 0


def texture(luma: Grey) -> Grey:
    """A band of detail at even contrast, which no change of tone alters. Plain parts are 128."""
    levels = luma.astype(np.float32)
    band = cv2.GaussianBlur(levels, (5, 5), 0.9) - cv2.blur(levels, (11, 11))
    return cv2.convertScaleAbs((band / np.sqrt(cv2.blur(band * band, (15, 15)) + 1)).clip(-3), None, 40, 128)


def correction(seen: Grey, was: Grey, where: Bool[np.ndarray, "height width"]) -> Warp | None:
    """The warp that lays one `texture` on another that it nearly matches. None if too few corners agree.

    Corners are followed by Lucas–Kanade. Of no move, a similarity and a homography, the simplest that
    explains them is taken. So a warp holds still until the editor moves it, and cannot bend to a forgery.
    """
    small, mask = cv2.pyrDown(was), np.ascontiguousarray(where[::2, ::2]).view(np.uint8)
    corners = cv2.goodFeaturesToTrack(small, _FOLLOWED, 0.03, 4, mask=mask, blockSize=5)
    if corners is None:
        return None
    there = 2 * corners.reshape(-1, 2)
    here, found, error = cv2.calcOpticalFlowPyrLK(was, seen, there, there.copy(), winSize=_PATCH, maxLevel=2)
    alike = (found.ravel() > 0) & (error.ravel() < _UNLIKE)
    here, there = here[alike], there[alike]
    if len(here) < _ENOUGH:
        return None
    fits = [IDENTITY, _similarity(here, there, _STRAY), _homography(here, there, _STRAY)]
    errors = np.stack([np.square(applied(fit, here) - there).sum(1) for fit in fits])
    following = errors < _STRAY**2
    if following.sum(1).max() < _ENOUGH:
        return None
    losses, best = errors[:, following.any(0)].clip(max=_STRAY**2).mean(1), 0
    for freer in (1, 2):
        if losses[freer] < _SIMPLER[0] * losses[best] - _SIMPLER[1]:
            best = freer
    return np.linalg.inv(to_pixels(was.shape)) @ fits[best] @ to_pixels(was.shape) if best else IDENTITY


class Keypoints(NamedTuple):
    """SIFT's (Lowe, 2004), with descriptors of length 1. `distinct` counts those that are no mere noise."""

    places: Points
    descriptors: Float[np.ndarray, "points 128"]
    distinct: int

    @classmethod
    def of(cls, luma: Grey, most: int, *, mirrored: bool = False) -> Self:
        """`mirrored` describes the mirror image, at the places that its keypoints have in `luma`."""
        image = np.ascontiguousarray(luma[:, ::-1] if mirrored else luma)
        points, descriptors = cv2.SIFT.create(most, contrastThreshold=_FAINTEST).detectAndCompute(image, None)
        # SIFT doubles the image first, which moves every keypoint by a quarter of a pixel.
        places = (np.reshape([point.pt for point in points], (-1, 2)) + 0.25) / luma.shape[::-1]
        if mirrored:
            places[:, 0] = 1 - places[:, 0]
        described = np.zeros((0, 128), np.float32) if descriptors is None else descriptors
        rooted = np.sqrt(described / (described.sum(1, keepdims=True) + 1e-6))
        return cls(places, rooted, sum(point.response > _DISTINCT for point in points))

    def matches(self, original: Self) -> tuple[Points, Points]:
        """The places, here and there, of the original's keypoints that have one clear partner here."""
        if len(self.places) < 2:
            return self.places[:0], original.places[:0]
        distances = 1 - original.descriptors @ self.descriptors.T
        nearest, rows = distances.argmin(1), np.arange(len(distances))
        least, distances[rows, nearest] = distances[rows, nearest], np.inf
        clear = rows[least < _RATIO**2 * distances.min(1)]
        # One match for each place, or a warp that shrinks everything to a point would fit.
        clear = clear[np.unique(self.places[nearest[clear]] @ [1, 1j], return_index=True)[1]]
        return self.places[nearest[clear]], original.places[clear]


def through(here: Points, there: Points, size: Size) -> Warp | None:
    """The warp on which most matches agree, if enough do. `size` is the original's."""
    if len(here) < _ENOUGH:
        return None
    there = applied(to_pixels(size), there)
    affine = cv2.estimateAffine2D(here, there, ransacReprojThreshold=_TOLERANCE)[0]
    fits = [_completed(affine), _homography(here, there, _TOLERANCE)]
    agreed = [np.sum(np.square(applied(fit, here) - there).sum(1) < _TOLERANCE**2) for fit in fits]
    best = int(agreed[1] > agreed[0] + _ENOUGH)
    warp = np.linalg.inv(to_pixels(size)) @ fits[best]
    return warp if agreed[best] >= _ENOUGH and is_sound(warp) else None


def is_sound(warp: Warp) -> bool:
    """Whether a camera or an editor could have made it: it neither folds the frame nor flattens it."""
    depths = CORNERS @ warp[2, :2] + warp[2, 2]
    return bool((depths / depths.mean() > 0.2).all() and 0.01 < abs(area(warp)) < 100)


def _similarity(here: Points, there: Points, tolerance: float) -> Warp:
    return _completed(cv2.estimateAffinePartial2D(here, there, ransacReprojThreshold=tolerance)[0])


def _homography(here: Points, there: Points, tolerance: float) -> Warp:
    fit = cv2.findHomography(here, there, cv2.USAC_MAGSAC, tolerance, maxIters=500)[0]
    return IDENTITY if fit is None else fit


def _completed(affine: Float[np.ndarray, "2 3"] | None) -> Warp:
    return IDENTITY if affine is None else np.vstack([affine, [0, 0, 1]])
