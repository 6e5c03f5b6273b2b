"""VideoSeal (Fernandez et al., 2024): 256 robust bits, for copyright.

It has no presence output. A frame's score is its share of wrong bits, doubled so that chance gives 1.

To carry it beside another mark, embed it first and the other second, and detect once with each. This has been
compared once with the clone at 871eda0, on random weights; the released .jit file has not been opened.
"""

import numpy as np
import torch
from jaxtyping import Bool

from lava_jax.errors import LavaError
from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message, on_torch
from lava_jax.marks.bridge.adapters.loading import load_script
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

BITS = 256


def load(source: Source, key: Key) -> BridgedPicture:
    return with_message(source, keyed_message(key, "videoseal", BITS))


def with_message(source: Source, message: Bool[np.ndarray, "256"]) -> BridgedPicture:
    model = load_script(source.weights)
    if not (hasattr(model, "embed") and hasattr(model, "detect")):
        raise LavaError("this is another model: it lacks `embed` or `detect`")

    def embed(frames: torch.Tensor) -> torch.Tensor:
        return model.embed(frames, frames.new_tensor(message)[None], is_video=True)

    def detect(frames: torch.Tensor) -> Detection:
        logits = model.detect(frames, is_video=True)
        if logits.shape[:2] != (len(frames), 1 + BITS):
            raise LavaError(f"it gave shape {tuple(logits.shape)}, not ({len(frames)}, {1 + BITS}, ...)")
        bits = logits.reshape(len(frames), 1 + BITS, -1).mean(dim=2)[:, 1:].sigmoid()
        wrong = (bits.round() - frames.new_tensor(message)).abs().mean(dim=1)
        return Detection((1 - 2 * wrong).clamp(min=0), bits)

    return BridgedPicture(
        on_torch(detect, model),
        on_torch(embed),
        batch_size=4,  # it computes one mark for every four frames
        message=message,
        name="videoseal",
        notes=(
            "videoseal is made to survive edits: it shows whose video this is, not that it is untouched.",
        ),
    )
