"""Pure, differentiable fusion of picture and sound evidence."""

from lava_jax.fusion.default import OFFSETS, DefaultFusion, Levels, Track
from lava_jax.fusion.finding import Finding, Fusion
from lava_jax.fusion.load import load_fusion
from lava_jax.fusion.own import as_fusion
from lava_jax.fusion.paper.frames import (
    attribute,
    audio_scores,
    close_maps,
    resample,
    stretch_factor,
    visual_scores,
)
from lava_jax.fusion.paper.method import PaperFusion
from lava_jax.fusion.paper.offset import cross_correlation_offset, oracle_offset
from lava_jax.fusion.paper.pipeline import Fused, Params, fuse
from lava_jax.fusion.paper.stages import calibrate, confidence, fit_temperature, reliability_gate, shift
from lava_jax.scores.evidence import Channel, Evidence

__all__ = [
    "OFFSETS",
    "Channel",
    "DefaultFusion",
    "Evidence",
    "Finding",
    "Fused",
    "Fusion",
    "Levels",
    "PaperFusion",
    "Params",
    "Track",
    "as_fusion",
    "attribute",
    "audio_scores",
    "calibrate",
    "close_maps",
    "confidence",
    "cross_correlation_offset",
    "fit_temperature",
    "fuse",
    "load_fusion",
    "oracle_offset",
    "reliability_gate",
    "resample",
    "shift",
    "stretch_factor",
    "visual_scores",
]
