"""A fusion's parameters on disk: named arrays in an .npz, with a version and no code."""

import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import written_whole

FORMAT = 1
FILE_NAME = "fusion.npz"
LARGEST_FILE = 1 << 28

Tree = TypeVar("Tree")


def save_weights(path: Path, kind: str, tree: Any) -> None:
    arrays = {name: np.asarray(leaf, np.float32) for name, leaf in _named(tree).items()}
    with written_whole(path) as draft:
        np.savez(draft, allow_pickle=False, format=FORMAT, kind=kind, **arrays)


def read_weights(path: Path) -> tuple[str, dict[str, np.ndarray]]:
    """The kind of fusion in the file, and its arrays by name."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
                raise ValueError("too large")
        with np.load(path, allow_pickle=False) as file:
            version = int(file["format"])
            if version > FORMAT:
                raise LavaError(f"{path} has format {version}; upgrade lava-jax to read it")
            kind = str(file["kind"])
            arrays = {name: file[name].astype(np.float32) for name in set(file) - {"format", "kind"}}
    except OSError as error:
        raise LavaError(f"cannot read {path}: {error.strerror or error}") from error
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise LavaError(f"{path} is damaged, or is not a fusion that `lava train` wrote") from error
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise LavaError(f"{path} is damaged: it holds values that are not finite")
    return kind, arrays


def filled(like: Tree, arrays: dict[str, np.ndarray], path: Path) -> Tree:
    """`like`, with the arrays of the same names in place of its own."""
    wanted = _named(like)
    for name in sorted(wanted.keys() | arrays.keys()):
        if name not in wanted or name not in arrays or np.shape(wanted[name]) != arrays[name].shape:
            stage = name.partition(".")[0]
            raise LavaError(
                f"{path} was trained with another {stage!r} stage; in Python, pass yours to load_fusion"
            )
    return jax.tree.unflatten(jax.tree.structure(like), [jax.device_put(arrays[name]) for name in wanted])


def _named(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
