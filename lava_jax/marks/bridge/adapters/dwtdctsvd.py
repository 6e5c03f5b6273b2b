"""DWT-DCT-SVD (Navas et al., 2008), in the format of the package invisible-watermark: 32 bits, repeated.

Each block of 4 × 4 in the Haar approximation of the U plane holds one bit in its largest singular value.
The DCT is orthogonal, so it changes no singular value and is left out.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lava_jax.errors import LavaError
from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

BITS = 32
STEP = 36.0  # of the quantiser, in levels of 255
BLOCK = 8  # pixels
WINDOW = 5  # blocks on each side of the square over which the map counts wrong bits
_TO_U = 255 * 0.492 * np.array([-0.299, -0.587, 0.886], np.float32)
_FROM_U = np.array([0, -0.395, 2.032], np.float32) / 255
Pictures = Float[np.ndarray, "batch 3 height width"]


def load(source: Source, key: Key) -> BridgedPicture:
    return with_message(keyed_message(key, "dwtdctsvd", BITS))


def with_message(message: Bool[np.ndarray, "bits"]) -> BridgedPicture:
    def embed(pictures: Pictures) -> Pictures:
        left, value, right = _largest_singular(pictures)
        target = (value // STEP + 0.25 + 0.5 * np.resize(message, value.shape[1:])) * STEP
        change = np.einsum("brc,ibrc,jbrc->bricj", target - value, left, right) / 2
        change = change.reshape(len(pictures), 4 * value.shape[1], -1).repeat(2, 1).repeat(2, 2)
        pictures[..., : change.shape[1], : change.shape[2]] += change[:, None] * _FROM_U[:, None, None]
        return pictures

    def detect(pictures: Pictures) -> Detection:
        read = _largest_singular(pictures)[1] % STEP > STEP / 2
        wrong = (read != np.resize(message, read.shape[1:])).astype(np.float32)
        presence = (1 - 2 * ndimage.uniform_filter(wrong, WINDOW, axes=(1, 2))).clip(0, 1)
        place = np.arange(read[0].size) % len(message)
        bits = [np.bincount(place, each.ravel()) / np.bincount(place) for each in read]
        return Detection(presence, np.array(bits))

    note = "dwtdctsvd is fragile: scaling, cropping and most compression remove it."
    return BridgedPicture(detect, embed, message=message, name="dwtdctsvd", notes=(note,))


def _largest_singular(
    pictures: Pictures,
) -> tuple[np.ndarray, Float[np.ndarray, "batch rows columns"], np.ndarray]:
    """Each block's left vector, value and right vector. The vectors' own axis comes first."""
    rows, columns = pictures.shape[2] // BLOCK, pictures.shape[3] // BLOCK
    if rows * columns < BITS:
        raise LavaError(f"the picture has room for fewer than {BITS} blocks of {BLOCK} × {BLOCK} pixels")
    plane = np.einsum("c,bchw->bhw", _TO_U, pictures[..., : BLOCK * rows, : BLOCK * columns]) + 128
    plane = plane[:, ::2] + plane[:, 1::2]
    approximation = (plane[..., ::2] + plane[..., 1::2]) / 2
    blocks = approximation.reshape(-1, rows, 4, columns, 4).transpose(2, 4, 0, 1, 3).copy()
    # Power iteration. All entries are positive and alike, so two rounds are exact to rounding.
    right = np.ones_like(blocks[0])
    for _ in range(2):
        left = (blocks * right).sum(1)
        left /= np.linalg.norm(left, axis=0)
        right = (blocks * left[:, None]).sum(0)
    value = np.linalg.norm(right, axis=0)
    return left, value, right / value
