"""Both tracks together, once they are aligned: each bears out or doubts what the other shows."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.default.layers import Dense, convolve, in_blocks
from lava_jax.fusion.default.smoothing import FORGED, LogOdds, marginals

WIDTH = 16
REACHES = (1, 3, 9, 2)
_NEARBY = 9  # frames
KNOTS = np.array([-np.inf, -3, 0, 3, np.inf], np.float32)  # log odds, between which calibration is linear


class Head(NamedTuple):
    """Takes the tracks as independent, and lets a small convolutional network correct that.

    Attributes:
        slopes: The final calibration, between each two `KNOTS`. They are fitted on validation clips.
        threshold: The log odds that an edit must reach before that, so that few untouched clips are accused.
    """

    input: Dense
    layers: tuple[Dense, ...]
    output: Dense
    slopes: Float[Array | np.ndarray, "4"]
    threshold: Float[Array | np.ndarray, ""]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        layers = tuple(Dense.new(rng, 3 * WIDTH, WIDTH, gain=0.5) for _ in REACHES)
        networks = Dense.new(rng, 8, WIDTH), layers, Dense.new(rng, WIDTH, 3, gain=0.1)
        return cls(*networks, np.ones(4, np.float32), np.zeros((), np.float32))

    def __call__(
        self,
        log_odds: Float[Array, "2 frames"],
        height: Float[Array, "2 frames"],
        known: Bool[Array, "2 frames"],
        where: Bool[Array, "frames"],
        raw: Bool[Array, "2"],
        rarity: Float[Array, ""],
    ) -> LogOdds:
        """Only `raw` tracks are corrected, and an edit of them is less likely by `rarity` nats."""

        def correct(features: Array, where: Array) -> Array:
            return self.output(convolve(self.layers, REACHES, self.input(features), where))

        features = jnp.concatenate(
            [2 * jnp.tanh(log_odds / 6), 2 * jax.nn.sigmoid(log_odds), 2 * height, known]
        )
        correction = jnp.pad(in_blocks(correct, sum(REACHES), features.T, where), [(0, 0), (1, 0)])
        independent = (log_odds.T[:, None] * FORGED).sum(-1)
        either, tracks = marginals(independent + raw.all() * correction - rarity * (FORGED * raw).max(-1))
        tracks = jnp.where(
            raw[:, None], calibrated(thresholded(tracks, where, self.threshold), self.slopes), tracks
        )
        return LogOdds(
            jnp.maximum(calibrated(thresholded(either, where, self.threshold), self.slopes), tracks.max(0)),
            tracks,
        )


def thresholded(log_odds: Array, where: Array, threshold: Float[Array | np.ndarray, ""]) -> Array:
    """Lowered by `threshold`, but not near a frame at twice that, so a clear edit keeps its edges."""
    window = (1,) * (log_odds.ndim - 1) + (_NEARBY,)
    real = jax.lax.stop_gradient(jnp.where(where, log_odds, -jnp.inf))
    peak = jax.lax.reduce_window(real, -jnp.inf, jax.lax.max, window, (1,) * log_odds.ndim, "SAME")
    return log_odds - jnp.clip(2 * threshold - peak, 0, threshold)


def calibrated(
    log_odds: Float[Array, "*shape"], slopes: Float[Array | np.ndarray, "4"]
) -> Float[Array, "*shape"]:
    """Linear between the `KNOTS`. It keeps the ranking, and leaves a probability of one half where it is."""
    low, high = KNOTS[:-1], KNOTS[1:]
    return ((log_odds[..., None].clip(low, high) - np.clip(0, low, high)) * slopes).sum(-1)


def without_accusing(forged: LogOdds, lost: Bool[Array, "2"]) -> LogOdds:
    """A lost track may hide a forgery as well as any, so it keeps its odds, but they stay below even."""
    tracks = jnp.where(lost[:, None], -jax.nn.softplus(-forged.tracks), forged.tracks)
    either = jnp.maximum(-jax.nn.softplus(-forged.either), tracks.max(0))
    return LogOdds(jnp.where(lost.any(), either, forged.either), tracks)
