"""Warps against pictures that SciPy resampled."""

import numpy as np
import pytest
from scipy import ndimage

from lava_jax.sync import warp as warps
from lava_jax.sync.warp import IDENTITY, Keypoints

SIZE = 180, 320
EVERYWHERE = np.ones(SIZE, bool)


def scene(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SIZE), 2.5)
    return np.uint8((128 + 50 * noise / noise.std()).clip(0, 255))


def seen_through(warp, original):
    centres = (np.indices(SIZE)[::-1].reshape(2, -1).T + 0.5) / SIZE[::-1]
    places = warps.applied(warp, centres) * SIZE[::-1] - 0.5
    return ndimage.map_coordinates(original, places.T[::-1], mode="nearest").reshape(SIZE)


@pytest.mark.parametrize(
    "true",
    [
        [[0.6, 0, 0.3], [0, 0.6, 0.1], [0, 0, 1]],
        [[1.6, 0.1, -0.3], [-0.2, 1.5, -0.1], [0.1, 0.05, 1]],
        [[-0.9, 0, 0.95], [0, 0.9, 0], [0, 0, 1]],
    ],
    ids=["crop", "inset in perspective", "mirror"],
)
def test_keypoints_find_a_warp_and_corners_make_it_exact(true):
    original, true = scene(0), np.array(true)
    seen = np.uint8(30 + 0.6 * seen_through(true, original))
    known = Keypoints.of(original, 300, mirrored=warps.area(true) < 0)
    warp = warps.through(*Keypoints.of(seen, 1000).matches(known), SIZE)
    for _ in range(2):
        pulled, covered = (
            warps.warped(seen, warp, SIZE),
            warps.filled(warps.applied(warp, warps.CORNERS), SIZE),
        )
        warp = warps.correction(warps.texture(pulled), warps.texture(original), covered) @ warp
    assert warps.apart(warp, true, SIZE) < 0.6


def test_other_footage_has_no_warp():
    one, other = scene(0), scene(1)
    assert warps.through(*Keypoints.of(one, 1000).matches(Keypoints.of(other, 300)), SIZE) is None
    assert warps.correction(warps.texture(one), warps.texture(other), EVERYWHERE) is None


def test_a_warp_does_not_follow_a_forgery():
    original = scene(0)
    forged = original.copy()
    forged[40:150, 90:230] = np.roll(original, 2, 0)[40:150, 90:230]
    assert warps.correction(warps.texture(forged), warps.texture(original), EVERYWHERE) is IDENTITY
