"""Mark every picture and sound track of a file."""

import math
import os
import warnings
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, written_whole
from lava_jax.marks.interface import PictureMark, SoundMark, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Frame, Media, PictureTrack, SoundTrack, audit, open_media
from lava_jax.media.containers import container_for
from lava_jax.media.rewrite import rewrite, writable
from lava_jax.media.survey import survey
from lava_jax.pipeline import c2pa
from lava_jax.pipeline.tracks import faults, with_progress


def embed(
    source: PathLike,
    target: PathLike,
    *,
    key: Key,
    visual: str | PictureMark = "builtin",
    audio: str | SoundMark = "builtin",
    strength: float = 1.0,
    force: bool = False,
    signer: c2pa.Credentials | None = None,
) -> Stamp:
    """Write a marked copy of `source`. Its container and codecs follow the suffix of `target`.

    The copy appears whole or not at all. Whatever it cannot keep is named in a `LavaWarning`.

    Args:
        visual: The picture mark, as "NAME[:WEIGHTS]" or an object; `audio` likewise.
        strength: Above 1, the mark is more robust and less hidden. Detection need not know it.
        force: Replace `target` if it exists. The source is never replaced.
        signer: Also sign the copy with a C2PA manifest.

    Returns:
        The stamp that the tracks carry, with the new file id.
    """
    if not (math.isfinite(strength) and strength > 0):
        raise LavaError(f"the strength must be a positive number, not {strength}")
    media, container = open_media(source), container_for(target)
    if os.path.exists(target) and os.path.samefile(source, target):
        raise LavaError(f"{target} is the input itself; name another file for the marked copy")
    if os.path.lexists(target) and not force:
        raise LavaError(f"{target} already exists; use --force to replace it")
    if signer:
        c2pa.check_signable(target)
    tracks = writable(media, container)
    if not tracks:
        raise LavaError(f"{Path(target).suffix} holds only sound, and {source} has none")
    marks = picture_mark(visual, key), sound_mark(audio, key)
    kinds = set(map(type, tracks.values()))
    stamp = Stamp.new(has_picture=PictureTrack in kinds, has_sound=SoundTrack in kinds)
    shown = {index: array("d") for index, track in tracks.items() if isinstance(track, PictureTrack)}

    contents = survey(media.path)
    marked: dict[int, PictureTrack | SoundTrack] = {}
    for index, track in tracks.items():
        if isinstance(track, PictureTrack):
            marked[index] = _marked_picture(track, marks[0], stamp, strength, shown[index])
        else:
            marked[index] = _marked_sound(track, marks[1], stamp, strength)
    lead = next(iter(shown or marked))
    marked[lead] = with_progress(marked[lead], contents.times[lead], "marking")

    with written_whole(target, overwrite=force) as draft:
        rewrite(media, marked, draft, container, target)
        # Before the file takes its name, so that a caller who makes warnings errors is left with none.
        for fault in faults(media, contents):
            warnings.warn(f"{source}: {fault}", LavaWarning, stacklevel=2)
        if lost := _losses(media, draft, list(tracks), shown, target):
            warnings.warn(f"{target} does not keep {'; '.join(lost)}", LavaWarning, stacklevel=2)
        if signer:
            names = [mark if isinstance(mark, str) else type(mark).__name__ for mark in (visual, audio)]
            c2pa.sign(draft, signer, file_id=stamp.file_id, marks=names)
    return stamp


def _marked_picture(
    track: PictureTrack, mark: PictureMark, stamp: Stamp, strength: float, shown: "array[float]"
) -> PictureTrack:
    def frames() -> Iterator[Frame]:
        for frame in mark.embed(track, stamp, strength):
            shown.append(frame.time)
            yield frame

    return replace(track, frames=frames)


def _marked_sound(track: SoundTrack, mark: SoundMark, stamp: Stamp, strength: float) -> SoundTrack:
    return replace(track, blocks=lambda: mark.embed(track, stamp, strength))


def _losses(
    media: Media, draft: Path, written: list[int], shown: dict[int, "array[float]"], target: PathLike
) -> list[str]:
    try:
        result = open_media(draft)
        pairs = dict(audit.pairs(media, result, written))
    except (LavaError, ValueError) as error:
        raise LavaError(f"cannot write {target}: the result is unreadable; try .mkv") from error
    lost, stored = audit.losses(media, result, written), survey(draft).times
    for index, times in shown.items():
        lost += audit.timing_losses(media.name(index), np.add(times, media.origin), stored[pairs[index]])
    return lost
