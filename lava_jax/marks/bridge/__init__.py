"""Any model as a mark. Arrays cross as NumPy, and torch loads only when a model needs it."""

from lava_jax.marks.bridge.crossing import Detection, on_torch
from lava_jax.marks.bridge.faces import on_faces
from lava_jax.marks.bridge.model import Bridged, keyed_message
from lava_jax.marks.bridge.picture import BridgedPicture
from lava_jax.marks.bridge.sound import BridgedSound

__all__ = ["Bridged", "BridgedPicture", "BridgedSound", "Detection", "keyed_message", "on_faces", "on_torch"]
