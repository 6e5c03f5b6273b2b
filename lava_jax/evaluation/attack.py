"""A forger who knows the fusion, and can nudge the evidence that it reads."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lava_jax.fusion import Channel, DefaultFusion, Evidence, Fusion, PaperFusion

STEPS = 20


@jax.jit
def attacked(fusion: Fusion, evidence: Evidence, budget: float) -> Evidence:
    """The evidence within `budget` that the fusion suspects least, by projected gradient descent.

    Each score may move by `budget`, and each log ratio by that share of the range it has in its clip. The
    descent starts with all of them lowered in full, so a vanishing gradient cannot pass for robustness.
    """
    values = jnp.array([evidence.visual, evidence.audio])  # tracks, (score, log ratio), clips, frames
    spread = jnp.nanmax(values, -1, keepdims=True) - jnp.nanmin(values, -1, keepdims=True)
    reach = budget * jnp.nan_to_num(spread).at[:, 0].set(1)
    lowest, highest = (values - reach).at[:, 0].max(0), (values + reach).at[:, 0].min(1)

    def with_values(values: Array) -> Evidence:
        return evidence._replace(visual=Channel(*values[0]), audio=Channel(*values[1]))

    def suspicion(values: Array) -> tuple[Array, Array]:
        log_odds = jnp.where(evidence.where, _log_odds(fusion, with_values(values)), -1e6)
        per_clip = jax.nn.logsumexp(log_odds, -1)
        return per_clip.sum(), per_clip

    def descend(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, best, least = state
        gradient, per_clip = jax.grad(suspicion, has_aux=True)(values)
        best = jnp.where((per_clip < least)[..., None], values, best)
        values = jnp.clip(values - 0.2 * reach * jnp.sign(jnp.nan_to_num(gradient)), lowest, highest)
        return values, best, jnp.fmin(per_clip, least)

    state = lowest, lowest, jnp.full(evidence.where.shape[:-1], jnp.inf)
    return with_values(jax.lax.fori_loop(0, STEPS, descend, state)[1])


def _log_odds(fusion: Fusion, evidence: Evidence) -> Array:
    """Before any sigmoid where the fusion allows it: a probability of 1 has no gradient."""
    if isinstance(fusion, DefaultFusion):
        return fusion.explain(evidence).forged.either
    if isinstance(fusion, PaperFusion):
        fusion = replace(fusion, params=fusion.params._replace(temperature=1.0), soft=True, sharpness=4.0)
    return jax.scipy.special.logit(jnp.clip(fusion(evidence).probability, 1e-7, 1 - 1e-7))
