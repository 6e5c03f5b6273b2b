"""The smallest change that a track could not hide, from how much of the mark it kept."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lava_jax.marks.picture.window import Inspection

SECONDS = 0.5  # that the change lasts
_MOVING = 2 / 3  # the quantile of motion above which a block is "where things move"
_QUANTILE = 0.15  # of those places and moments, since the weak ones cause the misses
IDLE = 0.25  # nats per block and 40 ms that count for nothing: honest areas fall that short of the model


def at_stake(outcome: Inspection, period: float) -> Float[np.ndarray, "samples"]:
    """The nats per block that a change would show, at some places and moments where things move."""
    frames = max(1, round(SECONDS / max(period, 1e-3)))
    judged = outcome.judged * (outcome.whole <= 0)[:, None, None]
    divergence, motion, share = (
        ndimage.uniform_filter(np.asarray(x, np.float32), (frames, 3, 3))[frames // 2 :: frames]
        for x in (outcome.divergence * judged, outcome.motion * judged, judged)
    )
    inside = share > 0.6
    nats = (frames * divergence[inside] / share[inside] - IDLE * SECONDS / 0.04).clip(0)
    motion = motion[inside] / share[inside]
    return nats[motion >= np.quantile(motion, _MOVING)].astype(np.float16) if len(nats) else nats


def reach(nats: Float[np.ndarray, "samples"], blocks: float, needed: float) -> float | None:
    """A share of the frame, whose area is that of so many `blocks`, that puts the `needed` nats at stake."""
    if not len(nats):
        return None
    per_block = float(np.quantile(nats.astype(np.float32), _QUANTILE))
    return needed / max(per_block * blocks, needed)
