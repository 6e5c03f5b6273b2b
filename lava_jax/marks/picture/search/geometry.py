"""Finds the view: the best of many guesses, and then gradient ascent on the clock's carriers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lava_jax.marks.key import Key
from lava_jax.marks.picture.format import ORDERS, SAMPLES, SHORT_SIDE, STEP, Grid, basis, dither_book
from lava_jax.marks.picture.search.correlate import DEFAULT_GAINS, GAINS, HIDDEN, Correlator, Values
from lava_jax.marks.picture.search.view import Still, View, turned
from lava_jax.media.pixels import area_means

_ASPECTS = (16 / 9, 4 / 3, 1.0, 9 / 16)
_WIDEST = 44  # blocks, as in a cinema's 2.4:1
_ZOOMS = 1.016 ** np.arange(1, 28)  # half a step moves an edge by about a sample of the canvas
_ANGLES = (1, 2, 3, 4, 5, -1, -2, -3, -4, -5)  # degrees; the ascent finds those between
_COARSE = 10 * SHORT_SIDE  # pixels on the short side that the guesses need
_DOUBTS = (0.12, 0.06, 0.06, 0.03, 0.012)  # blocks by which the view may still be out, in each round
_STEPS = 40  # in a round
_EXACT = 0.02  # blocks; an edge or a corner that has moved less has not moved
_PROMISING = 5.3  # standard deviations; without a mark, the best of all guesses reaches about 5
_SURE = 12.0
_BETTER = 1.04  # trying many views gains up to this much by chance


class Match(NamedTuple):
    """`score` is in standard deviations, and `states` are those of the clock in each still."""

    score: float
    view: View
    gain: float
    states: Int[np.ndarray, "frames"]


class _Stills:
    """A few frames, to be seen through many views."""

    def __init__(self, key: Key, stills: Still) -> None:
        self.height, self.width = stills.shape[1:]
        self.correlator = cache(lambda grid: Correlator(dither_book(key, grid)))
        self._turned = lru_cache(2)(lambda angle: turned(stills, angle))
        self._down = lru_cache(4)(lambda angle, *rows: _waves(self.height, *rows) @ self._turned(angle))

    def values(self, view: View) -> Float[np.ndarray, "frames rows columns"]:
        """The static carriers'."""
        (rows, columns), static = view.grid, self.correlator(view.grid).book.static
        down = self._down(view.angle, rows, *view.edges[2:]).reshape(-1, self.width)
        waves = (down @ _waves(self.width, columns, *view.edges[:2]).T).reshape(
            -1, rows, ORDERS, columns, ORDERS
        )
        return np.einsum("fricj,rcij->frc", waves, static.reshape(rows, columns, ORDERS, ORDERS))

    def shown(self, view: View) -> Values:
        return np.where(view.visible(self.width / self.height), self.values(view), HIDDEN)

    def match(self, view: View, times: Float[np.ndarray, "frames"], gains: np.ndarray) -> Match:
        score, gain, states = self.correlator(view.grid).best_clock(self.shown(view), times, gains)
        return Match(score, view, gain, states)

    def ascended(self, view: View, gain: float, dithers: Values, doubt: float) -> tuple[View, float]:
        """One round. The carriers are taken as linear in the view, which holds for a small step."""
        used = ~np.isnan(dithers) & (view.visible(self.width / self.height) > 0)
        steps, *beside = (
            self.values(_moved(view, 0.03 * way))[used] / (STEP * gain) for way in np.eye(6, 5, -1)
        )
        slopes = np.stack([*((each - steps) / 0.03 for each in beside), -steps / 2], -1)
        # As if the view were blurred by `doubt`: carriers on a sharp edge count only once it is near.
        weight = np.exp(-2 * np.pi**2 * doubt**2 * np.sum(slopes**2, -1))
        # No cosine bends more than at its peak, so each step gains (majorisation). A move costs its square.
        slopes, move = 2 * np.pi * doubt * slopes, np.zeros(6)
        phase, bend = 2 * np.pi * (steps - dithers[used]), np.eye(6) + (weight * slopes.T) @ slopes
        for _ in range(_STEPS):
            move -= np.linalg.solve(bend, move + (weight * np.sin(phase + slopes @ move)) @ slopes)
        *edges, log_gain = move * doubt
        return _moved(view, np.array(edges)), gain * np.exp(log_gain / 2)


