"""What training on footage shares: sources that are set aside, and the threshold fitted on them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.data.splits import stable_hash
from lava_jax.policy import POLICY
from lava_jax.training.examples import Source
from lava_jax.training.loop import Task

SET_ASIDE = 5  # one source in so many


class Recipe(NamedTuple):
    """`calibrated` gives the trained weights with their threshold, and figures on the validation examples."""

    task: Task
    calibrated: Callable[[Any], tuple[Any, dict[str, float]]]


def is_validation(source: Source) -> bool:
    """By its name, so that more footage moves no source from one side to the other."""
    return not isinstance(source, int) and stable_hash(source.name) % SET_ASIDE == 0


def threshold(benign: Sequence[float]) -> Float[np.ndarray, ""]:
    """From the level that each validation repost reaches outside its forgeries. It is never below 0."""
    return np.array(max(0, np.quantile(benign or [0], 1 - POLICY.false_alarms)), np.float32)


def figures(threshold: float, benign: Sequence[float], forged: Sequence[float]) -> dict[str, float]:
    """From those levels, and each forgery's own."""
    return {
        "threshold": float(threshold),
        "reposts": len(benign),
        "false_alarms": float(np.mean(np.array(benign) > threshold)),
        "forgeries": len(forged),
        "found": float(np.mean(np.array(forged) > threshold)) if len(forged) else np.nan,
    }
