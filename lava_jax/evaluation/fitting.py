"""The paper's settings, fitted on clips outside the test split."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import Batch
from lava_jax.evaluation.grids import DROPS, KEEPS
from lava_jax.evaluation.judges import judge
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import (
    PaperFusion,
    Params,
    cross_correlation_offset,
    fit_temperature,
    fuse,
    reliability_gate,
    shift,
)
from lava_jax.metrics.frames import log_losses

Loss = Callable[[Array, Array, Array], Array]  # of log odds, labels and a mask
AXES = ((0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9), (1.0, 2.0, 3.0, 5.0, 8.0), np.logspace(-2, 1, 31))


class Aligned(NamedTuple):
    """Scores with the sound moved back."""

    visual: Float[Array, "clips frames"]
    audio: Float[Array, "clips frames"]
    label: Bool[Array, "clips frames"]
    where: Bool[Array, "clips frames"]


class LossGrid(NamedTuple):
    """The exact pipeline's loss at every τ, W and T."""

    axes: tuple[np.ndarray, ...]
    losses: Float[np.ndarray, "taus windows temperatures"]

    def best(self) -> Params:
        """Of the settings that fit equally well, those nearest the paper's; rounding must not choose."""
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1)
        best = points[self.losses <= np.nanmin(self.losses) * 1.001 + 1e-7]
        distance = np.abs(np.log(np.maximum(best, 1e-3) / np.array(Params()))).sum(-1)
        return Params(*best[distance.argmin()].tolist())


def aligned(batch: Batch) -> Aligned:
    """By the offset that the evidence gives, and else by cross-correlation."""
    visual, audio, where, fps, offset = batch.evidence
    found = cross_correlation_offset(visual.score, audio.score, fps, where=where)
    sound = shift(audio.score, (jnp.where(jnp.isnan(offset.T), found, offset.T) * fps).T, where=where)
    return Aligned(visual.score, sound, batch.label, where & ~(jnp.isnan(visual.score) & jnp.isnan(sound)))


def paper_loss(
    params: Params, clips: Aligned, loss: Loss, sharpness: Array | None = None
) -> Float[Array, "..."]:
    """The loss of the exact pipeline, or of the soft one at this `sharpness`."""
    form = {} if sharpness is None else {"soft": True, "sharpness": sharpness}
    fused = fuse(params, clips.visual, clips.audio, where=clips.where, **form)  # type: ignore[arg-type]
    # From the score, since a probability that has rounded to 1 has no gradient.
    return loss(logit(jnp.clip(fused.score, 1e-6, 1 - 1e-6)) / params.temperature, clips.label, clips.where)


def losses_at(
    points: Params, batches: Iterable[Batch], loss: Loss
) -> Float[np.ndarray, "pairs temperatures"]:
    """The exact loss at each pair of τ and W and each of its temperatures, with batches weighed by frames."""
    total, frames = np.zeros(np.shape(points.temperature)), 0
    for batch in batches:
        losses, count = gather(_losses(Partial(loss), points, batch))
        total, frames = total + np.nan_to_num(losses) * float(count), frames + int(count)
    return total / max(frames, 1)


@quick_jit
def _losses(loss: Partial, points: Params, batch: Batch) -> tuple[Array, Array]:
    clips = aligned(batch)
    # The temperatures share one fusion of the scores.
    row = jax.vmap(partial(paper_loss, clips=clips, loss=loss), [Params(None, None, 0)])  # type: ignore[arg-type]
    return jax.lax.map(row, points), clips.where.sum()


def search_grid(batches: Iterable[Batch], loss: Loss, axes: Iterable[Iterable[float]] = AXES) -> LossGrid:
    points = tuple(np.array(axis) for axis in axes)
    grid = np.array(np.meshgrid(*points, indexing="ij"))
    tau, window, temperature = grid.reshape(3, -1, grid.shape[-1])
    losses = losses_at(Params(tau[:, 0], window[:, 0], temperature), batches, loss)
    return LossGrid(points, losses.reshape(grid.shape[1:]))


def tuned(_: Params, batches: Iterable[Batch]) -> Params:
    """τ, W and T of least NLL."""
    sums, frames = zip(*(gather(_nll_sums(batch)) for batch in batches), strict=True)
    return LossGrid(tuple(map(np.array, AXES)), np.sum(sums, 0, float) / max(np.sum(frames), 1)).best()


@quick_jit
def _nll_sums(batch: Batch) -> tuple[Float[Array, "taus windows temperatures"], Array]:
    """With the number of frames. NLL adds up over clips, so τ only has to pick among their sums."""
    clips, (taus, windows, temperatures) = aligned(batch), map(jnp.array, AXES)

    def by_clip(log_odds: Array, label: Array, where: Array) -> Float[Array, "clips"]:
        return jnp.nansum(log_losses(jax.nn.sigmoid(log_odds), label, where).reshape(label.shape), -1)

    def row(pair: tuple[Array, Array]) -> Float[Array, "temperatures clips"]:
        return jax.vmap(lambda each: paper_loss(Params(*pair, each), clips, by_clip))(temperatures)

    sums = jax.lax.map(row, (jnp.array([DROPS] + [KEEPS] * len(windows)), jnp.pad(windows, (1, 0))))
    dropped = jax.vmap(partial(reliability_gate, clips.visual, where=clips.where))(taus) > 0
    return jnp.where(dropped[:, None, None], sums[0], sums[1:]).sum(-1), clips.where.sum()


def with_temperature(params: Params, batches: Iterable[Batch]) -> Params:
    """The paper's own fit: T by least ECE."""
    scores, labels = [], []
    for batch in batches:
        judgement = judge(PaperFusion(params), batch.evidence)
        rank, known, forged = gather((judgement.rank, judgement.finding.known, batch.label))
        scores.append(rank[known])
        labels.append(forged[known])
    score, label = np.concatenate(scores), np.concatenate(labels)
    padding = (0, max(8192, 1 << (len(score) - 1).bit_length()) - len(score))  # few shapes to compile
    best = fit_temperature(np.pad(score, padding, constant_values=np.nan), np.pad(label, padding))
    return params._replace(temperature=float(best))
