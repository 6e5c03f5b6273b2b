"""Labelled clips from any source: simulated, extracted from videos, or a researcher's own scores."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lava_jax.data.labelled import labelled_set
    from lava_jax.data.sets import LabelledClip, LabelledSet
    from lava_jax.data.settings import Extraction
    from lava_jax.data.simulate import Edits, Simulation, simulated
    from lava_jax.data.splits import Entry, Fake

__all__ = [
    "Edits",
    "Entry",
    "Extraction",
    "Fake",
    "LabelledClip",
    "LabelledSet",
    "Simulation",
    "labelled_set",
    "simulated",
]
_HOMES = {
    "labelled": ["labelled_set"],
    "sets": ["LabelledClip", "LabelledSet"],
    "settings": ["Extraction"],
    "splits": ["Entry", "Fake"],
    "simulate": ["Edits", "Simulation", "simulated"],
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that importing the package costs nothing."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
