"""From a file to a report."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion import PaperFusion
from lava_jax.fusion.finding import Fusion
from lava_jax.fusion.load import load_fusion
from lava_jax.fusion.own import as_fusion
from lava_jax.marks.interface import PictureMark, Reading, SoundMark, Stamp, first_stamp
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Media, PictureTrack, SoundTrack, open_media
from lava_jax.media.faults import faults
from lava_jax.media.reader import is_track
from lava_jax.media.source import open_container
from lava_jax.media.survey import survey
from lava_jax.pipeline import c2pa
from lava_jax.pipeline.compare import Layers, by_probe, provenance, with_record
from lava_jax.pipeline.tracks import Part, Readings, read_parts, read_tracks, with_progress
from lava_jax.records.archive import Archive
from lava_jax.records.location import paths_to_search
from lava_jax.records.signing import PublicKey
from lava_jax.report.build import build_report
from lava_jax.report.model import Report
from lava_jax.report.residual import with_residual_risk
from lava_jax.scores.gaps import blanks, silences
from lava_jax.scores.merge import in_turn, worst_of
from lava_jax.scores.stray import with_stray_sound
from lava_jax.scores.timeline import Timeline, timeline
from lava_jax.sync.warp import IDENTITY

Item = TypeVar("Item")
_SHORT = 180  # seconds; no signal can stop a thread, so none is given a longer track


def detect(
    path: PathLike,
    *,
    key: Key | Sequence[Key] | None = None,
    records: PathLike | Sequence[PathLike] | None = None,
    signer: PublicKey | Sequence[PublicKey] | None = None,
    visual: str | PictureMark = "builtin",
    audio: str | SoundMark = "builtin",
    fusion: PathLike | Fusion = "default",
    trust: PathLike | None = None,
) -> Report:
    """Check every track of a file against its record, or else by its marks. The worst finding wins.

    Args:
        path: A local video or sound file.
        key: The key that it was marked with. Of several, the first whose mark is found is used.
        records: Signed records, or folders of them, among which to find the file's. The default is where
            `embed` writes them. "" asks for the marks alone, and so does the paper's fusion.
        signer: The public keys of publishers whose records count too. They need no `key`.
        visual: The picture mark, as "NAME[:WEIGHTS]" or an object. "builtin:FOLDER" is a trained one.
        audio: The sound mark, likewise.
        fusion: "default", "paper", the folder of a trained fusion, or a `Fusion`.
        trust: Certificates whose C2PA signatures count as trusted.
    """
    return Checker(_listed(key), _listed(signer), records, visual, audio, fusion, trust)(path)


class Checker:
    """The settings of `detect`, loaded once for many files."""

    def __init__(
        self,
        keys: Sequence[Key],
        signers: Sequence[PublicKey],
        records: PathLike | Sequence[PathLike] | None,
        visual: str | PictureMark,
        audio: str | SoundMark,
        fusion: PathLike | Fusion = "default",
        trust: PathLike | None = None,
    ) -> None:
        if not (keys or signers):
            raise LavaError("a check needs the key, or else records and their signer's public key")
        if not all(isinstance(each, PublicKey) for each in signers):
            raise LavaError("a signer is a PublicKey; read its file with PublicKey.load")
        self.fusion = fusion if callable(fusion) else load_fusion(fusion)
        if not jax.tree_util.all_leaves([self.fusion]):  # a trained model; a plain function gets one clip
            self.fusion = as_fusion(self.fusion)
        self.fusion_name = "custom" if callable(fusion) else os.fspath(fusion)
        # The paper's method is kept exact: it knows no time codes, and corrects a stretch by length.
        self.is_paper = isinstance(self.fusion, PaperFusion)
        paths = paths_to_search("" if self.is_paper and records is None else records)
        if self.is_paper and (paths is not None or signers):
            raise LavaError("the paper's fusion weighs marks alone; use it with the key, and without records")
        if paths is None and signers:
            raise LavaError("a public key reads no mark, so it needs records")
        self.archive = None if paths is None else Archive(paths, [*map(PublicKey.of, keys), *signers])
        self.marks = [(picture_mark(visual, each), sound_mark(audio, each)) for each in keys]
        self.trust = trust
        if trust is not None:
            c2pa.read_anchors(trust)

    def __call__(self, path: PathLike) -> Report:
        media = open_media(path)
        contents = survey(media.path)
        tracks = [
            with_progress(track, contents.times[index], f"reading {media.name(index)}")
            for index, track in media.tracks.items()
        ]
        pictures = [track for track in tracks if isinstance(track, PictureTrack)]
        sounds = [track for track in tracks if isinstance(track, SoundTrack)]
        seconds = max((float(np.ptp(times)) for times in contents.times.values() if len(times)), default=0.0)
        lines, records, warps = {}, [], []
        early = by_probe(self.archive, [*pictures, *sounds], self.marks, seconds) if self.archive else None
        is_settled = early and early.is_plain
        parts = [Part(0.0, None, pictures, sounds)] if is_settled else self._parts(pictures, sounds, seconds)
        for start, readings, shown, heard in parts:
            read: Sequence[Reading | None] = readings.all if readings else [None] * len(tracks)
            layers = with_record(
                self.archive, [*shown, *heard], read, seconds, early if len(parts) == 1 else None
            )
            lines[start] = self._timeline(layers, heard, readings)
            records += [layers.collation] if layers.collation else []
            warps += [(len(first.times), first.warps) for first in layers.readings[: bool(shown)]]
        evidence, facts, _ = in_turn(lines)
        found = next((each for each in records if each.stamp.file_id == facts.file_id), None)
        unread = (*faults(media, contents), *self._passive(media))
        facts = replace(facts, unconfirmed=(*unread, *facts.unconfirmed))
        if found and (others := _other_streams(media)):
            facts = replace(facts, notes=(*facts.notes, f"A record does not cover this file's {others}."))
        report = build_report(
            os.fspath(path),
            self.fusion(evidence),
            facts,
            evidence,
            fusion=self.fusion_name,
            record=provenance(found) if found else None,
            signer=found.record.signer.id if found else self.archive.ids if self.archive else None,
        )
        if found and any(each is not None for _, each in warps):
            every = [np.tile(IDENTITY, (frames, 1, 1)) if each is None else each for frames, each in warps]
            report = replace(report, warps=np.concatenate(every))
        return c2pa.with_manifest(report if self.is_paper else with_residual_risk(report), path, self.trust)

    def _parts(
        self, pictures: list[PictureTrack], sounds: list[SoundTrack], seconds: float
    ) -> Sequence[Part]:
        """The whole file, or else each marked file in it, with its marks as read under the file's key."""
        whole, together = None, seconds < _SHORT
        for marks in self.marks:
            whole = read_tracks(pictures, sounds, *marks, correct_stretch=self.is_paper, together=together)
            if any(reading.found is not False for reading in whole.all):
                if not self.is_paper and (parts := read_parts(whole, pictures, sounds, *marks)):
                    return parts
                break
        return [Part(0.0, whole, pictures, sounds)]

    def _passive(self, media: Media) -> Iterator[str]:
        kinds = ("picture", media.pictures), ("sound", media.sounds)
        for (kind, tracks), mark in zip(kinds, self.marks[0] if self.marks else (), strict=False):
            if tracks and getattr(mark, "passive", False):
                yield f"The {kind} was judged by a passive detector, which reads no mark."

    def _timeline(self, layers: Layers, tracks: Sequence[SoundTrack], marks: Readings | None) -> Timeline:
        """Of all the tracks of one marked file. Each is laid beside the first one of the other kind."""
        found, count = layers.collation, len(layers.readings) - len(tracks)
        pictures, stamp = layers.readings[:count], found.stamp if found else first_stamp(layers.readings)

        def beside(picture: Reading | None, heard: int) -> Timeline:
            sound, track = (layers.readings[count + heard], tracks[heard]) if tracks else (None, None)
            line = weighed(picture, sound, track, self.fusion, stamp=stamp, time_codes=not self.is_paper)
            recorded = found.span(count + heard) if found and sound else None
            gaps = (*blanks(line, picture), *silences(line, sound, recorded), *layers.doubts)
            facts = replace(line.facts, unconfirmed=(*line.facts.unconfirmed, *gaps))
            if self.is_paper:
                facts = replace(
                    facts, stretch=marks.stretches[heard] if marks and picture and sound else None
                )
            return line._replace(facts=replace(facts, notes=(*facts.notes, *layers.notes)))

        first = pictures[0] if pictures else None
        others = [beside(each, 0) for each in pictures[1:]], [beside(first, n) for n in range(1, len(tracks))]
        return worst_of(beside(first, 0), *others)


