"""Find a file's record, compare every track with it, and join that evidence with the marks'."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.pipeline.tracks import Readings, without
from lava_jax.records import picture, sound
from lava_jax.records.archive import Archive, Shortlist
from lava_jax.records.format import Blob, Refusal, SignedRecord
from lava_jax.records.original import kind_of, originals
from lava_jax.report.model import Provenance, Report
from lava_jax.scores.layers import joined
from lava_jax.scores.timeline import STEP, edges, first_stamp

_SILENCE = 0.4  # seconds
_TRIM = 0.15  # seconds; codecs and frame rates move an end by less


class Likeness(NamedTuple):
    """A received track's comparison with the track of a record at the index `listed`."""

    listed: int
    reading: Reading

    @property
    def merit(self) -> tuple[bool, float]:
        """Unchanged ranks first, and then the seconds that agree."""
        reading = self.reading
        assert reading.log_ratio is not None
        seconds = float(np.diff(edges(reading.times))[reading.log_ratio < 0].sum())
        return not (reading.is_suspect or reading.cuts), seconds


@dataclass(frozen=True)
class Collation:
    """A record, and how each received picture and then sound compares with it; None if not at all."""

    record: SignedRecord
    kinds: list[str]
    tracks: list[Likeness | None]

    @property
    def stamp(self) -> Stamp:
        kinds = {track.kind for track in self.record.header.tracks}
        return Stamp(int(self.record.header.file_id, 16), "picture" in kinds, "sound" in kinds)

    @property
    def is_clean(self) -> bool:
        return all(track and track.merit[0] for track in self.tracks)

    @property
    def agreement(self) -> float:
        return sum(track.merit[1] for track in self.tracks if track)

    def silenced(self) -> Iterator[str]:
        """Sentences on sound that the original has at an end, where this picture plays without any."""
        ends: dict[str, list[np.ndarray]] = {"picture": [], "sound": []}
        for like in filter(None, self.tracks):
            listing, times, marked = (
                self.record.header.tracks[like.listed],
                like.reading.times,
                like.reading.marked_times,
            )
            if marked is not None:
                ends[listing.kind].append(
                    np.array([times[[0, -1]], marked[[0, -1]], [listing.start, listing.end]])
                )
        for seen, heard in product(ends["picture"][:1], ends["sound"]):
            # On both clocks, since sound that is merely early or late leaves a gap on only one.
            gaps = np.min(np.vstack([heard[:2] - seen[:2], heard[1] - heard[2]]) * [1, -1], axis=0)
            for seconds, end in zip(gaps, ("start", "end"), strict=True):
                if seconds > _SILENCE:
                    yield f"{seconds:.1f} s of the original's sound is missing at the {end}."

    def gone(self, kind: str) -> list[str]:
        """The record's tracks that no received one stands for. One that was replaced is not gone."""
        peers = [index for index, track in enumerate(self.record.header.tracks) if track.kind == kind]
        likes = [like for like, own in zip(self.tracks, self.kinds, strict=True) if own == kind]
        matched = {like.listed for like in likes if like}
        numbers = [number for number, index in enumerate(peers, 1) if index not in matched]
        return [kind if len(peers) == 1 else f"{kind} track {n}" for n in numbers[likes.count(None) :]]


