"""What was worked out from each of many files, kept in the user's cache folder until the file changes.

Files are taken in batches, and a batch is stored under a hash of its files' paths, sizes and times. So what
is out of date is never found, and two processes that write the same name need no lock.
"""

import hashlib
import os
import shutil
import zlib
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import platformdirs

from lava_jax.errors import LavaError
from lava_jax.files import written_whole

SMALL = 256  # records, which are all opened and scored in a third of a second
_LAYOUT = 1  # raise it when a stored value changes its meaning
_BATCH = 64  # files, on average

T = TypeVar("T")


class Index:
    """Of the `files` in some `folders`. It is empty, and stores nothing, if they are few."""

    def __init__(self, folders: Sequence[Path], files: Sequence[Path]) -> None:
        self._batches = dict(_batches(files)) if folders and len(files) > SMALL else {}
        self._home = _home(folders)
        if self._home and not self._batches:
            shutil.rmtree(self._home, ignore_errors=True)
        elif self._home:
            with suppress(OSError):
                for stored in self._home.iterdir():
                    if stored.stem not in self._batches:
                        stored.unlink(missing_ok=True)

    def values(
        self, part: str, kind: Any, make: Callable[[Path], T | None], wanted: Container[Path]
    ) -> Iterator[dict[Path, T]]:
        """Yield `make(file)`, of type `kind`, batch by batch. None is neither stored nor yielded."""
        for batch, files in self._batches.items():
            known = self._load(name := f"{batch}.{part}", kind)
            chosen = {at: file for at, file in enumerate(files) if file in wanted}
            made = {at: make(file) for at, file in chosen.items() if at not in known}
            if new := {at: value for at, value in made.items() if value is not None}:
                self._save(name, known := known | new)
            yield {file: known[at] for at, file in chosen.items() if at in known}

    def _load(self, name: str, kind: Any) -> dict[int, Any]:
        with suppress(OSError, msgspec.DecodeError):
            stored = memoryview((self._home / name).read_bytes() if self._home else b"")
            if stored[:4] == _checksum(name, stored[4:]):
                return msgspec.msgpack.decode(stored[4:], type=dict[int, kind])
        return {}

    def _save(self, name: str, values: dict[int, Any]) -> None:
        if self._home:
            with suppress(OSError, LavaError):
                for folder in self._home.parent, self._home:
                    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # a sketch shows its video
                with written_whole(self._home / name, mode=0o600) as draft:
                    packed = msgspec.msgpack.encode(values)
                    draft.write_bytes(_checksum(name, packed) + packed)


def _home(folders: Sequence[Path]) -> Path | None:
    """None if the user has no cache folder, or if it lies among the records."""
    with suppress(OSError, RuntimeError):
        root = (platformdirs.user_cache_path("lava-jax", appauthor=False) / "index").resolve()
        if not any(root.is_relative_to(folder.resolve()) for folder in folders):
            return root / _hash(sorted(set(map(os.path.abspath, folders))))
    return None


def _batches(files: Sequence[Path]) -> Iterator[tuple[str, list[Path]]]:
    """The oldest first, so that new files share a batch.

    Each file decides alone whether it ends one, so that a removal leaves the other batches as they were.
    A large file is likelier to, which bounds the memory that a batch needs.
    """
    stamped, start = sorted((_stamp(file), file) for file in files), 0
    for end, ((_, path, size, _), _) in enumerate(stamped, 1):
        if zlib.crc32(os.fsencode(path)) % _BATCH <= size >> 22 or end == len(stamped):
            stamps, batch = zip(*stamped[start:end], strict=True)
            yield _hash((_LAYOUT, stamps)), list(batch)
            start = end


def _stamp(file: Path) -> tuple[int, str, int, int]:
    """The ctime tells of a change that put the mtime back."""
    with suppress(OSError):
        status = file.stat()
        return status.st_mtime_ns, os.path.abspath(file), status.st_size, status.st_ctime_ns
    return 0, os.path.abspath(file), 0, 0


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _checksum(name: str, packed: bytes | memoryview) -> bytes:
    return zlib.crc32(packed, zlib.crc32(name.encode())).to_bytes(4)
