"""The report as one self-contained page, and the page that lists a batch of them."""

import base64
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any
from urllib.parse import quote

import av
import jinja2
import numpy as np
from markupsafe import Markup

from lava_jax import __version__
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, write_text
from lava_jax.media import open_media
from lava_jax.report import wording
from lava_jax.report.batch import GRAVEST_FIRST, Entry
from lava_jax.report.model import Report, Segment
from lava_jax.report.page import timelines
from lava_jax.report.preview import STILLS, Preview, full_spans, make_preview, original_preview
from lava_jax.sync.edits import during, runs
from lava_jax.text import clock, printable

_SIGNS = dict(zip(GRAVEST_FIRST, "✕–!?+✓", strict=True))
_MAX_SEGMENTS, _MAX_MASKS, _MASK_SIDE = 500, 2000, 72
_MAX_KNOTS, _IN_STEP = 2000, 0.03
_STILL = 5e-4  # a homography of norm 1 that changes by less moves the preview by under a pixel
_LEAD, _LONGEST_CUT = 0.7, 20.0  # seconds that are heard around a change, and of what a cut removed


def write_page(report: Report, path: PathLike, *, media: PathLike | None = None) -> None:
    """Write the page. With `media`, the file that was checked, it holds a playable preview.

    If the file was compared with a record, the original plays beside it, through the same crop.
    """
    preview = original = None
    if media is not None:
        preview = _attempt(lambda: make_preview(open_media(media), report), report, "preview")
    if (
        preview
        and report.record
        and report.marked_times is not None
        and np.isfinite(report.marked_times).any()
    ):
        original = _attempt(lambda: original_preview(report), report, "original")
    write_text(path, _render(report, preview, original))


def _attempt(make: Callable[[], Preview], report: Report, name: str) -> Preview | None:
    try:
        return make()
    except (LavaError, av.FFmpegError) as error:
        warnings.warn(f"the page on {report.file} has no {name}: {error}", LavaWarning, stacklevel=3)
        return None


def write_index(entries: Iterable[Entry], tally: str, path: PathLike) -> None:
    """Write the page that lists a batch. It links to each report's page, which lies beside it."""
    ordered = sorted(entries, key=lambda entry: GRAVEST_FIRST.index(entry.outcome))
    page = _filled(
        "index.html", entries=ordered, tally=tally, link=lambda page: quote(os.fsencode(page.name))
    )
    write_text(path, page)


def _render(report: Report, preview: Preview | None, original: Preview | None) -> str:
    segments = sorted(report.segments, key=lambda segment: segment.overlay)[:_MAX_SEGMENTS]
    edges, script = np.append(report.times, report.duration), _resource("page.js")
    data = {
        "duration": report.duration,
        "frame": float(np.median(np.diff(edges))),
        "opening": _opening(report),
        "segments": [
            {"start": s.start, "end": s.end, "text": wording.what(s, report), "overlay": s.overlay}
            for s in segments
        ],
        "clock": original and _knots(report),
        "views": _views(report) if original and report.warps is not None else None,
        "foreign": _foreign(report, edges) if original else [],
        "masks": _masks(report, edges),
        "unchecked": None
        if report.checked is None or report.checked.mean() > 0.98
        else _mask(~report.checked),
    }
    return _filled(
        "page.html",
        report=report,
        clock=clock,
        segments=segments,
        lanes=timelines.lanes(report),
        delay=report.audio.path and timelines.delay(report),
        bands=timelines.bands(report, segments),
        diagram=timelines.edit_diagram(report, segments),
        preview=preview,
        preview_spans=preview and ", ".join(f"{clock(a)} to {clock(b)}" for a, b in preview.spans),
        original=original,
        source=lambda each: Markup(f"data:video/mp4;base64,{_base64(each.mp4)}"),
        excerpts=lambda segment: _excerpts(report, segment),
        data=data,
        script=Markup(script),
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


def _filled(template: str, **values: Any) -> str:
    loader = jinja2.FunctionLoader(_resource)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=_visible
    )
    shared = {
        "wording": wording,
        "version": __version__,
        "signs": _SIGNS,
        "style": Markup(_resource("page.css")),
    }
    return environment.get_template(template).render(**shared, **values)


