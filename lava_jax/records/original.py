"""From a marked file to its record, and from a record back to tracks on that file's clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lava_jax.errors import LavaError
from lava_jax.marks.key import Key
from lava_jax.media import Media, PictureTrack, SoundTrack, open_media
from lava_jax.media.survey import survey
from lava_jax.records import fingerprint, format
from lava_jax.records.claims import Claims
from lava_jax.records.format import Blob, Header, Listing, Refusal, SignedRecord, TrackKind
from lava_jax.records.picture import copy as picture_copy
from lava_jax.records.sound import copy as sound_copy


def write_record(media: Media, file_id: int, key: Key, path: Path, claims: Claims | None = None) -> None:
    """Only the marked file goes in, so a record shows nothing that the published file lacks."""
    packets, listings, blobs = survey(media.path).times, [], []
    with TemporaryDirectory() as scratch:
        for index, track in media.tracks.items():
            prints, copy = Path(scratch, f"{index}.fingerprint"), Path(scratch, f"{index}.copy")
            if isinstance(track, PictureTrack):
                picture_copy.write(track, copy)
            else:
                sound_copy.write(track, copy)
            with prints.open("wb") as file:
                file.writelines(fingerprint.rows(_opened(copy, 0.0)))
            times = packets[index]
            length = np.ptp(times) * len(times) / max(len(times) - 1, 1) if len(times) else 0.0
            span = round(track.start, 6), round(track.start + float(length), 6)
            aspect = round(track.aspect, 6) if isinstance(track, PictureTrack) else None
            listings.append(Listing(kind_of(track), *span, aspect, Blob.of(prints), Blob.of(copy)))
            blobs += [prints, copy]
        lead = min(listings, key=lambda listing: listing.kind)
        date = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        header = Header(f"{file_id:08x}", lead.end, tuple(listings), date, **asdict(claims or Claims()))
        format.write(path, key, header, blobs)


@contextmanager
def originals(record: SignedRecord) -> Iterator[list[PictureTrack | SoundTrack]]:
    """The small copy of each track. None is decoded until all have been checked and set aside."""
    with TemporaryDirectory() as scratch:
        paths = [Path(scratch, str(index)) for index in range(len(record.header.blobs))]
        for blob, path in zip(record.header.blobs, paths, strict=True):
            with path.open("wb") as file:
                file.writelines(record.read(blob))
        listed = list(zip(record.header.tracks, paths[1::2], strict=True))
        try:
            tracks = [_opened(path, listing.start) for listing, path in listed]
        except LavaError as error:
            raise Refusal(
                record.path, "holds a copy that cannot be decoded", record.header.file_id
            ) from error
        if list(map(kind_of, tracks)) != [listing.kind for listing, _ in listed]:
            raise Refusal(record.path, "holds other tracks than it lists", record.header.file_id)
        yield tracks


def kind_of(track: PictureTrack | SoundTrack) -> TrackKind:
    return "picture" if isinstance(track, PictureTrack) else "sound"


def _opened(copy: Path, start: float) -> PictureTrack | SoundTrack:
    track = next(iter(open_media(copy).tracks.values()))
    if isinstance(track, SoundTrack):
        return replace(track, start=start)
    return replace(track, start=start, frames=lambda: (replace(f, time=f.time + start) for f in track))
