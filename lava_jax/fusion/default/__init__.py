"""The default fusion: calibrate each track, gate it, align the sound, and smooth over time."""

from lava_jax.fusion.default.aligner import OFFSETS, Aligner, Track
from lava_jax.fusion.default.gate import Gate
from lava_jax.fusion.default.model import DefaultFusion
from lava_jax.fusion.default.reader import Levels

__all__ = ["OFFSETS", "Aligner", "DefaultFusion", "Gate", "Levels", "Track"]
