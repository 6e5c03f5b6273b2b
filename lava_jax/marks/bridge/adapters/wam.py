"""Watermark Anything (Sander et al., 2025): presence per pixel, and 32 bits.

This has been compared once with the clone at 16397b1, on random weights.
"""

import json
from pathlib import Path
from typing import Any

import torch

from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message, on_torch
from lava_jax.marks.bridge.adapters.loading import importing_from, load_weights
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

BITS = 32
_MEAN = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1)
_STD = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)


def load(source: Source, key: Key) -> BridgedPicture:
    assert source.checkout is not None
    model = build(source.checkout)
    load_weights(model, source.weights)
    message = keyed_message(key, "wam", BITS)

    def embed(pictures: torch.Tensor) -> torch.Tensor:
        bits = pictures.new_tensor(message).expand(len(pictures), -1)
        return _restored(model.embed(_normalised(pictures), bits)["imgs_w"])

    def detect(pictures: torch.Tensor) -> Detection:
        logits = model.detect(_normalised(pictures))["preds"]
        presence = logits[:, :1].sigmoid()
        bits = (presence * logits[:, 1:]).sum(dim=(2, 3)) / presence.sum(dim=(2, 3)).clamp(min=1e-9)
        return Detection(presence, bits.sigmoid())

    return BridgedPicture(on_torch(detect, model), on_torch(embed), message=message, name="wam")


def build(checkout: Path) -> Any:
    """The network, with random weights.

    The clone's own loader needs to be run from its folder, and keeps them if the file is missing.
    """
    from omegaconf import OmegaConf

    settings = json.loads((checkout / "checkpoints/params.json").read_text())

    def config(part: str, choice: str) -> Any:
        choices: Any = OmegaConf.load(checkout / settings[f"{part}_config"])
        return choices[settings[choice]]

    with importing_from(checkout, unused=["watermark_anything.augmentation.augmenter"]):
        from watermark_anything.models import Wam, build_embedder, build_extractor
        from watermark_anything.modules.jnd import JND

        embedder = build_embedder(settings["embedder_model"], config("embedder", "embedder_model"), BITS)
        layout = config("extractor", "extractor_model")
        extractor = build_extractor(settings["extractor_model"], layout, settings["img_size"], BITS)
        masking = JND(**config("attenuation", "attenuation"), preprocess=_restored, postprocess=_normalised)
        return Wam(embedder, extractor, None, masking, settings["scaling_w"], settings["scaling_i"])


def _normalised(pictures: torch.Tensor) -> torch.Tensor:
    return (pictures - _MEAN.to(pictures)) / _STD.to(pictures)


def _restored(pictures: torch.Tensor) -> torch.Tensor:
    return pictures * _STD.to(pictures) + _MEAN.to(pictures)
