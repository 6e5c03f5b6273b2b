"""The paper's gate, weighting and calibration, put together."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.paper.blocks import in_blocks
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
        offset: By how many frames the sound is late; None if it is aligned already.
        soft: Make the result smooth in τ, W and the offset.
        sharpness: Of the soft form, which tends to the exact one as this grows.

    >>> fuse(Params(tau=0.5), [0.0, 0.0, 1.0], [0.0, float("nan"), 1.0]).score
    Array([0., 0., 1.], dtype=float32)
    """
    mask = None if where is None else jnp.asarray(where)
    return _fuse(params, jnp.asarray(visual), jnp.asarray(audio), mask, offset, sharpness if soft else None)


@jax.jit
def _fuse(
    params: Params,
    visual: Array,
    audio: Array,
    where: Array | None,
    offset: ArrayLike | None,
    sharpness: Sharpness,
) -> Fused:
    visual, audio = jnp.broadcast_arrays(masked(visual, where), masked(audio, where))
    if offset is not None:
        audio = shift(audio, offset, where=where, sharpness=sharpness)
    aligned = partial(_fuse_aligned, params, sharpness)
    shared_settings = audio.shape == visual.shape and all(jnp.ndim(each) == 0 for each in params)
    return in_blocks(aligned, visual, audio) if shared_settings else aligned(visual, audio)


def _fuse_aligned(params: Params, sharpness: Sharpness, visual: Array, audio: Array) -> Fused:
    weight = partial(confidence, window=params.window, sharpness=sharpness)
    both, _ = split_missing(weighted_mean(visual, audio, weight(visual), weight(audio)), UNDECIDED)
    sound_alone, has_sound = split_missing(audio, UNDECIDED)
    gate = reliability_gate(visual, params.tau, sharpness=sharpness)
    dropped = gate[..., None]
    score = dropped * sound_alone + (1 - dropped) * both
    known = has_sound | (~jnp.isnan(visual) & (dropped <= 0.5))
    return Fused(calibrate(score, params.temperature), score, gate, known)
