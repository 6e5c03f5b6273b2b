"""Frames that an editor faded to black or white. The mark fades with them, and nobody is to blame.

The thresholds define what counts as a fade, which is a policy and so not trained.
"""

from itertools import takewhile

import numpy as np
from jaxtyping import Bool, Float

_BLANK = 3.0  # grey levels from pure black or white
_DEPTH = 0.25  # a fade ends below this share of the picture that it began with
_STEEPEST = 0.4  # share of it lost from one frame to the next
_ALIKE = 0.6


def profile(levels: Float[np.ndarray, "frames rows columns"]) -> Float[np.ndarray, "frames 2"]:
    """Each frame's distance from blank, and its correlation with the frame before."""
    flat = levels.reshape(len(levels), -1)
    distance = np.sqrt(np.minimum(np.mean(flat**2, axis=1), np.mean((255 - flat) ** 2, axis=1)))
    centred = flat - flat.mean(1, keepdims=True)
    before = np.concatenate([centred[:1], centred[:-1]])
    plain = 4.0  # the variance below which two frames are alike whatever they show
    spread = np.sqrt((centred.var(1) + plain) * (before.var(1) + plain))
    return np.stack([distance, (np.mean(centred * before, axis=1) + plain) / spread], axis=-1)


def is_new_shot(profiles: Float[np.ndarray, "frames 2"]) -> Bool[np.ndarray, "frames"]:
    return profiles[:, 1] < _ALIKE


def faded(
    profiles: Float[np.ndarray, "frames 2"], intact: Bool[np.ndarray, "frames"]
) -> Bool[np.ndarray, "frames"]:
    """Frames that lead gradually from an intact one to a blank one, and blank frames at either end."""
    distance, likeness = profiles.T
    count, blank = len(intact), distance < _BLANK
    excused = np.logical_and.accumulate(blank) | np.logical_and.accumulate(blank[::-1])[::-1]
    for edge in np.flatnonzero(intact[:-1] != intact[1:]).tolist():
        origin, way = (edge, 1) if intact[edge] else (edge + 1, -1)

        def dims(frame: int, origin: int = origin, way: int = way) -> bool:
            drop = distance[frame - way] - distance[frame]
            alike = likeness[max(frame, frame - way)] > _ALIKE or distance[frame] < _DEPTH * distance[origin]
            return not intact[frame] and alike and -1 < drop < _STEEPEST * distance[origin]

        ramp = list(takewhile(dims, range(origin + way, count if way > 0 else -1, way)))
        if ramp and distance[ramp[-1]] < (2 if ramp[-1] in (0, count - 1) else 1) * _DEPTH * distance[origin]:
            excused[ramp] = True
    return excused & ~intact
