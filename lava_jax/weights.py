"""Trained weights on disk: a pytree's arrays by name in an .npz, with a version and no code."""

import threading
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, as_path, failing_as, local_copy, written_whole

FORMAT = 1
LARGEST_FILE = 1 << 28
_DAMAGE = ValueError, TypeError, KeyError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error
# NumPy reads each header with `ast`, which in Python 3.11 can fail in two threads at once (gh-106905).
_PARSING = threading.Lock()

Tree = TypeVar("Tree")


def save_weights(path: PathLike, kind: str, tree: Any) -> None:
    arrays = {name: _stored(leaf) for name, leaf in named(tree).items()}
    with written_whole(path) as draft:
        np.savez(draft, allow_pickle=False, format=FORMAT, kind=kind, **arrays)


def find_weights(source: PathLike, file_name: str) -> Path | None:
    """`source` if it is a file, the file of that name if it is a run's folder, and None if it is neither."""
    path = as_path(source)
    with failing_as("read", path):
        if not path.is_dir():
            return path if path.exists() else None
        if not (path / file_name).exists():
            raise LavaError(f"{path} holds no {file_name}: it is no finished training run of that kind")
    return path / file_name


def read_weights(path: Path, what: str) -> tuple[str, dict[str, np.ndarray]]:
    """The file's kind, and its arrays by name. `what` is for messages, as in "a fusion"."""
    with local_copy(path) as copy, failing_as("read", path):
        try:
            with zipfile.ZipFile(copy) as archive:
                if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
                    raise ValueError("too large")
            with _PARSING, np.load(copy, allow_pickle=False) as file:
                if (version := int(file["format"])) > FORMAT:
                    raise LavaError(f"{path} has format {version}; upgrade lava-jax to read it")
                kind = str(file["kind"])
                arrays = {name: _stored(file[name]) for name in set(file) - {"format", "kind"}}
        except _DAMAGE as error:
            raise LavaError(f"{path} is damaged, or is not {what} that `lava train` wrote") from error
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise LavaError(f"{path} is damaged: it holds values that are not finite")
    return kind, arrays


def filled(like: Tree, arrays: dict[str, np.ndarray], path: Path, advice: str = "train it again") -> Tree:
    """`like`, with the arrays of the same names in place of its own. Errors end in `advice`."""
    wanted = named(like)
    for name in sorted(wanted.keys() | arrays.keys()):
        if name not in wanted or name not in arrays or np.shape(wanted[name]) != arrays[name].shape:
            stored, given = (np.shape(each[name]) if name in each else "absent" for each in (arrays, wanted))
            stage, detail = name.partition(".")[0], f"{name} is {stored} there, and {given} here"
            raise LavaError(f"{path} was trained with another {stage!r} stage; {advice} ({detail})")
    return partition(like, _is_stored)[1]([jax.device_put(arrays[name]) for name in wanted])


def partition(
    tree: Any, chosen: Callable[[Any], bool], is_leaf: Callable[[Any], bool] | None = None
) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The chosen leaves, and a function that makes the tree again with others in their places."""
    leaves, structure = jax.tree.flatten(tree, is_leaf)
    places = [place for place, leaf in enumerate(leaves) if chosen(leaf)]

    def build(others: list[Any]) -> Any:
        new = dict(zip(places, others, strict=True))
        return jax.tree.unflatten(structure, [new.get(place, leaf) for place, leaf in enumerate(leaves)])

    return [leaves[place] for place in places], build


def is_weight(leaf: Any) -> bool:
    """Whether training moves it: an array of floats, or a Python number."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return type(leaf) in (int, float)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_stored(leaf: Any) -> bool:
    """A user's model may also hold tables of indices, which are kept, and functions and random keys."""
    return is_weight(leaf) or (isinstance(leaf, jax.Array | np.ndarray) and not is_key(leaf))


def _stored(leaf: Any) -> np.ndarray:
    is_table = not is_weight(leaf) and leaf.dtype.kind in "biu"
    return np.asarray(leaf, None if is_table else np.float32)


def named(tree: Any) -> dict[str, Any]:
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if _is_stored(leaf)]
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
