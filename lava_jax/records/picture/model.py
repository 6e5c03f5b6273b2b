"""The trained part of the comparison: a small convolutional network over a frame's cells."""

from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.records.picture.features import CONTEXT, FEATURES
from lava_jax.weights import filled, read_weights

NEVER = -30.0  # log odds
_UNFITTED = 30.0  # the threshold of weights that have none of their own
_SHIPPED = Path(__file__).with_name("picture_comparison.npz")
_LAYOUT = "NHWC", "HWIO", "NHWC"
_Weights = Float[Array | np.ndarray, "..."]


class PictureComparer(NamedTuple):
    """A pytree of weights and biases, layer by layer. It works under `jit`, `vmap` and `grad`.

    Two dense layers see each cell. Convolutions then see one cell around it, two further, four, and so on.

    Attributes:
        threshold: The pooled log odds above which a frame is altered, as fitted on validation reposts.
    """

    weights: tuple[_Weights, ...]
    biases: tuple[_Weights, ...]
    threshold: _Weights | None = None

    @classmethod
    def new(cls, seed: int = 0, *, overlays: bool = True) -> Self:
        """Without a class for `overlays`, it has the shape that release 0.1.0 trained."""
        inputs, wide, narrow, depth = (FEATURES, 48, 24, 3) if overlays else (FEATURES - CONTEXT, 32, 16, 2)
        shapes = [(inputs, wide), (wide, narrow), *[(9 * narrow, narrow)] * depth, (narrow, 1 + overlays)]
        rng = np.random.default_rng(seed)
        weights = tuple(rng.normal(0, shape[0] ** -0.5, shape).astype(np.float32) for shape in shapes)
        biases = tuple(np.zeros(columns, np.float32) for _, columns in shapes)
        return cls(weights, biases, np.zeros((), np.float32) if overlays else None)

    @property
    def bar(self) -> float:
        return _UNFITTED if self.threshold is None else float(self.threshold)

    def __call__(
        self, features: Float[Array, "frames rows columns features"]
    ) -> Float[Array, "2 frames rows columns"]:
        """The log odds that each cell was altered, and overlaid. The last feature is 1 if it is judged."""
        judged = features[..., -1:]

        def layer(number: int, x: Array) -> Array:
            # Accelerators multiply in 16 bits unless told otherwise.
            return jnp.matmul(x, self.weights[number], precision="highest") + self.biases[number]

        x = layer(1, jax.nn.relu(layer(0, features[..., -len(self.weights[0]) :]))) * judged
        for depth, (kernel, bias) in enumerate(zip(self.weights[2:-1], self.biases[2:-1], strict=True)):
            kernel = jnp.reshape(kernel, (3, 3, x.shape[-1], -1))
            around = jax.lax.conv_general_dilated(
                jax.nn.relu(x), kernel, (1, 1), "SAME", None, (2**depth,) * 2, _LAYOUT, precision="highest"
            )
            x += (around + bias) * judged
        odds = jnp.where(judged > 0, 4 * layer(-1, jax.nn.relu(x)) - 8, NEVER)
        return jnp.stack(
            [odds[..., 0], odds[..., 1] if odds.shape[-1] > 1 else jnp.full(odds.shape[:-1], NEVER)]
        )


@cache
def load(path: Path = _SHIPPED) -> PictureComparer:
    """The shipped weights, or those that `lava train picture_comparison` left."""
    arrays = read_weights(path, "a picture comparison")[1]
    return filled(PictureComparer.new(overlays="threshold" in arrays), arrays, path)
