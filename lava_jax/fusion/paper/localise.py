"""What was forged: which track, and which pixels."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int, Shaped

from lava_jax.fusion.paper.stages import masked, masked_mean

KINDS = ("none", "visual", "audio", "both")


def attribute(
    visual: ArrayLike,
    audio: ArrayLike,
    *,
    where: ArrayLike | None = None,
    thresholds: tuple[ArrayLike, ArrayLike] = (0.5, 0.5),
) -> Int[Array, "*clips"]:
    """Whose mark is absent in the segment `where`: 0 neither, 1 the picture's, 2 the sound's, 3 both.

    A mark is absent when its mean score in the segment is above its threshold.
    """
    picture, sound = (masked_mean(masked(scores, where)) for scores in (visual, audio))
    return (picture > thresholds[0]) + 2 * (sound > thresholds[1])


@partial(jax.jit, static_argnames="size")
def close_maps(maps: ArrayLike, size: int = 5) -> Shaped[Array, "*frames height width"]:
    """Morphological closing by a square of `size` pixels: it fills smaller holes, and removes nothing."""
    maps = jnp.asarray(maps)
    near, far = (size - 1) // 2, size // 2
    dilated = _running_max(masked(maps), near, far)
    return (-_running_max(-dilated, far, near)).astype(maps.dtype)


def _running_max(maps: Array, before: int, after: int) -> Array:
    for axis in (maps.ndim - 2, maps.ndim - 1):
        window = [before + after + 1 if each == axis else 1 for each in range(maps.ndim)]
        padding = [(before, after) if each == axis else (0, 0) for each in range(maps.ndim)]
        maps = jax.lax.reduce_window(maps, -jnp.inf, jax.lax.max, window, [1] * maps.ndim, padding)
    return maps