class Layers(NamedTuple):
    """What the marks and a record say together, and what a report needs besides."""

    readings: Readings
    marks: Readings | None
    collation: Collation | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def stated(self, report: Report) -> Report:
        """`report`, with the layers that spoke, and with what the record tells of the whole."""
        count = len(self.readings.pictures)
        marked = [each.found is not False for each in self.marks.all] if self.marks else []
        compared = self.collation.tracks if self.collation else []

        def spoke(tracks: slice, status: str) -> tuple[Any, ...]:
            layers = {"mark": any(marked[tracks]), "record": any(compared[tracks])}
            return tuple(name for name, heard in layers.items() if heard and status == "ok")

        report = replace(
            report,
            visual=replace(report.visual, layers=spoke(slice(count), report.visual.status)),
            audio=replace(report.audio, layers=spoke(slice(count, None), report.audio.status)),
            notes=(*report.notes, *self.notes),
        )
        if not self.collation:
            return report
        record, (start, end) = self.collation.record, report.original or (0.0, np.inf)
        head, tail = (round(x, 2) if x > _TRIM else 0.0 for x in (start, record.header.duration - end))
        gone = tuple(name for kind in ("picture", "sound") for name in self.collation.gone(kind))
        about = str(record.path), Blob.of(record.path).sha256, record.header.duration
        clocks = (each for each in self.readings.all if each.found and each.marked_times is not None)
        if lead := next(clocks, None):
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
    found = archive and _best(archive, stamp, tracks, read, together)
    readings, doubts, notes = [], [], []
    for track, mark, like in zip(tracks, read, found.tracks if found else [None] * len(tracks), strict=True):
        if found and like:
            own = mark if mark and mark.stamp in (None, stamp) else None
            readings.append(replace(joined(like.reading, own), found=True, stamp=found.stamp))
            continue
        readings.append(mark or _unread(track))
        if found and mark and mark.found is not False:
            doubts.append(f"The {kind_of(track)} carries the mark, but could not be matched with the record.")
    if found:
        # Where a kind is gone altogether, the stamp tells.
        gone = [name for kind in dict.fromkeys(found.kinds) for name in found.gone(kind)]
        doubts += [f"The original's {name} is not in this file." for name in gone]
        doubts += found.silenced()
    elif archive:
        own_id = stamp and f"{stamp.file_id:08x}"
        refused = [each for each in archive.refusals if not own_id or each.file_id in (None, own_id)]
        doubts += [f"This file's record may be one that was refused: {each}." for each in refused[:1]]
        notes += ["No record of this file was found, so only its marks were checked."] * any(
            e.found for e in readings
        )
    count, stretches = len(pictures), marks.stretches if marks else [1.0] * len(sounds)
    both = Readings(readings[:count], readings[count:], stretches)
    return Layers(both, marks, found or None, tuple(dict.fromkeys(doubts)), tuple(notes))


def _best(
    archive: Archive,
    stamp: Stamp | None,
    tracks: list[PictureTrack | SoundTrack],
    marks: Sequence[Reading | None],
    together: bool,
) -> Collation | None:
    """A file id settles it. By content, another edition's record would accuse a file that has none."""
    firsts: Any = (next((t for t in tracks if kind_of(t) == kind), None) for kind in ("picture", "sound"))
    # Only a mark that names the record may guide the comparison.
    guides = [mark if stamp and mark and mark.stamp == stamp else None for mark in marks]
    pictures = sum(isinstance(track, PictureTrack) for track in tracks)  # they come first
    for shortlist, likely in (
        [Shortlist(archive.with_id(stamp.file_id))] if stamp else archive.shortlists(*firsts)
    ):
        rivals = []
        for record in shortlist:
            try:
                with originals(record) as copies, ThreadPoolExecutor(1) as pool:
                    likest = partial(_likest, tracks, copies, guides)
                    heard = (pool.map if together else map)(likest, range(pictures, len(tracks)))
                    likes = [*map(likest, range(pictures)), *heard]
            except Refusal as refusal:
                archive.refuse(refusal, record)
                continue
            rival = Collation(record, list(map(kind_of, tracks)), likes)
            if stamp or any(like.reading.found for like in likes if like):
                if rival.is_clean:
                    return rival
                rivals += [rival] * likely  # an unlikely record that differs is probably another video's
        if rivals:
            return max(rivals, key=lambda rival: rival.agreement)
    return None


def _likest(
    tracks: list[PictureTrack | SoundTrack],
    copies: list[PictureTrack | SoundTrack],
    guides: list[Reading | None],
    at: int,
) -> Likeness | None:
    """The record's track in the same place is tried first, but tracks may have been dropped or reordered."""
    track, likes = tracks[at], []
    place = sum(type(each) is type(track) for each in tracks[:at])
    peers = [index for index, copy in enumerate(copies) if type(copy) is type(track)]
    compare: Any = picture.compare if isinstance(track, PictureTrack) else sound.compare
    for index in peers[place:] + peers[:place]:
        reading = compare(track, copies[index], guides[at])
        if reading.found is not False:  # None for silence, which identifies nothing but can be compared
            likes.append(Likeness(index, without(reading, track.damage)))
            if likes[-1].merit[0]:
                break
    return max(likes, key=lambda like: like.merit, default=None)


def _unread(track: PictureTrack | SoundTrack) -> Reading:
    """With neither a key nor a record, a track tells only when each step is."""
    if isinstance(track, PictureTrack):
        times = np.array([frame.time for frame in track])
    else:
        times = track.start + np.arange(0, sum(block.shape[1] for block in track) / track.rate, STEP)
    return Reading(times, np.full(len(times), np.nan, np.float32), found=False)
