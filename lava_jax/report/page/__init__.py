"""The report as one self-contained page."""

import base64
import hashlib
import itertools
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import av
import jinja2
import numpy as np
from markupsafe import Markup

from lava_jax import __version__
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, written_whole
from lava_jax.media import open_media
from lava_jax.report import wording
from lava_jax.report.model import Report, Segment, Status
from lava_jax.report.preview import Preview, make_preview, original_preview
from lava_jax.sync.edits import runs
from lava_jax.text import clock, printable

_SIGNS = {"authentic": "✓", "tampered": "✕", "repackaged": "+", "partial": "!", "unverifiable": "?"}
_COLUMNS = 1000  # the width of the timeline's viewBox
_MAX_SEGMENTS, _MAX_MASKS, _MASK_SIDE = 500, 2000, 72
_MAX_KNOTS, _IN_STEP = 2000, 0.03
_LEAD, _LONGEST_CUT = 0.7, 20.0  # seconds that are heard around a change, and of what a cut removed


class _Lane(NamedTuple):
    name: str
    remark: str
    path: str
    checked: list[list[int]]


def write_page(report: Report, path: PathLike, *, media: PathLike | None = None) -> None:
    """Write the page. With `media`, the file that was checked, it holds a playable preview.

    If the file was compared with a record, the original plays beside it.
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
    with written_whole(path) as draft:
        draft.write_text(_render(report, preview, original), encoding="utf-8")


def _attempt(make: Callable[[], Preview], report: Report, name: str) -> Preview | None:
    try:
        return make()
    except (LavaError, av.FFmpegError) as error:
        warnings.warn(f"the page on {report.file} has no {name}: {error}", LavaWarning, stacklevel=3)
        return None


def _render(report: Report, preview: Preview | None, original: Preview | None) -> str:
    folder = resources.files(__name__)
    template, style, script = (
        folder.joinpath(f"page.{end}").read_text("utf-8") for end in ("html", "css", "js")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=_visible)
    segments = report.segments[:_MAX_SEGMENTS]
    edges = np.append(report.times, report.duration)
    checked = ~(np.isnan(report.visual_probability) & np.isnan(report.audio_probability))
    scale = _COLUMNS / max(report.duration, 1e-6)
    bands = np.clip([(s.start * scale, s.end * scale) for s in segments], 0, _COLUMNS).round(1)
    data = {
        "duration": report.duration,
        "frame": float(np.median(np.diff(edges))),
        "opening": _opening(report),
        "segments": [
            {"start": s.start, "end": s.end, "text": wording.what(s, report)}
            for s in sorted(segments, key=lambda segment: segment.overlay)
        ],
        "clock": original and _knots(report),
        "masks": _masks(report, edges),
        "unchecked": None
        if report.checked is None or report.checked.mean() > 0.98
        else _mask(~report.checked),
    }
    return environment.from_string(template).render(
        report=report,
        wording=wording,
        clock=clock,
        version=__version__,
        sign=_SIGNS[report.verdict],
        segments=segments,
        lanes=[
            _lane("Picture", report.visual.status, edges, report.visual_probability),
            _lane("Sound", report.audio.status, edges, report.audio_probability),
            _lane("Together", "ok", edges, np.where(checked, report.probability, np.nan)),
        ],
        delay=report.audio.path and _delay(edges, np.array(report.audio.path, float)),
        bands=[(left, round(max(right - left, 1.0), 1)) for left, right in bands],
        preview=preview,
        preview_spans=preview and ", ".join(f"{clock(a)} to {clock(b)}" for a, b in preview.spans),
        original=original,
        source=lambda each: Markup(f"data:video/mp4;base64,{_base64(each.mp4)}"),
        excerpts=lambda segment: _excerpts(report, segment),
        data=data,
        style=Markup(style),
        script=Markup(script),
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


def _visible(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _base64(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _opening(report: Report) -> float:
    """The page opens on a change: one that can be seen, if there is any."""
    first = min(report.segments, key=lambda s: (s.overlay, s.kind not in ("visual", "both")), default=None)
    return 0.0 if first is None else first.start + min((first.end - first.start) / 2, 1.0)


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


def _lane(name: str, status: Status, edges: np.ndarray, probability: np.ndarray) -> _Lane:
    """Each column shows its highest frame, so that a brief forgery in a long file stays visible."""
    starts = np.linspace(0, edges[-1], _COLUMNS, endpoint=False)
    first = (np.searchsorted(edges, starts, "right") - 1).clip(0, len(probability) - 1)
    columns = np.fmax.reduceat(probability, first)
    heights = np.rint(100 - 100 * np.nan_to_num(columns)).astype(int)
    steps, x = "", 0
    for height, run in itertools.groupby(heights):
        x += len(list(run))
        steps += f"V{height}H{x}"
    checked = [[start, end - start] for start, end in runs(~np.isnan(columns)).tolist()]
    return _Lane(name, "" if status == "ok" else wording.STATUSES[status], f"M0 100{steps}V100", checked)


def _delay(edges: np.ndarray, path: np.ndarray) -> dict[str, str]:
    """A line, broken where the offset is unknown."""
    low, high = np.nanmin(path), np.nanmax(path)
    frames = np.searchsorted(edges, np.linspace(0, edges[-1], _COLUMNS, endpoint=False), "right") - 1
    heights = 95 - 90 * (path[frames.clip(0, len(path) - 1)] - low) / max(high - low, 1e-6)
    lines = ("M" + " ".join(f"{x},{heights[x]:.0f}" for x in range(*run)) for run in runs(~np.isnan(heights)))
    return {
        "remark": f"from {wording.lateness(low)} (bottom) to {wording.lateness(high)} (top)",
        "path": "".join(lines),
    }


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
