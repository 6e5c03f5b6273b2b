"""Where in a frame the mark is missing, and why: a small network over space and time.

Each layer blurs some channels, each by a Gaussian of its own, and then mixes them. Pooling weak evidence
over a face and a word thus takes one layer, at any size of grid and any frame rate.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from lava_jax.marks.picture.blocks import ByBlock

MAP_SCALE = 2  # map pixels per block and axis
STRIDE = 4  # frames that are taken together, as one step
GAINS = 3
_WIDTH, _BLURRED, _LAYERS = 32, 16, 4
_WIDEST = np.array([[8.0], [4.0], [4.0]], np.float32)  # steps and blocks; no more fits into a recording
NEVER = -30.0
UNCHANGED = -12.0  # the usual log odds of a block that keeps its mark
_PLACES, _NEAR = 5, 3.0  # features of a block's place, and the blocks within which it is near a side

State = Float[Array, "channels steps rows columns"]


class Location(NamedTuple):
    """Attributes:
    absence: The log odds that the block lacks the mark.
    overlay: The log odds that the cause, if it does, is an overlay and no alteration.
    gains: How to weigh each kind of a single frame's evidence there.
    outline: The same log odds for each pixel of a map, if a forgery is near.
    length: Each step's share of 160 ms of the file as marked.
    """

    absence: Float[Array, "steps rows columns"]
    overlay: Float[Array, "steps rows columns"]
    gains: Float[Array, "gains steps rows columns"]
    outline: Float[Array, "steps height width"]
    length: Float[Array, "steps"]

    @property
    def belief(self) -> Float[Array, "steps rows columns"]:
        """The log odds that the block was altered."""
        return self.absence - jax.nn.sigmoid(2 * self.overlay - 2) * jax.nn.relu(self.absence - UNCHANGED)


class Dense(NamedTuple):
    weights: Float[Array, "outputs inputs"]
    bias: Float[Array, "outputs"]

    @classmethod
    def new(cls, rng: np.random.Generator, inputs: int, outputs: int, scale: float = 1.0) -> Self:
        weights = rng.normal(0, scale * inputs**-0.5, (outputs, inputs))
        return cls._make([np.float32(weights), np.zeros(outputs, np.float32)])

    def __call__(self, x: Float[Array, "inputs *cells"]) -> Float[Array, "outputs *cells"]:
        return (self.weights @ x.reshape(len(x), -1) + self.bias[:, None]).reshape(-1, *x.shape[1:])


class Layer(NamedTuple):
    """`width` holds the logits of each Gaussian's deviations along the three axes, and `shift` its centre."""

    before: Dense
    width: Float[Array, "axes_by_blurred"]
    shift: Float[Array, "axes_by_blurred"]
    mix: Dense
    after: Dense

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        width = rng.uniform(-2.5, 0.5, (2, _BLURRED))[[0, 1, 1]]
        shapes = (_WIDTH, _BLURRED), (_WIDTH + _BLURRED, _WIDTH, 1.4), (_WIDTH, _WIDTH, 0.5)
        before, mix, after = (Dense.new(rng, *shape) for shape in shapes)
        return cls._make(
            [before, *np.array([width.ravel(), rng.normal(0, 0.5, width.size)], "f4"), mix, after]
        )

    def __call__(self, x: State, weight: Float[Array, "steps rows columns"], clock: Array) -> State:
        widths = 0.3 + _WIDEST * jax.nn.sigmoid(self.width.reshape(3, -1))
        places = [clock, *(jnp.arange(size, dtype=clock.dtype) for size in x.shape[2:])]
        time, down, across = map(gaussians, places, widths, self.shift.reshape(3, -1))
        y = jnp.einsum("kst,ktrc->ksrc", time, self.before(x) * weight)
        y = jnp.einsum("kir,ksrj->ksij", down, jnp.einsum("kjc,ksrc->ksrj", across, y))
        return x + self.after(jax.nn.relu(self.mix(jnp.concatenate([x, y]))))


