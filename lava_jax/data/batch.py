"""Evidence with its truth: what the simulator and the score dataset give to evaluation and training."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.scores.evidence import Evidence


class Batch(NamedTuple):
    """One clip, or a padded batch. Labels lie on the picture's timeline and are False on padding.

    Attributes:
        label: The frame is forged: its picture, its sound, or a cut just before it.
        visual: Its picture is forged.
        audio: The sound that was marked along with it is forged, wherever that sound now plays.
        offset: Seconds by which `evidence.audio` truly lags `evidence.visual`; NaN if that is unknown.
        path: The same per frame, for sound that drifts or jumps; None stands for `offset` throughout.
        lost: Whether the picture's mark, and the sound's, is lost as a whole; None stands for neither.
    """

    evidence: Evidence
    label: Bool[Array, "*clips frames"]
    visual: Bool[Array, "*clips frames"]
    audio: Bool[Array, "*clips frames"]
    offset: Float[Array, "*clips"]
    path: Float[Array, "*clips frames"] | None = None
    lost: Bool[Array, "*clips 2"] | None = None

    @property
    def true_path(self) -> Any:
        if self.path is not None:
            return self.path
        return (self.offset + np.zeros(self.label.shape[::-1], np.float32)).T


def sha256(*arrays: np.ndarray | bytes) -> bytes:
    """Of their bytes, end to end."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def padded_length(frames: int) -> int:
    """The next of 64, 96, 128, 192, 256, …, so that clips of many lengths share a few compilations."""
    power = max(64, 1 << (frames - 1).bit_length())
    return power * 3 // 4 if power > 64 and frames <= power * 3 // 4 else power


def pad_rows(rows: Sequence[Any], frames: int, fill: float | bool) -> Any:
    """Per-frame arrays of any lengths as one (clips, frames) array."""
    padded = np.full((len(rows), frames), fill, bool if isinstance(fill, bool) else np.float32)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def stack(clips: Sequence[Batch], frames: int | None = None) -> Batch:
    """Single clips as one batch of NumPy arrays, padded to `frames` or to `padded_length`."""
    length = frames or padded_length(max(len(clip.label) for clip in clips))

    def stacked(*leaves: Any) -> np.ndarray:
        if not np.ndim(leaves[0]):
            return np.array(leaves, np.float32)
        return pad_rows(leaves, length, False if leaves[0].dtype == bool else np.nan)

    lost: Any = np.array([(False, False) if clip.lost is None else clip.lost for clip in clips])
    return jax.tree.map(stacked, *(Batch(*clip[:5], clip.true_path) for clip in clips))._replace(lost=lost)
