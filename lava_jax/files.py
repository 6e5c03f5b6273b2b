"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lava_jax.errors import LavaError

PathLike = str | os.PathLike[str]


@contextmanager
def written_whole(path: PathLike, *, overwrite: bool = True, mode: int = 0o666) -> Iterator[Path]:
    """Yield a hidden neighbour of `path` to write; it takes the name only if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise LavaError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        raise LavaError(f"cannot write {path}: it is not a regular file")
    if not overwrite and os.path.lexists(path):
        raise LavaError(f"{path} already exists")
    draft = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    try:
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode))
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if not overwrite and os.path.lexists(path):
                raise LavaError(f"{path} already exists")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise LavaError(f"cannot write {path}: {error.strerror or error}") from error
