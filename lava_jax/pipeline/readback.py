"""Check a marked file before it is handed over. If its quality cost it a mark, find one that would not."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike
from lava_jax.media.quality import MASTER, Quality
from lava_jax.report.model import Report
from lava_jax.report.wording import unconfirmed
from lava_jax.text import clock, file_size

_WORSE = ("authentic", "partial", "unverifiable", "repackaged", "tampered")
_CRFS = (33, 28, 23, 18)


def read_back(
    draft: Path,
    target: PathLike,
    quality: Quality,
    write: Callable[[Path, Quality], None],
    detect: Callable[[Path], Report],
) -> Report:
    """The draft's report. It is refused if accused, or if it has lost a mark that a master keeps.

    A setting is named only once `write` has made the whole file with it, and `detect` has passed that.
    """
    report = replace(detect(draft), file=str(target))
    if report.verdict == "authentic":
        return report

    def tried(other: Quality) -> tuple[tuple[int, int], str]:
        with TemporaryDirectory(prefix=".", suffix=".partial", dir=draft.parent) as scratch:
            write(path := Path(scratch, draft.name), other)
            return _harm(detect(path)), f"{other} would do, at {file_size(path.stat().st_size)}"

    least, advice = tried(MASTER) if quality != MASTER else (_harm(report), "")
    if least < _harm(report):
        for other in _better(quality):
            with suppress(LavaError):  # this container's codec lacks the setting
                if (outcome := tried(other))[0] <= least:
                    advice = outcome[1]
                    break
        raise LavaError(f"{target} was not written: at {quality}, {_fault(report)}; {advice}")
    if report.segments:
        advice = "a higher --strength may help"
        raise LavaError(f"{target} was not written: even at the default quality, {_fault(report)}; {advice}")
    if _lost(report):
        message = f"{target}: {_fault(report)}, and no quality would mend that"
        warnings.warn(message, LavaWarning, stacklevel=3)
    return report


def _lost(report: Report) -> list[str]:
    return [
        name
        for name, track in (("picture", report.visual), ("sound", report.audio))
        if track.status == "lost"
    ]


def _harm(report: Report) -> tuple[int, int]:
    return _WORSE.index(report.verdict), 0 if report.segments else len(_lost(report))


def _fault(report: Report) -> str:
    if report.segments:
        return f"`lava detect` would find a change at {clock(report.segments[0].start)}"
    if lost := _lost(report):
        return f"the mark does not survive in the {' or the '.join(lost)}"
    return unconfirmed(report)


def _better(quality: Quality) -> Iterator[Quality]:
    """From the smallest file up."""
    if quality.bitrate:
        yield from (replace(quality, bitrate=quality.bitrate * factor) for factor in (2, 4))
    if quality.compresses:
        crfs = (crf for crf in _CRFS if crf < (_CRFS[0] if quality.crf is None else quality.crf))
        yield from (Quality(crf, preset=quality.preset) for crf in crfs)
