"""The records of trusted signers, and finding among them those that a received file may be a copy of."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import failing_as
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.media.tracks import Span
from lava_jax.records.fingerprint import EXCERPT, PictureQuery, SoundQuery, excerpts
from lava_jax.records.format import MAGIC, SUFFIX, Refusal, SignedRecord, TrackKind
from lava_jax.records.index import Index
from lava_jax.records.ranking import Ranking, Scores, Tracks
from lava_jax.records.signing import PublicKey

_NAMED = 10  # refusals, in warnings
_LIKELY = 0.1  # a score that is worth a comparison at once
_THOROUGH = 20_000  # fits of an excerpt with a record, after which excerpts are skipped
_TIE = 0.85  # of the best score
_FEW, _MOST = 2, 8  # records that are compared in turn: rather than reading on, and at all


class Shortlist(NamedTuple):
    """Records to compare, the best first. Unless they are `likely`, nothing speaks for them yet.

    `spans` are the seconds of the received file that speak most for each.
    """

    records: list[SignedRecord]
    likely: bool = True
    spans: Sequence[Span] = ()


class Entry(NamedTuple):
    """What sorts and filters a record without opening it."""

    signer: bytes
    file_id: str
    date: str

    @classmethod
    def of(cls, record: SignedRecord) -> Self:
        return cls(record.signer.raw, record.header.file_id, record.header.date or "")


class Archive:
    """The records at some paths, each a record or a folder, whose headers bear the signature of a signer.

    A record that is refused raises a `LavaError` if it was named itself, and else a `LavaWarning`.
    A folder may hold the records of other signers too, which are only counted as `strangers`.
    The `records` of a large folder are listed from the index, and each is opened before it is handed out.
    Checks in several threads may share one.
    """

    def __init__(self, paths: Sequence[Path], signers: Sequence[PublicKey]) -> None:
        self.paths, self.signers = list(paths), distinct(signers)
        self.records: dict[Path, Entry] = {}
        self.refusals: dict[Path, Refusal] = {}
        self.strangers = 0
        self._opened: dict[Path, SignedRecord] = {}
        files, ranks = records_at(paths), {signer.raw: rank for rank, signer in enumerate(self.signers)}
        self._index = Index([path for path in paths if path.is_dir()], files)
        batches = self._index.values("entries", Entry, _entry, set(files) - set(paths))
        listed = {path: entry for batch in batches for path, entry in batch.items()}
        for path in files:
            if path not in listed:
                self._open(path)
            elif listed[path].signer in ranks:
                self.records[path] = listed[path]
            else:
                self.strangers += 1
        # Of equal matches the first is taken: the first signer's, and the newest, which may correct a title.
        newest = sorted(self.records.items(), key=lambda each: each[1].date, reverse=True)
        self.records = dict(sorted(newest, key=lambda each: ranks[each[1].signer]))

    def _open(self, path: Path) -> None:
        try:
            record = SignedRecord.open(path)
        except LavaError as error:
            self.refuse(_as_refusal(path, error))
            return
        if record.signer in self.signers:
            self._opened[path] = replace(record, signer=self.signers[self.signers.index(record.signer)])
            self.records[path] = Entry.of(record)
        elif path in self.paths:
            raise Refusal(path, f"was signed by another key: {record.signer.id}, not {self.ids}")
        else:
            self.records.pop(path, None)
            self.strangers += 1

    def _record(self, path: Path) -> SignedRecord | None:
        """The record itself, unless it is refused, now or earlier."""
        if path in self.records and path not in self._opened:
            self._open(path)
        return self._opened[path] if path in self.records else None

    @property
    def ids(self) -> str:
        return " or ".join(signer.id for signer in self.signers)

    def refuse(self, refusal: Refusal) -> None:
        """Go on without a record."""
        if refusal.path in self.paths:
            raise refusal
        self.records.pop(refusal.path, None)
        if self.refusals.setdefault(refusal.path, refusal) is not refusal:  # another check was first
            return
        if len(self.refusals) <= _NAMED:
            warnings.warn(str(refusal), LavaWarning, stacklevel=2)
        elif len(self.refusals) == _NAMED + 1:
            warnings.warn("more records are refused, and go unnamed", LavaWarning, stacklevel=2)

    def with_id(self, file_id: int) -> list[SignedRecord]:
        """The records of a marked file: usually one, or none."""
        wanted = f"{file_id:08x}"
        paths = [path for path, entry in self.records.copy().items() if entry.file_id == wanted]
        return [each for each in map(self._record, paths) if each and each.header.file_id == wanted]

    def shortlists(self, picture: PictureTrack | None, sound: SoundTrack | None) -> Iterator[Shortlist]:
        """Yield records that fit the content about equally well, the best first, and none twice.

        It reads on only while many records tie, as under a shared opening, or when asked for more.
        """
        records = list(self.records)
        if not any(map(Path.is_dir, self.paths)):
            yield Shortlist([self._opened[path] for path in records])
            return
        scores, peaks, moments = np.zeros((3, len(records)))

        def take(chosen: np.ndarray, likely: bool = True) -> Shortlist:
            scores[chosen] = -np.inf
            kept = [index for index in chosen if self._record(records[index])]
            spans = [(moment - EXCERPT / 2, moment + 1.5 * EXCERPT) for moment in moments[kept]]
            return Shortlist([self._opened[records[index]] for index in kept], likely, spans)

        def above(least: float) -> np.ndarray:
            return np.argsort(-scores, kind="stable")[: np.count_nonzero(scores >= least)]

        def leaders() -> np.ndarray:
            return above(max(_LIKELY, _TIE * scores.max(initial=0)))

        for moment, more in self._scores(records, picture, sound) if records else ():
            scores += more
            moments[more > peaks] = moment
            np.maximum(peaks, more, out=peaks)
            if 0 < len(leaders()) <= _FEW:
                yield take(leaders())
        yield take(leaders()[:_MOST])
        yield take(above(0)[:_FEW], False)  # the comparison knows more reframings than a fingerprint does

    def _scores(
        self, records: list[Path], picture: PictureTrack | None, sound: SoundTrack | None
    ) -> Iterator[tuple[float, Scores]]:
        """Of one excerpt after another, with its start. In a large archive they become ever rarer."""
        tracks: dict[str, Any] = {
            kind: track for kind, track in (("sound", sound), ("picture", picture)) if track
        }
        streams = {kind: enumerate(excerpts(track)) for kind, track in tracks.items()}
        ranking, skipped, fitted = Ranking(records, self._fingerprints, self._index), 0, 0
        while streams:
            for kind, stream in list(streams.items()):
                number, excerpt = next(islice(stream, skipped, None), (0, None))
                start = tracks[kind].start + number * EXCERPT
                if excerpt is None:
                    del streams[kind]
                elif kind == "picture":
                    yield start, ranking.seen(PictureQuery(excerpt, tracks[kind]))
                else:
                    yield start, ranking.heard(SoundQuery(excerpt))
            if (fitted := fitted + len(records)) > _THOROUGH:
                skipped = 2 * skipped or 1

    def _fingerprints(self, path: Path, kind: TrackKind) -> Tracks | None:
        """Read at each use, so that memory does not grow with the archive."""
        if record := self._record(path):
            try:
                listings = (track for track in record.header.tracks if track.kind == kind)
                return [(b"".join(record.read(each.fingerprint)), each.aspect or 1.0) for each in listings]
            except LavaError as error:
                self.refuse(_as_refusal(path, error))
        return None


def _entry(path: Path) -> Entry | None:
    """A refusal is never stored: the record is opened at every start, and gives its own reason."""
    with suppress(LavaError):
        return Entry.of(SignedRecord.open(path))
    return None


def _as_refusal(path: Path, error: LavaError) -> Refusal:
    return error if isinstance(error, Refusal) else Refusal(path, "cannot be read")


def distinct(signers: Sequence[PublicKey]) -> list[PublicKey]:
    """Each key once, with its name if it was given with one."""
    named = {each: each for each in signers if each.given_name}
    return [named.get(each, each) for each in dict.fromkeys(signers)]


def records_at(paths: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys(each for path in paths for each in _records_at(path)))


def _records_at(path: Path) -> list[Path]:
    with failing_as("read the records at", path):
        path.stat()
        if path.is_dir():
            return sorted(filter(_is_record, path.rglob("*")))
        if not path.is_file():
            raise OSError("it is neither a file nor a folder")
    return [path]


def _is_record(path: Path) -> bool:
    """By its suffix or its first bytes, so that a record is neither missed for its name nor for damage."""
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() == SUFFIX:
        return True
    try:
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False