def _listed(items: Item | Sequence[Item] | None) -> list[Item]:
    if items is None:
        return []
    return list(items) if isinstance(items, Sequence) and not isinstance(items, str | bytes) else [items]  # type: ignore[list-item]


def _other_streams(media: Media) -> str:
    """What a player may show besides picture and sound, in words."""
    with open_container(media.path) as container:
        kinds = {stream.type for stream in container.streams if not is_track(stream)}
    return " or ".join(
        name for kind, name in {"subtitle": "subtitles", "video": "cover art"}.items() if kind in kinds
    )


def weighed(
    picture: Reading | None,
    sound: Reading | None,
    track: SoundTrack | None,
    fusion: Fusion,
    *,
    stamp: Stamp | None = None,
    time_codes: bool = True,
) -> Timeline:
    """From two readings to what a fusion judges and a report states, for files and stored scores alike.

    With time codes, the sound outside the picture is judged too. Without, the readings are bare scores.
    """
    if not time_codes:
        return timeline(picture, sound, time_codes=False, stamp=stamp)
    line = timeline(_blank_if_lost(picture), _blank_if_lost(sound), stamp=stamp)
    if not (sound and track) or line.facts.audio.found is False:
        return line
    return line._replace(facts=with_stray_sound(line.facts, track, sound, line.outside, fusion))


def _blank_if_lost(reading: Reading | None) -> Reading | None:
    """The scores of a mark that knows itself lost are noise. Only the paper's gate needs to see them."""
    if reading and reading.found is False:
        return replace(reading, score=np.full(len(reading.times), np.nan, np.float32))
    return reading
