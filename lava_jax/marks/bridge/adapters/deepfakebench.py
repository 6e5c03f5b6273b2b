"""XceptionNet and EfficientNet-B4, as DeepfakeBench (Yan et al., 2023) trained them on face crops.

Its crops were aligned by dlib's landmarks, and ours come from a frontal cascade. This has been compared once
with the clone at 8a4a7bf, on random weights.
"""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from lava_jax.marks.bridge import BridgedPicture, on_faces, on_torch
from lava_jax.marks.bridge.adapters.loading import importing_from, load_weights
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

_NETWORKS = {"xception": ("xception", "Xception"), "efficientnet": ("efficientnetb4", "EfficientNetB4")}
# With `pretrained` unset, nothing is downloaded; the checkpoint replaces every tensor anyway.
_SETTINGS = {"num_classes": 2, "inc": 3, "dropout": False, "mode": "original", "pretrained": None}


def _load(name: str, source: Source, key: Key) -> BridgedPicture:
    assert source.checkout is not None
    model = build(name, source.checkout)
    load_weights(model, source.weights, prefix="backbone.")

    def classify(faces: torch.Tensor) -> torch.Tensor:
        return model.classifier(model.features(2 * faces - 1)).softmax(dim=1)[:, 1]

    return BridgedPicture(
        on_faces(on_torch(classify, model)),
        high_means="forged",
        name=name,
        notes=(f"{name} judges only the largest frontal face of each frame.",),
    )


load_xception, load_efficientnet = (partial(_load, name) for name in _NETWORKS)


def build(name: str, checkout: Path) -> Any:
    """The backbone, with random weights. Its package would import every other detector's needs."""
    module, network = _NETWORKS[name]
    with importing_from(checkout / "training/networks", checkout / "training"):
        return getattr(import_module(module), network)(_SETTINGS)
