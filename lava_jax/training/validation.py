"""Clips that are kept out of the training batches, and a fusion's figures on them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import logit

from lava_jax import metrics
from lava_jax.data.batch import pad_rows
from lava_jax.data.sets import LabelledSet
from lava_jax.data.splits import Entry, split_sources
from lava_jax.evaluation.clips import batches
from lava_jax.evaluation.judges import judge
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import as_fusion
from lava_jax.training.losses import Loss
from lava_jax.training.settings import Validation


def set_aside(clips: LabelledSet, share: float, seed: int) -> tuple[LabelledSet, LabelledSet]:
    """The clips to train on, and those to validate on: a split for that, or else `share` of the rest."""
    train, validation = clips.splits.get("train", ()), clips.splits.get("validation", ())
    if not (train and validation):
        keys = train or validation
        entries = [Entry(str(n), None, clips.read(key).group) for n, key in enumerate(keys)]
        dealt, _ = split_sources(entries, {"train": 1 - share, "validation": share}, seed=seed)
        train, validation = ([keys[int(entry.name)] for entry in part] for part in dealt.values())
    test = {"test": clips.splits.get("test", ())}  # it sets the size of a batch, and so shares a compilation
    return replace(clips, splits={"train": train}), replace(clips, splits=test | {"train": validation})


def validator(
    clips: LabelledSet, settings: Validation, loss: Loss, assemble: Callable[[Any], Any]
) -> Callable[[Any], dict[str, float]]:
    """From a task's parameters, which `assemble` makes a fusion of, to its figures on whole clips."""
    loaded = [each for _, each in batches(clips, split="fit", most=settings.clips)]
    frames, structures = max(each.scored.shape[1] for each in loaded), []

    def pooled(parts: list[Any], fill: float | bool) -> np.ndarray:
        return pad_rows([row for part in gather(parts) for row in part], frames, fill)

    label, where = pooled([x.batch.label for x in loaded], False), pooled([x.scored for x in loaded], False)

    def validate(parameters: Any) -> dict[str, float]:
        leaves, structure = jax.tree.flatten(as_fusion(assemble(parameters)))
        structures.append(structure)  # the first serves throughout, or each would be compiled
        fusion = jax.tree.unflatten(structures[0], leaves)
        probability = pooled([judge(fusion, each.batch.evidence).finding.probability for each in loaded], 0.0)
        log_odds = jax.device_put(logit(probability.clip(1e-7, 1 - 1e-7)))
        return {
            "validation_loss": float(loss(log_odds, jax.device_put(label), jax.device_put(where))),
            "validation_ap": float(metrics.average_precision(probability, label, where=where)),
            "validation_iou": float(metrics.temporal_iou(probability, label, where=where)),
        }

    return validate
