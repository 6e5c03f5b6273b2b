"""The paper's gate, weighting and calibration, put together."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.blocks import by_clips
from lava_jax.fusion.paper.stages import (
    UNDECIDED,
    calibrate,
    confidence,
    masked,
    reliability_gate,
    shift,
    split_missing,
    weighted_mean,
)
from lava_jax.fusion.paper.windows import Sharpness
from lava_jax.scores.evidence import takes_columns

BLOCK_FRAMES = 1 << 17


class Params(NamedTuple):
    """The paper's settings, as a pytree.

    Attributes:
        tau: The picture is dropped when its mean score is above this.
        window: Confidence looks at the frames at most this far away, so 2.7 is 2 in the exact form.
        temperature: Divides the fused score's logit.
    """

    tau: ArrayLike = 0.1
    window: ArrayLike = 3.0
    temperature: ArrayLike = 1.0


class Fused(NamedTuple):
    """The paper's result.

    Attributes:
        probability: That the frame is forged.
        score: The fused score before calibration.
        gate: 1 where the picture was dropped, else 0; in between in the soft form.
        known: False on padding and on frames left with neither channel. Their score and probability
            are 0.5, which stands for no evidence.
    """

    probability: Float[Array, "*clips frames"]
    score: Float[Array, "*clips frames"]
    gate: Float[Array, "*clips"]
    known: Bool[Array, "*clips frames"]


@takes_columns
def fuse(
    params: Params,
    visual: ArrayLike,
    audio: ArrayLike,
    *,
    where: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    soft: bool = False,
    sharpness: ArrayLike = 1.0,
) -> Fused:
    """Fuse picture and sound scores as the paper does. It works under `jit`, `vmap` and `grad`.

    Args:
        params: τ, W and T.
        visual: Scores (..., frames) in [0, 1]; 1 where the mark is absent, NaN for missing evidence.
        audio: The same for the sound.
        where: False on padding.
        offset: By how many frames the sound is late, per clip or per frame; None if it is aligned already.
        soft: Make the result smooth in τ, W and the offset.
        sharpness: Of the soft form, which tends to the exact one as this grows.

    >>> fuse(Params(tau=0.5), [0.0, 0.0, 1.0], [0.0, float("nan"), 1.0]).score
    Array([0., 0., 1.], dtype=float32)
    """
    form = partial(_fuse, params, jnp.asarray(visual), jnp.asarray(audio), where, offset)
    if isinstance(soft, jax.core.Tracer):  # as under `jit(fuse)`, which traces every argument
        return jax.lax.cond(soft, lambda: form(sharpness), lambda: form(None))
    return form(sharpness if soft else None)


@jax.jit
def _fuse(
    params: Params,
    visual: Array,
    audio: Array,
    where: ArrayLike | None,
    offset: ArrayLike | None,
    sharpness: Sharpness,
) -> Fused:
    visual, audio = jnp.broadcast_arrays(masked(visual, where), masked(audio, where))
    if offset is not None:
        audio = shift(audio, offset, where=where, sharpness=sharpness)
    aligned = partial(_fuse_aligned, params, sharpness)
    shared_settings = audio.shape == visual.shape and all(jnp.ndim(each) == 0 for each in params)
    score, gate = (
        by_clips(aligned, visual, audio, frames=BLOCK_FRAMES) if shared_settings else aligned(visual, audio)
    )
    known = ~jnp.isnan(audio) | (~jnp.isnan(visual) & (gate[..., None] <= 0.5))
    # Outside the blocks, where XLA calibrates faster than when it writes into a slice.
    return Fused(calibrate(score, params.temperature), score, gate, known)


def _fuse_aligned(
    params: Params, sharpness: Sharpness, visual: Array, audio: Array
) -> tuple[Float[Array, "*clips frames"], Float[Array, "*clips"]]:
    """The fused score and the gate."""
    weight = partial(confidence, window=params.window, sharpness=sharpness)
    both, _ = split_missing(weighted_mean(visual, audio, weight(visual), weight(audio)), UNDECIDED)
    sound_alone, _ = split_missing(audio, UNDECIDED)
    gate = reliability_gate(visual, params.tau, sharpness=sharpness)
    dropped = gate[..., None]
    return dropped * sound_alone + (1 - dropped) * both, gate
