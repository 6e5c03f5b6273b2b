"""The records of trusted signers, and finding among them those that a received file may be a copy of."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import failing_as
from lava_jax.media import PictureTrack, SoundTrack
from lava_jax.media.tracks import Span
from lava_jax.records.fingerprint import EXCERPT, PictureQuery, SoundQuery, excerpts
from lava_jax.records.format import MAGIC, SUFFIX, Refusal, SignedRecord, TrackKind
from lava_jax.records.signing import PublicKey

_NAMED = 10  # refusals, in warnings
_CHANCE = 0.5  # a correlation that unrelated footage often reaches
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


class Archive:
    """The records at some paths, each a record or a folder, whose headers bear the signature of a signer.

    A record that is refused raises a `LavaError` if it was named itself, and else a `LavaWarning`.
    A folder may hold the records of other signers too, which are only counted as `strangers`.
    """

    def __init__(self, paths: Sequence[Path], signers: Sequence[PublicKey]) -> None:
        self.paths, self.signers = list(paths), distinct(signers)
        self.records: list[SignedRecord] = []
        self.refusals: list[Refusal] = []
        self.strangers = 0
        for path in records_at(paths):
            try:
                self._add(SignedRecord.open(path))
            except LavaError as error:
                self.refuse(error if isinstance(error, Refusal) else Refusal(path, "cannot be read"))
        # Of equal matches the first is taken: the first signer's, and the newest, which may correct a title.
        self.records.sort(key=lambda each: each.header.date or "", reverse=True)
        self.records.sort(key=lambda each: self.signers.index(each.signer))

    def _add(self, record: SignedRecord) -> None:
        if record.signer in self.signers:
            self.records.append(replace(record, signer=self.signers[self.signers.index(record.signer)]))
        elif record.path in self.paths:
            raise Refusal(record.path, f"was signed by another key: {record.signer.id}, not {self.ids}")
        else:
            self.strangers += 1

    @property
    def ids(self) -> str:
        return " or ".join(signer.id for signer in self.signers)

    def refuse(self, refusal: Refusal) -> None:
        """Go on without a record."""
        if refusal.path in self.paths:
            raise refusal
        self.records = [each for each in self.records if each.path != refusal.path]
        self.refusals.append(refusal)
        if len(self.refusals) <= _NAMED:
            warnings.warn(str(refusal), LavaWarning, stacklevel=2)
        elif len(self.refusals) == _NAMED + 1:
            warnings.warn("more records are refused, and go unnamed", LavaWarning, stacklevel=2)

    def with_id(self, file_id: int) -> list[SignedRecord]:
        """The records of a marked file: usually one, or none."""
        return [record for record in self.records if record.header.file_id == f"{file_id:08x}"]

    def shortlists(self, picture: PictureTrack | None, sound: SoundTrack | None) -> Iterator[Shortlist]:
        """Yield records that fit the content about equally well, the best first, and none twice.

        It reads on only while many records tie, as under a shared opening, or when asked for more.
        """
        records = list(self.records)
        if not any(map(Path.is_dir, self.paths)):
            yield Shortlist(records)
            return
        scores, peaks, moments = np.zeros((3, len(records)))

        def take(chosen: np.ndarray, likely: bool = True) -> Shortlist:
            scores[chosen] = -np.inf
            kept = [index for index in chosen if records[index] in self.records]
            spans = [(moment - EXCERPT / 2, moment + 1.5 * EXCERPT) for moment in moments[kept]]
            return Shortlist([records[index] for index in kept], likely, spans)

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
        self, records: list[SignedRecord], picture: PictureTrack | None, sound: SoundTrack | None
    ) -> Iterator[tuple[float, Float[np.ndarray, "records"]]]:
        """Of one excerpt after another, with its start. In a large archive they become ever rarer."""
        tracks: dict[str, Any] = {
            kind: track for kind, track in (("sound", sound), ("picture", picture)) if track
        }
        streams = {kind: enumerate(excerpts(track)) for kind, track in tracks.items()}
        skipped, fitted = 0, 0
        while streams:
            for kind, stream in list(streams.items()):
                number, excerpt = next(islice(stream, skipped, None), (0, None))
                start = tracks[kind].start + number * EXCERPT
                if excerpt is None:
                    del streams[kind]
                elif kind == "picture":
                    yield start, self._seen(records, PictureQuery(excerpt, tracks[kind]))
                else:
                    yield start, self._heard(records, SoundQuery(excerpt))
            if (fitted := fitted + len(records)) > _THOROUGH:
                skipped = 2 * skipped or 1

    def _heard(self, records: list[SignedRecord], query: SoundQuery) -> Float[np.ndarray, "records"]:
        fits = ([query.fit(rows) for rows, _ in self._fingerprints(each, "sound")] for each in records)
        return 2 * _above_chance([max(each, default=0) for each in fits])

    def _seen(self, records: list[SignedRecord], query: PictureQuery) -> Float[np.ndarray, "records"]:
        looks, motions = np.zeros((2, len(records)))
        for index, record in enumerate(records):
            for rows, aspect in self._fingerprints(record, "picture"):
                look, box = query.look(rows, aspect)
                if look > max(looks[index], _CHANCE, 0.8 * looks.max()):
                    motions[index] = query.motion(rows, box)
                looks[index] = max(looks[index], look)
        return _above_chance(looks) + 2 * _above_chance(motions) * (looks >= 0.8 * looks.max())

    def _fingerprints(self, record: SignedRecord, kind: TrackKind) -> list[tuple[bytes, float]]:
        """Read at each use, so that memory does not grow with the archive."""
        try:
            listings = (track for track in record.header.tracks if track.kind == kind)
            return [(b"".join(record.read(each.fingerprint)), each.aspect or 1.0) for each in listings]
        except Refusal as refusal:
            if record in self.records:
                self.refuse(refusal)
            return []


def _above_chance(correlations: np.ndarray | list[float]) -> np.ndarray:
    """Those below it keep their order, for the records that are tried last."""
    values = np.asarray(correlations).clip(0)
    return np.square((values - _CHANCE).clip(0) / (1 - _CHANCE)) + 1e-3 * values**4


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
