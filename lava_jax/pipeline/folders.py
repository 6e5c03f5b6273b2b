"""The videos in a folder, and whether one has been marked already."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import PictureMark, SoundMark, first_stamp
from lava_jax.media import open_media
from lava_jax.media.containers import CONTAINERS
from lava_jax.media.source import MAX_HOURS, local_file, open_container
from lava_jax.pipeline.tracks import read_tracks
from lava_jax.records.archive import Archive
from lava_jax.records.format import SUFFIX

_HEAD = 4.0  # seconds, which usually hold the file id


class Contents(NamedTuple):
    """The paths of a folder's video and sound files, and of its other files."""

    files: list[str]
    others: list[str]


def contents(folder: str, on_error: Callable[[str, LavaError], object], without: str = "") -> Contents:
    """Of the folder and its subfolders, in order. Hidden entries and the folder `without` do not count."""

    def unreadable(error: OSError) -> None:
        failed.append(error)
        on_error(error.filename, LavaError(f"cannot read {error.filename}: {error.strerror}"))

    failed: list[OSError] = []
    paths, left_out = [], without and os.path.realpath(without)
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = [
            name for name in folders if name[0] != "." and os.path.realpath(Path(parent, name)) != left_out
        ]
        for link in filter(Path.is_symlink, (Path(parent, name) for name in folders)):  # it may loop
            warnings.warn(f"{link} is a link to a folder, and is not followed", LavaWarning, stacklevel=2)
        paths += [os.path.join(parent, name) for name in names if name[0] != "."]
    files = sorted(filter(_is_media, paths))
    if not (files or failed):
        on_error(folder, LavaError(f"{folder} holds no video or sound file"))
    return Contents(files, sorted(set(paths) - set(files)))


def _is_media(path: str) -> bool:
    """By its suffix or its content, so that a video is missed neither for damage nor for its name."""
    if (suffix := Path(path).suffix.lower()) in CONTAINERS or suffix == SUFFIX:
        return suffix != SUFFIX
    try:
        open_container(local_file(path)).close()
    except LavaError:
        return False
    return True


def check_is_done(
    source: str, target: Path, marks: tuple[PictureMark, SoundMark], archive: Archive | None
) -> None:
    """Raise unless `target`, which exists, can stand as the marked copy of `source`."""
    advice = "move it away to mark that file again"
    # A camera with a wrong clock may date a file in the future.
    if target.stat().st_mtime < os.path.getmtime(source) <= time.time():
        raise LavaError(f"{target} already exists, but {source} was modified after it; {advice}")
    try:
        media = open_media(target)
    except LavaError as error:
        raise LavaError(f"{target} already exists, but cannot be played; {advice}") from error
    for seconds in _HEAD, 3600 * MAX_HOURS:  # a video may open with black and silence
        pictures = [track.head(seconds) for track in media.pictures[:1]]
        readings = read_tracks(pictures, [track.head(seconds) for track in media.sounds[:1]], *marks).all
        if any(reading.found is not False for reading in readings):
            break
    else:
        raise LavaError(f"{target} already exists, but has no watermark of this key; {advice}")
    if archive and (stamp := first_stamp(readings)) and not archive.with_id(stamp.file_id):
        raise LavaError(
            f"{target} is marked, but its record is not in {archive.paths[0]}; run `lava record` on it"
        )
