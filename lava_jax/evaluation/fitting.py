"""The paper's settings, fitted on a validation split."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lava_jax.evaluation import judges
from lava_jax.evaluation.clips import Clips
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import Evidence, Params, calibrate, fit_temperature, fuse, shift
from lava_jax.metrics.calibration import log_losses

TAUS = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9)
WINDOWS = (1.0, 2.0, 3.0, 5.0, 8.0)
TEMPERATURES = tuple(np.logspace(-2, 1, 31).tolist())


def with_temperature(align: judges.Align | None, params: Params, validation: Iterable[Clips]) -> Params:
    """The paper's own fit: T by least ECE."""
    scores, labels = [], []
    for clips in validation:
        judgement = judges.paper(align, params, clips)
        rank, known, forged = gather((judgement.rank, judgement.finding.known, clips.batch.label))
        scores.append(rank[known])
        labels.append(forged[known])
    score, label = np.concatenate(scores), np.concatenate(labels)
    padding = (0, max(8192, 1 << (len(score) - 1).bit_length()) - len(score))  # few shapes to compile
    best = fit_temperature(np.pad(score, padding, constant_values=np.nan), np.pad(label, padding))
    return params._replace(temperature=float(best))


def tuned(align: judges.Align, params: Params, validation: Iterable[Clips]) -> Params:
    """τ, W and T of least NLL on a full grid, at the offsets that `align` finds with `params`."""
    losses = [
        gather(_grid_losses(judges.aligned(align, params, clips.batch), clips.batch.label))
        for clips in validation
    ]
    total = np.sum(losses, 0, dtype=float)
    # Of the settings that fit equally well, take those nearest the paper's; rounding must not choose.
    grid = np.stack(np.meshgrid(TEMPERATURES, WINDOWS, TAUS, indexing="ij")[::-1], -1)
    best = grid[total <= total.min() * 1.001 + 1e-3]
    return Params(*best[np.abs(np.log(best / np.array(Params()))).sum(-1).argmin()].tolist())


@jax.jit
def _grid_losses(evidence: Evidence, labels: Array) -> Array:
    """The summed loss, as temperatures × windows × taus."""
    audio = shift(evidence.audio.score, evidence.offset * evidence.fps, where=evidence.where)

    def score(tau: Array, window: Array) -> Array:
        return fuse(Params(tau, window), evidence.visual.score, audio, where=evidence.where).score

    def loss(scores: Array, temperature: Array) -> Array:
        return jnp.nansum(log_losses(calibrate(scores, temperature), labels, evidence.where))

    scores = jax.vmap(jax.vmap(score, (0, None)), (None, 0))(jnp.array(TAUS), jnp.array(WINDOWS))
    over_grid = jax.vmap(jax.vmap(loss, (0, None)), (0, None))
    return jax.lax.map(lambda temperature: over_grid(scores, temperature), jnp.array(TEMPERATURES))
