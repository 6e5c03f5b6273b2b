"""Writes the mark: moves each carrier toward its keyed lattice, as far as the picture can hide."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import code
from lava_jax.marks.picture.grid import ORDERS, SHORT_SIDE, Grid, analyse, block_mean, synthesise
from lava_jax.marks.picture.paint import legalised, paint
from lava_jax.marks.picture.pattern import CARRIERS, STEP, lattice_at, pattern_of
from lava_jax.media import Frame, PictureTrack

STRENGTHS = (0.5, 2.0)
# The share of the way to the lattice. A flat, still block shows the mark most, and a reader can
# guess its host and so the rest of the way. Busy blocks, which codecs wear down, go all the way.
_PULL_WHEN_FLAT = 0.48
_WITNESS_PULL = 0.85  # at least, as the witnesses are few
_BUSY = (2.0, 7.5)  # grey levels of detail and motion, at strength 1, between which the pull rises
_BUDGET = 4.7  # the most mean squared error that a frame gets at strength 1
_HYSTERESIS = 0.08  # steps; without it, noise flips a carrier between two lattice points and flickers
_TOLERANCE = 0.08  # steps
_PASSES = 3
_SHORTEST = 0.8  # seconds
_SMALLEST = 4 * SHORT_SIDE  # pixels


class _Aim(NamedTuple):
    """Where one frame's carriers are going. The next frame starts from it."""

    canvas: Float[Array, "height width"]
    lattice_points: Float[Array, "rows columns carriers+1"]
    values: Float[Array, "rows columns carriers+1"]


def write(key: Key, track: PictureTrack, stamp: Stamp, strength: float) -> Iterator[Frame]:
    if not STRENGTHS[0] <= strength <= STRENGTHS[1]:
        raise LavaError(
            f"the strength must lie between {STRENGTHS[0]:g} and {STRENGTHS[1]:g}, not {strength:g}"
        )
    grid = Grid.nearest(track.aspect)[0]
    pattern = pattern_of(key, grid)
    # The mean level serves as one more carrier, which is all zeros in most blocks.
    witness = pattern.witness_step > 0
    level = np.float32(witness[..., None] & (np.arange(ORDERS**2) == 0))
    steps = jnp.stack([*np.full((CARRIERS, *grid), STEP * strength), pattern.witness_step + ~witness], -1)
    aim, frame, count, missed = None, None, 0, 0.0
    for frame in map(legalised, track):
        canvas, tint = frame.luma(*grid.canvas), frame.tint(*grid.canvas)
        ticks = code.to_ticks(key, stamp, np.array([frame.time]))
        (fleeting,), (dither,) = lattice_at(key, grid, stamp, ticks)
        carriers = np.stack([pattern.lasting, fleeting, level], -1)
        aim = _take_aim(
            canvas, aim or _Aim._make([canvas, dither + 1e3, dither]), dither, carriers, steps, strength
        )
        goal = target = np.asarray(aim.values)
        for _ in range(_PASSES):  # the canvas cannot foresee the clipping of single pixels
            marked = paint(
                frame, np.asarray(_solve(canvas + tint, frame.luma_weights, goal, carriers, steps))
            )
            error = np.asarray(_error(marked.luma(*grid.canvas), target, carriers, steps))
            if np.mean(abs(error) > _TOLERANCE) < 0.01:
                break
            goal = goal + error
        count, missed = count + 1, missed + np.mean(abs(error) > 0.25)
        yield marked
    if frame is not None:
        _warn_if_unreadable(track, frame.time + 1 / track.fps, missed / count)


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


def _values(waves: Array, carriers: Array, steps: Array) -> Float[Array, "rows columns carriers+1"]:
    return jnp.sum(waves[..., None] * carriers, axis=-2) / steps


@jax.jit
def _error(
    canvas: Array, goal: Array, carriers: Array, steps: Array
) -> Float[Array, "rows columns carriers+1"]:
    return (goal - _values(analyse(canvas), carriers, steps)) * carriers.any(axis=-2)


@quick_jit
def _take_aim(
    canvas: Array, last: _Aim, dither: Array, carriers: Array, steps: Array, strength: float
) -> _Aim:
    waves = analyse(canvas)
    values = _values(waves, carriers, steps)
    kept = jnp.round(last.lattice_points - dither) + dither
    keep = (abs(kept - last.lattice_points) < 1e-3) & (abs(kept - values) < 0.5 + _HYSTERESIS)
    points = jnp.where(keep, kept, jnp.round(values - dither) + dither)
    # A mean level below black or above white cannot be reached.
    level = points[..., -1] * steps[..., -1]
    points = points.at[..., -1].add((level < 1).astype(float) - (level > 254))

    busy = jnp.sqrt(jnp.sum(waves[..., 1:] ** 2, axis=-1) + block_mean((canvas - last.canvas) ** 2))
    pull = jnp.interp(busy / strength, jnp.array(_BUSY), jnp.array([_PULL_WHEN_FLAT, 1]))
    pull *= jnp.minimum(1, jnp.sqrt(_BUDGET / jnp.mean(CARRIERS * (pull * STEP) ** 2 / 12)))
    pull = jnp.maximum(pull[..., None], np.array([0] * CARRIERS + [_WITNESS_PULL]))
    return _Aim(canvas, points, values + pull * (points - values))


@quick_jit
def _solve(
    rgb: Float[Array, "3 height width"],
    weights: tuple[float, ...],
    goal: Array,
    carriers: Array,
    steps: Array,
) -> Float[Array, "3 height width"]:
    """The least change that reaches `goal` and leaves every colour displayable.

    Where black, white or a pure colour clips one side of a wave, the other side makes up for it.
    """

    def changed(push: Array) -> Array:
        return jnp.clip(rgb + synthesise(jnp.sum(carriers * (push * steps)[..., None, :], axis=-1)), 0, 255)

    def error_of(push: Array) -> Array:
        luma = sum(weight * plane for weight, plane in zip(weights, changed(push), strict=True))
        return _error(luma, goal, carriers, steps)

    def improve(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        turn, push, error = state
        push += error * jnp.where(turn > 0, 1.6, 1)  # what is left after the first turn is partly clipped
        return turn + 1, push, error_of(push)

    def unfinished(state: tuple[int, Array, Array]) -> Array:
        return (state[0] < 8) & (abs(state[2]).max() > _TOLERANCE / 2)

    start = jnp.zeros_like(goal)
    return changed(jax.lax.while_loop(unfinished, improve, (0, start, error_of(start)))[1]) - rgb
