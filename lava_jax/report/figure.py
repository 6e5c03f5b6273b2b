"""The paper's spatiotemporal figure: frames under their maps, above each track's trace."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lava_jax.files import PathLike, written_whole
from lava_jax.media import open_media
from lava_jax.report.model import Report
from lava_jax.report.preview import display_size
from lava_jax.text import printable

_SHOWN = 6
# Okabe and Ito's colours, each with a line style of its own.
_TRACES = {"picture": ("#0072b2", "--"), "sound": ("#009e73", ":"), "fused": ("#d55e00", "-")}


def spatiotemporal(
    report: Report, *, media: PathLike | None = None, truth: Iterable[tuple[float, float]] = ()
) -> Figure:
    """Frames come from `media`, the file that was checked. `truth` is spans in seconds, to be shaded."""
    frames = {} if media is None else _frames(media, _chosen(report))
    strip = min(2.4, 0.4 + 10 / _SHOWN * np.divide(*next(iter(frames.values())).shape[:2])) if frames else 0
    figure = Figure(figsize=(10, 2.8 + strip), layout="constrained")
    if frames:
        grid = figure.add_gridspec(2, height_ratios=[strip, 2.8])
        top, bottom = map(figure.add_subfigure, (grid[0], grid[1]))
        for axes, (index, rgb) in zip(
            top.subplots(1, len(frames), squeeze=False)[0], frames.items(), strict=True
        ):
            _draw_frame(axes, report, index, rgb)
    _draw_traces((bottom if frames else figure).subplots(), report, truth)
    return figure


def write_figure(report: Report, path: PathLike, *, media: PathLike | None = None) -> None:
    metadata = {"Software": "lava-jax"} if Path(path).suffix == ".png" else None  # so a later run knows it
    with written_whole(path) as draft:
        spatiotemporal(report, media=media).savefig(draft, dpi=200, metadata=metadata)


def _chosen(report: Report) -> Int[np.ndarray, "shown"]:
    """Evenly spaced frames, of which the nearest give way to the middles of the longest segments."""
    moments = (np.arange(_SHOWN) + 0.5) / _SHOWN * report.duration
    free = np.ones(_SHOWN, bool)
    for segment in sorted(report.segments, key=lambda s: s.start - s.end)[: _SHOWN // 2]:
        middle = (segment.start + segment.end) / 2
        nearest = np.where(free, np.abs(moments - middle), np.inf).argmin()
        moments[nearest], free[nearest] = middle, False
    return np.unique((np.searchsorted(report.times, moments, "right") - 1).clip(0))


def _frames(media: PathLike, indices: np.ndarray) -> dict[int, np.ndarray]:
    return {
        index: frame.rgb(*display_size(track, 480))
        for track in open_media(media).pictures[:1]
        for index, frame in zip(range(indices[-1] + 1), track, strict=False)
        if index in indices
    }


def _draw_frame(axes: Axes, report: Report, index: int, rgb: np.ndarray) -> None:
    extent = (0, rgb.shape[1], rgb.shape[0], 0)
    axes.imshow(rgb, extent=extent)
    if report.maps is not None:
        absent = report.maps[index]
        axes.imshow(
            absent, cmap="RdYlGn_r", vmin=0, vmax=255, alpha=0.35, extent=extent, interpolation="bilinear"
        )
        if absent.min() <= 127 < absent.max() and min(absent.shape) > 1:
            y, x = ((np.arange(n) + 0.5) * side / n for n, side in zip(absent.shape, rgb.shape, strict=False))
            axes.contour(x, y, absent, [127.5], colors="white", linewidths=1)
    axes.set_title(f"{report.times[index]:.2f} s, p = {report.probability[index]:.2f}", fontsize=9)
    axes.set_axis_off()


def _draw_traces(axes: Axes, report: Report, truth: Iterable[tuple[float, float]]) -> None:
    edges = np.append(report.times, report.duration)
    traces = report.visual_probability, report.audio_probability, report.probability
    for (name, (colour, style)), trace in zip(_TRACES.items(), traces, strict=True):
        if not np.isnan(trace).all():
            width, alpha = (3.5, 0.5) if name == "fused" else (1.6, 1.0)
            axes.step(
                edges,
                np.append(trace, trace[-1]),
                style,
                where="post",
                c=colour,
                label=name,
                lw=width,
                alpha=alpha,
            )
    if spans := [(start, end - start) for start, end in truth]:
        axes.broken_barh(spans, (0, 1), color="0.87", label="truth")
    if found := [(segment.start, segment.end - segment.start) for segment in report.segments]:
        axes.broken_barh(found, (1.05, 0.05), color="0.15", label="found")
    axes.axhline(0.5, c="0.7", lw=0.6)
    axes.set(
        xlim=(0, report.duration), ylim=(-0.04, 1.13), xlabel="time (s)", ylabel="probability of forgery"
    )
    axes.set_title(
        f"{printable(Path(report.file).name)}: {report.verdict}", loc="left", fontsize=10, parse_math=False
    )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
