"""Mark every picture and sound track of a file."""

import math
import os
import warnings
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, written_whole
from lava_jax.marks.bridge import BridgedPicture, BridgedSound
from lava_jax.marks.interface import PictureMark, SoundMark, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.marks.sound import BuiltinSound
from lava_jax.media import Frame, Media, PictureTrack, SoundTrack, audit, open_media
from lava_jax.media.containers import container_for
from lava_jax.media.faults import faults, leaps
from lava_jax.media.quality import MASTER, Quality
from lava_jax.media.rewrite import rewrite, suited, writable
from lava_jax.media.survey import survey
from lava_jax.media.tracks import LONGEST_FILLED, Span, repeats
from lava_jax.pipeline import c2pa
from lava_jax.pipeline.detect import Checker
from lava_jax.pipeline.readback import read_back
from lava_jax.pipeline.record import claims_for, filed
from lava_jax.pipeline.tracks import with_progress
from lava_jax.records.format import Blob
from lava_jax.records.location import folder_to_write
from lava_jax.records.original import write_record
from lava_jax.report.model import Report
from lava_jax.text import clock
from lava_jax.threads import thread_pool

_PROBED = 3.0  # seconds of each track in which an earlier mark is looked for


@dataclass(frozen=True)
class Marked(Stamp):
    """A new file's stamp.

    Attributes:
        report: What its marks alone say of the file, if it was read back.
        record: Where its record was written.
    """

    report: Report | None = None
    record: Path | None = None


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
    fill_holds: bool = True,
    records: PathLike | None = None,
    crf: float | None = None,
    bitrate: int | str | None = None,
    preset: str | None = None,
    size: str | None = None,
    title: str | None = None,
    publisher: str | None = None,
) -> Marked:
    """Write a marked copy of `source`, and its record. The suffix of `target` picks the container and codecs.

    Both appear whole or not at all. Whatever the copy cannot keep is named in a `LavaWarning`.
    It is read back first, and refused if the quality has cost it a mark, or if `detect` would accuse it.
    Marks other than the built-in ones are slow to read, so a master with them is not read back.

    Args:
        source: A local video or sound file. It is never changed.
        target: The marked file to write.
        key: The secret that `detect` will need.
        visual: The picture mark, as "NAME[:WEIGHTS]" or an object.
        audio: The sound mark, likewise.
        strength: Above 1, the mark is more robust and less hidden. Detection need not know it.
        force: Replace `target` if it exists. The source is never replaced.
        signer: Also sign the copy with a C2PA manifest, which carries the source's own.
        fill_holds: Repeat each frame that is shown for more than a quarter of a second, and mark the
            repeats at their own times. Without them, a copy at a constant rate reads as frozen.
        records: The folder for the copy's signed record, which shows the video to whoever holds it. The
            default is LAVA_RECORDS, or else a private folder of the user's data. "" writes no record.
        crf: The picture's constant rate factor, as for ffmpeg. The default is a near-transparent master.
        bitrate: In place of `crf`, its mean bit rate, as in 800_000 or "800k"; with no picture, the sound's.
        preset: The effort of x264 or x265, as in "slow".
        size: In place of `crf`, "source" gives each track about its source's bit rate.
        title: The video's title. It is signed into the record, with the date, and reports show it.
        publisher: Who publishes the video, likewise.

    Returns:
        The stamp that the tracks carry, with the new file id, the `report` on the copy, and its `record`.
    """
    if not (math.isfinite(strength) and strength > 0):
        raise LavaError(f"the strength must be a positive number, not {strength}")
    quality = Quality.parse(crf, bitrate, preset, size)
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
    suited(container, tracks, quality, target)
    claims = claims_for(records, title, publisher)
    folder = folder_to_write(records)
    marks = picture_mark(visual, key), sound_mark(audio, key)
    kinds = set(map(type, tracks.values()))
    shown = {index: array("d") for index, track in tracks.items() if isinstance(track, PictureTrack)}
    holds: dict[int, list[Span]] = {index: [] for index in shown}

    contents = survey(media.path)
    if again := [media.name(i) for i, track in tracks.items() if _carries(track, marks[i not in shown])]:
        _warn(f"{source} already carries this key's mark in {' and '.join(again)}; mark the original instead")
    hosts = dict(tracks)
    for index, track in tracks.items():
        # Bridged marks have no clock.
        if isinstance(track, PictureTrack) and fill_holds and not isinstance(marks[0], BridgedPicture):
            hosts[index], times = track.filled(holds[index]), contents.times[index]
            contents.times[index] = times.repeat(repeats(np.diff(times, append=times[-1:])))

    def write(path: Path, quality: Quality) -> None:
        marked: dict[int, PictureTrack | SoundTrack] = {
            index: _marked_picture(track, marks[0], stamp, strength, shown[index])
            if isinstance(track, PictureTrack)
            else replace(track, blocks=partial(marks[1].embed, track, stamp, strength))
            for index, track in hosts.items()
        }
        lead = next(iter(shown or marked))
        marked[lead] = with_progress(marked[lead], contents.times[lead], "marking")
        rewrite(media, marked, path, container, target, quality)

    stamp = Stamp.new(has_picture=PictureTrack in kinds, has_sound=SoundTrack in kinds)
    # The stack is left last, so that the record goes if the file cannot take its name.
    with ExitStack() as stack, written_whole(target, overwrite=force) as draft:
        write(draft, quality)
        if leap := next(leaps(media), None):
            raise LavaError(f"{source}: {leap} So much silence is not filled in; mend its timestamps first")
        # Before the file takes its name, so that a caller who makes warnings errors is left with none.
        for fault in faults(media, contents):
            _warn(f"{source}: {fault}")
        for index, spans in holds.items():
            for sentence in _of_holds(spans, media.name(index)):
                _warn(f"{target} {sentence}")
        lost = _losses(media, draft, list(tracks), shown, target)
        report, record, used = None, None, [marks[index not in shown] for index in tracks]
        with TemporaryDirectory(ignore_cleanup_errors=True) as scratch, thread_pool(1) as pool:
            if folder:  # made meanwhile, and filed only if the copy passes
                made = Path(scratch, "record")
                making = pool.submit(write_record, open_media(draft), stamp.file_id, key, made, claims)
            if quality != MASTER or all(isinstance(mark, BuiltinPicture | BuiltinSound) for mark in used):
                check = Checker([key], [], records="", visual=marks[0], audio=marks[1])
                report = read_back(draft, target, quality, write, check)
            if folder:
                making.result()
                record = stack.enter_context(filed(made.rename, stamp.file_id, folder))
        if signer:
            names = [mark if isinstance(mark, str) else type(mark).__name__ for mark in (visual, audio)]
            sha256 = Blob.of(record).sha256 if record else None
            c2pa.sign(draft, signer, file_id=stamp.file_id, marks=names, parent=media.path, record=sha256)
        if lost := lost + c2pa.losses(media.path, draft, signed=signer is not None):
            _warn(f"{target} does not keep {'; '.join(lost)}")
    return Marked(**asdict(stamp), report=report, record=record)


