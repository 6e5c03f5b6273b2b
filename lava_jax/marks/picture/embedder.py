"""The embedder: spread-transform dither modulation with distortion compensation (Chen and Wornell, 2001).

Each carrier moves toward its keyed lattice, as far as a masking model says that the picture can hide.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.marks.picture.format import (
    CARRIERS,
    LUMA,
    STEP,
    STRENGTHS,
    PicturePattern,
    analyse,
    shrunk,
    synthesise,
)

Carriers = Float[Array, "rows columns 3"]  # in steps: the static carrier, the varying one, the mean level
PASSES = 3  # at full size, since the canvas cannot foresee the clipping of single pixels
TOLERANCE = 0.08  # steps; the best codecs leave a carrier this far off anyway
_TURNS = 8
_HYSTERESIS = 0.08  # steps; without it, noise flips a carrier between two lattice points and flickers
_TONES = np.array([0, 32, 64, 128, 255], np.float32)


class Lattices(NamedTuple):
    """One frame's share of the pattern, with the lattice step that the embedder chose."""

    vectors: Float[Array, "rows columns 9 3"]
    dither: Carriers
    steps: Carriers

    @classmethod
    def of(cls, pattern: PicturePattern, gain: Array | float) -> Self:
        """Those of all frames, stacked."""
        pilot = pattern.pilot_step + (pattern.pilot_step == 0)
        steps = jnp.where(np.arange(CARRIERS + 1) < CARRIERS, STEP * gain, pilot[..., None])
        return cls(
            pattern.vectors, jnp.asarray(pattern.dither), jnp.broadcast_to(steps, pattern.dither.shape)
        )

    def values(self, coefficients: Float[Array, "rows columns 9"]) -> Carriers:
        return jnp.sum(coefficients[..., None] * self.vectors, axis=-2) / self.steps

    def error(self, canvas: Float[Array, "height width"], goal: Carriers) -> Carriers:
        return (goal - self.values(analyse(canvas))) * self.vectors.any(axis=-2)


class Aim(NamedTuple):
    """The lattice points chosen in one frame, and how far toward them its carriers go."""

    canvas: Float[Array, "height width"]
    points: Carriers
    goal: Carriers

    @classmethod
    def first(cls, canvas: Any, lattices: Lattices) -> Self:
        """Before the first frame: nothing has moved, and no point is near."""
        return cls(canvas, lattices.dither + 1e3, lattices.dither)


