"""Judge each track by the file's record, or else by its mark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lava_jax.marks.interface import PictureMark, Reading, SoundMark, Stamp, first_stamp
from lava_jax.media import PictureTrack
from lava_jax.records.archive import Archive
from lava_jax.records.format import Blob
from lava_jax.records.lookup import Collation, Track, collate, unread
from lava_jax.records.original import kind_of
from lava_jax.report.model import Provenance
from lava_jax.scores.timeline import PLAIN
from lava_jax.sync.edits import edges

_PROBED = {"picture": 1.5, "sound": 4.0}  # seconds, which give the stamp of a mark that is not worn


class Layers(NamedTuple):
    """What the record or the mark says of each picture and then each sound, and sentences besides."""

    readings: list[Reading]
    collation: Collation | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def by_probe(
    archive: Archive, tracks: list[Track], marks: Sequence[tuple[PictureMark, SoundMark]], seconds: float
) -> Collation | None:
    """The comparison with the record that a track's first seconds name, if a mark can `probe` for that."""
    for at, track in enumerate(tracks if archive.records else ()):
        for pair in marks:
            mark: Any = pair[not isinstance(track, PictureTrack)]
            if hasattr(mark, "probe") and (stamp := mark.probe(track.head(_PROBED[kind_of(track)]))):
                named = Reading(np.zeros(0), np.zeros(0), found=True, stamp=stamp)
                return collate(
                    archive, tracks, [named if n == at else None for n in range(len(tracks))], seconds
                )
    return None


def with_record(
    archive: Archive | None,
    tracks: list[Track],
    marks: Sequence[Reading | None],
    seconds: float,
    found: Collation | None = None,
) -> Layers:
    """A track that matches the record is judged by it alone, since a forger can keep a mark.

    Args:
        marks: None for each track whose mark was not read.
        seconds: About how long the tracks are.
        found: An earlier comparison, which stands unless the marks could better it.
    """
    stamp = first_stamp(marks)
    if not (found and all(each.is_match for each in found.tracks) and stamp in (None, found.stamp)):
        found = collate(archive, tracks, marks, seconds) if archive else None
    if not found:
        readings = [mark or unread(track) for track, mark in zip(tracks, marks, strict=True)]
        is_marked = any(each.found is not False for each in readings)
        sentences = tuple(_not_found(archive, stamp, is_marked, any(marks))) if archive else ()
        return Layers(readings, doubts=sentences) if is_marked else Layers(readings, notes=sentences)
    readings, doubts = [], []
    for track, mark, compared in zip(tracks, marks, found.tracks, strict=True):
        reading = compared.reading
        if compared.is_match:
            if mark and stamp and first_stamp([mark]) == stamp:  # a still picture's content tells no time
                reading = replace(reading, edits=reading.edits or mark.edits)
        elif reading.replaced:
            reading = _replaced(reading, kind_of(track)).without(track.damage)
        else:
            readings.append(unmatched(mark) if mark else reading)
            if mark and mark.found is not False:
                doubts.append(
                    f"The {kind_of(track)} carries a mark, but could not be matched with the record."
                )
            continue
        readings.append(replace(reading, found=True, stamp=found.stamp))
    # Where a kind is gone altogether, the stamp tells.
    gone = [name for kind in dict.fromkeys(found.kinds) for name in found.gone(kind)]
    doubts += [f"The original's {name} is not in this file." for name in gone]
    return Layers(readings, found, tuple(dict.fromkeys(doubts)))


def unmatched(mark: Reading) -> Reading:
    """For a track that the record could not match. If it was reframed too, its mark may have moved since."""
    if mark.warps is None or mark.log_ratio is None:
        return mark
    score, log_ratio = (
        np.where(mark.log_ratio > 0, np.float32("nan"), each) for each in (mark.score, mark.log_ratio)
    )
    return replace(mark, score=score, log_ratio=log_ratio, maps=None, overlays=())


def _replaced(reading: Reading, kind: str) -> Reading:
    """For a track that is plainly none of the record's."""
    times = reading.times
    return Reading(
        times,
        score=np.ones(len(times), np.float32),
        log_ratio=(PLAIN * np.diff(edges(times))).astype(np.float32),
        maps=np.full((len(times), 1, 1), 255, np.uint8) if kind == "picture" else None,
        notes=(f"This {kind} is not the original's: none of it matches the record.",),
        replaced=True,
        layers=("record",),
    )


def provenance(found: Collation) -> Provenance:
    record, header = found.record, found.record.header
    return Provenance(
        str(record.path),
        Blob.of(record.path).sha256,
        header.duration,
        missing=(*found.gone("picture"), *found.gone("sound")),
        date=header.date,
        title=header.title,
        publisher=header.publisher,
        signer_name=record.signer.given_name,
    )


def _not_found(archive: Archive, stamp: Stamp | None, is_marked: bool, has_key: bool) -> Iterator[str]:
    place = " or ".join(map(str, archive.paths)) or "your own folder of records"
    if is_marked:
        yield (
            f"Its record is not in {place}, and the watermarks alone can miss edits such as added words. "
            "Give the record's folder with `--records DIR`. If there is no record, run "
            "`lava record MARKED --key KEY` on the "
            "publisher's own marked file, never on a copy that was received."
        )
    if not archive.records and (archive.strangers or not is_marked):
        others = f", and {archive.strangers} of other signers" if archive.strangers else ""
        yield f"There is no record of this signer in {place}{others}. Give their folder with `--records DIR`."
    if not has_key:
        yield "No watermark was looked for, since only the secret key reads one."
    own_id = stamp and f"{stamp.file_id:08x}"
    refusals = archive.refusals.copy().values()
    if refused := [each for each in refusals if not own_id or each.file_id in (None, own_id)]:
        yield f"This file's record may be one that was refused: {refused[0]}."
