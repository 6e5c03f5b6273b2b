"""The forward-backward algorithm (Rabiner, 1989), for every hidden Markov model in the package."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_LARGE = 1 << 20


def context(
    evidence: Float[Array, "steps *states"],
    move: Callable[[Array], Array],
    ends: Float[Array, "*states"],
    where: Bool[Array, "steps"] | None = None,
) -> Float[Array, "steps *states"]:
    """What all the other steps say of each step's state, in nats. Add `evidence` for the posterior.

    Each step's result is right up to a constant.

    Args:
        evidence: The log likelihood of each state.
        move: From one step's log belief to the next one's log prior; the same in both directions of time.
            Summing over the states before gives marginals, and maximising gives max-marginals.
        ends: The log prior just outside the steps.
        where: False on padding, which is skipped.
    """

    def step(prior: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, real = seen
        belief = prior + likelihood
        return jnp.where(real, move(belief - jax.lax.stop_gradient(belief.max())), prior), prior

    seen = evidence, jnp.ones(len(evidence), bool) if where is None else where
    if evidence.size > _LARGE:
        return jax.lax.scan(step, ends, seen)[1] + jax.lax.scan(step, ends, seen, reverse=True)[1]
    # One loop for both directions is faster, but copies the evidence twice.
    both_ways = jax.tree.map(lambda x: jnp.stack([x, x[::-1]], axis=1), seen)
    _, priors = jax.lax.scan(jax.vmap(step), jnp.stack([ends, ends]), both_ways)
    return priors[:, 0] + priors[::-1, 1]
