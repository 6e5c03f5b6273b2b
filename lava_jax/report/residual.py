"""The risk that is left when the evidence shows nothing.

The fusion weighs forgeries that leave a trace. Others leave none: words mixed in under a mark, a new colour,
a change below the file's reach. No amount of clean evidence rules those out, so a frame's probability is

    p + (1 − p) · prior · missed,

where `missed` is the share of forgeries that the check does not find.
"""

from dataclasses import replace

import numpy as np

from lava_jax.policy import POLICY
from lava_jax.report.model import Audio, Report, Visual

MISSED = {"mark": 0.5, "record": 0.05}  # by the picture's two models on validation, as in the model card


def with_residual_risk(report: Report) -> Report:
    """The weaker track decides the frame's. Where nothing could be checked, all of the prior is left."""
    tracks = [track for track in (report.visual, report.audio) if track.status != "absent"]
    unchecked = np.isnan(report.visual_probability) & np.isnan(report.audio_probability)
    missed = np.where(unchecked, 1, max(map(_missed, tracks), default=1))
    return replace(
        report,
        probability=_raised(report.probability, missed),
        visual_probability=_raised(report.visual_probability, _missed(report.visual)),
        audio_probability=_raised(report.audio_probability, _missed(report.audio)),
    )


def _missed(track: Visual | Audio) -> float:
    return min((MISSED[layer] for layer in track.layers), default=1)


def _raised(probability: np.ndarray, missed: np.ndarray | float) -> np.ndarray:
    return (probability + (1 - probability.astype(float)) * POLICY.prior * missed).astype(np.float32)
