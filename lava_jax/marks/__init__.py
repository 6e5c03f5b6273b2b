"""Watermarks: each embeds itself in a track and detects what is left of itself."""

from __future__ import annotations

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lava_jax.errors import LavaError

if TYPE_CHECKING:
    from lava_jax.marks.bridge import (
        Bridged,
        BridgedPicture,
        BridgedSound,
        Detection,
        keyed_message,
        on_faces,
        on_torch,
    )
    from lava_jax.marks.picture import PictureModel
    from lava_jax.marks.sound import SoundModel

__all__ = [
    "Bridged",
    "BridgedPicture",
    "BridgedSound",
    "Detection",
    "PictureModel",
    "SoundModel",
    "keyed_message",
    "load_marks",
    "on_faces",
    "on_torch",
]

FILE_NAME = "marks.npz"
_SHIPPED = Path(__file__).with_name(FILE_NAME)
_OPTIONAL = "picture.embedder.step", "picture.detector.calibration"  # leaves that older files lack


def __getattr__(name: str) -> Any:
    """Names load on first use, so that listing the backends does not wait for JAX."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = {"PictureModel": "picture", "SoundModel": "sound"}.get(name, "bridge")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


def load_marks(source: str | os.PathLike[str] = "default") -> tuple[PictureModel, SoundModel]:
    """The built-in picture and sound marks, as pytrees of weights.

    Each has `pattern(key, shape, ...)`, `embed(media, pattern)` and `log_ratio(media, pattern)`. The last
    two work under `jit`, `vmap` and `grad`, with respect to the media and to the weights.

    Args:
        source: "default" for the shipped weights, or the folder that `lava train marks` left.
    """
    from lava_jax.marks.picture import PictureModel
    from lava_jax.marks.sound import SoundModel
    from lava_jax.weights import filled, find_weights, named, read_weights

    path = _SHIPPED if source == "default" else find_weights(source, FILE_NAME)
    if not (os.fspath(source) and path):
        raise LavaError(f'no marks "{os.fspath(source)}": give the folder that `lava train marks` left')
    kind, arrays = read_weights(path, "a pair of marks")
    if kind != "marks":
        raise LavaError(f"{path} holds a fusion, not marks; give the folder that `lava train marks` left")
    picture = PictureModel.new(overlays="picture.detector.locator.overlays.last.bias" in arrays)
    like: dict[str, Any] = {"picture": picture, "sound": SoundModel.new()}
    defaults = {name: leaf for name, leaf in named(like).items() if name.startswith(_OPTIONAL)}
    marks = filled(like, defaults | arrays, path)
    return marks["picture"], marks["sound"]
