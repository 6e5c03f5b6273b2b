"""Network layers as plain pytrees, so that running them needs nothing but JAX."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

FRAMES_AT_ONCE = 1 << 14  # a longer clip goes through the costly stages in parts, which bounds the memory


class Dense(NamedTuple):
    weight: Float[Array | np.ndarray, "inputs outputs"]
    bias: Float[Array | np.ndarray, "outputs"]

    @classmethod
    def new(cls, rng: np.random.Generator, inputs: int, outputs: int, gain: float = 1.0) -> Self:
        weight = rng.normal(0, gain / inputs**0.5, (inputs, outputs))
        return cls(weight.astype(np.float32), np.zeros(outputs, np.float32))

    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        # Accelerators multiply in 16 bits unless told otherwise.
        return jnp.matmul(x, self.weight, precision="highest") + self.bias


class Perceptron(NamedTuple):
    layers: tuple[Dense, ...]

    @classmethod
    def new(cls, rng: np.random.Generator, *sizes: int) -> Self:
        *hidden, last = pairwise(sizes)
        return cls((*(Dense.new(rng, *size) for size in hidden), Dense.new(rng, *last, gain=0.1)))

    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        for layer in self.layers[:-1]:
            x = jax.nn.silu(layer(x))
        return self.layers[-1](x)


def neighbours(x: Shaped[Array, "frames ..."], reach: int) -> tuple[Array, Array]:
    """The values `reach` frames earlier and later; zero beyond the ends."""
    padded = jnp.pad(x, [(reach, reach)] + [(0, 0)] * (x.ndim - 1))
    return padded[: len(x)], padded[2 * reach :]


def convolve(
    layers: tuple[Dense, ...], reaches: tuple[int, ...], x: Float[Array, "frames width"], where: Array
) -> Float[Array, "frames width"]:
    """Residual three-tap dilated convolutions. Padding looks like the end of the clip."""
    for layer, reach in zip(layers, reaches, strict=True):
        # Without the barrier, XLA works out the whole residual sum of a gradient again for every layer.
        x = jax.lax.optimization_barrier(jnp.where(where[:, None], x, 0.0))
        # The weights lie in the order own, earlier, later.
        taps = layer.weight.reshape(3, x.shape[-1], -1)[np.array([1, 0, 2])].astype(x.dtype)
        mixed = jax.lax.conv_general_dilated(
            x[None], taps, [1], "SAME", None, [reach], ("NWC", "WIO", "NWC"), precision="highest"
        )
        x = x + jax.nn.relu(mixed[0] + layer.bias)
    return x


def in_blocks(function: Callable[..., Array], reach: int, *arrays: Any, stride: int = 1) -> Array:
    """`function(*arrays)`, where a frame's result depends only on the frames at most `reach` away.

    The arrays are zero beyond their ends, so one of them must be the mask of the real frames. The result
    has a row for every `stride` frames, of which `reach` is a multiple.
    """
    frames = len(arrays[0])
    if frames <= FRAMES_AT_ONCE:
        return function(*arrays)
    widths = (reach, reach + -frames % FRAMES_AT_ONCE)
    padded = [jnp.pad(x, [widths] + [(0, 0)] * (x.ndim - 1)) for x in arrays]

    def one_block(start: Array) -> Array:
        block = (jax.lax.dynamic_slice_in_dim(x, start, FRAMES_AT_ONCE + 2 * reach) for x in padded)
        return function(*block)[reach // stride : -reach // stride]

    blocks = jax.lax.map(one_block, np.arange(0, frames, FRAMES_AT_ONCE))
    return jax.lax.collapse(blocks, 0, 2)[: frames // stride]


def by_rows(function: Callable[..., Any], rows: Any, *, frames: int, at_once: int = 1) -> Any:
    """`vmap` over `rows`; but only `at_once` at a time if they come from a clip of many `frames`."""
    if frames <= FRAMES_AT_ONCE:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=at_once)


def signed_log(x: Array) -> Array:
    """Linear near zero and logarithmic far from it, so that no outlier swamps a layer."""
    return jnp.sign(x) * jnp.log1p(jnp.abs(x))
