"""Generated clips, and a forger's edits with their truth."""

from lava_jax.channels import Forgery
from lava_jax.forgery.edits import forge
from lava_jax.forgery.scene import Plan, Scene
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import Clip

__all__ = ["Clip", "Forgery", "Plan", "Scene", "forge", "synthetic_clip"]
