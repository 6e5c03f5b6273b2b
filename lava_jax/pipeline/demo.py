"""The whole story on one short clip: mark, forge, compress, detect, write the page."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, local_path, make_folder
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.key import Key
from lava_jax.media import Clip, open_media, read_clip, write_clip
from lava_jax.pipeline.detect import detect
from lava_jax.pipeline.embed import embed
from lava_jax.records.signing import PublicKey
from lava_jax.report import wording
from lava_jax.report.model import Report, Segment
from lava_jax.report.page import write_page

_SECONDS, _MIN_SECONDS, _EDIT_SECONDS = 8.0, 2.0, 1.0
_NAMES = (
    "demo.key",
    "original.mp4",
    "marked.mp4",
    "forged.mp4",
    "forged.json",
    "forged.html",
    "demo.pub",
    "records",
)


class Outcome(NamedTuple):
    truth: list[Segment]
    report: Report
    page: Path
    by_marks: Report


def demo(source: PathLike | None, out: PathLike, announce: Callable[[str], None]) -> Outcome:
    """Leave each stage's file in `out`. The detector sees the forged file, and the key or the record."""
    clip = synthetic_clip(0, seconds=6.0) if source is None else _excerpt(source)
    folder = make_folder(local_path(out))
    paths = key_file, original, marked, forged, json_file, page, public, records = [
        folder / name for name in _NAMES
    ]
    if source is not None and any(path.exists() and os.path.samefile(path, source) for path in paths):
        raise LavaError(f"the demo would replace its input {source}; choose another --out")
    if not key_file.exists():
        if stranger := next(filter(Path.exists, paths), None):
            raise LavaError(f"{stranger} exists and is not from an earlier demo; choose another --out")
        Key.generate().save(key_file)
    key = Key.load(key_file)
    if not public.exists():
        PublicKey.of(key, "The demo's key").save(public)

    announce(f"1/4 marking {original} with {key_file}, and signing its record")
    write_clip(clip, original)
    stamp = embed(original, marked, key=key, force=True, records=records, title="The demo's clip")

    announce(f"2/4 forging {marked}, and compressing it as a site would")
    received = read_clip(marked)
    scene = Scene(clip, replace(received, sound=received.sound[: len(clip.sound)], fps=clip.fps))
    forgery = forge("apart" if len(clip.sound) else "face", scene, seconds=_EDIT_SECONDS)
    write_clip(forgery.clip, forged, video_options={"crf": 23, "preset": "fast"}, audio_bit_rate=64_000)

    announce(f"3/4 checking {forged}: by its marks with the key, and by its record with {public} alone")
    by_marks = detect(forged, key=key, records="")
    # Earlier demos' records show the same clip, so this one is named.
    report = detect(forged, records=stamp.record, signer=PublicKey.load(public))
    report.save(json_file)

    announce(f"4/4 writing {page}")
    write_page(report, page, media=forged)
    truth = [Segment(start, end, kind, 1.0) for start, end, kind in forgery.spans()]  # type: ignore[arg-type]
    return Outcome(truth, report, page, by_marks)


def comparison(outcome: Outcome) -> str:
    """The truth beside the findings. Each edit shares its row with the segments that overlap it."""

    def cell(segment: Segment) -> str:
        return f"{wording.span(segment)}  {wording.KINDS[segment.kind]}"

    def overlaps(segment: Segment, edit: Segment | None) -> bool:
        """None stands for the unforged rest."""
        if edit is None:
            return not any(overlaps(segment, each) for each in outcome.truth)
        return segment.start < edit.end and edit.start < segment.end

    rows = [["What was forged", "Found by the marks", "Found by the record"]]
    for edit in (*outcome.truth, None):
        found = [
            [s for s in each.segments if overlaps(s, edit)] for each in (outcome.by_marks, outcome.report)
        ]
        if edit or any(found):
            rows.append(
                ["; ".join(map(cell, each)) or "nothing" for each in ([edit] if edit else [], *found)]
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("    ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _excerpt(source: PathLike) -> Clip:
    media = open_media(source)
    if not media.pictures:
        raise LavaError(f"the demo needs a video, and {source} has no picture")
    fps = min(media.pictures[0].fps, 30.0)
    clip = read_clip(source, short_side=360, seconds=_SECONDS, fps=fps, rate=48_000)
    if clip.seconds < _MIN_SECONDS:
        raise LavaError(f"the demo needs {_MIN_SECONDS:g} s of video, and {source} has {clip.seconds:.1f} s")
    return clip if media.sounds else replace(clip, sound=clip.sound[:0])
