"""Where in a frame the mark is missing: in one of many patches, which last and may move."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from lava_jax.chain import context
from lava_jax.marks.picture.blocks import ByBlock

MAP_SCALE = 2  # map pixels per block and axis
# Half the height and half the width, in blocks: from a mouth to half the picture.
_SIZES = np.array([[1.1, 1.1], [1.1, 1.8], [1.5, 1.5], [1.7, 2.8], [3.0, 2.4], [4.0, 3.4], [6.0, 6.0]])
# Nats added to the cost of a place at each end, and given back afterwards. The frames on one side alone can
# then name the place firmly, as the frames at a forgery's edge need.
_FIRM = 4.0
_RARITY = 6.0  # nats against the second kind of patch; it is a belief about forgers, which no footage teaches
_MOST = 7.0  # nats from a patch in one frame: a codec can spoil an area of a frame or two in fast motion
_CENTRE = 0.35  # of a block: its basis functions are strongest toward its top left


class Patches(NamedTuple):
    """A hidden Markov model of the place: none, the whole frame, or a patch. All but `turn` are logs.

    The other frames only say where to look. Whether the mark is missing there is judged from each frame
    alone, so that the fusion's chain is the one place in which that evidence is pooled over time.

    Attributes:
        enter: Nats to begin or end a place.
        move: Nats to shift a patch by a block.
        hold: Nats against a patch of each size, per 40 ms.
        weight: Of its blocks' evidence, which is not independent.
        doubt: Honest areas too fare worse than foreseen, and such an error lasts instead of averaging out.
            So a patch gives up a share of its stakes: the first if it has the mark over all the frames,
            and the second too if it lacks it.
        turn: The share of its stakes at which it counts as lacking, and the sharpness of that turn.
    """

    enter: Float[Array, ""]
    move: Float[Array, ""]
    hold: Float[Array, "sizes"]
    weight: Float[Array, "sizes"]
    doubt: Float[Array, "2 sizes"]
    turn: Float[Array, "2"]

    @classmethod
    def new(cls) -> Self:
        each = np.ones(len(_SIZES))
        logs = np.log(9), np.log(3), np.log(0.3 * each), np.log(each), np.log(np.outer([0.04, 0.3], each))
        return cls._make(np.asarray(value, np.float32) for value in (*logs, [-0.15, np.log(15)]))

    def __call__(
        self,
        blocks: Float[Array, "kinds frames rows columns"],
        stakes: Float[Array, "kinds frames rows columns"],
        whole: Float[Array, "frames"],
        pace: Float[Array, "frames"],
        detach: Callable[[Array], Array],
    ) -> tuple[Float[Array, "frames"], Float[Array, "frames kinds"]]:
        """Each frame's log ratio, and the log odds of a patch of each kind in it."""
        enter, move, hold, weight, doubt = (jnp.exp(x)[..., None, None] for x in self[:5])
        found, staked = (jax.vmap(_sums, out_axes=1)(x) for x in (blocks, stakes))
        lacking = jax.nn.sigmoid(
            (found.sum(0) / (staked.sum(0) + 1e-3) - self.turn[0]) * jnp.exp(self.turn[1])
        )
        patches = weight * (found - (doubt[0] + doubt[1] * lacking) * staked) - hold * pace.reshape(
            -1, 1, 1, 1, 1
        )
        evidence = jnp.column_stack([jnp.zeros_like(whole), whole, patches.reshape(len(whole), -1)])
        enter, cost, move = enter.reshape(()), enter.reshape(()) + _FIRM, move.reshape(())

        def step(belief: Array) -> Array:
            patch = belief[2:].reshape(-1, *patches.shape[-2:])
            edged = jnp.pad(patch, ((0, 0), (1, 1), (1, 1)), mode="edge")
            down, across = (
                jnp.maximum(edged[:, :-2], edged[:, 2:]),
                jnp.maximum(edged[..., :-2], edged[..., 2:]),
            )
            patch = jnp.maximum(patch, jnp.maximum(down[..., 1:-1], across[:, 1:-1]) - move)
            places = jnp.maximum(jnp.append(belief[1], patch), belief[0] - cost)
            return jnp.append(jnp.maximum(belief[0], belief.max() - cost), places)

        prior = context(evidence, step, -cost * (np.arange(evidence.shape[1]) > 0))
        prior, evidence = detach(prior[:, 1:] - prior[:, :1] + 2 * _FIRM), evidence[:, 1:]
        prior -= np.append(0, _RARITY * np.arange(len(blocks)).repeat(patches[0, 0].size))
        # Among thousands of places some always look bad. With this floor they together weigh about as much
        # as no place, so one stands out only once the other frames have paid for entering and leaving it.
        attention = jax.nn.log_softmax(jnp.maximum(prior, detach(-enter)))
        belief = (prior + evidence)[:, 1:].reshape(len(whole), len(blocks), -1).max(-1)
        tempered = evidence.at[:, 1:].min(_MOST)
        return jax.nn.logsumexp(attention + tempered, 1), belief


