"""The learned aligner's moves in the model of `sync.path`, and the offsets read from its marginals."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.fusion.default.layers import FRAMES_AT_ONCE, by_rows, neighbours
from lava_jax.sync.path import marginals

OFFSETS = np.arange(-305, 306, dtype=np.float32) / 100
"""The candidate offsets in seconds: every 10 ms, to just beyond ±3 s."""

STEP = 16  # frames that share an offset
STEPS_AT_ONCE = 128


def follow(
    evidence: Float[Array, "steps lags"],
    gains: Float[Array, "regimes"],
    moves: Float[Array, "regimes 4"],
    prior: Float[Array, "regimes lags"],
    real: Bool[Array, "steps"],
) -> Float[Array, "steps lags"]:
    """The log odds of each lag, in any regime, against having nothing to align.

    Args:
        gains: Each regime's factor on the evidence.
        moves: Its log odds of drifting and of jumping in a step, and the logs of their sizes in frames.
        prior: Its log odds of each lag.
    """
    lags = np.arange(evidence.shape[1])
    decay = jnp.exp(-lags / jnp.exp(moves[:, 2:, None]))
    shares = jax.nn.softmax(jnp.pad(moves[:, :2], [(0, 0), (1, 0)]))[..., None]
    moving = shares[:, 1:] * decay / (2 * decay.sum(-1, keepdims=True) - 1)
    by_distance = shares[:, 0] * (lags == 0) + moving.sum(1)
    regimes = gains, by_distance[:, jnp.abs(lags[:, None] - jnp.asarray(lags))], prior

    def one_regime(regime: tuple[Array, ...]) -> Array:
        gain, transitions, start = regime
        return marginals(gain * evidence, transitions, start, real)

    if STEP * len(real) <= FRAMES_AT_ONCE:
        return jax.nn.logsumexp(jax.vmap(one_regime)(regimes), axis=0)

    def add_regime(total: Array, regime: tuple[Array, ...]) -> tuple[Array, None]:
        return jnp.logaddexp(total, one_regime(regime)), None

    return jax.lax.scan(add_regime, jnp.full((len(real), len(lags)), -jnp.inf), regimes)[0]


def real_steps(steps: int, where: Bool[Array, "frames"], stride: Int[Array, ""]) -> Bool[Array, "steps"]:
    """Which steps begin before the padding, if `stride` frames are pooled into one."""
    return jnp.arange(steps) * STEP * stride < len(where) - where[::-1].argmax()


def on_offsets(by_lag: Float[Array, "lags"], fps: Float[Array, ""]) -> Float[Array, "offsets"]:
    """Values at whole frames, with a lag of 0 in the middle, interpolated at `OFFSETS`."""
    left, share = jnp.divmod(OFFSETS * fps + len(by_lag) // 2, 1)
    return by_lag[left.astype(int)] * (1 - share) + by_lag[left.astype(int) + 1] * share


def decide(
    log_odds: Float[Array, "*steps offsets"],
    edit: Float[Array, "frames"],
    where: Array,
    fps: Array,
    radius: float,
) -> tuple[Array, Array]:
    """The mean offset within `radius` frames of the likeliest one, and the share of the belief there.

    With steps, both are per frame. Between the picture's edits, whose probability is `edit`, the offset runs
    straight through the frames where it is in doubt, since a jump there could skip an edit of the sound.
    """

    def peak_of(row: Float[Array, "offsets"]) -> tuple[Array, Array]:
        top = jax.lax.stop_gradient(row.max())
        weight, likeliest = jnp.exp(row - top), jnp.asarray(OFFSETS)[row.argmax()]
        peak = weight * (jnp.abs(OFFSETS - likeliest) <= jnp.maximum(radius / fps, 0.065))
        return (peak * OFFSETS).sum() / peak.sum(), peak.sum() / (weight.sum() + jnp.exp(-top.clip(-60)))

    if log_odds.ndim == 1:
        return peak_of(log_odds)
    seconds, held = by_rows(peak_of, log_odds, frames=len(where), at_once=STEPS_AT_ONCE)
    step = step_of_frame(len(log_odds), len(where))
    held = held[step] * where
    near_edit = edit + sum(sum(neighbours(edit, reach)) for reach in (1, 2, 3)) > 0.1
    anchors = held > jnp.where(near_edit, 0.5, 0.8)
    anchors = jnp.where(anchors.any(), anchors, jnp.arange(len(held)) == held.argmax())
    return bridged(seconds[step], anchors), held


def step_of_frame(steps: int, frames: int) -> np.ndarray:
    """An aligner's step is 1, 2, 4, … frames long: the least that covers the clip."""
    return np.arange(frames) >> (-(-frames // steps) - 1).bit_length()


def bridged(values: Float[Array, "frames"], known: Bool[Array, "frames"]) -> Float[Array, "frames"]:
    """Straight from one known value to the next, and level beyond them."""
    frame, values = jnp.arange(len(known)), jnp.where(known, values, 0.0)
    before = jax.lax.cummax(jnp.where(known, frame, known.argmax()))
    after = jax.lax.cummin(jnp.where(known, frame, before[-1]), reverse=True)
    return values[before] + (values[after] - values[before]) * (frame - before) / (after - before).clip(1)
