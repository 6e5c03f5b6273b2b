"""The paper's grid search for the temperature."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lava_jax.fusion.paper.stages import calibrate, masked
from lava_jax.metrics.calibration import ece


@jax.jit
def fit_temperature(
    scores: ArrayLike, labels: ArrayLike, *, where: ArrayLike | None = None, grid: ArrayLike | None = None
) -> Float[Array, ""]:
    """The T of least ECE, pooled over all frames, among 300 log-spaced values in [0.01, 10].

    Give it fused scores of the validation split. With no frame to fit on, T is 1.
    """
    scores = masked(scores, where)
    known = ~jnp.isnan(scores)
    candidates = jnp.logspace(-2, 1, 300) if grid is None else jnp.asarray(grid, float)
    errors = jax.lax.map(lambda each: ece(calibrate(scores, each), labels, where=known), candidates)
    return jnp.where(known.any(), candidates[jnp.argmin(errors)], 1.0)