class Search:
    """For a view in which a few frames show the mark clearly better than in the plain one.

    `gain` is given if the plain view showed the mark already, so that only a near miss is possible.
    """

    def __init__(self, key: Key, by_time: dict[float, Still], gain: float | None = None) -> None:
        stills, times = _stacked(by_time), np.array(list(by_time))
        height, width = stills.shape[1:]
        shrink = min(1, _COARSE / min(height, width))
        down, across = (area_means(round(shrink * side), side) for side in (height, width))
        self._stills, self._times, self._gain, self._aspect = stills, times, gain, width / height
        self._coarse, self._fine = _Stills(key, down @ stills @ across.T), _Stills(key, stills)
        # A wrong view may have suggested a wrong gain.
        self._gains = np.append(GAINS[9:-3:3], np.array(gain or DEFAULT_GAINS, np.float32))
        self.plain = View.plain(self._aspect)

    def at_a_glance(self) -> View | None:
        """One of the usual views, if it is sure and the plain one is not."""
        if self._best([self.plain], self._gains).score > _SURE:
            return None
        return self._exact(self._best(self._usual(), self._gains), _SURE)

    def thoroughly(self, stored: float) -> View | None:
        """`stored` is the frame's aspect if its pixels were square. Editors leave stale tags."""
        best = self._best(self._usual(), self._gains)
        if not self._gain and best.score < _SURE:
            rare = self._best(_reframed(self._aspect, stored), np.array(DEFAULT_GAINS, np.float32))
            best = max(best, rare, key=lambda match: match.score)
        return self._exact(best, 0)

    def _usual(self) -> list[View]:
        views = [self.plain, *_zoomed(self._aspect, _ZOOMS[: 8 if self._gain else None])]
        if self._gain:
            return views
        return [each for view in (*views, *_reshaped(self._stills)) for each in (view, view.mirrored())]

    def _best(self, views: Iterable[View], gains: np.ndarray) -> Match:
        return max((self._coarse.match(view, self._times, gains) for view in views), key=lambda m: m.score)

    def _exact(self, best: Match, least: float) -> View | None:
        if best.score < _PROMISING:
            return None
        for doubt in _DOUBTS:
            seen = self._coarse if doubt > _DOUBTS[-2] else self._fine
            dithers = seen.correlator(best.view.grid).clock_dithers(best.states)
            view, found = seen.ascended(best.view, best.gain, dithers, doubt)
            best = seen.match(view, self._times, np.array([found], np.float32))
        view, plain = _rounded(best.view), self._fine.match(self.plain, self._times, self._gains)
        return view if view != self.plain and best.score > max(least, _BETTER * plain.score) else None


def refined(key: Key, stills: dict[float, Still], view: View, gain: float, dithers: Values) -> View:
    """Once the payload is known, so are the `dithers` of all static carriers: thrice the clock's."""
    seen = _Stills(key, _stacked(stills))
    for doubt in _DOUBTS[1:]:
        view, gain = seen.ascended(view, gain, dithers, doubt)
    return _rounded(view)


def values_of(key: Key, still: Still, view: View) -> Values:
    return _Stills(key, still[None]).shown(view)


def _stacked(stills: dict[float, Still]) -> Still:
    return np.stack(list(stills.values()), dtype=np.float32)


def _reshaped(stills: Still) -> Iterator[View]:
    """The usual ways to change a picture's shape: squeeze it, pad it, or crop it."""
    aspect = stills.shape[2] / stills.shape[1]
    yield View(Grid.nearest(aspect)[1])
    for former in _ASPECTS:
        yield from (View.plain(former), *_fitted(former, aspect))
    lit = (abs(stills - stills[:, :1, :1]) > 8).any(0)
    columns, rows = (np.flatnonzero(lit.mean(axis) > 0.2) for axis in (0, 1))
    if len(rows) > 8 and len(columns) > 8:
        height, width = lit.shape
        left, right, top, bottom = columns[0], columns[-1] + 1, rows[0], rows[-1] + 1
        for grid in Grid.nearest((right - left) / (bottom - top)):
            yield View(grid, (left / width, right / width, top / height, bottom / height))


def _reframed(aspect: float, stored: float) -> Iterator[View]:
    """Rarer ways: from a picture of any shape, a crop off the centre, or a slight turn."""
    for former in np.arange(SHORT_SIDE, _WIDEST + 1, 2 / 3) / SHORT_SIDE:
        for now in [aspect, stored] if abs(stored / aspect - 1) > 0.01 else [aspect]:
            yield from (*_fitted(former, now), *_fitted(1 / former, now))
    for former in _ASPECTS:
        grid, wider = Grid.nearest(former)[0], former / aspect
        yield from (
            View(grid, (-x, wider - x, 0, 1)) for x in np.arange(0, wider - 1, wider / grid.columns / 4)
        )
    for angle in _ANGLES:
        yield from _zoomed(aspect, np.concatenate([[1], _ZOOMS[:14]]), angle)


def _zoomed(aspect: float, zooms: np.ndarray, angle: float = 0.0) -> list[View]:
    """A crop is rounded to whole pixels, which can tip a shape such as 3:2 over to the next grid."""
    grids = sorted({Grid.nearest(aspect * error)[0] for error in (0.99, 1.01)})
    return [View.centred(grid, zoom, zoom, angle) for grid in grids for zoom in zooms.tolist()]


def _fitted(former: float, aspect: float) -> tuple[View, View]:
    """A picture of the `former` aspect that fills the frame's height, or its width."""
    grid = Grid.nearest(former)[0]
    return View.centred(grid, former / aspect, 1), View.centred(grid, 1, aspect / former)


def _units(view: View) -> Float[np.ndarray, "5"]:
    """How much of each edge, and of the angle, moves the picture's rim by a block."""
    (left, right, top, bottom), (rows, columns) = view.edges, view.grid
    across, down = abs(right - left) / columns, (bottom - top) / rows
    return np.array([across, across, down, down, np.degrees(2 / max(rows, columns))])


def _moved(view: View, blocks: Float[np.ndarray, "5"]) -> View:
    *edges, angle = ((*view.edges, view.angle) + blocks * _units(view)).tolist()
    return View(view.grid, tuple(edges), angle)


def _rounded(view: View) -> View:
    *edges, angle = np.array([*view.edges, view.angle])
    *within, level = _EXACT * _units(view)
    edges = [
        round(edge) if abs(edge - round(edge)) < near else float(edge)
        for edge, near in zip(edges, within, strict=True)
    ]
    return replace(view, edges=tuple(edges), angle=float(angle) if abs(angle) > 2 * level else 0.0)


@lru_cache(64)
def _waves(pixels: int, blocks: int, first: float, last: float) -> Float[np.ndarray, "functions {pixels}"]:
    """The transform along one axis, straight from a still."""
    return basis(blocks) @ area_means(blocks * SAMPLES, pixels, first, last) / SAMPLES
