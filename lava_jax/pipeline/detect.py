"""From a file to a report."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion import PaperFusion
from lava_jax.fusion.finding import Fusion
from lava_jax.fusion.load import load_fusion
from lava_jax.marks.interface import PictureMark, Reading, SoundMark, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Media, PictureTrack, SoundTrack, open_media
from lava_jax.media.reader import is_track
from lava_jax.media.source import open_container
from lava_jax.media.survey import survey
from lava_jax.pipeline import c2pa
from lava_jax.pipeline.compare import Layers, with_record
from lava_jax.pipeline.merge import end_to_end, merged, with_overlays
from lava_jax.pipeline.stray import with_stray_sound
from lava_jax.pipeline.tracks import Readings, faults, read_parts, read_tracks, with_progress
from lava_jax.records.archive import Archive
from lava_jax.records.picture import watched
from lava_jax.records.signing import PublicKey
from lava_jax.report.build import build_report
from lava_jax.report.model import Report
from lava_jax.scores.timeline import Timeline, first_stamp, timeline

_SHORT = 180  # seconds; no signal can stop a thread, so none is given a longer track


def detect(
    path: PathLike,
    *,
    key: Key | None = None,
    records: PathLike | Archive | None = None,
    signer: PublicKey | None = None,
    visual: str | PictureMark = "builtin",
    audio: str | SoundMark = "builtin",
    fusion: PathLike | Fusion = "default",
    trust: PathLike | None = None,
) -> Report:
    """Check every picture and sound track of a file. With several, the worst finding wins.

    Args:
        path: A local video or sound file.
        key: The key that it was marked with.
        records: A signed record, or a folder of them, to compare the file with.
        signer: The publisher's public key. With `records`, it stands in for `key`, and no mark is read.
        visual: The picture mark, as "NAME[:WEIGHTS]" or an object. "builtin:FOLDER" is a trained one.
        audio: The sound mark, likewise.
        fusion: "default", "paper", the folder of a trained fusion, or a `Fusion`.
        trust: Certificates whose C2PA signatures count as trusted.
    """
    archive = open_archive(records, key, signer)
    media = open_media(path)
    contents = survey(media.path)
    fuse, name = (fusion, "custom") if callable(fusion) else (load_fusion(fusion), os.fspath(fusion))
    marks = (picture_mark(visual, key), sound_mark(audio, key)) if key else None
    # The paper's method is kept exact: it knows no time codes, and corrects a stretch by length.
    paper = isinstance(fuse, PaperFusion)
    if paper and archive:
        raise LavaError("the paper's fusion weighs marks alone; use it without records")
    tracks = [
        with_progress(track, contents.times[index], f"reading {media.name(index)}")
        for index, track in media.tracks.items()
    ]
    pictures = [watched(track) if archive else track for track in tracks if isinstance(track, PictureTrack)]
    sounds = [track for track in tracks if isinstance(track, SoundTrack)]
    is_short = all(np.ptp(times) < _SHORT for times in contents.times.values() if len(times))
    whole = read_tracks(pictures, sounds, *marks, correct_stretch=paper, together=is_short) if marks else None
    parts: Sequence[tuple[float, Readings | None, list[PictureTrack], list[SoundTrack]]]
    parts = read_parts(whole, pictures, sounds, *marks) if whole and marks and not paper else []
    layered = {
        start: (with_record(archive, shown, heard, readings, together=is_short), heard)
        for start, readings, shown, heard in parts or [(0.0, whole, pictures, sounds)]
    }
    unread = faults(media, contents)
    for kind, mark, read in zip(("picture", "sound"), marks or (), (pictures, sounds), strict=False):
        if read and getattr(mark, "passive", False):
            unread.append(f"The {kind} was judged by a passive detector, which reads no mark.")

    def judge(layers: Layers, sounds: Sequence[SoundTrack]) -> Report:
        readings, reports = layers.readings, {}
        stamp = layers.collation.stamp if layers.collation else first_stamp(readings.all)

        def beside(picture: Reading | None, heard: int | None) -> Report:
            sound, track = (None, None) if heard is None else (readings.sounds[heard], sounds[heard])
            evidence, facts, _ = weighed(picture, sound, track, fuse, stamp=stamp, time_codes=not paper)
            if paper:
                facts = replace(facts, stretch=readings.stretches[heard or 0] if picture and sound else None)
            facts = replace(facts, unconfirmed=(*unread, *layers.doubts, *facts.unconfirmed))
            return build_report(os.fspath(path), fuse(evidence), facts, evidence, fusion=name)

        for seen, heard in _pairs(media):
            picture = None if seen is None else readings.pictures[seen]
            if picture and picture.overlays and picture.maps is not None:
                maps, log_ratio = picture.overlays
                rest = replace(picture, log_ratio=log_ratio, maps=picture.maps * (picture.maps > maps))
                reports[seen, heard] = with_overlays(
                    beside(replace(picture, maps=maps), heard), beside(rest, heard)
                )
            else:
                reports[seen, heard] = beside(picture, heard)
        return layers.stated(merged(reports))

    report = end_to_end({start: judge(*each) for start, each in layered.items()})
    report = replace(report, signer=archive.signer.name if archive else None)
    if report.record and (others := _other_streams(media)):
        report = replace(report, notes=(*report.notes, f"A record does not cover this file's {others}."))
    return c2pa.with_manifest(report, path, trust)


def open_archive(
    records: PathLike | Archive | None, key: Key | None, signer: PublicKey | None
) -> Archive | None:
    """The records to check with, if any. Opened once, they serve many files."""
    if isinstance(records, Archive):
        return records
    if key and signer and signer != PublicKey.of(key):
        raise LavaError("the signer is not this key's public key; give one of the two")
    signer = PublicKey.of(key) if key else signer
    if not signer or (records is None and not key):
        raise LavaError("a check needs the key, or else records and their signer's public key")
    return None if records is None else Archive(records, signer)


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


def _pairs(media: Media) -> Iterator[tuple[int | None, int | None]]:
    """The first picture with the first sound, then each other track with the first of the other kind."""
    picture, sound = (0 if tracks else None for tracks in (media.pictures, media.sounds))
    yield picture, sound
    yield from ((index, sound) for index in range(1, len(media.pictures)))
    yield from ((picture, index) for index in range(1, len(media.sounds)))


def _blank_if_lost(reading: Reading | None) -> Reading | None:
    """The scores of a mark that knows itself lost are noise. Only the paper's gate needs to see them."""
    if reading and reading.found is False:
        return replace(reading, score=np.full(len(reading.times), np.nan, np.float32))
    return reading
