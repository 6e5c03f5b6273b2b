"""A few hundred bytes a second that tell what a track holds, and how well an excerpt fits them.

A fingerprint only ranks records for the comparison. It never decides anything.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from lava_jax.media import PictureTrack, SoundTrack

# The format: a thumbnail a second, and the levels of bands four times a second.
SIDE, BANDS, LEVELS_A_SECOND = 24, 16, 4
_RATE, _WINDOW, _HOP = 8000, 512, 250
_EDGES = np.geomspace(8, 240, BANDS + 1).round().astype(int)  # in bins: 125 to 3,750 Hz

EXCERPT = 4  # seconds; a quotation may be no longer
_TICKS = 8  # a second, at which frames are sampled
_CANVAS = 8 * SIDE
_SPEEDS = 2 ** (np.arange(-12, 13) / 12)
_ZOOMS = 1.0, 1.08, 1.17, 1.28, 1.4
_EDGE = 6.0  # grey levels across an inset's side
_SMALLEST = _CANVAS // 6  # an inset's side
_LINES = 16  # the longest edges that are tried on each axis
_BLUR = ndimage.gaussian_filter1d(np.eye(SIDE, dtype=np.float32), 1.5, axis=0)

Box = tuple[float, float, float, float]  # left, top, width and height, in shares of the received frame
WHOLE: Box = 0.0, 0.0, 1.0, 1.0


def rows(track: PictureTrack | SoundTrack) -> Iterator[bytes]:
    """The fingerprint, second by second."""
    if isinstance(track, PictureTrack):
        for second in _batched(_frames(track, SIDE), _TICKS):
            yield second.mean(0).round().clip(0, 255).astype(np.uint8).tobytes()
    else:
        for step in _batched(_powers(track), _RATE // _HOP // LEVELS_A_SECOND):
            yield (
                (240 + 20 * np.log10(_bands(step.mean(0)) + 1e-12))
                .round()
                .clip(0, 255)
                .astype(np.uint8)
                .tobytes()
            )


def excerpts(track: PictureTrack | SoundTrack) -> Iterator[np.ndarray]:
    """What `PictureQuery` or `SoundQuery` takes, for one excerpt after another."""
    if isinstance(track, PictureTrack):
        return _batched(_frames(track, _CANVAS), EXCERPT * _TICKS)
    return _batched(_powers(track), EXCERPT * _RATE // _HOP)


class Runs(NamedTuple):
    """An excerpt at several speeds and phases, as rows of a fingerprint's pace. Zeros pad each run."""

    rows: Float[np.ndarray, "runs steps features"]

    def fit(self, stored: Float[np.ndarray, "length features"]) -> float:
        """The best correlation of any run with any stretch of `stored`. A briefer run counts for less."""
        count, steps, width = self.rows.shape
        used = self.rows.any(-1).astype(np.float32)
        padded = np.zeros((len(stored) + 2 * steps, width), np.float32)
        padded[steps:-steps] = stored
        best = 0.0
        for start in range(steps // 2, len(stored) + steps, 1024):
            part = padded[start : start + 1024 + steps - 1]
            windows = np.ascontiguousarray(sliding_window_view(part.ravel(), steps * width)[::width])
            energy = sliding_window_view(np.square(part).sum(1), steps) @ used.T
            fit = windows @ self.rows.reshape(count, -1).T / np.sqrt(energy + 1e-3)
            best = max(best, float((fit.max(0) * (used.sum(1) / max(used.sum(1).max(), 1)) ** 0.25).max()))
        return best


def _runs(changes: list[np.ndarray]) -> Runs:
    rows = np.zeros((len(changes), max(1, *map(len, changes)), changes[0].shape[1]), np.float32)
    for row, change in zip(rows, changes, strict=True):
        row[: len(change)] = change / (np.linalg.norm(change) + 1e-3)
    return Runs(rows)


class SoundQuery:
    """How the bands' levels change, which neither a filter nor a gain disturbs."""

    def __init__(self, powers: Float[np.ndarray, "ticks bins"]) -> None:
        step = _RATE / _HOP / LEVELS_A_SECOND
        # A new speed may or may not keep the pitch.
        plays = [(speed, _bands(powers, pitch)) for speed in _SPEEDS for pitch in {1.0, speed}]
        paced = (_paced(bands, step / speed, phase) for (speed, bands), phase in product(plays, (0, 0.5)))
        self.runs = _runs([_onsets(levels[: EXCERPT * LEVELS_A_SECOND]) for levels in paced])

    def fit(self, fingerprint: bytes) -> float:
        return self.runs.fit(onsets(fingerprint))


class PictureQuery:
    """The look of a few moments, under each usual reframing; and then the motion, under the best."""

    def __init__(self, frames: Float[np.ndarray, "ticks side side"], track: PictureTrack) -> None:
        self._frames, self._contents = frames, _contents(frames)
        self._insets = _insets(frames)
        # An editor that pads a picture may leave a pixel aspect that squeezes it.
        self._aspects = {round(track.aspect, 2), round(track.width / track.height, 2)} - {0} or {track.aspect}
        self._looks, self.motions = cache(self._looks_for), cache(self._motion_in)

    def look(self, fingerprint: bytes, aspect: float) -> tuple[float, Box]:
        """The best fit of single moments, and where it puts the original's frame."""
        boxes, looks, masks = self.looks(aspect)
        best, size = np.zeros(looks.shape[:2], np.float32), 1024 * SIDE**2
        for start in range(0, len(fingerprint) - SIDE**2 + 1, size):
            stored = details(fingerprint[start : start + size])
            fit = (stored @ looks.reshape(-1, SIDE**2).T).reshape(-1, *best.shape)
            best = np.maximum(best, (fit / np.sqrt(np.square(stored) @ masks.T + 1)[:, None]).max(0))
        # Half of the moments may be other footage. A narrow window fits more often by chance.
        fits = np.sort(best, axis=0)[len(best) // 2 :].mean(0) * masks.mean(1) ** 0.1
        return float(fits.max()), boxes[fits.argmax()]

    def motion(self, fingerprint: bytes, box: Box) -> float:
        """Tells apart recordings from one studio."""
        return self.motions(box).fit(movement(fingerprint, box))

    def looks(
        self, aspect: float
    ) -> tuple[list[Box], Float[np.ndarray, "moments boxes cells"], Float[np.ndarray, "boxes cells"]]:
        """Where an original of this aspect may lie, its `details` there, and its `visible` cells."""
        return self._looks(round(50 * np.log(aspect)))

    def _looks_for(self, log_aspect: int) -> tuple[list[Box], np.ndarray, np.ndarray]:
        shapes = [np.exp(log_aspect / 50) / aspect for aspect in self._aspects]
        placed = [
            (box, part) for part, shape in product(self._contents, shapes) for box in _framings(part, shape)
        ]
        alike = [box for box in self._insets if abs(np.log(box[2] / box[3] / shapes[0])) < 0.08]
        placed += [(box, part) for part in self._insets[:1] for box in _framings(part, shapes[0])]
        placed += [(_zoomed(part, zoom), part) for part in alike[: _LINES // 2] for zoom in _ZOOMS[:3]]
        starts = np.unique(np.linspace(0, max(0, len(self._frames) - _TICKS), EXCERPT).astype(int))
        moments = np.stack([self._frames[start : start + _TICKS].mean(0) for start in starts])
        masks = np.stack([visible(box, content) for box, content in placed])
        looks = _detail(np.stack([_thumbnails(moments, box) for box, _ in placed], 1))
        looks = looks.reshape(len(moments), len(placed), -1) * masks
        return [box for box, _ in placed], looks / (np.linalg.norm(looks, axis=-1, keepdims=True) + 1), masks

    def _motion_in(self, box: Box) -> Runs:
        series = _thumbnails(self._frames, box).reshape(len(self._frames), -1)
        paces = product(_SPEEDS[::2], (0, 1 / 3, 2 / 3))
        return _runs(
            [_movement(_paced(series, _TICKS / speed, phase)[:EXCERPT], box) for speed, phase in paces]
        )


def onsets(fingerprint: bytes) -> Float[np.ndarray, "steps bands"]:
    return _onsets(10 ** ((_table(fingerprint, BANDS) - 240) / 20))


def details(fingerprint: bytes) -> Float[np.ndarray, "seconds cells"]:
    return _detail(_table(fingerprint, SIDE**2).reshape(-1, SIDE, SIDE)).reshape(-1, SIDE**2)


def movement(fingerprint: bytes, box: Box) -> Float[np.ndarray, "steps quarter"]:
    return _movement(_table(fingerprint, SIDE**2), box)


def pooled(cells: Float[np.ndarray, "rows cells"]) -> Float[np.ndarray, "rows quarter"]:
    """The sums of 2 × 2 cells."""
    square = cells.reshape(-1, SIDE, SIDE)
    square = square[:, ::2] + square[:, 1::2]
    return (square[..., ::2] + square[..., 1::2]).reshape(-1, SIDE**2 // 4)


def _batched(items: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    while batch := list(islice(items, count)):
        yield np.stack(batch)


def _frames(track: PictureTrack, side: int) -> Iterator[Float[np.ndarray, "side side"]]:
    """The luma of the frame that is shown in the middle of each tick."""
    shown, tick = None, 0.5
    for frame in track:
        while shown and track.start + tick / _TICKS < frame.time:
            yield shown.luma(side, side)
            tick += 1
        shown = frame
    if shown:
        yield shown.luma(side, side)


def _powers(track: SoundTrack) -> Iterator[Float[np.ndarray, "bins"]]:
    """The power spectrum around the middle of each hop."""
    held, window = np.zeros((_WINDOW - _HOP) // 2, np.float32), np.hanning(_WINDOW) / (_WINDOW / 4)
    for block in track.resampled(_RATE):
        if len(held := np.append(held, block.mean(0))) >= _WINDOW:
            spectra = np.abs(np.fft.rfft(sliding_window_view(held, _WINDOW)[::_HOP] * window)) ** 2
            yield from spectra
            held = held[_HOP * len(spectra) :]


def _bands(powers: Float[np.ndarray, "*any bins"], pitch: float = 1.0) -> Float[np.ndarray, "*any bands"]:
    edges = _EDGES * pitch
    return powers @ (_shares(edges, powers.shape[-1]).T * np.diff(edges))


def _table(fingerprint: bytes, width: int) -> Float[np.ndarray, "rows width"]:
    whole = np.frombuffer(fingerprint, np.uint8, len(fingerprint) // width * width)
    return whole.reshape(-1, width).astype(np.float32)


def _paced(series: Float[np.ndarray, "ticks width"], step: float, phase: float) -> np.ndarray:
    """The means over one run of `step` ticks after another."""
    edges = np.arange(phase * step, len(series) + 1e-6, step)
    return _shares(edges, len(series)) @ series


def _shares(edges: np.ndarray, count: int) -> Float[np.ndarray, "cells count"]:
    """The weights that average `count` samples between each two edges. Past an end, that end repeats."""
    low = edges[:-1, None].clip(None, count - 0.1)
    high, taps = edges[1:, None].clip(0.1), np.arange(count)
    shared = (np.minimum(high, taps + 1) - np.maximum(low, taps)).clip(0)
    return (shared / shared.sum(1, keepdims=True)).astype(np.float32)


def _onsets(power: Float[np.ndarray, "steps bands"]) -> np.ndarray:
    """Changes of level, less most of what the bands share. A floor hides what a gate or a codec changes."""
    floor = 1e-3 * power.sum() / max(power.size, 1) + 1e-10
    change = np.tanh(np.diff(np.log(power + floor), axis=0) / 2)
    return change - 0.6 * change.mean(1, keepdims=True)


def _detail(thumbnails: Float[np.ndarray, "*any side side"]) -> Float[np.ndarray, "*any side side"]:
    """Local contrast, evened out, so that neither a grade nor one bright caption decides."""
    detail = thumbnails - _BLUR @ thumbnails @ _BLUR.T
    return detail / (np.abs(detail) + 4)


def _movement(thumbnails: Float[np.ndarray, "steps cells"], box: Box) -> np.ndarray:
    """Changes from second to second, at half the resolution, in the part that the received frame shows."""
    change = pooled(np.diff(thumbnails, axis=0) * visible(box, WHOLE))
    return change / (np.abs(change) + 16)


def _thumbnails(frames: Float[np.ndarray, "count side side"], box: Box) -> np.ndarray:
    across, down = (_CANVAS * np.linspace(box[axis], box[axis] + box[axis + 2], SIDE + 1) for axis in (0, 1))
    return _shares(down, _CANVAS) @ frames @ _shares(across, _CANVAS).T


@lru_cache(maxsize=4096)
def visible(box: Box, content: Box) -> Float[np.ndarray, "cells"]:
    """1 for each cell of the original's frame that lies within the received `content`."""
    middles = (np.arange(SIDE) + 0.5) / SIDE
    across, down = (
        abs(box[axis] + box[axis + 2] * middles - content[axis] - content[axis + 2] / 2)
        < content[axis + 2] / 2
        for axis in (0, 1)
    )
    return np.outer(down, across).ravel().astype(np.float32)


def _contents(frames: Float[np.ndarray, "ticks side side"]) -> list[Box]:
    """Where a video may lie in the frame: all over, within plain borders, or where anything moves."""
    boxes, mean = [WHOLE], frames.mean(0)
    for active in abs(mean - mean[0, 0]) > 3, frames.std(0) > 0.5:
        columns, rows = (np.flatnonzero(active.mean(axis) > 0.1) / _CANVAS for axis in (0, 1))
        if min(len(columns), len(rows)) >= _CANVAS // 5:
            box = columns[0], rows[0], np.ptp(columns) + 1 / _CANVAS, np.ptp(rows) + 1 / _CANVAS
            if all(np.abs(np.subtract(box, other)).max() > 0.025 for other in boxes):
                boxes.append(box)
    return boxes


def _insets(frames: Float[np.ndarray, "ticks side side"]) -> list[Box]:
    """Rectangles whose sides are edges for much of their length and of the time, the clearest first."""
    sides, sums = [], []
    for upright in frames[::2], frames[::2].swapaxes(1, 2):
        steps = np.pad(np.median(abs(upright[..., 2:] - upright[..., :-2]), axis=0), [(0, 0), (1, 2)])
        is_edge = (steps > _EDGE) & (steps >= 0.9 * ndimage.maximum_filter1d(steps, 5, axis=1))
        support = is_edge.astype(np.float32)
        density = ndimage.uniform_filter1d(support, _SMALLEST, axis=0).max(0) + support.mean(0) / 4
        peaks = density * (density == ndimage.maximum_filter1d(density, 5))
        places = sorted({0, _CANVAS, *np.argsort(-peaks)[:_LINES].tolist()})
        sides.append(np.array([(a, b) for a, b in combinations(places, 2) if _SMALLEST <= b - a < _CANVAS]))
        support[:, [0, -1]] = 0.5  # an inset may touch the side of the frame
        sums.append(np.cumsum(np.pad(support, [(1, 0), (0, 0)]), axis=0))
    if not all(map(len, sides)):
        return []
    left, right, top, bottom = np.broadcast_arrays(*sides[0].T[:, :, None], *sides[1].T[:, None])
    down = [(sums[0][bottom, x] - sums[0][top, x]) / (bottom - top) for x in (left, right)]
    across = [(sums[1][right, y] - sums[1][left, y]) / (right - left) for y in (top, bottom)]
    clarity = np.min(down + across, axis=0) + np.mean(down + across, axis=0)
    boxes = np.stack([left + 0.5, top + 0.5, right - left, bottom - top], -1).reshape(-1, 4) / _CANVAS
    return list(map(tuple, boxes[np.argsort(-clarity.ravel())[: _LINES**2]].tolist()))


def _zoomed(box: Box, zoom: float) -> Box:
    left, top, width, height = box
    return left - (zoom - 1) * width / 2, top - (zoom - 1) * height / 2, zoom * width, zoom * height


def _framings(content: Box, shape: float) -> Iterator[Box]:
    """Where a frame whose width is `shape` times its height, in shares, may lie about `content`.

    It is stretched over it; or fits inside; or covers it, and is zoomed or slid along.
    """
    left, top, width, height = content

    def placed(tall: float, along: float = 0.5) -> Box:
        return left + along * (width - tall * shape), top + along * (height - tall), tall * shape, tall

    fitting, covering = sorted((height, width / shape))
    yield content
    yield from (placed(size * zoom) for size in {fitting, covering} for zoom in _ZOOMS)
    if slides := round((1 - fitting / covering) * SIDE * 1.5):
        yield from (placed(covering, along) for along in np.linspace(0, 1, slides + 1))