class Outliner(NamedTuple):
    """Draws a map from the blocks' correlation, near the patches that stand out. All are logs.

    Attributes:
        handicap: The share of its stakes that a patch of each size must outweigh, so the tightest wins.
        rival: The share of the best patch's evidence at which another joins it, and the nats that always do.
        frames: Over which evidence is pooled.
        blur: In blocks.
        prior: The weight of those patches, against the blocks.
        scale: Of the missing share, in still and in moving blocks. A sliver of other content wipes a moving
            block's mark, while a still block keeps most of it.
    """

    handicap: Float[Array, "sizes"]
    rival: Float[Array, "2"]
    frames: Float[Array, ""]
    blur: Float[Array, ""]
    prior: Float[Array, ""]
    scale: Float[Array, "2"]

    @classmethod
    def new(cls) -> Self:
        values = [0.03, 0.03, 0.07, 0.16, 0.19, 0.23, 0.3], [0.75, 40], 7.5, 0.7, 2.0, [1.2, 0.7]
        return cls._make(np.log(np.asarray(value, np.float32)) for value in values)

    def __call__(
        self,
        blocks: ByBlock,
        stakes: ByBlock,
        expected: ByBlock,
        observed: ByBlock,
        motion: ByBlock,
        weight: Float[Array, "frames"],
    ) -> Float[Array, "frames height width"]:
        """`weight` says how much of each frame the others may borrow."""
        handicap, (rival, clear), frames, blur, prior, (still, moving) = map(jnp.exp, self)
        frame, (rows, columns) = np.arange(len(weight)), blocks.shape[1:]
        together = jnp.exp(-0.5 * ((frame[:, None] - frame) / frames) ** 2) * weight

        def pooled(values: Array) -> Array:
            return jnp.tensordot(together, values, 1)

        def blurred(values: Array, width: Array = blur) -> Array:
            return _blur(rows, width) @ values @ _blur(columns, width).T

        sums = _sums(pooled(blocks)) - handicap[:, None, None] * _sums(pooled(stakes))
        best = sums.max((1, 2, 3), keepdims=True)
        chosen = jax.nn.sigmoid(2 * (sums - jnp.minimum(best - 1, jnp.minimum(rival * best, clear))))
        down, across = _windows(rows, 0), _windows(columns, 1)
        cover = jnp.einsum("pir,fpij,pjc->fprc", down, chosen * jnp.maximum(sums, 1e-3), across)
        cover *= chosen.max((2, 3), keepdims=True) / (cover.max((2, 3), keepdims=True) + 1e-6)
        near = blurred((cover / (cover.max((1, 2, 3), keepdims=True) + 1e-6)).max(1)) / blurred(
            jnp.ones((rows, columns))
        )
        missing, known = (blurred(pooled(expected * x)) for x in (expected - observed, expected))
        stir, total = (
            blurred(pooled(expected * x), 2 * blur) for x in (jax.nn.sigmoid(1.8 * motion - 2.6), 1)
        )
        share = (
            (missing + prior * near) / (known + prior) * (still + (moving - still) * stir / (total + 1e-6))
        )
        return jnp.clip(share, 0, 1) * jnp.clip(4 * near, 0, 1)


def as_map(blocks: Shaped[np.ndarray, "*frames rows columns"]) -> Shaped[np.ndarray, "*frames height width"]:
    return blocks.repeat(MAP_SCALE, -2).repeat(MAP_SCALE, -1)


def _windows(size: int, axis: int) -> Float[np.ndarray, "sizes {size} {size}"]:
    apart = abs(np.arange(size)[:, None] - np.arange(size))
    return np.clip(_SIZES[:, axis, None, None] + 0.5 - apart, 0, 1).astype(np.float32)


def _sums(values: ByBlock) -> Float[Array, "frames sizes rows columns"]:
    return jnp.einsum("pir,frc,pjc->fpij", _windows(values.shape[1], 0), values, _windows(values.shape[2], 1))


def _blur(size: int, width: Array) -> Float[Array, "pixels {size}"]:
    apart = (np.arange(size * MAP_SCALE)[:, None] + 0.5) / MAP_SCALE - _CENTRE - np.arange(size)
    return jnp.exp(-0.5 * (apart / width) ** 2)
