"""A record as a file: a signed header, then the blobs whose hashes it lists. See docs/records.md."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec

from lava_jax.errors import LavaError
from lava_jax.files import failing_as, file_sha256
from lava_jax.marks.key import Key
from lava_jax.media.source import MAX_HOURS, MAX_TRACKS
from lava_jax.records.claims import MAX_CLAIM
from lava_jax.records.signing import PublicKey, sign

FORMAT = 1
MAGIC, SUFFIX = b"lava-record-", ".lava"
MAX_HEADER, MAX_FINGERPRINT, MAX_COPY = 64 << 10, 64 << 20, 4 << 30  # bytes
_KEY, _LENGTH, _SIGNATURE = 32, 4, 64
_FIRST_LINE = re.compile(MAGIC + rb"(\d{1,9})\n")

TrackKind = Literal["picture", "sound"]
Seconds = Annotated[float, msgspec.Meta(ge=-2 * 3600 * MAX_HOURS, le=2 * 3600 * MAX_HOURS)]
Claim = Annotated[str, msgspec.Meta(max_length=MAX_CLAIM)]
Date = Annotated[str, msgspec.Meta(pattern=r"(?a)\A\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ\Z")]


class Blob(msgspec.Struct, frozen=True):
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_COPY)]
    sha256: str

    @classmethod
    def of(cls, path: Path) -> Self:
        with failing_as("read", path):
            return cls(path.stat().st_size, file_sha256(path))


class Listing(msgspec.Struct, frozen=True):
    """One track of the marked file. `start` and `end` are on that file's clock."""

    kind: TrackKind
    start: Seconds
    end: Seconds
    aspect: Annotated[float, msgspec.Meta(gt=0, le=1e5)] | None
    fingerprint: Blob
    copy: Blob

    def __post_init__(self) -> None:
        if self.fingerprint.size > MAX_FINGERPRINT or self.copy.size > MAX_COPY:
            raise ValueError("a track is over the size limit")


class Header(msgspec.Struct, frozen=True, omit_defaults=True):
    file_id: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{8}\Z")]
    duration: Seconds
    tracks: Annotated[tuple[Listing, ...], msgspec.Meta(min_length=1, max_length=MAX_TRACKS)]
    date: Date | None = None
    title: Claim | None = None
    publisher: Claim | None = None

    @property
    def blobs(self) -> list[Blob]:
        """In the order in which they are stored."""
        return [blob for track in self.tracks for blob in (track.fingerprint, track.copy)]


class Refusal(LavaError):
    """A record that cannot be used. `file_id` is that of its header, if that is intact."""

    def __init__(self, path: Path, reason: str, file_id: str | None = None) -> None:
        super().__init__(f"the record {path} {reason}")
        self.path, self.file_id = path, file_id


@dataclass(frozen=True)
class SignedRecord:
    """A record whose header bears the signature of `signer`. Its blobs are checked as they are read."""

    path: Path
    signer: PublicKey
    header: Header
    body: int  # where the first blob starts

    @classmethod
    def open(cls, path: Path) -> Self:
        """Raises a `Refusal`. Anyone can sign a record, so the caller must check its `signer`."""
        with failing_as("read the record", path), path.open("rb") as file:
            size, line = os.fstat(file.fileno()).st_size, file.readline(32)
            if not (version := _FIRST_LINE.fullmatch(line)):
                raise Refusal(path, "is not a lava record, or its start is damaged")
            if int(version[1]) != FORMAT:
                raise Refusal(path, f"has format {int(version[1])}; upgrade lava-jax to read it")
            raw, length = file.read(_KEY), file.read(_LENGTH)
            if int.from_bytes(length) > MAX_HEADER:
                raise Refusal(path, f"is damaged: its header is over the limit of {MAX_HEADER >> 10} KiB")
            text, signature = file.read(int.from_bytes(length)), file.read(_SIGNATURE)
            body = file.tell()
        if len(signature) < _SIGNATURE:
            raise Refusal(path, "is cut short")
        if not (own := PublicKey(raw)).signed(line + raw + length + text, signature):
            raise Refusal(path, "was changed after it was signed")
        try:
            header = msgspec.json.decode(text, type=Header)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise Refusal(path, f"has a bad header: {error}") from error
        if excess := size - body - sum(blob.size for blob in header.blobs):
            reason = "is cut short" if excess < 0 else "was changed after it was signed"
            raise Refusal(path, reason, header.file_id)
        return cls(path, own, header, body)

    def read(self, blob: Blob) -> Iterator[bytes]:
        """Yield a blob in pieces, and then raise a `Refusal` if it is not the one that was signed."""
        blobs, digest = self.header.blobs, hashlib.sha256()
        before = next(index for index, each in enumerate(blobs) if each is blob)
        with failing_as("read the record", self.path), self.path.open("rb") as file:
            file.seek(self.body + sum(each.size for each in blobs[:before]))
            for done in range(0, blob.size, 1 << 20):
                digest.update(piece := file.read(min(1 << 20, blob.size - done)))
                yield piece
        if digest.hexdigest() != blob.sha256:
            raise Refusal(self.path, "was changed after it was signed", self.header.file_id)

    def verify(self) -> None:
        """Raise a `Refusal` unless every blob is as it was signed."""
        for blob in self.header.blobs:
            for _ in self.read(blob):
                pass

    def resign(self, path: Path, key: Key) -> None:
        """Write the same record under the signature of another key."""
        with path.open("wb") as file:
            file.write(_signed(self.header, key))
            for blob in self.header.blobs:
                file.writelines(self.read(blob))


def write(path: Path, key: Key, header: Header, blobs: Sequence[Path]) -> None:
    with path.open("wb") as file:
        file.write(_signed(header, key))
        for blob in blobs:
            with blob.open("rb") as source:
                shutil.copyfileobj(source, file)


def _signed(header: Header, key: Key) -> bytes:
    text = msgspec.json.encode(header)
    message = b"%b%d\n" % (MAGIC, FORMAT) + PublicKey.of(key).raw + len(text).to_bytes(_LENGTH) + text
    return message + sign(key, message)
