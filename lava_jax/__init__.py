"""Watermark a video's picture and sound; later, find when, where and how it was forged."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lava_jax.data.labelled import labelled_set
    from lava_jax.errors import LavaError, LavaWarning
    from lava_jax.evaluation.extraction import extract
    from lava_jax.evaluation.run import evaluate
    from lava_jax.evaluation.sweep import sweep
    from lava_jax.marks.key import Key
    from lava_jax.pipeline.c2pa import Credentials
    from lava_jax.pipeline.detect import detect
    from lava_jax.pipeline.embed import embed
    from lava_jax.pipeline.record import record
    from lava_jax.plugins import plugin
    from lava_jax.records.signing import PublicKey
    from lava_jax.report.figure import spatiotemporal
    from lava_jax.report.model import Report, Segment
    from lava_jax.training.run import train

__version__ = "0.2.0"
__all__ = [
    "Credentials",
    "Key",
    "LavaError",
    "LavaWarning",
    "PublicKey",
    "Report",
    "Segment",
    "detect",
    "embed",
    "evaluate",
    "extract",
    "labelled_set",
    "plugin",
    "record",
    "spatiotemporal",
    "sweep",
    "train",
]

# Names load on first use, so that `lava --help` and `lava_jax.fusion` pay for no decoder.
_HOMES = {
    "Credentials": "pipeline.c2pa",
    "Key": "marks.key",
    "LavaError": "errors",
    "LavaWarning": "errors",
    "PublicKey": "records.signing",
    "Report": "report.model",
    "Segment": "report.model",
    "detect": "pipeline.detect",
    "embed": "pipeline.embed",
    "evaluate": "evaluation.run",
    "extract": "evaluation.extraction",
    "labelled_set": "data.labelled",
    "plugin": "plugins",
    "record": "pipeline.record",
    "spatiotemporal": "report.figure",
    "sweep": "evaluation.sweep",
    "train": "training.run",
}
_PACKAGES = "channels", "data", "evaluation", "forgery", "fusion", "marks", "metrics", "training"

# JAX would take three quarters of a GPU's memory at its first operation, and starve a torch backend.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", *_PACKAGES])
