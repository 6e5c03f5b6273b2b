"""The settings of `lava_jax.train`. A config file and `--set` have the same keys."""

from lava_jax.evaluation.mesh import Cluster
from lava_jax.evaluation.settings import HoldOut
from lava_jax.training.settings import Comparing, Extracted, Marks, Training, Tuning, Validation

__all__ = ["Cluster", "Comparing", "Extracted", "HoldOut", "Marks", "Training", "Tuning", "Validation"]
