"""Join what a file's record says of each track with what its mark says."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from lava_jax.marks.interface import PictureMark, Reading, Stamp, first_stamp
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.records.archive import Archive
from lava_jax.records.format import Blob
from lava_jax.records.lookup import Collation, Compared, collate, unread
from lava_jax.records.original import kind_of
from lava_jax.report.model import Provenance
from lava_jax.scores import layers


class Layers(NamedTuple):
    """What the marks and a record say together of each picture and then each sound, and sentences besides."""

    readings: list[Reading]
    collation: Collation | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def with_record(
    archive: Archive | None,
    tracks: list[PictureTrack | SoundTrack],
    marks: Sequence[Reading | None],
    picture_mark: PictureMark | None,
    seconds: float,
) -> Layers:
    """`marks` holds None for each track if there is no key. `seconds` is about how long they are."""
    stamp = first_stamp(marks)
    if not (found := archive and collate(archive, tracks, marks, seconds)):
        readings = [mark or unread(track) for track, mark in zip(tracks, marks, strict=True)]
        is_marked = any(each.found is not False for each in readings)
        sentences = tuple(_not_found(archive, stamp, is_marked)) if archive else ()
        return Layers(readings, doubts=sentences) if is_marked else Layers(readings, notes=sentences)
    readings, doubts = [], []
    for track, mark, compared in zip(tracks, marks, found.tracks, strict=True):
        if compared.is_match:
            if isinstance(track, PictureTrack) and compared.reading.warps is not None:
                mark = _through(picture_mark, track, compared, found) or mark
            is_own = mark and mark.stamp in (None, stamp or found.stamp)
            reading = layers.joined(compared.reading, mark if is_own else None)
        elif compared.reading.replaced:
            reading = layers.replaced(compared.reading, kind_of(track)).without(track.damage)
        else:
            readings.append(layers.unmatched(mark) if mark else compared.reading)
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


def _through(
    mark: PictureMark | None, track: PictureTrack, compared: Compared, found: Collation
) -> Reading | None:
    """The built-in mark, read through the record's warps. Its own search knows only one for a whole track."""
    if not isinstance(mark, BuiltinPicture) or compared.listed is None:
        return None
    aspect = found.record.header.tracks[compared.listed].aspect
    return mark.read_through(track, compared.reading, aspect or track.aspect)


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


def _not_found(archive: Archive, stamp: Stamp | None, is_marked: bool) -> Iterator[str]:
    place = " or ".join(map(str, archive.paths)) or "the usual folder"
    if is_marked:
        yield (
            f"Its record is not in {place}, and the watermarks alone can miss edits such as added words. "
            "Give the record's folder with `--records DIR`. If there is no record, run "
            "`lava record MARKED --key KEY` on the "
            "publisher's own marked file, never on a copy that was received."
        )
    if not archive.records and (archive.strangers or not is_marked):
        others = f", and {archive.strangers} of other signers" if archive.strangers else ""
        yield f"There is no record of this signer in {place}{others}."
    own_id = stamp and f"{stamp.file_id:08x}"
    if refused := [each for each in archive.refusals if not own_id or each.file_id in (None, own_id)]:
        yield f"This file's record may be one that was refused: {refused[0]}."
