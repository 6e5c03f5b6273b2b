"""Where records are kept: where the caller says, else in LAVA_RECORDS, else among the user's own data."""

import os
from collections.abc import Sequence
from pathlib import Path

import platformdirs

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, failing_as, local_path, make_folder


def folder_to_write(records: PathLike | None) -> Path | None:
    """The folder for a new record, made if need be. None if "" asks for no record."""
    if records == "":
        return None
    if named := records or os.environ.get("LAVA_RECORDS"):
        return make_folder(local_path(named, "records"))
    folder = _private_folder()
    with failing_as("keep records in", folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # a record shows its video
    return make_folder(folder)


def paths_to_search(records: PathLike | Sequence[PathLike] | None) -> list[Path] | None:
    """Records, and folders of them. None if "" asks for the marks alone."""
    if records is None and not (records := os.environ.get("LAVA_RECORDS")):
        return [folder] if (folder := _private_folder()).exists() else []
    named = [records] if isinstance(records, str | os.PathLike) else list(records)
    if named == [""]:
        return None
    if "" in named:
        raise LavaError('--records "" asks for the marks alone, so it goes with no other --records')
    return [local_path(path, "records") for path in named]


def _private_folder() -> Path:
    return platformdirs.user_data_path("lava-jax", appauthor=False) / "records"
