"""The evidence that a whole frame lacks the mark: the share of it that is left, against its neighbours'."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.marks.picture.blocks import ByBlock
from lava_jax.marks.picture.features import CONDITION, Features
from lava_jax.marks.picture.format import CARRIERS

_CERTAIN = 40.0  # nats; more in one frame would change no verdict


class WholeFrame(NamedTuple):
    """How much of the foreseen mark forgers and channels leave in a whole frame. All but `usual` are logs.

    Attributes:
        usual: The condition to expect where no frame is readable.
        memory: Frames over which the channel is taken to be steady.
        spread: Of an honest frame's share on a perfect channel, and what a useless one adds.
        collapse: The chance that a starved codec leaves any share at all, likewise.
        carried: What a codec carries over into forged frames: how often, how much, and its spread.
        poor: The weight of a frame on a poor channel, which fails for many frames on end.
        repeat: The change below which a frame repeats the last, and above which those around it move.
        held: For a repeat amid motion, which no codec makes: the honest spread, and nats against collapse.
        stale: As `carried`, for such a repeat. A frozen frame's mark goes out of date over one beat.
    """

    usual: Float[Array, "condition"]
    memory: Float[Array, ""]
    spread: Float[Array, "2"]
    collapse: Float[Array, "2"]
    carried: Float[Array, "3"]
    poor: Float[Array, ""]
    repeat: Float[Array, "2"]
    held: Float[Array, "2"]
    stale: Float[Array, "3"]

    @classmethod
    def new(cls) -> Self:
        coded = 40.0, [0.1, 1.2], [1e-9, 0.7], [0.25, 0.1, 0.1], 0.13
        logs = (np.log(np.array(each)) for each in (*coded, [0.3, 0.62], [0.11, 5.3], [2.1, 0.47, 0.21]))
        return cls._make(np.asarray(value, np.float32) for value in (np.full(CONDITION, 0.6), *logs))

    def around(self, seen: Features) -> Float[Array, "frames condition"]:
        """By its own condition a forged frame would pass for a bad channel, so its neighbours speak."""
        return self._nearby(seen, seen.condition, self.usual)

    def __call__(self, seen: Features, expected: ByBlock, observed: ByBlock) -> Float[Array, "frames"]:
        spread, collapse, carried, poor, _, held, stale = map(jnp.exp, self[2:])
        power = jnp.sum(expected**2, axis=(1, 2)) + 1e-6
        left = jnp.minimum(jnp.sum(expected * observed, axis=(1, 2)) / power, 1)
        quality, repeat = power / (jnp.sum(expected, axis=(1, 2)) + 1e-5), self._repeats_amid_motion(seen)

        def normal(mean: Array | float, width: Array) -> Array:
            """Written out, since importing `jax.scipy.stats` would slow every start."""
            variance = 1 / (2 * CARRIERS * power) + width**2
            return -((left - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2

        odds = jnp.stack(jnp.broadcast_arrays(1, carried[0], stale[0] * repeat**4 + 1e-9))
        kinds = jnp.stack([normal(0, carried[2] / 5), normal(*carried[1:]), normal(*stale[1:])])
        forged = jax.nn.logsumexp(kinds + jnp.log(odds / odds.sum(0)), 0)
        honest = normal(1, (1 - repeat) * (spread[0] + spread[1] * (1 - quality) ** 2) + repeat * held[0])
        collapsed = jnp.log(collapse[0] + collapse[1] * (1 - quality) ** 4) - repeat * held[1]
        weight = poor + (1 - poor) * jnp.clip((quality - 0.15) / 0.35, 0, 1)
        return weight * jnp.clip(forged - jnp.logaddexp(honest, collapsed), -_CERTAIN, _CERTAIN)

    def _repeats_amid_motion(self, seen: Features) -> Float[Array, "frames"]:
        still, moving = self.repeat
        around = self._nearby(seen, jnp.maximum(seen.stir, still)[:, None], still)[:, 0]
        return jax.nn.sigmoid(4 * (still - seen.stir)) * jax.nn.sigmoid(8 * (around - moving))

    def _nearby(
        self, seen: Features, values: Float[Array, "frames n"], usual: Array
    ) -> Float[Array, "frames n"]:
        frame = np.arange(len(seen.readable))
        near = jnp.exp(-abs(frame[:, None] - frame) / jnp.exp(self.memory)) * seen.readable
        return (near @ values + 0.01 * usual) / (near.sum(1, keepdims=True) + 0.01)
