"""Compares a received picture with the small copy in its record. See docs/picture-comparison.md."""

from lava_jax.records.picture.comparison import compare
from lava_jax.records.picture.model import load

__all__ = ["compare", "load"]
