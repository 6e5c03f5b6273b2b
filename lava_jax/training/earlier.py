"""Training a default fusion in the form of version 0.1, so that its runs and checkpoints go on.

That form has no head, trains its chain's costs, and in each task trains one half of its aligner.
"""

from typing import Any

import numpy as np

from lava_jax.fusion import DefaultFusion
from lava_jax.fusion.default.earlier import EarlierAligner, Tracker
from lava_jax.training.settings import Training


def starting_aligner(config: Training, start: EarlierAligner) -> EarlierAligner:
    """With random weights in the half that the task draws anew."""
    rng = np.random.default_rng(config.seed)
    if config.task == "path":
        return start._replace(tracker=Tracker.new(rng))
    if config.task == "aligner":
        return start._replace(network=EarlierAligner.new(rng, tracks=False).network)
    return start


def parameters(config: Training, fusion: DefaultFusion, trained: list[str]) -> dict[str, Any]:
    """The stages that are trained, as its checkpoints hold them."""
    names = ["costs" if name == "head" else name for name in trained]
    stages = {name: getattr(fusion, name) for name in names}
    if isinstance(fusion.aligner, EarlierAligner):
        kept = "network" if config.task == "path" else "tracker"
        stages["aligner"] = stages["aligner"]._replace(**{kept: None})
    return stages


def assembled(fusion: DefaultFusion, learned: dict[str, Any]) -> DefaultFusion:
    """`fusion` with those `parameters` in place."""
    stages = dict(learned)
    if isinstance(aligner := learned["aligner"], EarlierAligner):
        halves = {name: half for name, half in aligner._asdict().items() if half is not None}
        stages["aligner"] = fusion.aligner._replace(**halves)
    return fusion._replace(**stages)
