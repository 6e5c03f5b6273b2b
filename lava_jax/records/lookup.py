"""Find a file's record, and compare every track with it.

A track that fails to align gets a coarser test, of whether it was replaced or only reposted harshly. A dub
that follows the old voice's loudness, or other footage from the same studio, can stay unconfirmed.
"""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from lava_jax.marks.interface import Reading, Stamp, first_stamp
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.records import picture, sound
from lava_jax.records.archive import Archive, Shortlist
from lava_jax.records.format import Refusal, SignedRecord
from lava_jax.records.original import kind_of, originals
from lava_jax.records.picture.frames import Copy
from lava_jax.records.sound import envelope
from lava_jax.sync.edits import STEP, EditList, Span, edges
from lava_jax.threads import thread_pool

Track = PictureTrack | SoundTrack
_SHORT = 20.0  # seconds of a file that is compared whole at once
_APART = 2.0  # seconds between the frames of a sample, so that a quotation holds one or two


class Compared(NamedTuple):
    """A received track's comparison with the record's track at the index `listed`, if it has one."""

    listed: int | None
    reading: Reading

    @property
    def is_match(self) -> bool:
        """If not, it may be too worn to be recognised, unless its reading says that it was `replaced`."""
        return self.reading.found is not False

    @property
    def merit(self) -> tuple[bool, float]:
        """Unchanged ranks first, and then the seconds that agree."""
        reading = self.reading
        if reading.log_ratio is None:
            return False, 0.0
        seconds = float(np.diff(edges(reading.times))[reading.log_ratio < 0].sum())
        return not (reading.is_suspect or reading.cuts), seconds


@dataclass(frozen=True)
class Collation:
    """A record, and how each received picture and then each sound compares with it."""

    record: SignedRecord
    kinds: list[str]
    tracks: list[Compared]

    @property
    def stamp(self) -> Stamp:
        kinds = {track.kind for track in self.record.header.tracks}
        return Stamp(int(self.record.header.file_id, 16), "picture" in kinds, "sound" in kinds)

    @property
    def is_clean(self) -> bool:
        return all(track.merit[0] for track in self.tracks)

    @property
    def is_plain(self) -> bool:
        """Whether it accounts for every moment of the file, so that the marks have nothing to add."""
        readings = [track.reading for track in self.tracks]
        has_gaps = any(each.footage or each.unregistered for each in readings)
        is_timed = all(
            each.edits for each, kind in zip(readings, self.kinds, strict=True) if kind == "picture"
        )
        return self.is_clean and is_timed and not has_gaps

    @property
    def is_recognised(self) -> bool:
        """A still picture can be, but silence cannot."""
        return any(self.found("sound")) or any(each is not False for each in self.found("picture"))

    def found(self, kind: str) -> list[bool | None]:
        return [
            track.reading.found for track, its in zip(self.tracks, self.kinds, strict=True) if its == kind
        ]

    @property
    def agreement(self) -> float:
        return sum(track.merit[1] for track in self.tracks)

    def span(self, at: int) -> Span | None:
        """When the original has the track that the received one at this index matches."""
        if (listed := self.tracks[at].listed) is None or not self.tracks[at].is_match:
            return None
        return self.record.header.tracks[listed].start, self.record.header.tracks[listed].end

    def gone(self, kind: str) -> list[str]:
        """The record's tracks that no received one stands for. One that was replaced is not gone."""
        peers = [index for index, track in enumerate(self.record.header.tracks) if track.kind == kind]
        own = [track for track, its in zip(self.tracks, self.kinds, strict=True) if its == kind]
        matched = [track.listed for track in own if track.is_match]
        numbers = [number for number, index in enumerate(peers, 1) if index not in matched]
        return [kind if len(peers) == 1 else f"{kind} track {n}" for n in numbers[len(own) - len(matched) :]]


