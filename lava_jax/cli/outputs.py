"""Printing reports, and writing them into a folder."""

import argparse
import os
import re
import unicodedata
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lava_jax.cli import console
from lava_jax.errors import LavaError
from lava_jax.files import failing_as, is_remote, make_folder

if TYPE_CHECKING:
    from lava_jax.report.model import Report


class Form(NamedTuple):
    """`signature` is near the start of every such file that lava has written."""

    suffix: str
    about: str
    signature: bytes


JSON = Form(".json", "the report", rb'\A\{"format": \d+, "file": ".*", "verdict": "')
FORMS = {
    "maps": Form(
        ".maps.npz", "a mask of the changed pixels in each frame", rb"\APK.{28}format\.npy.*maps\.npy"
    ),
    "html": Form(
        ".html",
        "a page that plays the video and shows the changes",
        rb'<meta name="generator" content="lava-jax ',
    ),
    "figure": Form(".png", "frames and probabilities, as a figure", rb"tEXtSoftware\0lava-jax"),
    "vtt": Form(".segments.vtt", "the segments as subtitles", rb"\AWEBVTT\s+NOTE Verdict: "),
    "csv": Form(".segments.csv", "the segments as a table", rb"\A\xef\xbb\xbfstart,end,kind,probability"),
}
_HEAD = 1 << 15  # bytes


def add_arguments(parser: argparse.ArgumentParser, *, has_media: bool) -> None:
    add = parser.add_argument_group(
        "reports", "Without --out, files go into the current folder."
    ).add_argument
    add("--json", action="store_true", help="print one JSON report per line, and no summary")
    add("--out", metavar="DIR", help="write each report to DIR/<stem>.json")
    for form, (suffix, about, _) in FORMS.items():
        if has_media or form != "maps":
            add(f"--{form}", action="store_true", help=f"also write <stem>{suffix}: {about}")


def unique_stems(paths: Sequence[str]) -> list[str]:
    """Each path's stem, numbered where an earlier path has it."""

    natural = [Path(path).stem for path in paths]
    reserved, taken, stems = set(map(_folded, natural)), set(), []
    for stem in natural:
        name, number = stem, 1
        while _folded(name) in taken or (number > 1 and _folded(name) in reserved):
            number += 1
            name = f"{stem}-{number}"
        taken.add(_folded(name))
        stems.append(name)
    return stems


def _folded(stem: str) -> str:
    """Some disks ignore case, and the form of accents."""
    return unicodedata.normalize("NFC", stem).casefold()


class Outputs:
    """What one run was asked to print and write. The folder is made first, so a bad one costs no work."""

    def __init__(self, args: argparse.Namespace, inputs: Sequence[str], *, has_media: bool) -> None:
        self._json, self._has_media = args.json, has_media
        self._forms = [form for form in FORMS if getattr(args, form, False)]
        self._inputs = {os.path.realpath(path) for path in inputs}
        self._folder = make_folder(args.out or ".") if args.out is not None or self._forms else None

    def claim(self, stem: str) -> dict[str, Path]:
        """The files to write, by form. It refuses if one would replace anything but an earlier report's."""
        if self._folder is None:
            return {}
        forms = {"json": JSON} | {name: FORMS[name] for name in self._forms}
        paths = {name: self._folder / f"{stem}{form.suffix}" for name, form in forms.items()}
        for name, path in paths.items():
            if os.path.realpath(path) in self._inputs:
                raise LavaError(f"cannot write {path}: it is an input; choose another --out")
            if _is_foreign(path, forms[name]):
                raise LavaError(f"{path} is not from lava, and would be overwritten; give another --out DIR")
        return paths

    def index(self, stems: Sequence[str]) -> Path:
        """For the page of a batch: index.html, numbered if a report or someone else's file has that name."""
        assert self._folder is not None
        taken = set(map(_folded, stems))
        names = ("index" if number == 1 else f"index-{number}" for number in count(1))
        paths = (self._folder / f"{name}.html" for name in names if name not in taken)
        return next(path for path in paths if not _is_foreign(path, FORMS["html"]))

    def deliver(self, report: "Report", stem: str) -> int:
        from lava_jax.report import wording

        paths = self.claim(stem)
        console.say(report.to_json() if self._json else wording.summary(report))
        for form, path in paths.items():
            self._write(form, report, path)
        return console.STATUS[report.verdict]

    def _write(self, form: str, report: "Report", path: Path) -> None:
        from lava_jax.report import exports

        media = report.file if self._has_media else None
        match form:
            case "json":
                report.save(path)
            case "maps" if report.maps is None:
                path.unlink(missing_ok=True)  # an earlier run's maps must not pass for this one's
            case "maps":
                exports.write_maps(report, path)
            case "html":
                from lava_jax.report.page import write_page

                write_page(report, path, media=media)
            case "figure":
                from lava_jax.report.figure import write_figure

                write_figure(report, path, media=media)
            case "vtt":
                exports.write_vtt(report, path)
            case "csv":
                exports.write_csv(report, path)


def _is_foreign(path: Path, form: Form) -> bool:
    with failing_as("read", path):
        if not path.exists():
            return False
        if not is_remote(path) and not path.is_file():
            return True
        with path.open("rb") as file:
            return not re.search(form.signature, file.read(_HEAD), re.DOTALL)