class OverlayHead(NamedTuple):
    """Tells a caption or a logo from an alteration. Only this part knows where in the picture a block is."""

    first: Dense
    layers: tuple[Layer, ...]
    last: Dense

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        layers = Layer.new(rng), Layer.new(rng)
        return cls(Dense.new(rng, _WIDTH + _PLACES, _WIDTH), layers, Dense.new(rng, _WIDTH, 1, 0.1))

    def __call__(
        self, x: State, weight: Float[Array, "steps rows columns"], clock: Array
    ) -> Float[Array, "steps rows columns"]:
        down, across = (weight.max((0, axis)) > 0 for axis in (2, 1))
        (above, below), (left, right) = ((s.cumsum(), s[::-1].cumsum()[::-1]) for s in (down, across))
        height = ((above - below) / (down.sum() + 1))[:, None]
        distances = jnp.minimum(above, below)[:, None], jnp.minimum(left, right), abs(left - right) / 2
        places = height, abs(height), *(jnp.exp(-each / _NEAR) for each in distances)
        x = self.first(jnp.concatenate([x, *(jnp.broadcast_to(2 * each, x[:1].shape) for each in places)]))
        for layer in self.layers:
            x = layer(x, weight, clock)
        return 2 * self.last(x)[0] - 2


class Locator(NamedTuple):
    """Without `overlays`, whatever takes the mark away is an alteration."""

    first: Dense
    layers: tuple[Layer, ...]
    last: Dense
    overlays: OverlayHead | None = None

    @classmethod
    def new(cls, rng: np.random.Generator, clues: int, *, overlays: bool = False) -> Self:
        layers = tuple(Layer.new(rng) for _ in range(_LAYERS))
        first, last = Dense.new(rng, clues, _WIDTH), Dense.new(rng, _WIDTH, 1 + GAINS + MAP_SCALE**2, 0.1)
        return cls(first, layers, last, OverlayHead.new(rng) if overlays else None)

    def __call__(
        self,
        clues: list[Float[Array, "frames rows columns _clues"]],
        weight: ByBlock,
        pace: Float[Array, "frames"],
    ) -> Location:
        """`weight` is 0 where there is no evidence, which then counts as lying outside the picture."""
        total, length = by_step(weight).mean(1), by_step(pace).mean(1)
        means = [by_step(each * weight[..., None]).mean(1) for each in clues]
        x = self.first(jnp.moveaxis(jnp.concatenate(means, -1), -1, 0) / (total + 1e-3))
        for layer in self.layers:
            x = layer(x, total, jnp.cumsum(length))
        (belief,), gains, outline = jnp.split(self.last(x), [1, 1 + GAINS])
        steps, rows, columns = belief.shape
        outline = jnp.where(total > 0, 2 * outline, NEVER).reshape(MAP_SCALE, MAP_SCALE, *belief.shape)
        return Location(
            jnp.where(total > 0, 4 * belief - 8, NEVER),
            self.overlays(x, total, jnp.cumsum(length)) if self.overlays else jnp.full_like(belief, NEVER),
            jax.nn.softplus(gains),
            outline.transpose(2, 3, 0, 4, 1).reshape(steps, MAP_SCALE * rows, MAP_SCALE * columns),
            length,
        )


def by_step(values: Shaped[Array | np.ndarray, "frames *rest"]) -> Shaped[Array, "steps stride *rest"]:
    """Padded with zeros."""
    padding = [(0, -len(values) % STRIDE)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, STRIDE, *values.shape[1:])


def nearby(belief: Shaped[Array, "steps rows columns"], steps: int, blocks: int) -> Array:
    """The highest belief within so many steps and blocks."""
    for axis, reach in enumerate((steps, blocks, blocks)):
        places = np.arange(belief.shape[axis])
        shifted = (belief.take((places + n).clip(0, places[-1]), axis) for n in range(-reach, reach + 1))
        belief = jnp.stack(list(shifted)).max(0)
    return belief


def as_map(blocks: Shaped[Any, "*frames rows columns"]) -> Shaped[Any, "*frames height width"]:
    return blocks.repeat(MAP_SCALE, -2).repeat(MAP_SCALE, -1)


def gaussians(
    places: Float[Array, "size"], width: Float[Array, "blurred"], shift: Float[Array, "blurred"]
) -> Float[Array, "blurred size size"]:
    """Not scaled up at the ends, where there is less evidence."""
    width, shift = width[:, None, None], shift[:, None, None]
    apart = jnp.minimum(((places[:, None] - places) / width - shift) ** 2, 40)  # denormals are slow
    return jnp.exp(-apart / 2) / jnp.sqrt(0.5 + 2 * np.pi * width**2)