def collate(
    archive: Archive, tracks: list[Track], marks: Sequence[Reading | None], seconds: float
) -> Collation | None:
    """A file id settles it. By content, another edition's record would accuse a file that has none."""
    firsts: Any = (next((t for t in tracks if kind_of(t) == kind), None) for kind in ("picture", "sound"))
    stamp, kinds = first_stamp(marks), [str(kind_of(track)) for track in tracks]
    # Only a mark that names the record may guide the comparison.
    guides = [mark if stamp and first_stamp([mark]) == stamp else None for mark in marks]
    shortlists = [Shortlist(archive.with_id(stamp.file_id))] if stamp else archive.shortlists(*firsts)

    def collated(some: list[Track], record: SignedRecord, copies: list[Track]) -> Collation:
        return Collation(record, kinds, _compared(some, copies, guides))

    rivals = []
    for shortlist, likely, spans in shortlists:
        for record, span in zip_longest(shortlist, spans):
            try:
                with originals(record) as copies:
                    sample = _sample(tracks, span if seconds > _SHORT else None, likely)
                    if sample and not collated(sample, record, copies).is_recognised:
                        continue
                    rival = collated(tracks, record, copies)
            except Refusal as refusal:
                archive.refuse(refusal)
                continue
            if not (stamp or rival.is_recognised):
                continue
            if rival.is_clean:
                return rival
            # An unlikely record that differs is probably another video's, unless what moves in it agrees.
            if likely or any(rival.found("picture")):
                rivals.append(rival)
        # Another video's sound may have been laid over a picture that has a record of its own.
        if any(False not in rival.found("picture") for rival in rivals):
            break
    return max(rivals, key=lambda rival: rival.agreement, default=None)


def _sample(tracks: list[Track], span: Span | None, likely: bool) -> list[Track] | None:
    """What must match a record first: a `span` of a long file, and a few frames for an unlikely record."""
    sample = [track.between(*span) for track in tracks] if span else tracks
    if likely:
        return sample if span else None
    return [track.thinned(_APART) if isinstance(track, PictureTrack) else track for track in sample]


def _compared(tracks: list[Track], copies: list[Track], guides: list[Reading | None]) -> list[Compared]:
    """The sounds go first, since their clock spares the pictures a search."""
    found: dict[int, Compared] = {}

    def clock() -> EditList | None:
        readings = [*(each.reading for each in found.values()), *filter(None, guides)]
        return next((reading.edits for reading in readings if reading.edits), None)

    with thread_pool(1) as pool:  # it decodes the record's pictures meanwhile
        pictures = {n: each for n, each in enumerate(copies) if isinstance(each, PictureTrack)}
        decoded = {
            n: pool.submit(Copy, each) for n, each in pictures.items() if isinstance(tracks[0], PictureTrack)
        }
        for at in reversed(range(len(tracks))):
            found[at] = _likest(tracks, copies, decoded, at, guides[at], clock())
    sounds: list[SoundTrack | None] = [copy for copy in copies if isinstance(copy, SoundTrack)]
    is_ours = any(guides) or any(each.is_match for each in found.values())
    for at, track in enumerate(tracks):
        if is_ours and isinstance(track, SoundTrack) and not (found[at].is_match or guides[at]):
            is_replaced = all(envelope.is_replaced(track, copy, clock()) for copy in sounds or [None])
            found[at] = found[at]._replace(reading=replace(found[at].reading, replaced=is_replaced))
    return [found[at] for at in range(len(tracks))]


def _likest(
    tracks: list[Track],
    copies: list[Track],
    decoded: dict[int, Future[Copy]],
    at: int,
    mark: Reading | None,
    guess: EditList | None,
) -> Compared:
    """The record's track in the same place is tried first, but tracks may have been dropped or reordered."""
    track, tried = tracks[at], []
    place = sum(type(each) is type(track) for each in tracks[:at])
    peers = [index for index, copy in enumerate(copies) if type(copy) is type(track)]
    for index in peers[place:] + peers[:place]:
        copy: Any = copies[index]
        if isinstance(track, PictureTrack):
            reading = picture.compare(track, decoded[index].result(), mark, guess=guess)
        else:
            reading = sound.compare(track, copy, mark)
        tried.append(Compared(index, reading.without(track.damage)))
        if tried[-1].merit[0]:
            break
    if not tried:  # the original has no such track
        return Compared(None, replace(unread(track), replaced=isinstance(track, PictureTrack) and not mark))
    return max(tried, key=lambda each: (each.is_match, each.merit, not each.reading.replaced))


def unread(track: Track) -> Reading:
    """With neither a key nor a record, a track tells only when each step is."""
    if isinstance(track, PictureTrack):
        times = np.array([frame.time for frame in track])
    else:
        times = track.start + np.arange(0, sum(block.shape[1] for block in track) / track.rate, STEP)
    return Reading(times, np.full(len(times), np.nan, np.float32), found=False)
