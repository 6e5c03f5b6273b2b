"""Adds a small, smooth change of colour to a frame of any size, depth and orientation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from lava_jax.media import Frame

_FAINT = 0.5  # grey levels of tint that rounding would lose anyway


def legalised(frame: Frame) -> Frame:
    """Luma beyond black and white is never shown, and a mark there would not survive a trip through RGB."""
    return frame.with_plane(frame.plane.clip(frame.black, frame.white))


def paint(frame: Frame, change: Float[np.ndarray, "3 height width"]) -> Frame:
    """`frame` with the upright RGB `change` stretched over it. A grey change leaves the chroma alone."""
    red, green, blue = frame.luma_weights
    change = np.rot90(change, -frame.turns, axes=(1, 2))[:, :, :: -1 if frame.mirrored else 1]
    luma = red * change[0] + green * change[1] + blue * change[2]
    codes = (frame.white - frame.black) / 255
    planes = list(frame.planes)
    planes[0] = np.asarray(_add(planes[0], luma * codes, frame.black, frame.white))
    for index, tint in ((1, (change[2] - luma) / (2 - 2 * blue)), (2, (change[0] - luma) / (2 - 2 * red))):
        if abs(tint).max() > _FAINT:
            planes[index] = np.asarray(_add(planes[index], tint * codes, 0, 2**frame.bits - 1))
    return replace(frame, planes=tuple(planes))


@jax.jit
def _add(
    plane: UInt[Array, "rows columns"], change: Float[Array, "height width"], low: int, high: int
) -> UInt[Array, "rows columns"]:
    stretched = _stretch(_stretch(change.T, plane.shape[1]).T, plane.shape[0])
    return jnp.clip(jnp.round(plane + stretched), low, high).astype(plane.dtype)


def _stretch(rows: Float[Array, "few width"], count: int) -> Float[Array, "count width"]:
    """Linear interpolation by gathering rows: `jax.image.resize` multiplies by a dense matrix."""
    position = ((np.arange(count) + 0.5) * len(rows) / count - 0.5).clip(0, len(rows) - 1)
    above = position.astype(int).clip(0, len(rows) - 2)
    share = (position - above).astype(np.float32)[:, None]
    return rows[above] * (1 - share) + rows[above + 1] * share
