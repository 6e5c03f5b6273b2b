"""Guesses at what a block held before it was marked.

Writers and codecs both leave a carrier short of its lattice point. Where the host is still or flat
it can be guessed, and the step from it to the carrier's value points the rest of the way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

_BRIEF, _WHILE, _LONG = 0.06, 0.12, 0.5  # seconds
_STILL, _FLAT = 0.4, 0.6  # squared steps of change, or of shape, at which a guess has a quarter of its say


class Cues(NamedTuple):
    """Attributes:
    leads: In steps, each carrier's lead over its next frames, over its next beats, and over zero.
    unrest: How far the block strays from what it is over several beats, in squared steps.
    """

    leads: Float[Array, "frames rows columns carriers 3"]
    unrest: Float[Array, "frames rows columns"]


def cues(
    waves: Float[Array, "frames rows columns waves"],
    carriers: tuple[Float[Array, "*frames rows columns waves"], ...],
    times: Float[Array, "frames"],
    say: Float[Array, "frames"],
) -> Cues:
    """`waves` is in steps; `say` weighs each frame. No dither is used, so an absent mark stays uniform."""

    def smoothed(values: Array, seconds: float) -> Array:
        weights = jnp.exp(-0.5 * ((times[:, None] - times) / seconds) ** 2) * say
        return jnp.tensordot(weights / weights.sum(1, keepdims=True), values, 1)

    def energy(values: Array) -> Array:
        return jnp.sum(values[..., 1:] ** 2, axis=-1)

    brief, long = (waves - smoothed(waves, seconds) for seconds in (_BRIEF, _LONG))
    unrest = smoothed(energy(long), _WHILE)
    doubts = smoothed(energy(brief), _WHILE) / _STILL, unrest / _STILL, energy(waves) / _FLAT
    leads = [
        jnp.stack([jnp.sum(lead * carrier, axis=-1) / (1 + doubt) ** 2 for carrier in carriers], -1)
        for lead, doubt in zip((brief, long, waves), doubts, strict=True)
    ]
    return Cues(jnp.stack(leads, -1), unrest)
