"""Feeds the embedder a track, frame by frame, and paints its change onto planes of any size and depth."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture.embedder import PASSES, Aim, Lattices, PictureEmbedder, misses, solve, stretched
from lava_jax.marks.picture.format import SHORT_SIDE, STRENGTHS, Grid, PicturePattern, pattern_at
from lava_jax.media import Frame, PictureTrack

_FAINT = 0.5  # grey levels of tint that rounding would lose anyway
_SHORTEST = 0.8  # seconds: two beats, from which a payload can be decoded
_SMALLEST = 4 * SHORT_SIDE  # pixels; a block's highest order needs four


def embed(
    embedder: PictureEmbedder, key: Key, track: PictureTrack, stamp: Stamp, strength: float
) -> Iterator[Frame]:
    if not STRENGTHS[0] <= strength <= STRENGTHS[1]:
        raise LavaError(
            f"the strength must lie between {STRENGTHS[0]:g} and {STRENGTHS[1]:g}, not {strength:g}"
        )
    grid, embedder = Grid.nearest(track.aspect)[0], jax.device_put(embedder)
    gain, aim, frame, count, missed = _gain(embedder, strength), None, None, 0, 0.0
    for frame in track:
        # Luma beyond black and white is never shown, and a mark there would not survive a trip through RGB.
        frame = frame.with_plane(frame.plane.clip(frame.black, frame.white))
        canvas, tint = frame.luma(*grid.canvas), frame.tint(*grid.canvas)
        lattices = _lattices(pattern_at(key, grid, stamp, np.array([frame.time])), gain)
        aim = _aim(embedder, canvas, aim or Aim.first(canvas, lattices), lattices)
        goal = np.asarray(aim.goal)
        for _ in range(PASSES):
            marked = paint(frame, np.asarray(_solve(canvas + tint, frame.luma_weights, goal, lattices)))
            if not misses(error := np.asarray(_error(lattices, marked.luma(*grid.canvas), aim.goal))):
                break
            goal = goal + error
        count, missed = count + 1, missed + np.mean(abs(error) > 0.25)
        yield marked
    if frame is not None:
        _warn_if_unreadable(track, frame.time + 1 / track.fps, missed / count)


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


def _warn_if_unreadable(track: PictureTrack, seconds: float, missed: float) -> None:
    causes = {
        f"it lasts only {seconds:.2f} s": seconds < _SHORTEST,
        f"it has only {track.width}x{track.height} pixels": min(track.width, track.height) < _SMALLEST,
        f"its content left no room for {missed:.0%} of the mark": missed > 0.1,
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        warnings.warn(
            f"the picture's mark may not be readable: {'; '.join(found)}", LavaWarning, stacklevel=2
        )


@partial(quick_jit, optimised=True)
def _add(
    plane: UInt[Array, "rows columns"], change: Float[Array, "height width"], low: int, high: int
) -> UInt[Array, "rows columns"]:
    return jnp.clip(jnp.round(plane + stretched(change, plane.shape)), low, high).astype(plane.dtype)


@quick_jit
def _lattices(pattern: PicturePattern, gain: Array) -> Lattices:
    return Lattices._make(field[0] for field in Lattices.of(pattern, gain))


_gain = quick_jit(PictureEmbedder.gain)
_aim, _solve, _error = quick_jit(PictureEmbedder.aim), quick_jit(solve), quick_jit(Lattices.error)
