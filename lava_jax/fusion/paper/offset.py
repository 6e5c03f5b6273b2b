"""The paper's two ways to choose the offset. Offsets are in seconds, positive when the sound is late."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lava_jax.fusion.paper.pipeline import Params, fuse
from lava_jax.fusion.paper.stages import masked, masked_mean, shift, split_missing
from lava_jax.fusion.paper.windows import circular_lags, correlate
from lava_jax.metrics.frames import clip_average_precision
from lava_jax.metrics.inputs import classes, same_shape
from lava_jax.scores.evidence import takes_columns

OFFSET_BANK = (-1.0, -0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 1.0)
_TIE = 1e-6  # float32 cannot tell closer figures apart


@takes_columns
def oracle_offset(
    params: Params,
    visual: ArrayLike,
    audio: ArrayLike,
    labels: ArrayLike,
    fps: ArrayLike,
    *,
    where: ArrayLike | None = None,
    bank: Sequence[float] = OFFSET_BANK,
) -> Float[Array, "*clips"]:
    """The offset of the bank at which the paper's fused score has the best AP. It reads the labels.

    Args:
        params: τ, W and T.
        visual: Scores (..., frames); `audio` likewise.
        labels: True on forged frames.
        fps: Frames a second.
        where: False on padding.
        bank: The offsets to try, in seconds.
    """
    same_shape(visual=visual, labels=labels)
    forged, _ = classes(labels, where)
    return best_of_bank(Partial(_fused_score, params), visual, audio, forged, fps, where=where, bank=bank)


def _fused_score(params: Params, visual: Array, audio: Array) -> Array:
    fused = fuse(params, visual, audio)
    return masked(fused.score, fused.known)


@jax.jit
def best_of_bank(
    combine: Partial,
    visual: ArrayLike,
    audio: ArrayLike,
    labels: ArrayLike,
    fps: ArrayLike,
    *,
    where: ArrayLike | None = None,
    bank: Sequence[float] = OFFSET_BANK,
) -> Float[Array, "*clips"]:
    """The oracle for any way to `combine` two aligned channels. A clip with no forged frame takes 0."""
    offsets = jnp.asarray(bank, float)
    visual, audio = masked(visual, where), masked(audio, where)
    candidates = jax.vmap(lambda seconds: combine(visual, shift(audio, seconds * fps, where=where)))(offsets)
    # A frame that an offset leaves without a score ranks last, or the oracle would shift hard frames away.
    candidates = masked(jnp.nan_to_num(candidates), where)
    precision = clip_average_precision(jax.lax.stop_gradient(candidates), labels)
    return _best(offsets, jnp.moveaxis(precision, 0, -1))


@takes_columns
@jax.jit
def cross_correlation_offset(
    visual: ArrayLike, audio: ArrayLike, fps: ArrayLike, *, where: ArrayLike | None = None, reach: float = 1.0
) -> Float[Array, "*clips"]:
    """The whole-frame lag k within ±`reach` seconds that maximises Σ v[t] · a[t + k], over `fps`.

    v and a are the `visual` and `audio` scores in `where`, less their means.
    It needs no labels. It gives 0 if a channel is flat or missing, but never abstains otherwise: it pulls
    two unrelated edits together, and follows noise where there is no edit.
    """
    visual, audio = (_unit_deviation(masked(scores, where)) for scores in (visual, audio))
    lags = jnp.asarray(circular_lags(visual.shape[-1]))
    rate = jnp.asarray(fps, visual.dtype)
    allowed = jnp.abs(lags) <= jnp.round(reach * rate)[..., None]
    return _best(lags, jnp.where(allowed, correlate(visual, audio, len(lags)), jnp.nan)) / rate


def _unit_deviation(scores: Array) -> Array:
    scores = jax.lax.stop_gradient(scores)
    deviation, _ = split_missing(scores - masked_mean(scores)[..., None])
    flat = jnp.nanmax(scores, -1, keepdims=True) <= jnp.nanmin(scores, -1, keepdims=True)
    return jnp.where(flat, 0, jnp.nan_to_num(deviation / jnp.linalg.norm(deviation, axis=-1, keepdims=True)))


def _best(candidates: Array, merit: Array) -> Array:
    """The candidate of most merit; of equals the smallest, then the negative one; 0 if all are NaN."""
    tied = merit >= jnp.nanmax(merit, -1, keepdims=True) - _TIE
    size = jnp.where(tied, jnp.abs(candidates), jnp.inf)
    smallest = tied & (size == size.min(-1, keepdims=True))
    return jnp.where(tied.any(-1), jnp.where(smallest, candidates, jnp.inf).min(-1), 0)
