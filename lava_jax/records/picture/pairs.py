"""Registered frames beside their originals, as the arrays that the model's features are made of."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import cv2
import jax
import numpy as np
from jaxtyping import Array, Float

from lava_jax.records.picture.frames import Copy, Picture
from lava_jax.records.picture.tracking import Match
from lava_jax.sync import warp as warps

Images = TypeVar("Images", np.ndarray, Array)
CELL = 8  # pixels of the copy
TILE = 4 * CELL  # pictures are padded to whole ones, so that few shapes are compiled
_SPREAD = 0.8  # of its own pixel, over which a shrunken and coded picture smears an edge


class Planes(NamedTuple):
    """`colour` is YUV at half the size."""

    luma: Float[Array | np.ndarray, "height width"]
    colour: Float[Array | np.ndarray, "3 rows columns"]


class Pair(NamedTuple):
    """A received frame and, on the same pixels, its original and that one's neighbours in time."""

    received: Planes
    original: Planes
    before: Planes
    after: Planes


def blur_of(match: Match) -> float:
    """The width of a Gaussian that takes from both pictures the detail that a shrunken one has lost."""
    enlarged = abs(warps.area(match.warp)) * match.picture.luma.size / math.prod(match.received.size)
    return _SPREAD * math.sqrt(max(enlarged - 1, 0))


def pairs(matches: Sequence[Match], copy: Copy) -> Iterator[Pair]:
    blur = blur_of(matches[len(matches) // 2])
    original = lru_cache(8)(lambda number: _planes(copy[number], blur))
    for match in matches:
        yield Pair(_planes(match.picture, blur), *(original(match.number + step) for step in (0, -1, 1)))


def halved(images: Images) -> Images:
    rows = images[..., ::2, :] + images[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def padded(image: np.ndarray, side: int, border: int = cv2.BORDER_REPLICATE) -> Float[np.ndarray, "..."]:
    """To whole squares of that side."""
    height, width = image.shape[:2]
    return cv2.copyMakeBorder(image.astype(np.float32), 0, -height % side, 0, -width % side, border)


def _planes(picture: Picture, blur: float) -> Planes:
    luma, chroma = padded(picture.luma, TILE), padded(picture.chroma, TILE // 2)
    if blur:
        luma, chroma = (cv2.GaussianBlur(each, (0, 0), blur) for each in (luma, chroma))
    return jax.device_put(Planes(luma, np.stack([halved(luma), chroma[..., 0], chroma[..., 1]])))
