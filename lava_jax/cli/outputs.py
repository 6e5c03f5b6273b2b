"""Printing reports, and writing them into a folder."""

import argparse
import os
import re
import unicodedata
from collections.abc import Sequence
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
    "maps": Form(".maps.npz", "where in each frame the mark is absent", rb"\APK.{28}format\.npy.*maps\.npy"),
    "html": Form(".html", "a page for people", rb'<meta name="generator" content="lava-jax '),
    "figure": Form(".png", "the figure for a paper", rb"tEXtSoftware\0lava-jax"),
    "vtt": Form(".segments.vtt", "the segments as subtitles", rb"\AWEBVTT\s+NOTE Verdict: "),
    "csv": Form(".segments.csv", "the segments as a table", rb"\A\xef\xbb\xbfstart,end,kind,probability"),
}
_HEAD = 1 << 15  # bytes


def add_arguments(parser: argparse.ArgumentParser, *, has_media: bool) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON report per line, not a summary")
    parser.add_argument("--out", metavar="DIR", help="write DIR/<stem>.json")
    for form, (suffix, about, _) in FORMS.items():
        if has_media or form != "maps":
            parser.add_argument(f"--{form}", action="store_true", help=f"add <stem>{suffix}: {about}")


def unique_stems(paths: Sequence[str]) -> list[str]:
    """Each path's stem, numbered where an earlier path has it. Some disks ignore case and accents' form."""

    def folded(stem: str) -> str:
        return unicodedata.normalize("NFC", stem).casefold()

    natural = [Path(path).stem for path in paths]
    reserved, taken, stems = set(map(folded, natural)), set(), []
    for stem in natural:
        name, number = stem, 1
        while folded(name) in taken or (number > 1 and folded(name) in reserved):
            number += 1
            name = f"{stem}-{number}"
        taken.add(folded(name))
        stems.append(name)
    return stems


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
