"""Segments for editors, and maps for programs."""

import csv

import numpy as np

from lava_jax.files import PathLike, written_whole
from lava_jax.report import wording
from lava_jax.report.model import Report
from lava_jax.text import inert_cell

_MAPS_FORMAT = 1


def write_maps(report: Report, path: PathLike) -> None:
    assert report.maps is not None
    with written_whole(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, format=_MAPS_FORMAT, maps=report.maps, times=report.times)


def write_vtt(report: Report, path: PathLike) -> None:
    """One cue per segment. A cut's lasts half a second, as one frame would flash by."""
    blocks = ["WEBVTT", f"NOTE Verdict: {report.verdict}. {wording.headline(report)}"]
    for number, segment in enumerate(report.segments, 1):
        end = segment.start + 0.5 if segment.kind == "cut" else segment.end
        times = f"{_timestamp(max(segment.start, 0))} --> {_timestamp(max(end, 0.04))}"
        text = f"{segment.kind}: {wording.what(segment, report)} ({wording.percent(segment.probability)})"
        blocks.append(f"{number}\n{times}\n{text}")
    with written_whole(path) as draft:
        draft.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def write_csv(report: Report, path: PathLike) -> None:
    """One row per segment. The byte-order mark makes spreadsheets read the file's name as UTF-8."""
    with written_whole(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["start", "end", "kind", "probability", "file", "overlay"])
        name = inert_cell(report.file)
        writer.writerows(
            [s.start, s.end, s.kind, s.probability, name, int(s.overlay)] for s in report.segments
        )


def _timestamp(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
