"""Weights that must fit exactly, and research code that was never meant to be imported."""

import pickle
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import MagicMock

import torch

from lava_jax.errors import LavaError


def load_weights(
    model: torch.nn.Module,
    path: Path | None,
    *,
    prefix: str = "",
    inside: str = "",
    unused: tuple[str, ...] = (),
) -> None:
    """Fill every tensor of `model` from a state dict, read without running any code in it.

    Args:
        prefix: What the stored names begin with, and the model's do not.
        inside: The key under which a checkpoint holds the state dict.
        unused: Prefixes of the stored tensors that the model has no place for.
    """
    assert path is not None
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise LavaError("the file is damaged, or is not a plain state dict of tensors") from error
    if not isinstance(stored, Mapping):
        raise LavaError(f"the file holds a {type(stored).__name__}, not a state dict")
    stored = stored.get(inside, stored)
    # DataParallel saves each name behind "module.".
    state = {str(name).removeprefix("module.").removeprefix(prefix): value for name, value in stored.items()}
    state = {name: value for name, value in state.items() if not name.startswith(unused)}
    shapes = [
        {name: getattr(value, "shape", None) for name, value in one.items()}
        for one in (model.state_dict(), state)
    ]
    if misfits := sorted({name for name, _ in shapes[0].items() ^ shapes[1].items()}):
        raise LavaError(
            f"these are another model's weights: {len(misfits)} tensors are missing, "
            f"spare or of another shape, such as {misfits[0]}"
        )
    model.load_state_dict(state)
    require_finite(model)


def load_script(path: Path | None) -> Any:
    try:
        model = torch.jit.load(path, map_location="cpu")
    except (RuntimeError, ValueError) as error:
        raise LavaError("the file is damaged, or is not TorchScript that this torch can run") from error
    require_finite(model)
    return model


def require_finite(model: torch.nn.Module) -> None:
    for name, values in model.named_parameters():
        if not values.isfinite().all():
            raise LavaError(f"the tensor {name} holds NaN or infinity")


@contextmanager
def importing_from(*folders: Path, unused: Sequence[str] = ()) -> Iterator[None]:
    """Make a clone importable for one block, and leave no trace of it.

    Clones use names such as `models` and `metrics`, which others use too.

    Args:
        unused: Modules that it imports for training alone. They need not be installed.
    """
    names = {
        path.stem for folder in folders for path in folder.iterdir() if path.is_dir() or path.suffix == ".py"
    }

    def evict() -> dict[str, ModuleType]:
        ours = [name for name in sys.modules if name.partition(".")[0] in names or name in unused]
        return {name: sys.modules.pop(name) for name in ours}

    search_path, displaced = sys.path.copy(), evict()
    sys.path[:0] = map(str, folders)
    sys.modules.update({name: MagicMock(name=name) for name in unused})
    try:
        yield
    finally:
        evict()
        sys.modules.update(displaced)
        sys.path[:] = search_path
