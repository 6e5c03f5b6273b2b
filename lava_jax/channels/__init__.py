"""Honest damage: what distribution does to a clip, through real codecs and in JAX."""

from lava_jax.channels.differentiable import (
    band_pass,
    blur,
    delay,
    gain,
    jpeg,
    noise,
    quantise_blocks,
    resample,
    scale,
)
from lava_jax.channels.routes import drawn, straight_through, transmit
from lava_jax.channels.step import Step
from lava_jax.channels.truth import Forgery

__all__ = [
    "Forgery",
    "Step",
    "band_pass",
    "blur",
    "delay",
    "drawn",
    "gain",
    "jpeg",
    "noise",
    "quantise_blocks",
    "resample",
    "scale",
    "straight_through",
    "transmit",
]
