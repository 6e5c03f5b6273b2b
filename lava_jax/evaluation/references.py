"""A researcher's own code, named in a config."""

import importlib
import sys
from pathlib import Path
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.text import suggestion


def resolve(reference: str, folder: Path) -> Any:
    """What "module:name" or "file.py:name" names, sought in `folder`, here, then on Python's path."""
    source, _, name = reference.rpartition(":")
    roots, module_name = [folder, Path.cwd()], source
    if source.endswith(".py"):
        files = [root / source for root in roots if (root / source).is_file()]
        if not files:
            raise LavaError(f"cannot load {reference}: there is no file {source}")
        roots, module_name = [files[0].parent], files[0].stem
    before = list(sys.path)
    sys.path[:0] = [str(root.resolve()) for root in roots]
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
    except Exception as error:
        raise LavaError(f"cannot load {reference}: {type(error).__name__}: {error}") from error
    finally:
        sys.path[:] = before
    if not hasattr(module, name):
        names = [each for each in vars(module) if not each.startswith("_")]
        raise LavaError(f"{getattr(module, '__file__', source)} has no {name}; {suggestion(name, names)}")
    return getattr(module, name)
