"""Compares a received picture with the small copy in its record. See docs/method.md.

Keypoints are sought in at most 48 frames of the original, and a rim of 8 pixels beside a border is not
compared. If the only detailed thing in a picture is moved rigidly, that reads as a reframing.
"""

from lava_jax.records.picture.comparison import compare
from lava_jax.records.picture.model import load

__all__ = ["compare", "load"]
