"""The paper's stages. Scores are in [0, 1], 1 where the mark is absent; NaN is missing evidence.

Frames are the last axis. Settings are scalars, or have one value per clip.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lava_jax.errors import LavaError
from lava_jax.fusion.paper.windows import SLOPE, Sharpness, local_variance, step
from lava_jax.metrics.frames import ece
from lava_jax.metrics.inputs import flatten
from lava_jax.scores.evidence import takes_columns

UNDECIDED = 0.5  # stands in for a masked frame's score: finite, and evidence for neither side
_SCORE_FLOOR = 1e-6
_NO_CONFIDENCE = 1e-6  # a sum of confidences below this is rounding error
_GATE_SLOPE = 12.0
_SOFT_REACH = 6  # frames that a soft shift reads on either side


def masked(scores: ArrayLike, where: ArrayLike | None = None) -> Float[Array, "*clips frames"]:
    """Scores as floats, with NaN wherever there is no evidence."""
    scores = jnp.asarray(scores)
    scores = scores.astype(jnp.promote_types(scores.dtype, jnp.float32))
    return scores if where is None else jnp.where(where, scores, jnp.nan)


def split_missing(scores: Array, fill: ArrayLike = 0.0) -> tuple[Array, Array]:
    """Finite scores, and where they are real. NaN must go before any arithmetic, or gradients get it."""
    present = ~jnp.isnan(scores)
    return jnp.where(present, scores, fill), present


def is_per_frame(setting: ArrayLike, scores: Array) -> bool:
    """Where there are as many clips as frames, one axis fewer than the scores' means a value per clip."""
    shape, (*clips, frames) = jnp.shape(setting), scores.shape or (1,)
    return shape[-1:] == (frames,) and frames > 1 and (len(shape) > len(clips) or clips[-1] != frames)


def _per_clip(name: str, setting: ArrayLike, scores: Array) -> Array:
    if is_per_frame(setting, scores):
        raise LavaError(f"{name} takes one value per clip, not one per frame; to try many values, use vmap")
    return jnp.asarray(setting, scores.dtype)


def masked_mean(scores: Array) -> Float[Array, "*clips"]:
    """The mean over the frames that have a score; 0 if none has."""
    return split_missing(scores)[0].sum(-1) / jnp.maximum(_frames_seen(scores), 1)


def _frames_seen(scores: Array) -> Array:
    return (~jnp.isnan(scores)).sum(-1, dtype=scores.dtype)


@takes_columns
def reliability_gate(
    visual: ArrayLike, tau: ArrayLike = 0.1, *, where: ArrayLike | None = None, sharpness: Sharpness = None
) -> Float[Array, "*clips"]:
    """g = 1[mean visual score > τ]: whether the picture's mark has failed as a whole.

    The mean of `visual` is over `where`, and τ is `tau`. A `sharpness` makes the step a sigmoid.
    """
    visual = masked(visual, where)
    tau = _per_clip("tau", tau, visual)
    seen = _frames_seen(visual)
    excess = jnp.where(jnp.isnan(visual), 0, visual - tau[..., None]).sum(-1) / jnp.maximum(seen, 1)
    # Relative to the two levels, so that the soft gate has a slope at any τ and never saturates.
    margin = excess / (jnp.abs(excess + tau) + jnp.abs(tau) + 0.01)
    rounding = 4 * jnp.finfo(visual.dtype).eps  # a mean that equals τ must not pass by summation error
    return step(_GATE_SLOPE * (margin - rounding), sharpness) * (seen > 0)


