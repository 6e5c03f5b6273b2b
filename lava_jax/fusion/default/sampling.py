"""A detector that scored only some of the frames, such as every fifth, is read at its own rate."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from lava_jax.fusion.default.layers import neighbours

_SHORT_RUN = 8  # scores in a row; longer runs can be read as they stand


class Sampling(NamedTuple):
    """How a track's scores stand for its frames.

    A track is sampled if at most half of its frames have a score, in short runs. Its scores then close
    ranks, and each stands for the frames around it. Any other track stays as it is, with a stride of 1.

    Attributes:
        stride: The mean number of frames from one score to the next.
        place: Where the score that stands for each frame lies once they have closed ranks.
        covered: Whether a score stands for the frame: one lies less than `stride` away.
        kept: The frames that close ranks.
    """

    stride: Float[Array, ""]
    place: Int[Array, "frames"]
    covered: Bool[Array, "frames"]
    kept: Bool[Array, "frames"]

    @classmethod
    def of(cls, scored: Bool[Array, "frames"], where: Bool[Array, "frames"]) -> Self:
        frames, count = len(scored), scored.sum()
        frame = jnp.arange(frames)
        before = jax.lax.cummax(jnp.where(scored, frame, -frames))
        after = jax.lax.cummin(jnp.where(scored, frame, 2 * frames), reverse=True)
        stride = (before[-1] - after[0]) / jnp.maximum(count - 1, 1)
        runs = (scored & ~neighbours(scored, 1)[0]).sum()
        sampled = (stride >= 2) & (count < _SHORT_RUN * runs)
        nearest = jnp.cumsum(scored) - 1 + (after - frame < frame - before)
        near = where & (jnp.minimum(frame - before, after - frame) < stride)
        spread, plain = (stride, nearest, near, scored), (jnp.ones_like(stride), frame, scored, where)
        return cls._make(jnp.where(sampled, a, b) for a, b in zip(spread, plain, strict=True))

    def packed(self, values: Shaped[Array, "frames"], fill: float) -> Shaped[Array, "frames"]:
        """The values of the scored frames side by side, and then `fill`."""
        place = jnp.where(self.kept, self.place, len(values))
        return jnp.full_like(values, fill).at[place].set(values, mode="drop")

    def held(self, packed: Float[Array, "frames"]) -> Float[Array, "frames"]:
        """Each packed value, on all the frames that it stands for."""
        return packed[self.place]

    def shared(self, packed: Float[Array, "frames"]) -> Float[Array, "frames"]:
        """Each packed value, divided among the frames that it stands for: evidence counts once."""
        sizes = jax.ops.segment_sum(self.covered.astype(packed.dtype), self.place, len(packed))
        return self.held(packed / jnp.maximum(sizes, 1))


@jax.jit
def held_scores(score: Float[Array, "frames"], where: Bool[Array, "frames"]) -> Float[Array, "frames"]:
    """The score that stands for each frame, or NaN."""
    sampling = Sampling.of(where & ~jnp.isnan(score), where)
    return jnp.where(sampling.covered, sampling.held(sampling.packed(score, jnp.nan)), jnp.nan)
