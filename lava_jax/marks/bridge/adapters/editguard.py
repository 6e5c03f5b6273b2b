"""EditGuard (Zhang et al., 2024): a hidden blue picture that breaks where edited, and 64 bits.

It runs at the frame's own size, where its authors resize to 512 × 512, since a fragile mark would not survive
the way back. It takes RGB and clamps the recovered picture, as their evaluation does and their demo does not.
This has been compared once with the clone at 174778f, on random weights.
"""

from pathlib import Path
from typing import Any

import torch
import yaml
from torch.nn import functional

from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message, on_torch
from lava_jax.marks.bridge.adapters.loading import importing_from, load_weights
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

BITS = 64
_STRIDE = 16
_BLUE = torch.tensor([0.0, 0.0, 1.0]).view(3, 1, 1)
# From a 2 × 2 block, row by row, to its four Haar bands. The matrix is orthogonal.
_HAAR = torch.tensor([[1, 1, 1, 1], [-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]]) / 2


def load(source: Source, key: Key) -> BridgedPicture:
    assert source.checkout is not None and source.weights is not None
    model = build(source.checkout)
    load_weights(model, source.weights)
    threshold = 0.4 if "degrade" in source.weights.name else 0.2
    message = keyed_message(key, "editguard", BITS)

    def embed(pictures: torch.Tensor) -> torch.Tensor:
        host = _padded(pictures)
        bits = pictures.new_tensor(message).expand(len(pictures), -1) - 0.5
        _, marked = model(x=to_bands(host), x_h=[to_bands(_BLUE.to(host).expand_as(host))], message=bits)
        return marked[..., : pictures.shape[2], : pictures.shape[3]].clamp(0, 1)

    def detect(pictures: torch.Tensor) -> Detection:
        _, (hidden,), _, bits = model(x=_padded(pictures), rev=True)
        error = (from_bands(hidden).clamp(0, 1) - _BLUE.to(hidden)).abs().amax(dim=1)
        intact = torch.where(error.isnan(), error, error <= threshold)
        return Detection(intact[:, : pictures.shape[2], : pictures.shape[3]], (bits + 0.5).clamp(0, 1))

    return BridgedPicture(
        on_torch(detect, model), on_torch(embed), batch_size=1, message=message, name="editguard"
    )


def build(checkout: Path) -> Any:
    """The bare network, with random weights. The clone's wrapper would download Stable Diffusion."""
    options = yaml.safe_load((checkout / "code/options/test_editguard.yml").read_text())
    unused = ["cv2", "torchvision", "basicsr", "basicsr.archs", "basicsr.archs.arch_util"]
    with importing_from(checkout / "code", unused=unused):
        from models.modules import common
        from models.networks import define_G_v2

        common.iwt_init = from_bands  # theirs insists on CUDA
        return define_G_v2(options)


def to_bands(pictures: torch.Tensor) -> torch.Tensor:
    blocks = functional.pixel_unshuffle(pictures, 2).unflatten(1, (-1, 4))
    return torch.einsum("kp,ncphw->nkchw", _HAAR.to(pictures), blocks).flatten(1, 2)


def from_bands(bands: torch.Tensor) -> torch.Tensor:
    blocks = torch.einsum("kp,nkchw->ncphw", _HAAR.to(bands), bands.unflatten(1, (4, -1)))
    return functional.pixel_shuffle(blocks.flatten(1, 2), 2)


def _padded(pictures: torch.Tensor) -> torch.Tensor:
    """Padded rather than resized to the clone's 512 × 512: a fragile mark would not survive the way back."""
    height, width = pictures.shape[2:]
    return functional.pad(pictures, (0, -width % _STRIDE, 0, -height % _STRIDE), mode="replicate")