def _warn(message: str) -> None:
    warnings.warn(message, LavaWarning, stacklevel=3)


def _carries(track: PictureTrack | SoundTrack, mark: Any) -> bool:
    """Whether the track's first seconds hold the mark. A mark may offer `probe` as a quicker test."""
    with suppress(Exception):  # it is only advice, and a mark that cannot detect may still embed
        if isinstance(mark, BridgedPicture | BridgedSound):  # slow, and without a message it knows no key
            start: Any = track.head(_PROBED / 2)
            return mark.message is not None and mark.read(start).found is not False
        head = track.head(_PROBED)
        return bool(mark.probe(head) if hasattr(mark, "probe") else mark.read(head).found)
    return False


def _of_holds(holds: list[Span], track: str) -> Iterator[str]:
    lengths = sorted((end - start, clock(start)) for start, end in holds)
    if filled := [each for each in lengths if each[0] < LONGEST_FILLED]:
        count, (seconds, at) = f"{len(filled)} hold{'s' * (len(filled) > 1)}", filled[-1]
        reason = "so that a copy at a constant rate does not read as frozen"
        yield f"fills {count} (up to {seconds:.1f} s, at {at}) in {track} with repeated frames, {reason}"
    if len(filled) < len(lengths):
        seconds, at = lengths[-1]
        yield f"holds {track} for {seconds:.0f} s at {at}, too long to fill, so a copy may read as frozen"


def _marked_picture(
    track: PictureTrack, mark: PictureMark, stamp: Stamp, strength: float, shown: "array[float]"
) -> PictureTrack:
    def frames() -> Iterator[Frame]:
        for frame in mark.embed(track, stamp, strength):
            shown.append(frame.time)
            yield frame

    return replace(track, frames=frames)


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
