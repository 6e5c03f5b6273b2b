"""A forger who knows the fusion, and can nudge the evidence that it reads."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lava_jax.fusion import DefaultFusion, Evidence, Fusion, PaperFusion

STEPS = 20


@jax.jit
def attacked(fusion: Fusion, evidence: Evidence, budget: float) -> Evidence:
    """The evidence within `budget` that the fusion suspects least, by projected gradient descent.

    Each score may move by `budget`, and each log ratio by that share of the range it has in its clip. The
    descent starts with all of them lowered in full, so a vanishing gradient cannot pass for robustness.
    """
    values = jnp.stack([jnp.stack(evidence.visual), jnp.stack(evidence.audio)])  # track, kind, clips, frames
    spread = jnp.nanmax(values, -1, keepdims=True) - jnp.nanmin(values, -1, keepdims=True)
    reach = budget * jnp.nan_to_num(spread).at[:, 0].set(1)

    def moved(nudge: Array) -> Evidence:
        tracks = values + reach * nudge
        visual, audio = (evidence.visual._make((jnp.clip(score, 0, 1), ratio)) for score, ratio in tracks)
        return evidence._replace(visual=visual, audio=audio)

    def suspicion(nudge: Array) -> tuple[Array, Array]:
        log_odds = jnp.where(evidence.where, _log_odds(fusion, moved(nudge)), -100)
        return jax.nn.logsumexp(log_odds, -1).sum(), log_odds.max(-1)

    def descend(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        nudge, best, least = state
        gradient, worst = jax.grad(suspicion, has_aux=True)(nudge)
        best = jnp.where((worst < least)[..., None], nudge, best)
        return jnp.clip(nudge - 0.2 * jnp.sign(jnp.nan_to_num(gradient)), -1, 1), best, jnp.fmin(worst, least)

    start = -jnp.ones_like(values)
    state = start, start, jnp.full(evidence.where.shape[:-1], jnp.inf)
    return moved(jax.lax.fori_loop(0, STEPS, descend, state)[1])


def _log_odds(fusion: Fusion, evidence: Evidence) -> Array:
    """Before any sigmoid where the fusion allows it: a probability of 1 has no gradient."""
    if isinstance(fusion, DefaultFusion):
        return fusion.explain(evidence).forged.either
    if isinstance(fusion, PaperFusion):
        fusion = replace(fusion, params=fusion.params._replace(temperature=1.0), soft=True, sharpness=4.0)
    return jax.scipy.special.logit(jnp.clip(fusion(evidence).probability, 1e-7, 1 - 1e-7))
