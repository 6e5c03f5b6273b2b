"""From probabilities per frame to segments with a kind."""

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.report.model import Kind, Segment
from lava_jax.sync.edits import runs

_KINDS: tuple[Kind, Kind] = "visual", "audio"
# The two marks blur an edit's edges differently, so a briefer difference does not part their segments.
MIN_KIND_SECONDS = 0.5
MAX_PAUSE_SECONDS = 1.0  # without evidence, inside one segment


def forged_segments(
    edges: Float[np.ndarray, "edges"],
    probability: Float[np.ndarray, "frames"],
    visual: Float[np.ndarray, "frames"],
    audio: Float[np.ndarray, "frames"],
) -> list[Segment]:
    """Each track's runs above 0.5. Where both span the same run, they are one segment.

    `edges` is the frame times, then the end. A track's probability is NaN where it has no evidence.
    """
    tracks, forged = np.stack([visual, audio]), probability > 0.5
    unknown = np.isnan(tracks)

    def segment(start: int, end: int, kind: Kind) -> Segment:
        mean = round(float(probability[start:end][forged[start:end]].mean()), 6)
        return Segment(float(edges[start]), float(edges[end]), kind, mean)

    segments = []
    for first, last in runs(_bridged(edges, forged, unknown.all(axis=0))):
        own, blind = edges[first : last + 1], unknown[:, first:last]
        blamed = _blamed(tracks[:, first:last]) & forged[first:last]
        if all(_spans_all(own, *each) for each in zip(blamed, blind, strict=True)):
            segments.append(segment(first, last, "both"))
            continue
        for kind, guilty, unseen in zip(_KINDS, blamed, blind, strict=True):
            segments += [segment(a, b, kind) for a, b in first + runs(_bridged(own, guilty, unseen))]
    return segments


def cut_segments(edges: Float[np.ndarray, "edges"], cuts: tuple[float, ...]) -> list[Segment]:
    """One segment, a frame long, at the frame nearest to each cut. The time codes leave no doubt."""
    frames = sorted({int(np.abs(edges[:-1] - cut).argmin()) for cut in cuts})
    return [Segment(float(edges[frame]), float(edges[frame + 1]), "cut", 1.0) for frame in frames]


def _bridged(edges: np.ndarray, forged: np.ndarray, unknown: np.ndarray) -> Bool[np.ndarray, "frames"]:
    bridged = forged.copy()
    for start, end in runs(forged).ravel()[1:-1].reshape(-1, 2):
        bridged[start:end] = unknown[start:end].all() and edges[end] - edges[start] <= MAX_PAUSE_SECONDS
    return bridged


def _blamed(tracks: Float[np.ndarray, "2 frames"]) -> Bool[np.ndarray, "2 frames"]:
    """A frame that is forged, though neither track is alone, goes with the nearest frame where one is."""
    levels = np.nan_to_num(tracks, nan=-1.0)
    blamed = levels > 0.5
    if not len(sure := np.flatnonzero(blamed.any(axis=0))):
        blamed[levels.mean(axis=1).argmax()] = True
        return blamed
    return blamed[:, sure[np.searchsorted((sure[:-1] + sure[1:]) / 2, np.arange(levels.shape[1]))]]


def _spans_all(edges: np.ndarray, blamed: np.ndarray, unknown: np.ndarray) -> bool:
    """Whether a track is forged in most of a run, and never clear for long."""
    clear = ~blamed & ~unknown
    return bool(blamed.sum() > clear.sum() and (np.diff(edges[runs(clear)]) < MIN_KIND_SECONDS).all())
