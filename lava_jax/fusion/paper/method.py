"""The paper's method as a `Fusion`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from lava_jax.fusion.finding import Finding
from lava_jax.fusion.paper.offset import cross_correlation_offset
from lava_jax.fusion.paper.pipeline import Fused, Params, fuse
from lava_jax.fusion.paper.stages import log_odds, masked, reliability_gate, shift, split_missing, tempered
from lava_jax.scores.evidence import Evidence, as_arrays


def cross_correlation(evidence: Evidence) -> Float[Array, "*clips"]:
    """The paper's aligner for use without labels."""
    visual, audio = evidence.visual.score, evidence.audio.score
    return cross_correlation_offset(visual, audio, evidence.fps, where=evidence.where)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaperFusion:
    """The paper's method, gaps included: Evidence -> Finding. A pytree of its `params`.

    Attributes:
        aligner: Gives the offset in seconds where the evidence has none; NaN leaves the sound in place.
    """

    params: Params = field(default_factory=Params)
    aligner: Callable[[Evidence], Array] = field(default=cross_correlation, metadata={"static": True})
    soft: bool = field(default=False, metadata={"static": True})
    sharpness: float = 1.0

    def __call__(self, evidence: Evidence) -> Finding:
        return self.explain(evidence)[0]

    def explain(self, evidence: Evidence) -> tuple[Finding, Fused]:
        """The finding, with the fused score and the gate behind it."""
        return self._explain(as_arrays(evidence))

    @jax.jit
    def _explain(self, evidence: Evidence) -> tuple[Finding, Fused]:
        odds, fused = self.uncalibrated(evidence)
        return calibrated(odds, self.params.temperature), fused

    def uncalibrated(self, evidence: Evidence) -> tuple[Finding, Fused]:
        """`explain` with log odds for each frame, NaN where unknown, which `calibrated` finishes."""
        where, visual = evidence.where, masked(evidence.visual.score, evidence.where)
        dropped = reliability_gate(visual, self.params.tau)[..., None] > 0
        # What is left of a dropped picture is noise, and must not move the sound.
        trusted = evidence._replace(visual=jax.tree.map(lambda x: masked(x, ~dropped), evidence.visual))
        per_frame = evidence.offset.ndim == where.ndim
        told = jnp.nanmedian(masked(evidence.offset, where), -1) if per_frame else evidence.offset
        offset = jnp.where(jnp.isnan(told), self.aligner(trusted), told)
        path, lag = None, offset * evidence.fps
        if per_frame:
            path = jnp.where(jnp.isnan(evidence.offset), offset[..., None], evidence.offset)
            lag = path * evidence.fps[..., None]
        sharpness = self.sharpness if self.soft else None
        audio = shift(evidence.audio.score, lag, where=where, sharpness=sharpness)
        fused = fuse(self.params, visual, audio, soft=self.soft, sharpness=self.sharpness)
        finding = Finding(
            probability=masked(log_odds(fused.score), fused.known),
            visual=masked(log_odds(visual), ~jnp.isnan(visual)),
            audio=masked(log_odds(audio), ~jnp.isnan(audio)),
            known=fused.known,
            visual_lost=jnp.where(jnp.isnan(visual).all(-1), 1, fused.gate),
            audio_lost=jnp.isnan(audio).all(-1).astype(audio.dtype),
            offset=offset,
        )
        return finding._replace(path=path) if per_frame else finding, fused


def calibrated(odds: Finding, temperature: ArrayLike) -> Finding:
    """The last step of the paper's method, apart so that many temperatures can share the others."""

    def chance(logits: Array) -> Array:
        finite, present = split_missing(logits)
        return jnp.where(present, tempered(finite, temperature), 0)

    visual = chance(odds.visual) * (1 - odds.visual_lost[..., None])
    return odds._replace(probability=chance(odds.probability), visual=visual, audio=chance(odds.audio))
