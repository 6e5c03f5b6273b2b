"""A fusion's judgement of a batch, the baselines as fusions, and the ways to choose an offset for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Real

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import Batch
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import (
    DefaultFusion,
    Evidence,
    Finding,
    Fusion,
    PaperFusion,
    Params,
    cross_correlation_offset,
    oracle_offset,
)
from lava_jax.fusion.default.model import find
from lava_jax.fusion.paper.offset import best_of_bank
from lava_jax.fusion.paper.stages import masked, reliability_gate, shift, weighted_mean
from lava_jax.report.build import verdict_index

Align = Callable[[Fusion, Batch], Any]
Scores = Float[Array, "*clips frames"]


class Judgement(NamedTuple):
    """A method's answer.

    Attributes:
        rank: What AP and AUC sort the frames by. For the paper's method it is the fused score, because a
            low temperature rounds distinct scores to the same probability.
        verdict: An index into `VERDICTS`.
        pixels: True positive, false positive and false negative pixels of the tamper maps.
    """

    finding: Finding
    rank: Scores
    verdict: Real[Array, "*clips"]
    pixels: Float[Array, "*clips 3"]


def judgement_of(fusion: Fusion, evidence: Evidence) -> Judgement:
    if isinstance(fusion, PaperFusion):
        finding, fused = fusion.explain(evidence)
        return as_judgement(finding, evidence.where, fused.score)
    return as_judgement(fusion(evidence), evidence.where)


def as_judgement(
    finding: Finding, where: Bool[Array, "*clips frames"], rank: Scores | None = None
) -> Judgement:
    known = finding.known & where & ~jnp.isnan(finding.probability)
    finding = finding._replace(known=known, probability=jnp.where(known, finding.probability, 0))
    lost = jnp.stack([finding.visual_lost, finding.audio_lost]) > 0.5
    verdict = verdict_index(~lost.all(0), (finding.probability > 0.5).any(-1), lost.any(0))
    rank = finding.probability if rank is None else rank
    return Judgement(finding, rank, verdict, jnp.full((*verdict.shape, 3), jnp.nan, rank.dtype))


def judge(fusion: Fusion, evidence: Evidence) -> Judgement:
    """`judgement_of`, compiled. The default fusion leaves out its chain where no clip has log ratios."""
    if type(fusion) is DefaultFusion and not gather(_has_log_ratios(evidence)):
        return _judge_scores(fusion, evidence)
    return _judge(fusion, evidence)


_judge = quick_jit(judgement_of)


@quick_jit
def _judge_scores(fusion: DefaultFusion, evidence: Evidence) -> Judgement:
    return as_judgement(find(fusion, evidence, marks=False), evidence.where)


@quick_jit
def _has_log_ratios(evidence: Evidence) -> Bool[Array, ""]:
    return ~(jnp.isnan(evidence.visual.log_ratio) & jnp.isnan(evidence.audio.log_ratio)).all()


class Averaging(NamedTuple):
    """Naive fusion: the mean of the chosen tracks' scores is the probability.

    Attributes:
        tau: The paper's gate. No mean is above 1, so that switches it off.
    """

    visual: bool = True
    audio: bool = True
    tau: float = 1.0

    def tracks(self, evidence: Evidence) -> tuple[Scores, Scores]:
        visual = masked(evidence.visual.score, evidence.where & self.visual)
        visual = masked(visual, reliability_gate(visual, self.tau)[..., None] == 0)
        return visual, masked(evidence.audio.score, evidence.where & self.audio)

    def __call__(self, evidence: Evidence) -> Finding:
        (visual, audio), where = self.tracks(evidence), evidence.where
        path = jnp.broadcast_to(jnp.nan_to_num(evidence.offset).reshape(len(where), -1), where.shape)
        audio = shift(audio, path * evidence.fps[:, None], where=where)
        middle = jnp.nanmedian if evidence.offset.ndim == where.ndim else jnp.nanmax  # a sort is slow
        score, offset = weighted_mean(visual, audio), middle(masked(path, where), -1)
        lost = (jnp.isnan(each).all(-1).astype(score.dtype) for each in (visual, audio))
        probabilities = map(jnp.nan_to_num, (score, visual, audio))
        return Finding._make([*probabilities, ~jnp.isnan(score), *lost, offset])._replace(path=path)


def told(batch: Batch, offset: Any) -> Batch:
    """The fusion takes this offset, in seconds per clip or per frame; NaN leaves it to its own aligner."""
    return batch._replace(evidence=batch.evidence._replace(offset=offset))


def unaligned(_: Fusion, batch: Batch) -> Float[Array, "*clips"]:
    return jnp.zeros_like(batch.evidence.fps)


def true_offset(_: Fusion, batch: Batch) -> Array:
    return batch.true_path


@quick_jit
def correlated(_: Fusion, batch: Batch) -> Float[Array, "*clips"]:
    """As far as the learned aligner reaches, and not the paper's ±1 s."""
    visual, audio, where, fps = batch.evidence[:4]
    return cross_correlation_offset(visual.score, audio.score, fps, where=where, reach=3)


@quick_jit
def oracle(fusion: Fusion, batch: Batch) -> Float[Array, "*clips"]:
    """The paper's bank of offsets, of which the labels choose."""
    visual, audio, where, fps, _ = batch.evidence
    if isinstance(fusion, Averaging):
        tracks = fusion.tracks(batch.evidence)
        return best_of_bank(Partial(weighted_mean), *tracks, batch.label, fps, where=where)
    params = fusion.params if isinstance(fusion, PaperFusion) else Params(tau=1.0)
    return oracle_offset(params, visual.score, audio.score, batch.label, fps, where=where)


def learned(aligning: Fusion, _: Fusion, batch: Batch) -> Float[Array, "*clips"]:
    """The learned aligner on the scores alone, as it would serve another detector."""
    visual, audio, where, fps = batch.evidence[:4]
    raw = (each._replace(log_ratio=each.log_ratio * jnp.nan) for each in (visual, audio))
    return jnp.nan_to_num(judge(aligning, Evidence._make([*raw, where, fps, fps * jnp.nan])).finding.offset)


OFFSETS_FROM: dict[str, Align] = {"none": unaligned, "xcorr": correlated, "bank": oracle, "true": true_offset}
