"""Registered frames beside their originals, as the arrays that the model's features are made of."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import cv2
import jax.numpy as jnp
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

    luma: Float[Array, "height width"]
    colour: Float[Array, "3 rows columns"]

    @classmethod
    def of(cls, picture: Picture) -> Self:
        luma, chroma = (jnp.asarray(each, jnp.float32) for each in picture)
        return cls(luma, jnp.stack([halved(luma), chroma[..., 0], chroma[..., 1]]))


class Pair(NamedTuple):
    """A received frame and, on the same pixels, its original and that one's neighbours in time."""

    received: Picture
    original: Picture
    before: Picture
    after: Picture


def blur_of(match: Match) -> float:
    """The width of a Gaussian that takes from both pictures the detail that a shrunken one has lost."""
    enlarged = abs(warps.area(match.warp)) * match.picture.luma.size / math.prod(match.received.size)
    return _SPREAD * math.sqrt(max(enlarged - 1, 0))


def pairs(matches: Sequence[Match], copy: Copy) -> Iterator[Pair]:
    blur = blur_of(matches[len(matches) // 2])
    original = lru_cache(8)(lambda number: _prepared(copy[number], blur))
    for match in matches:
        yield Pair(_prepared(match.picture, blur), *(original(match.number + step) for step in (0, -1, 1)))


def halved(images: Images) -> Images:
    rows = images[..., ::2, :] + images[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def padded(image: np.ndarray, side: int, border: int = cv2.BORDER_REPLICATE) -> np.ndarray:
    """To whole squares of that side."""
    height, width = image.shape[:2]
    return cv2.copyMakeBorder(image, 0, -height % side, 0, -width % side, border)


def _prepared(picture: Picture, blur: float) -> Picture:
    planes = padded(picture.luma, TILE), padded(picture.chroma, TILE // 2)
    return Picture(*(cv2.GaussianBlur(each, (0, 0), blur) if blur else each for each in planes))