class PictureEmbedder(NamedTuple):
    """The masking model. A flat, still block shows the mark most, and a detector can guess its host and so
    the rest of the way. Busy blocks hide the mark, and codecs wear them down, so they go all the way.

    Attributes:
        flat: The logit of the share of the way that a flat block goes.
        pilot: The same for the least that a pilot's mean level goes, as the pilots are few.
        busy: The logs of the grey levels of detail and motion between which the share rises.
        motion: The log of motion's weight against the carriers' own frequencies.
        texture: The same for all that is finer, such as small print. Codecs quantise it coarsely.
        tones: What is added to `flat` from black to white.
        budget: The log of the most mean squared error that a frame gets at the format's own step.
        step: The log of the lattice's step at strength 1, over the format's. It is chosen, and not trained:
            the lattice jumps as it changes, and a gradient does not see that.
    """

    flat: Float[Array, ""]
    pilot: Float[Array, ""]
    busy: Float[Array, "2"]
    motion: Float[Array, ""]
    texture: Float[Array, ""]
    tones: Float[Array, "tones"]
    budget: Float[Array, ""]
    step: Float[Array, ""]

    @classmethod
    def new(cls) -> Self:
        """As release 0.1.0 marked."""
        flat, pilot = (np.log(share / (1 - share)) for share in (0.48, 0.85))
        values = flat, pilot, np.log([2.0, 7.5]), 0, -1, np.zeros(len(_TONES)), np.log(4.7), 0
        return cls._make(np.asarray(value, np.float32) for value in values)

    @classmethod
    def random(cls, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        drawn = jax.tree.map(lambda leaf: np.float32(rng.normal(0, 0.5, leaf.shape)), cls.new())
        ordered = np.float32(np.sort(drawn.busy) + np.array([0, 1]))
        return drawn._replace(busy=ordered, pilot=cls.new().pilot, budget=cls.new().budget)

    def gain(self, strength: Array | float = 1.0) -> Float[Array, ""]:
        """The lattice's step over the format's. Every embedder's strengths span the format's whole range."""
        least, most = np.log(STRENGTHS).tolist()
        gains = jnp.stack([least, jax.lax.stop_gradient(self.step), most])
        return jnp.exp(jnp.interp(jnp.log(strength), jnp.array([least, 0, most]), gains))

    def aim(self, canvas: Float[Array, "height width"], last: Aim, lattices: Lattices) -> Aim:
        coefficients, dither = analyse(canvas), lattices.dither
        values = lattices.values(coefficients)
        kept = jnp.round(last.points - dither) + dither
        keep = (abs(kept - last.points) < 1e-3) & (abs(kept - values) < 0.5 + _HYSTERESIS)
        points = jnp.where(keep, kept, jnp.round(values - dither) + dither)
        # A mean level below black or above white cannot be reached.
        level = points[..., -1] * lattices.steps[..., -1]
        points = points.at[..., -1].add((level < 1).astype(float) - (level > 254))

        motion = jnp.exp(self.motion) * shrunk((canvas - last.canvas) ** 2, level.shape)
        texture = jnp.exp(self.texture) * _texture(canvas, level.shape)
        busy = jnp.sqrt(jnp.sum(coefficients[..., 1:] ** 2, axis=-1) + motion + texture + 1e-6)
        low, high = jnp.exp(self.busy) * lattices.steps[0, 0, 0] / STEP
        flat = jax.nn.sigmoid(self.flat + jnp.interp(coefficients[..., 0], _TONES, self.tones))
        share = flat + (1 - flat) * jnp.clip((busy - low) / (high - low), 0, 1)
        share *= jnp.minimum(
            1, jnp.sqrt(jnp.exp(self.budget) / jnp.mean(CARRIERS * (share * STEP) ** 2 / 12))
        )
        least = (np.arange(CARRIERS + 1) == CARRIERS) * jax.nn.sigmoid(self.pilot)
        return Aim(canvas, points, values + jnp.maximum(share[..., None], least) * (points - values))

    def __call__(
        self, frames: Float[Array, "frames height width 3"], pattern: PicturePattern, strength: float = 1.0
    ) -> Float[Array, "frames height width 3"]:
        size, luma = pattern.grid.canvas, np.array(LUMA, np.float32)

        def mark(last: Aim, frame: tuple[Array, Lattices]) -> tuple[Aim, Array]:
            rgb, lattices = frame
            small = shrunk(rgb, size)
            aim = self.aim(jnp.tensordot(luma, small, 1), last, lattices)

            def paint(state: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
                goal = state[0] + state[1]
                marked = jnp.clip(rgb + stretched(solve(small, LUMA, goal, lattices), rgb.shape[1:]), 0, 255)
                return goal, lattices.error(shrunk(jnp.tensordot(luma, marked, 1), size), aim.goal), marked

            start = jnp.zeros_like(aim.goal), aim.goal, rgb
            return aim, _repeat(paint, start, lambda state: misses(state[1]), PASSES)[2]

        rgb, lattices = 255 * jnp.moveaxis(frames, -1, 1), Lattices.of(pattern, self.gain(strength))
        first = Aim.first(
            shrunk(jnp.tensordot(luma, rgb[0], 1), size), jax.tree.map(lambda x: x[0], lattices)
        )
        return jnp.moveaxis(jax.lax.scan(mark, first, (rgb, lattices))[1], 1, -1) / 255


def misses(error: Any) -> Any:
    """Whether another pass is worth its time."""
    return (abs(error) > TOLERANCE).mean() >= 0.01


def solve(
    rgb: Float[Array, "3 height width"], luma: tuple[float, ...], goal: Carriers, lattices: Lattices
) -> Float[Array, "3 height width"]:
    """The least change of the canvas that reaches `goal` and leaves every colour displayable.

    Where black, white or a pure colour clips one side of a basis function, the other side makes up for it.
    """

    def changed(push: Array) -> Array:
        change = synthesise(jnp.sum(lattices.vectors * (push * lattices.steps)[..., None, :], axis=-1))
        return jnp.clip(rgb + change, 0, 255)

    def error_of(planes: Array) -> Array:
        return lattices.error(luma[0] * planes[0] + luma[1] * planes[1] + luma[2] * planes[2], goal)

    def improve(state: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        push = state[0] + state[1] * jnp.where(turn > 0, _overshoot(*goal.shape[:2])[..., None], 1)
        return push, error_of(changed(push))

    start = jnp.zeros_like(goal), error_of(jnp.clip(rgb, 0, 255))
    return (
        changed(_repeat(improve, start, lambda state: abs(state[1]).max() > TOLERANCE / 2, _TURNS)[0]) - rgb
    )


def stretched(change: Float[Array, "*planes _ _"], size: tuple[int, ...]) -> Float[Array, "*planes _ _"]:
    """Linear interpolation by gathering rows: `jax.image.resize` multiplies by a dense matrix."""
    for count in reversed(size):
        change = jnp.swapaxes(change, -1, -2)
        few = change.shape[-2]
        position = ((np.arange(count) + 0.5) * few / count - 0.5).clip(0, few - 1)
        above = position.astype(int).clip(0, few - 2)
        share = (position - above).astype(np.float32)[:, None]
        change = change[..., above, :] * (1 - share) + change[..., above + 1, :] * share
    return change


def _texture(canvas: Float[Array, "height width"], grid: tuple[int, ...]) -> Float[Array, "rows columns"]:
    """The mean squared step between samples, in the quietest quarter of each block: an edge hides little."""
    down, across = (jnp.diff(canvas, axis=axis, prepend=canvas.take(np.array([0]), axis)) for axis in (0, 1))
    quarters = shrunk(down**2 + across**2, (2 * grid[0], 2 * grid[1]))
    return quarters.reshape(grid[0], 2, grid[1], 2).min((1, 3))


def _overshoot(rows: int, columns: int) -> Float[np.ndarray, "{rows} {columns}"]:
    """What is left after the first turn is partly clipped, so later ones overshoot on purpose.

    Not in the two outer rings of blocks: there the transform is not orthogonal, and it would diverge.
    """
    return np.pad(np.full((rows - 4, columns - 4), 1.6, np.float32), 2, constant_values=1)


def _repeat(
    step: Callable[[Any, Array], Any], state: Any, unfinished: Callable[[Any], Array], most: int
) -> Any:
    """`jax.lax.while_loop` with a bound, which gives it a gradient."""

    def turn(number: Array, state: Any) -> Any:
        return jax.lax.cond(unfinished(state), step, lambda state, _: state, state, number)

    return jax.lax.fori_loop(0, most, turn, state)