def _resource(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text("utf-8")


def _visible(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _base64(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _opening(report: Report) -> float:
    """The page opens on an alteration, one that can be seen if there is any; or else on the original."""
    changes = [each for each in report.segments if not each.overlay or each.box]
    first = min(changes, key=lambda s: (s.overlay, s.kind not in ("visual", "both")), default=None)
    if first is None:
        return report.parts[0].start if report.parts else 0.0
    return first.start + min((first.end - first.start) / 2, 1.0)


def _knots(report: Report) -> list[list[float]]:
    """Pairs of a time and its marked time, between which straight lines are true to within a frame."""
    assert report.marked_times is not None
    points = np.stack([report.times, report.marked_times], 1)[np.isfinite(report.marked_times)]
    kept, open_spans = {0, len(points) - 1}, [(0, len(points) - 1)]
    while open_spans and len(kept) < _MAX_KNOTS:
        first, last = open_spans.pop(0)
        times, marked = points[first : last + 1].T
        error = np.abs(marked - np.interp(times, times[[0, -1]], marked[[0, -1]]))
        if error.max() > _IN_STEP:
            kept.add(worst := first + int(error.argmax()))
            open_spans += [(first, worst), (worst, last)]
    return points[sorted(kept)].round(4).tolist()


def _excerpts(report: Report, segment: Segment) -> dict[str, str]:
    """The seconds of each player in which to hear a segment. The original's hold what a cut removed."""
    assert report.marked_times is not None
    span, known = np.array([segment.start - _LEAD, segment.end + _LEAD]), np.isfinite(report.marked_times)
    start, end = span + np.interp(span, report.times[known], (report.marked_times - report.times)[known])
    end = end if 0 < end - start < np.ptp(span) + _LONGEST_CUT else start + np.ptp(span)
    path = report.audio.path or ()
    lag = path[min(int(np.searchsorted(report.times, segment.start)), len(path) - 1)] if path else None
    spans = {"player": span + (lag or report.audio.offset or 0), "original": (start, end)}
    return {name: f"{max(start, 0):.3f} {max(end, 0):.3f}" for name, (start, end) in spans.items()}


def _views(report: Report) -> list[list[float]]:
    """Times from which a new homography lays the original on this file, each with its 9 entries."""
    assert report.warps is not None
    inverses = np.linalg.pinv(report.warps)
    entries = inverses.reshape(-1, 9) / np.linalg.norm(inverses, axis=(1, 2))[:, None]
    pauses = np.where(during(report.times, full_spans(report)), 0, report.duration / STILLS)
    kept = [0]
    for frame in range(1, len(entries)):
        has_moved = abs(entries[frame] - entries[kept[-1]]).max() > _STILL
        if has_moved and report.times[frame] - report.times[kept[-1]] >= pauses[frame]:
            kept.append(frame)
    return np.column_stack([report.times, entries])[kept].round(5).tolist()


def _foreign(report: Report, edges: np.ndarray) -> list[dict[str, float]]:
    """When this file shows other footage or another marked file, so that the original has nothing to show."""
    assert report.marked_times is not None
    footage = [(s.start, s.end) for s in report.segments if s.overlay and s.kind != "audio" and not s.box]
    foreign = during(report.times, footage) | np.isnan(report.marked_times)
    return [{"start": start, "end": end} for start, end in edges[runs(foreign)][:_MAX_SEGMENTS].tolist()]


def _masks(report: Report, edges: np.ndarray) -> list[dict[str, Any]]:
    """The maps inside the picture's segments, thinned where there are too many. An overlay stays legible."""
    forged = np.zeros(len(report.times), bool)
    for segment in report.segments:
        if segment.kind in ("visual", "both") and not segment.overlay:
            forged[slice(*np.searchsorted(report.times, [segment.start, segment.end]))] = True
    if report.maps is None:
        return []
    step = -(-int(forged.sum()) // _MAX_MASKS)
    return [
        {"start": edges[frame], "end": edges[min(frame + step, last)], **_mask(report.maps[frame] > 127)}
        for first, last in runs(forged)[:_MAX_SEGMENTS]
        for frame in range(first, last, step)
    ]


def _mask(image: np.ndarray) -> dict[str, Any]:
    """One bit a cell."""
    size = np.ceil(np.array(image.shape) * min(1.0, _MASK_SIDE / max(image.shape))).astype(int).tolist()
    cells = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(size, image.shape, strict=True)
    )
    return {
        "rows": size[0],
        "columns": size[1],
        "bits": _base64(np.packbits(image[np.ix_(*cells)]).tobytes()),
    }
