"""The channel noise model: how far from its lattice an honest channel leaves each carrier."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.marks.picture.blocks import ByBlock
from lava_jax.marks.picture.features import CONDITION, CONTENT, LEADS, Features
from lava_jax.marks.picture.gain import correlation, distance

_HIDDEN = 32
_WIDTHS = np.array([0.08, 0.16, 0.25, 0.36, 0.5], np.float32)  # of the bumps in the mixture, in steps
_FLOOR = 0.02  # the least share of the uniform density, so that no one carrier decides anything
_WIDEST = np.array([0, 0, 0, 0.5, 0.5], np.float32)


class Foresight(NamedTuple):
    """What an honest channel should have left of each block.

    Attributes:
        offset: Each carrier's offset from its lattice, once what it fell short is made up.
        shares: Its density: a mixture of bumps around the lattice point, over a uniform floor.
    """

    offset: Float[Array, "frames rows columns 2"]
    shares: Float[Array, "frames rows columns bumps"]

    @property
    def surprise(self) -> Float[Array, "frames rows columns 2"]:
        """log p(offset | absent) − log p(offset | present). The first is uniform."""
        return self._surprise(distance(self.offset))

    @property
    def divergence(self) -> ByBlock:
        """A carrier's mean surprise where the mark is absent (Kullback–Leibler)."""
        return self._surprise((jnp.arange(6) + 0.5) / 12).mean(-1)

    @property
    def expected(self) -> ByBlock:
        """The mean correlation with the lattice."""
        apart = (jnp.arange(200) + 0.5) / 400
        return self.shares @ jnp.mean(_bump(apart, _WIDTHS[:, None]) * correlation(apart), axis=1)

    def _surprise(self, apart: Array) -> Array:
        return -jnp.log1p(
            sum(self.shares[..., i, None] * (_bump(apart, w) - 1) for i, w in enumerate(_WIDTHS))
        )


class NoiseModel(NamedTuple):
    """A perceptron over a block's content and its frame's condition."""

    content: Float[Array, "content hidden"]
    condition: Float[Array, "condition hidden"]
    first: Float[Array, "hidden"]
    hidden: Float[Array, "hidden hidden"]
    second: Float[Array, "hidden"]
    output: Float[Array, "hidden outputs"]
    third: Float[Array, "outputs"]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        def layer(inputs: int, outputs: int = _HIDDEN, scale: float = 1.0) -> np.ndarray:
            return rng.normal(0, scale * inputs**-0.5, (inputs, outputs))

        outputs, bias = len(_WIDTHS) + LEADS, np.zeros(_HIDDEN)
        values = layer(CONTENT), layer(CONDITION), bias, layer(_HIDDEN), bias, layer(_HIDDEN, outputs, 0.1)
        return cls._make(np.float32(value) for value in (*values, np.zeros(outputs)))

    def __call__(self, seen: Features, condition: Float[Array, "frames condition"], wide: Array) -> Foresight:
        """`wide` is the least share of the two widest bumps."""
        frame = (4 * condition - 2) @ self.condition + self.first
        hidden = jax.nn.relu(seen.content @ self.content + frame[:, None, None])
        hidden = jax.nn.relu(hidden @ self.hidden + self.second)
        logits, leads = jnp.split(hidden @ self.output + self.third, [len(_WIDTHS)], axis=-1)
        odds = jnp.exp(jnp.minimum(logits, 20))
        odds = (1 - wide) * odds + wide * odds @ np.tile(_WIDEST, (len(_WIDEST), 1))
        shares = (1 - _FLOOR) * odds / (1 + odds @ jnp.ones((len(_WIDTHS), 1)))
        return Foresight(seen.offset + jnp.sum(seen.leads * leads[..., None, :], -1), shares)


def _bump(apart: Array, width: np.ndarray) -> Array:
    return 15 / 16 / width * jnp.maximum(1 - (apart / width) ** 2, 0) ** 2
