"""How much of the mark an honest channel leaves in each block.

A small network looks at a block's content, and at how well the mark fared over the whole frame, and
says how far short of the lattice its carriers fall, and how widely they scatter. It never sees the dither.
"""

import functools
from importlib.resources import files
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.marks.picture.code import GROUPS, TICK
from lava_jax.marks.picture.curves import interpolate, over_blocks, over_frames, over_neighbours, shares
from lava_jax.marks.picture.levels import Phases, closeness, distance
from lava_jax.marks.picture.observe import Blocks

Weights = dict[str, Array]
FORMAT = 1
WIDTHS = np.array([0.08, 0.16, 0.25, 0.36, 0.5], np.float32)  # of the bumps in the mixture, in steps
_FLOOR = 0.02  # the least share of the uniform density, so that no one carrier decides anything
_SHAPE, _MOTION = 0, 1  # among the features
_TONES = np.array([0, 12, 30, 70, 130, 190, 220, 240, 255], np.float32)
_EDGES = np.log([5, 12, 25, 50], dtype=np.float32)
_USUAL = 30  # frames on each side
_FEW = 20  # blocks; a rarer kind of content borrows the frame's mean


class Survival(NamedTuple):
    """Attributes:
    offset: Each carrier's offset from its lattice, once what it fell short is made up.
    shares: Its density: a mixture of bumps around the lattice point, over a uniform floor.
    """

    offset: Float[Array, "*blocks carriers"]
    shares: Float[Array, "*blocks bumps"]

    @property
    def density(self) -> Float[Array, "*blocks carriers"]:
        """Relative to the uniform density of an absent mark."""
        apart = distance(self.offset)
        bumps = sum(self.shares[..., i, None] * (_bump(apart, width) - 1) for i, width in enumerate(WIDTHS))
        return jnp.add(1, bumps)

    @property
    def expected(self) -> Float[Array, "*blocks"]:
        """The mean closeness."""
        apart = (jnp.arange(200) + 0.5) / 400
        return self.shares @ jnp.mean(_bump(apart, WIDTHS[:, None]) * closeness(apart), axis=1)

    def evened(self, alike: Float[Array, "frames rows columns"]) -> "Survival":
        """The blocks that are `alike` in a frame share their mean density."""
        weight = alike[..., None]
        mean = over_blocks(self.shares, weight, 1e-6)
        return self._replace(shares=self.shares + weight * (mean - self.shares))


def _bump(apart: Float[Array, "*shape"], width: np.ndarray) -> Float[Array, "*shape"]:
    return 15 / 16 / width * jnp.maximum(1 - (apart / width) ** 2, 0) ** 2


def content(
    blocks: Blocks, phases: Phases, age: Array, unrest: Array, judged: Float[Array, "frames rows columns"]
) -> Float[Array, "frames rows columns features"]:
    """What makes a block hard for a codec. `age` is the share of a beat since its symbol changed."""
    gain, graded = phases.gain, phases.graded
    shape = _unexplained(blocks.shape / gain + 0.5, 3.5)
    detail, motion = (_unexplained(x / gain + 0.5, 1.5) for x in (blocks.detail, blocks.motion))
    lasting = over_frames(motion, 2)
    near = closeness(phases.offset).mean(-1)
    since, until = age * GROUPS * TICK, (1 - age) * GROUPS * TICK
    features = (
        shape - 2,
        lasting,
        detail - 1,
        over_neighbours(shape) - 2,
        motion,
        over_neighbours(lasting),
        over_neighbours(detail) - 1,
        jnp.exp(-jnp.maximum(blocks.level, 0) / 16),
        jnp.exp(-jnp.maximum(255 - blocks.level, 0) / 16),
        blocks.clipped,
        graded * jnp.ones_like(age),
        graded * jnp.sqrt(over_neighbours(blocks.clipped)),
        graded * (blocks.level / 128 - 1),
        graded * jnp.minimum(8 * phases.bend, 2) * jnp.ones_like(age),
        over_frames(motion, 6),
        _unexplained(unrest + 0.02, 0.25) / 2 + 0.5,
        graded * _peers(blocks.level, _TONES, near, judged),
        # A slight shift or a tone curve spoils strong edges first. No pasted edge is excused in full.
        jnp.maximum(_peers(shape, _EDGES, near, judged), -1) * jnp.clip(shape - _EDGES[0], 0, 1),
        jnp.exp(-since / 0.04),
        jnp.exp(-since / 0.12),
        jnp.exp(-until / 0.04),
    )
    return jnp.stack(features, axis=-1)


