"""Judge per-frame scores from any detector."""

import os

import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion.load import load_fusion
from lava_jax.report.build import build_report
from lava_jax.report.model import Report
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.scores.table import read_scores

_RATES = (0.01, 100_000)


def fuse_scores(
    path: PathLike, *, fps: float, offset: float | None = None, fusion: str = "default", **settings: float
) -> Report:
    """The report on a score table. `offset` is estimated unless given; `settings` are the paper's."""
    if not _RATES[0] <= fps <= _RATES[1]:
        raise LavaError(f"the frame rate must lie between {_RATES[0]} and {_RATES[1]}, not {fps:g}")
    scores = read_scores(path)
    frames = len(scores.visual)
    if offset is not None and not abs(offset) * fps < frames:
        raise LavaError(f"an offset of {offset:g} s moves all {frames / fps:g} s of sound off the picture")
    unknown = np.full(frames, np.nan, np.float32)
    channels = (Channel(score, unknown) for score in scores)  # type: ignore[arg-type]
    arrays = np.ones(frames, bool), np.float32(fps), np.float32(np.nan if offset is None else offset)
    evidence = Evidence(*channels, *arrays)  # type: ignore[arg-type, call-arg]
    facts = Facts(
        np.arange(frames) / fps, frames / fps, _track(scores.visual), _track(scores.audio), offset=offset
    )
    finding = load_fusion(fusion, **settings)(evidence)
    return build_report(os.fspath(path), finding, facts, evidence, fusion=fusion)


def _track(score: np.ndarray) -> TrackFacts:
    """A mark that is absent from every frame was never read, whatever the fusion makes of it."""
    return TrackFacts(present=not np.isnan(score).all(), found=None if (score <= 0.5).any() else False)
