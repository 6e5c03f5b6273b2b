"""AudioSeal (San Roman et al., 2024): presence per sample at 16 kHz, and 16 bits.

This has been compared with audioseal 0.2.0, on random weights.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from lava_jax.errors import LavaError
from lava_jax.marks.bridge import BridgedSound, Detection, keyed_message, on_torch
from lava_jax.marks.bridge.adapters.loading import require_finite
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key


def load(source: Source, key: Key) -> BridgedSound:
    # Read on import. Without it, the first call needs a C++ compiler.
    os.environ.setdefault("NO_TORCH_COMPILE", "1")
    from audioseal import AudioSeal

    generator_source, detector_source = _pair(source.weights)
    generator = _loaded(AudioSeal.load_generator, generator_source)
    detector = _loaded(AudioSeal.load_detector, detector_source)
    if generator.msg_processor.nbits != detector.nbits:
        raise LavaError("the generator and the detector have messages of different lengths")
    message = keyed_message(key, "audioseal", detector.nbits)

    def embed(sound: torch.Tensor) -> torch.Tensor:
        bits = torch.tensor(message, dtype=torch.long, device=sound.device).expand(len(sound), -1)
        return sound + generator.get_watermark(sound, message=bits)

    def detect(sound: torch.Tensor) -> Detection:
        # The detector's own `forward` averages the bits over forged samples too, so call its network.
        if detector.normalizer is not None:
            sound = detector.normalizer.loudness_normalization(sound)
        logits = detector.detector(sound)
        presence = logits[:, :2].softmax(dim=1)[:, 1:]
        bits = (presence * logits[:, 2:]).sum(dim=2) / presence.sum(dim=2).clamp(min=1e-9)
        return Detection(presence, bits.sigmoid())

    return BridgedSound(
        on_torch(detect, detector), on_torch(embed, generator), message=message, name="audioseal"
    )


def _pair(weights: Path | None) -> tuple[str, str]:
    """The generator and the detector: by name, or either file with the other beside it."""
    if weights is None:
        return "audioseal_wm_16bits", "audioseal_detector_16bits"
    generator = weights.absolute().with_name(weights.name.replace("detector", "generator"))
    detector = weights.absolute().with_name(weights.name.replace("generator", "detector"))
    if generator == detector or not (generator.is_file() and detector.is_file()):
        raise LavaError("it takes two files side by side, such as generator_base.pth and detector_base.pth")
    return str(generator), str(detector)


def _loaded(loader: Callable[..., Any], source: str) -> Any:
    """Load twice: the loader skips tensors that the file lacks, and those come out random."""
    model, twin = loader(source, nbits=16), loader(source, nbits=16)
    require_finite(model)
    for (name, values), same in zip(model.named_parameters(), twin.parameters(), strict=True):
        if not torch.equal(values, same):
            raise LavaError(f"{Path(source).name} is another model's weights: it lacks {name}")
    return model
