"""A hidden Markov model of which tracks are forged: neither, the sound, the picture, or both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.chain import context

# A row per state, a column per track.
FORGED = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.float32)
SWITCHES = np.abs(FORGED[:, None] - FORGED[None])
TOGETHER = np.fliplr(np.diag(np.array([1, 0, 0, 1], np.float32)))  # from neither to both, and back
# Nats saved where a forgery runs into an end of the clip, against entering or leaving it.
END_DISCOUNT = 3.0


class LogOdds(NamedTuple):
    either: Float[Array, "*clips frames"]
    tracks: Float[Array, "*clips 2 frames"]


def smooth(
    log_ratio: Float[Array, "2 frames"],
    where: Bool[Array, "frames"],
    switch: Float[Array, "2"],
    coupling: Float[Array, ""] | float,
) -> LogOdds:
    """Posterior log odds of forgery per frame, by the forward-backward algorithm.

    Entering or leaving a forgery costs a track `switch` nats, and `coupling` nats are given back when
    both tracks do so at once. Without coupling this is one two-state chain per track and a noisy OR.
    """
    moves = jnp.exp(coupling * TOGETHER - (SWITCHES * switch).sum(-1))
    ends = coupling * FORGED.prod(-1) - (FORGED * (switch - END_DISCOUNT)).sum(-1)
    # Scaled so that the best state has a likelihood near 1, however large the ratios are.
    fit = jax.nn.log_sigmoid(log_ratio.T[:, None, :] * (2 * FORGED - 1)).sum(-1)
    others = context(fit, lambda belief: jnp.log((jnp.exp(belief)[:, None] * moves).sum(0)), ends, where)
    return marginals(others + fit)


def marginals(states: Float[Array, "frames 4"]) -> LogOdds:
    """From the log probabilities of the four states, up to a constant."""
    neither, sound, picture, both = states.T
    visual, audio = jnp.logaddexp(picture, both), jnp.logaddexp(sound, both)
    tracks = jnp.stack([visual - jnp.logaddexp(neither, sound), audio - jnp.logaddexp(neither, picture)])
    return LogOdds(jnp.logaddexp(visual, sound) - neither, tracks)