def _unexplained(
    values: Float[Array, "frames rows columns"], faint: float
) -> Float[Array, "frames rows columns"]:
    """The logarithm, without brief dips below `faint`.

    What is that faint is largely the mark itself, so its absence would otherwise be its own excuse.
    """
    values = jnp.log(values)
    return jnp.maximum(values, jnp.minimum(over_frames(values, _USUAL), np.log(faint)))


def _peers(kind: Array, knots: np.ndarray, near: Array, judged: Array) -> Float[Array, "frames rows columns"]:
    """How much better than the rest the blocks of a like `kind` fared, over the whole window."""
    some = slice(None, None, 4)  # neighbouring frames repeat each other
    near, judged = near[some].ravel(), judged[some].ravel()
    like, overall = shares(kind[some].ravel(), knots), near @ judged / (judged.sum() + 1)
    return interpolate(kind, knots, 4 * (like @ (judged * (near - overall))) / (like @ judged + _FEW))


def repeats(features: Float[Array, "*blocks features"]) -> Float[Array, "*blocks"]:
    """For how many frames of 40 ms a block says the same thing: the longer, the stiller it is."""
    return 1.7 + 5.5 * jax.nn.sigmoid(1.8 * (0.9 - features[..., _MOTION]))


def condition(
    offset: Float[Array, "frames rows columns carriers"],
    features: Float[Array, "frames rows columns features"],
    judged: Float[Array, "frames rows columns"],
) -> Float[Array, "frames 5"]:
    """How the mark fared in each frame: overall, how tightly, and in flat, edged and moving blocks."""
    near, tight = closeness(offset).mean(-1), jnp.maximum(1 - distance(offset) / 0.15, 0).mean(-1) * 2 - 0.3
    overall = over_blocks(near, judged, 1)
    kinds = (features[..., _SHAPE] < -0.1, features[..., _SHAPE] > 0.8, features[..., _MOTION] > 1.4)
    by_kind = (over_blocks(near, judged * kind, _FEW, overall) for kind in kinds)
    return jnp.stack([overall, over_blocks(tight, judged, 1), *by_kind], -1)[:, 0, 0]


def predict(
    weights: Weights,
    features: Float[Array, "*blocks features"],
    state: Float[Array, "*blocks 5"],
    offset: Float[Array, "*blocks carriers"],
    leads: Float[Array, "*blocks carriers 3"],
) -> Survival:
    """`state` is a `condition`, broadcast over the blocks."""
    hidden = jax.nn.relu(
        features @ weights["content"] + (4 * state - 2) @ weights["condition"] + weights["first"]
    )
    hidden = jax.nn.relu(hidden @ weights["hidden"] + weights["second"])
    odds = jnp.exp(jnp.minimum(hidden @ weights["output"] + weights["third"], 20))
    made_up = offset + jnp.sum(leads * (hidden @ weights["leads"])[..., None, :], axis=-1)
    return Survival(made_up, (1 - _FLOOR) * odds / (1 + odds @ jnp.ones((len(WIDTHS), 1))))


@functools.cache
def shipped_weights() -> Weights:
    with files(__package__).joinpath("survival.npz").open("rb") as file, np.load(file) as stored:
        return {name: jnp.asarray(stored[name]) for name in stored if name != "format"}
