"""Metrics in JAX.

Each function pools all the frames it is given; `vmap` it for a figure per clip. The frame metrics share
their arguments, which may be JAX, NumPy or pandas arrays:

- `scores` or `probability`, (..., frames): higher means forged. NaN masks a frame. A probability must lie
  between 0 and 1.
- `labels`, of the same shape: 1 or true where the frame is forged, and 0 or false where it is honest. NaN
  masks a frame. Any other value is refused; under `jit` or `vmap`, it makes the figure NaN.
- `where`: false masks a frame, such as padding. It broadcasts to the shape of the scores.

A figure that is undefined is NaN. `Confusion`, `Histogram`, `Reliability` and `Mean` are sums, so they
`merge` across batches and devices.
"""

from lava_jax.metrics.frames import (
    Confusion,
    Histogram,
    Mean,
    Reliability,
    accuracy,
    average_precision,
    brier,
    confusion,
    ece,
    false_positive_rate,
    histogram,
    mean,
    merge,
    nll,
    reliability,
    roc_auc,
    temporal_iou,
)
from lava_jax.metrics.quality import psnr, snr, ssim
from lava_jax.metrics.segments import Segments, segment_ap, segment_ar, segments_from, segments_of

__all__ = [
    "Confusion",
    "Histogram",
    "Mean",
    "Reliability",
    "Segments",
    "accuracy",
    "average_precision",
    "brier",
    "confusion",
    "ece",
    "false_positive_rate",
    "histogram",
    "mean",
    "merge",
    "nll",
    "psnr",
    "reliability",
    "roc_auc",
    "segment_ap",
    "segment_ar",
    "segments_from",
    "segments_of",
    "snr",
    "ssim",
    "temporal_iou",
]
