"""How much of the mark an honest channel leaves in each block.

A small network looks at a block's content, and at how well the mark fared over the whole frame, and
gives the density of the block's distance from the lattice. It never sees that distance itself.
"""

import functools
from importlib.resources import files
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.marks.picture.code import GROUPS, TICK
from lava_jax.marks.picture.levels import closeness
from lava_jax.marks.picture.observe import Blocks

Weights = dict[str, Array]
FORMAT = 1
WIDTHS = np.array([0.08, 0.16, 0.25, 0.36, 0.5], np.float32)  # of the bumps in the mixture, in steps
_FLOOR = 0.02  # the least share of the uniform density, so that no one carrier decides anything
_SHAPE, _MOTION = 0, 1  # among the features
_FEW = 20  # blocks; a rarer kind of content borrows the frame's mean


class Survival(NamedTuple):
    """A mixture of bumps around the lattice point, over a uniform floor."""

    shares: Float[Array, "*blocks bumps"]

    def density(self, distance: Float[Array, "*blocks carriers"]) -> Float[Array, "*blocks carriers"]:
        """Relative to the uniform density of an absent mark."""
        bumps = sum(
            self.shares[..., i, None] * (_bump(distance, width) - 1) for i, width in enumerate(WIDTHS)
        )
        return 1 + bumps

    @property
    def expected(self) -> Float[Array, "*blocks"]:
        """The mean closeness."""
        distance = (np.arange(200) + 0.5) / 400
        return self.shares @ jnp.stack([jnp.mean(_bump(distance, w) * closeness(distance)) for w in WIDTHS])


def _bump(distance: Float[Array, "*shape"], width: float) -> Float[Array, "*shape"]:
    return 15 / 16 / width * jnp.maximum(1 - (distance / width) ** 2, 0) ** 2


def content(
    blocks: Blocks, age: Float[Array, "frames rows columns"], gain: float, graded: Bool[Array, ""]
) -> Float[Array, "frames rows columns features"]:
    """What makes a block hard for a codec. `age` is the share of a beat since its symbol changed."""
    shape, detail, motion = (jnp.log(x / gain + 0.5) for x in (blocks.shape, blocks.detail, blocks.motion))
    lasting = _around(motion, axis=0, reach=2)
    since, until = age * GROUPS * TICK, (1 - age) * GROUPS * TICK
    features = (
        shape - 2,
        lasting,
        detail - 1,
        jnp.log(abs(blocks.values).sum(-1) / gain + 0.5) - 1.5,
        motion,
        _around(_around(lasting, axis=1), axis=2),
        _around(_around(detail, axis=1), axis=2) - 1,
        jnp.exp(-jnp.maximum(blocks.level, 0) / 16),
        jnp.exp(-jnp.maximum(255 - blocks.level, 0) / 16),
        blocks.clipped,
        graded * jnp.ones_like(age),
        graded * jnp.sqrt(_around(_around(blocks.clipped, axis=1), axis=2)),
        _around(motion, axis=0, reach=6),
        jnp.exp(-since / 0.04),
        jnp.exp(-since / 0.12),
        jnp.exp(-until / 0.04),
    )
    return jnp.stack(features, axis=-1)


def repeats(features: Float[Array, "*blocks features"]) -> Float[Array, "*blocks"]:
    """For how many frames of 40 ms a block says the same thing: the longer, the stiller it is."""
    return 1.7 + 5.5 * jax.nn.sigmoid(1.8 * (0.9 - features[..., _MOTION]))


def condition(
    distance: Float[Array, "frames rows columns carriers"],
    features: Float[Array, "frames rows columns features"],
    judged: Float[Array, "frames rows columns"],
) -> Float[Array, "frames 5"]:
    """How the mark fared in each frame: overall, how tightly, and in flat, edged and moving blocks."""
    near, tight = closeness(distance).mean(-1), jnp.maximum(1 - distance / 0.15, 0).mean(-1) * 2 - 0.3

    def mean(values: Array, share: Array | float, prior: Array | float, few: float) -> Array:
        weight = judged * share
        return (jnp.sum(values * weight, axis=(1, 2)) + few * prior) / (jnp.sum(weight, axis=(1, 2)) + few)

    overall = mean(near, 1.0, 0.0, 1)
    kinds = (features[..., _SHAPE] < -0.1, features[..., _SHAPE] > 0.8, features[..., _MOTION] > 1.4)
    return jnp.stack([overall, mean(tight, 1.0, 0.0, 1), *(mean(near, k, overall, _FEW) for k in kinds)], -1)


def predict(
    weights: Weights, features: Float[Array, "*blocks features"], state: Float[Array, "*blocks 5"]
) -> Survival:
    """`state` is a `condition`, broadcast over the blocks."""
    hidden = jax.nn.relu(
        features @ weights["content"] + (4 * state - 2) @ weights["condition"] + weights["first"]
    )
    hidden = jax.nn.relu(hidden @ weights["hidden"] + weights["second"])
    odds = jnp.exp(jnp.minimum(hidden @ weights["output"] + weights["third"], 20))
    return Survival((1 - _FLOOR) * odds / (1 + odds @ jnp.ones((len(WIDTHS), 1))))


@functools.cache
def shipped_weights() -> Weights:
    with files(__package__).joinpath("survival.npz").open("rb") as file, np.load(file) as stored:
        return {name: jnp.asarray(stored[name]) for name in stored if name != "format"}


def _around(values: Array, axis: int, reach: int = 1) -> Array:
    size = values.shape[axis]
    shifted = (values.take(np.clip(np.arange(size) + n, 0, size - 1), axis) for n in range(-reach, reach + 1))
    return sum(shifted, jnp.zeros(())) / (2 * reach + 1)
