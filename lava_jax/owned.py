"""A run replaces only the files that a run wrote. A hidden list in their folder has their checksums."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from lava_jax.errors import LavaError
from lava_jax.files import (
    PathLike,
    as_path,
    copy_file,
    failing_as,
    file_sha256,
    make_folder,
    write_text,
    written_whole,
)

LIST = ".lava-files.json"
Checksums = dict[str, list[str]]  # by a file's path in the folder


def claim(folder: PathLike, patterns: Iterable[str]) -> None:
    """Refuse, before any work, if a file that matches one of these globs is not as a run left it."""
    folder = as_path(folder)
    with failing_as("read", folder):
        found = _checksums(folder, patterns)
        if found and _is_unlisted_run(folder):
            write_text(folder / LIST, json.dumps(found))
        _refuse_foreign(folder, found, _listed(folder))


def is_ours(folder: Path, name: str) -> bool:
    """Whether this file, which exists, is as a run left it."""
    return _is_unlisted_run(folder) or _sha256(folder / name) in _listed(folder).get(name, ())


@contextmanager
def replacing(folder: PathLike, *, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a local folder for drafts. If the block succeeds, each file there takes its place in `folder`.

    Args:
        outdated: Globs of files to delete, if an earlier run wrote them and this one does not.
    """
    with TemporaryDirectory() as scratch:
        yield Path(scratch)
        folder, files = make_folder(folder), filter(Path.is_file, Path(scratch).rglob("*"))
        drafts = {file.relative_to(scratch).as_posix(): [_sha256(file)] for file in files}
        with failing_as("write into", folder):
            listed = _listed(folder)
            present = {name: [_sha256(folder / name)] for name in drafts if (folder / name).exists()}
            _refuse_foreign(folder, present, listed)
            # Both versions are listed first, so that a kill at any point leaves every file known.
            listed |= {name: drafts[name] + present.get(name, []) for name in drafts}
            write_text(folder / LIST, json.dumps(listed, indent=1))
            for name in drafts:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with written_whole(folder / name) as draft:
                    copy_file(Path(scratch, name), draft)
            for name, (checksum,) in _checksums(folder, outdated).items():
                if name not in drafts and checksum in listed.get(name, ()):
                    (folder / name).unlink()


def _refuse_foreign(folder: Path, found: Checksums, listed: Checksums) -> None:
    for name, (checksum,) in found.items():
        if checksum not in listed.get(name, ()):
            cause = "was changed since lava wrote it" if name in listed else "was not written by lava"
            raise LavaError(
                f"{folder / name} {cause}, and would be overwritten; move it, or give --out another folder"
            )


def _checksums(folder: Path, patterns: Iterable[str]) -> Checksums:
    files = [file for pattern in patterns for file in folder.glob(pattern)]
    return {file.relative_to(folder).as_posix(): [_sha256(file)] for file in files}


def _sha256(file: Path) -> str:
    return "" if file.is_dir() else file_sha256(file)


def _listed(folder: Path) -> Checksums:
    with suppress(FileNotFoundError, ValueError, TypeError):  # without its list, no file is ours
        return dict(json.loads((folder / LIST).read_bytes()))
    return {}


def _is_unlisted_run(folder: Path) -> bool:
    """Version 0.1 kept no list. It left a whole config, and results unless a training was cut off."""
    config, results = folder / "config.toml", folder / "results.csv"
    if (folder / LIST).exists() or not config.exists():
        return False
    if not {b"format = 1", b"[cluster]"} <= set(config.read_bytes().splitlines()):
        return False
    if results.exists():
        return results.read_bytes().startswith(b"table,method,condition,metric,value")
    return (folder / "checkpoints").exists()
