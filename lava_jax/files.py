"""Files on a disk or in a bucket, which appear whole or not at all."""

import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

from lava_jax.errors import LavaError

PathLike = str | os.PathLike[str]

_BUCKETS = {"gs": "gcsfs", "s3": "s3fs", "az": "adlfs"}  # each with the package that reaches it
# pathlib leaves one slash of "gs://".
_ADDRESS = re.compile(rf"([a-z][a-z0-9+]+(?=://)|{'|'.join(_BUCKETS)}):/+(.*)", re.IGNORECASE | re.DOTALL)


def is_remote(path: PathLike) -> bool:
    return bool(_ADDRESS.match(os.fspath(path)))


def as_path(path: PathLike) -> Path:
    """A `pathlib.Path`, or for a bucket an `etils.epath.Path`, which has most of its methods."""
    if not (address := _ADDRESS.match(os.fspath(path))):
        return Path(path)
    if (scheme := address[1].lower()) not in _BUCKETS:
        raise LavaError(f"cannot reach {path}: a path is local, or starts with gs://, s3:// or az://")
    from etils import epath  # local paths are spared its import

    return cast(Path, epath.Path(f"{scheme}://{address[2]}"))


def local_path(path: PathLike, what: str = "media") -> Path:
    """For what must lie on this machine."""
    if is_remote(path):
        raise LavaError(f"{path} is remote, and {what} must be on a local disk; copy or mount it first")
    return Path(path)


@contextmanager
def failing_as(action: str, path: PathLike) -> Iterator[None]:
    """Word the failure of a disk or a bucket as "cannot ACTION PATH: cause"."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or ("No such file" if isinstance(error, FileNotFoundError) else error)
        raise LavaError(f"cannot {action} {path}: {cause}") from error
    except Exception as error:  # the cloud clients' errors have no common base
        if isinstance(error, LavaError) or not (address := _ADDRESS.match(os.fspath(path))):
            raise
        missing = isinstance(error, ImportError) and _BUCKETS.get(address[1].lower())
        cause = f"pip install {missing}" if missing else str(error).partition("\n")[0]
        raise LavaError(f"cannot {action} {path}: {cause}") from error


def make_folder(path: PathLike) -> Path:
    """A folder that exists and can be written into."""
    folder = as_path(path)
    with failing_as("write into", folder):
        if is_remote(folder):  # a bucket has no folders, and tells of its rights only when tried
            (probe := folder / f".{secrets.token_hex(6)}.probe").write_bytes(b"")
            probe.unlink()
            return folder
        if folder.exists() and not folder.is_dir():
            raise OSError("it is not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise OSError("it is read-only")
    return folder


@contextmanager
def local_copy(path: PathLike) -> Iterator[Path]:
    """A local file itself, or a passing copy of a remote one, for libraries that read only from disk."""
    path = as_path(path)
    if not is_remote(path):
        yield path
        return
    with TemporaryDirectory() as scratch:
        with failing_as("read", path):
            copy_file(path, Path(scratch, path.name))
        yield Path(scratch, path.name)


@contextmanager
def written_whole(path: PathLike, *, overwrite: bool = True, mode: int = 0o666) -> Iterator[Path]:
    """Yield a local draft to write; it becomes `path` only if the block succeeds."""
    path = as_path(path) if mode == 0o666 else local_path(path, "a private file")
    with failing_as("write", path):
        if path.is_dir():
            raise OSError("it is a folder")
        if not is_remote(path) and path.exists() and not path.is_file():
            raise OSError("it is not a regular file")
        _refuse_existing(path, overwrite)
    if is_remote(path):
        with TemporaryDirectory() as scratch:
            yield Path(scratch, path.name)
            with failing_as("write", path):
                _refuse_existing(path, overwrite)
                _upload(Path(scratch, path.name), path)
        return
    draft = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    with failing_as("write", path):
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode))
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            _refuse_existing(path, overwrite)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with written_whole(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and (path.exists() or os.path.lexists(path)):
        raise LavaError(f"{path} already exists")


def _upload(source: Path, target: Path) -> None:
    """Under a hidden name first: an interrupted upload is closed, and so kept, by the client."""
    draft = target.parent / f".{secrets.token_hex(6)}.partial"
    try:
        copy_file(source, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def copy_file(source: Path, target: Path) -> None:
    with source.open("rb") as reading, target.open("wb") as writing:
        shutil.copyfileobj(reading, writing)