@takes_columns
def shift(
    scores: ArrayLike, frames: ArrayLike, *, where: ArrayLike | None = None, sharpness: Sharpness = None
) -> Float[Array, "*clips frames"]:
    """out[t] = `scores`[t + round(`frames`)], which undoes a lag given per clip or per frame.

    Vacated frames, and those outside `where`, are NaN. A `sharpness` makes it smooth in the lag.
    """
    scores = masked(scores, where)
    length, lag = scores.shape[-1], jnp.nan_to_num(jnp.asarray(frames, scores.dtype))
    lag = jnp.clip(lag if is_per_frame(lag, scores) else lag[..., None], -length, length)

    def read(tap: Array | int) -> Array:
        values, source = jnp.broadcast_arrays(scores, jnp.arange(length) + jnp.round(lag).astype(int) + tap)
        return jnp.take_along_axis(values, source, -1, mode="fill", wrap_negative_indices=False)

    def weighted(tap: Array) -> tuple[Array, Array]:
        (values, present), distance = split_missing(read(tap)), tap + jnp.round(lag) - lag
        weight = step(SLOPE * (distance + 0.5), sharpness) - step(SLOPE * (distance - 0.5), sharpness)
        return weight * values, weight * present

    moved = read(0)
    if sharpness is not None:
        total, weight = (x.sum(0) for x in jax.vmap(weighted)(jnp.arange(-_SOFT_REACH, _SOFT_REACH + 1)))
        moved = masked(total / jnp.where(jnp.isnan(moved), 1, weight), ~jnp.isnan(moved))
    return masked(moved, where)


@takes_columns
def confidence(
    scores: ArrayLike, window: ArrayLike = 3.0, *, where: ArrayLike | None = None, sharpness: Sharpness = None
) -> Float[Array, "*clips frames"]:
    """c = (1 − 4σ²)₊, with σ² the population variance of the `scores` at most `window` frames away.

    Frames that are missing or outside `where` are skipped, and get 0. A `sharpness` softens the window.
    """
    scores = masked(scores, where)
    variance = local_variance(scores, _per_clip("window", window, scores), sharpness)
    return jnp.where(jnp.isnan(scores), 0, jnp.maximum(1 - 4 * variance, 0))


def weighted_mean(
    visual: Array, audio: Array, visual_weight: ArrayLike = 1.0, audio_weight: ArrayLike = 1.0
) -> Float[Array, "*clips frames"]:
    """Both channels by weight: the plain mean if both weights are 0, the one channel if one is missing."""
    visual, audio = jnp.where(jnp.isnan(visual), audio, visual), jnp.where(jnp.isnan(audio), visual, audio)
    (visual, present), (audio, _) = split_missing(visual), split_missing(audio)
    total = jnp.add(visual_weight, audio_weight)
    weighted = total > _NO_CONFIDENCE
    share = jnp.where(weighted, audio_weight / jnp.where(weighted, total, 1), 0.5)
    return jnp.where(present, visual + share * (audio - visual), jnp.nan)


@takes_columns
def calibrate(scores: ArrayLike, temperature: ArrayLike = 1.0) -> Float[Array, "*clips frames"]:
    """p = σ(logit(`scores`) / `temperature`), of scores clipped to [1e-6, 1 − 1e-6]; 0.5 where missing."""
    return tempered(log_odds(scores), temperature)


def log_odds(scores: ArrayLike) -> Float[Array, "*clips frames"]:
    """The part of `calibrate` that all temperatures share."""
    scores, _ = split_missing(masked(scores), UNDECIDED)
    # Clipping s and 1 − s apart keeps both ends exact: float32 cannot hold 1 − 1e-6.
    absent, present = (jnp.clip(side, _SCORE_FLOOR, 1 - _SCORE_FLOOR) for side in (scores, 1 - scores))
    return jnp.log(absent / present)


def tempered(logits: Float[Array, "*clips frames"], temperature: ArrayLike) -> Float[Array, "*clips frames"]:
    """σ(`logits` / `temperature`)"""
    return jax.nn.sigmoid(logits / _per_clip("temperature", temperature, logits)[..., None])


@takes_columns
def fit_temperature(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, grid: ArrayLike | None = None
) -> Float[Array, ""]:
    """The T of least ECE against `labels`, pooled over the frames in `where`; 1 if there is none.

    Give it fused `scores` of the validation split. `grid` is by default 300 log-spaced values in [0.01, 10].
    """
    return _least_ece(*flatten(scores, labels, where), grid)


@jax.jit
def _least_ece(scores: Array, labels: Array, honest: Array, grid: ArrayLike | None) -> Float[Array, ""]:
    known = labels | honest
    candidates = jnp.logspace(-2, 1, 300) if grid is None else jnp.asarray(grid, float)
    errors = jax.lax.map(lambda each: ece(calibrate(scores, each), labels, where=known), candidates)
    return jnp.where(known.any(), candidates[jnp.argmin(errors)], 1.0)
