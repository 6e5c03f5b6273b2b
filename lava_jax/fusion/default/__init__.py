"""The default fusion: calibrate each track, gate it, align the sound, and judge both together."""

from lava_jax.fusion.default.aligner import Aligner, Track
from lava_jax.fusion.default.calibrator import Gate, Levels
from lava_jax.fusion.default.model import DefaultFusion
from lava_jax.fusion.default.paths import OFFSETS

__all__ = ["OFFSETS", "Aligner", "DefaultFusion", "Gate", "Levels", "Track"]
