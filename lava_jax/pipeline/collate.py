"""Find a file's record, and compare every track with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.pipeline.tracks import without
from lava_jax.records import picture, sound
from lava_jax.records.archive import Archive, Shortlist
from lava_jax.records.format import Refusal, SignedRecord
from lava_jax.records.original import kind_of, originals
from lava_jax.records.sound import envelope
from lava_jax.scores import clocks
from lava_jax.scores.timeline import edges, first_stamp
from lava_jax.threads import thread_pool

_SILENCE = 0.4  # seconds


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
    """A record, and how each received picture and then sound compares with it; None if not at all.

    Such a track may be too worn to be recognised, unless it is plainly `replaced`.
    """

    record: SignedRecord
    kinds: list[str]
    tracks: list[Likeness | None]
    replaced: list[bool]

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


def collate(
    archive: Archive,
    stamp: Stamp | None,
    tracks: list[PictureTrack | SoundTrack],
    marks: Sequence[Reading | None],
    together: bool,
) -> Collation | None:
    """A file id settles it. By content, another edition's record would accuse a file that has none."""
    firsts: Any = (next((t for t in tracks if kind_of(t) == kind), None) for kind in ("picture", "sound"))
    # Only a mark that names the record may guide the comparison.
    guides = [mark if stamp and first_stamp([mark]) == stamp else None for mark in marks]
    pictures = sum(isinstance(track, PictureTrack) for track in tracks)  # they come first
    for shortlist, likely in (
        [Shortlist(archive.with_id(stamp.file_id))] if stamp else archive.shortlists(*firsts)
    ):
        rivals = []
        for record in shortlist:
            try:
                with originals(record) as copies, thread_pool(1) as pool:
                    likest = partial(_likest, tracks, copies, guides)
                    heard = (pool.map if together else map)(likest, range(pictures, len(tracks)))
                    likes = [*map(likest, range(pictures)), *heard]
                    if not (stamp or any(like.reading.found for like in likes if like)):
                        continue
                    if not (likely or all(likes)):  # it could not count, so spare the search for replacements
                        continue
                    replaced = _find_replaced(tracks, copies, likes, guides)
            except Refusal as refusal:
                archive.refuse(refusal)
                continue
            rival = Collation(record, list(map(kind_of, tracks)), likes, replaced)
            if rival.is_clean:
                return rival
            if likely:  # an unlikely record that differs is probably another video's
                rivals.append(rival)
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


def _find_replaced(
    tracks: list[PictureTrack | SoundTrack],
    copies: list[PictureTrack | SoundTrack],
    likes: list[Likeness | None],
    guides: list[Reading | None],
) -> list[bool]:
    """Whether each track is plainly none of the record's. One that has this file's mark never is."""
    readings = [*(like.reading for like in likes if like), *filter(None, guides)]
    passages = next(filter(None, map(clocks.passages, readings)), None)

    def marked_time(times: np.ndarray) -> np.ndarray:
        if not passages:
            return times
        shown, marked = np.hstack([[each.times, each.marked] for each in passages])
        return times + np.interp(times, shown, marked - shown)

    def is_replaced(track: PictureTrack | SoundTrack) -> bool:
        if isinstance(track, SoundTrack):
            sounds: list[SoundTrack | None] = [copy for copy in copies if isinstance(copy, SoundTrack)]
            return all(envelope.is_replaced(track, copy, marked_time) for copy in sounds or [None])
        from lava_jax.records.picture import keypoints  # OpenCV is slow to load, and seldom needed

        pictures = [copy for copy in copies if isinstance(copy, PictureTrack)]
        return all(keypoints.is_replaced(track, copy, marked_time) for copy in pictures)

    return [
        not (like or guide) and is_replaced(track)
        for track, like, guide in zip(tracks, likes, guides, strict=True)
    ]
