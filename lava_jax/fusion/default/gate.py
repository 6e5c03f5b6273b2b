"""Whether a track's mark is lost as a whole, which is no evidence of forgery."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from lava_jax.fusion.default.layers import Perceptron
from lava_jax.fusion.default.reader import Levels


class Gate(NamedTuple):
    """Judges by the floor, not the mean: a long forgery raises the mean and leaves the floor alone."""

    correction: Perceptron

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        return cls(Perceptron.new(rng, 9, 16, 1))

    def __call__(self, levels: Levels) -> Float[Array, ""]:
        """The log odds that the mark is lost."""
        return 40 * (levels.floor - 0.44) + self.correction(levels.features())[0]
