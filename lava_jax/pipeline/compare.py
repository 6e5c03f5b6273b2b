"""Join what a file's record says of each track with what its mark says."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.pipeline.collate import Collation, collate
from lava_jax.pipeline.tracks import Readings, without
from lava_jax.records.archive import Archive
from lava_jax.records.format import Blob
from lava_jax.records.original import kind_of
from lava_jax.report.model import Provenance, Report
from lava_jax.scores.layers import joined
from lava_jax.scores.timeline import STEP, edges, first_stamp

_PLAIN = 600.0  # nats a second against a track that was replaced, as for a frame that was wholly changed
_TRIM = 0.15  # seconds; codecs and frame rates move an end by less


class Layers(NamedTuple):
    """What the marks and a record say together, and what a report needs besides."""

    readings: Readings
    marks: Readings | None
    signer: str | None = None
    collation: Collation | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def stated(self, report: Report) -> Report:
        """`report`, with the layers that spoke, and with what the record tells of the whole."""
        count = len(self.readings.pictures)
        marked = [each.found is not False for each in self.marks.all] if self.marks else []
        likes = self.collation.tracks if self.collation else []
        compared = [like or each.replaced for like, each in zip(likes, self.readings.all, strict=False)]

        def spoke(tracks: slice, status: str) -> tuple[Any, ...]:
            layers = {"mark": any(marked[tracks]), "record": any(compared[tracks])}
            return tuple(name for name, heard in layers.items() if heard and status == "ok")

        report = replace(
            report,
            visual=replace(report.visual, layers=spoke(slice(count), report.visual.status)),
            audio=replace(report.audio, layers=spoke(slice(count, None), report.audio.status)),
            notes=(*report.notes, *self.notes),
            signer=self.signer,
        )
        if not self.collation:
            return report
        record = self.collation.record
        if report.original:
            last = round(record.header.duration, 3)
            report = replace(report, original=(min(report.original[0], last), min(report.original[1], last)))
        start, end = report.original or (0.0, np.inf)
        head, tail = (round(x, 2) if x > _TRIM else 0.0 for x in (start, record.header.duration - end))
        gone = tuple(name for kind in ("picture", "sound") for name in self.collation.gone(kind))
        about = str(record.path), Blob.of(record.path).sha256, record.header.duration
        timed = (each for each in self.readings.all if each.found and each.marked_times is not None)
        if lead := next(timed, None):
            assert lead.marked_times is not None
            report = replace(report, marked_times=np.interp(report.times, lead.times, lead.marked_times))
        return replace(report, record=Provenance(*about, (head, tail), gone))


def with_record(
    archive: Archive | None,
    pictures: Sequence[PictureTrack],
    sounds: Sequence[SoundTrack],
    marks: Readings | None,
    *,
    together: bool = False,
) -> Layers:
    """The readings to judge. `marks` is None with no key. `together` compares the sound in a thread."""
    tracks: list[PictureTrack | SoundTrack] = [*pictures, *sounds]
    read: Sequence[Reading | None] = marks.all if marks else [None] * len(tracks)
    stamp = first_stamp(read)
    found = archive and collate(archive, stamp, tracks, read, together)
    readings, doubts = [], []
    notes: list[str] = []
    for at, (track, mark) in enumerate(zip(tracks, read, strict=True)):
        if found and (like := found.tracks[at]):
            own = mark if mark and mark.stamp in (None, stamp) else None
            readings.append(replace(joined(like.reading, own), found=True, stamp=found.stamp))
        elif found and found.replaced[at]:
            readings.append(_replaced(track, (mark or _unread(track)).times, found.stamp))
        else:
            readings.append(mark or _unread(track))
            if found and mark and mark.found is not False:
                doubts.append(
                    f"The {kind_of(track)} carries a mark, but could not be matched with the record."
                )
    if found:
        # Where a kind is gone altogether, the stamp tells.
        gone = [name for kind in dict.fromkeys(found.kinds) for name in found.gone(kind)]
        doubts += [f"The original's {name} is not in this file." for name in gone]
        doubts += found.silenced()
    elif archive:
        is_marked = any(each.found is not False for each in readings)
        (doubts if is_marked else notes).extend(_not_found(archive, stamp, is_marked))
    count, stretches = len(pictures), marks.stretches if marks else [1.0] * len(sounds)
    both = Readings(readings[:count], readings[count:], stretches)
    signer = found.record.signer.name if found else archive.names if archive else None
    return Layers(both, marks, signer, found or None, tuple(dict.fromkeys(doubts)), tuple(notes))


def _not_found(archive: Archive, stamp: Stamp | None, is_marked: bool) -> Iterator[str]:
    place = " or ".join(map(str, archive.paths)) or "the usual folder"
    if is_marked:
        yield (
            f"Its record is not in {place}, and the marks alone miss added words and other edits. Name its "
            "folder with `--records DIR`. If it has none, run `lava record MARKED --key KEY` on the "
            "publisher's own marked file, never on a copy that was received."
        )
    if not archive.records and (archive.strangers or not is_marked):
        others = f", and {archive.strangers} of other signers" if archive.strangers else ""
        yield f"There is no record of this signer in {place}{others}."
    own_id = stamp and f"{stamp.file_id:08x}"
    if refused := [each for each in archive.refusals if not own_id or each.file_id in (None, own_id)]:
        yield f"This file's record may be one that was refused: {refused[0]}."


def _replaced(track: PictureTrack | SoundTrack, times: np.ndarray, stamp: Stamp) -> Reading:
    reading = Reading(
        times,
        score=np.ones(len(times), np.float32),
        log_ratio=(_PLAIN * np.diff(edges(times))).astype(np.float32),
        found=True,
        stamp=stamp,
        maps=np.full((len(times), 1, 1), 255, np.uint8) if isinstance(track, PictureTrack) else None,
        notes=(f"This {kind_of(track)} is not the original's: none of it matches the record.",),
        replaced=True,
    )
    return without(reading, track.damage)


def _unread(track: PictureTrack | SoundTrack) -> Reading:
    """With neither a key nor a record, a track tells only when each step is."""
    if isinstance(track, PictureTrack):
        times = np.array([frame.time for frame in track])
    else:
        times = track.start + np.arange(0, sum(block.shape[1] for block in track) / track.rate, STEP)
    return Reading(times, np.full(len(times), np.nan, np.float32), found=False)
