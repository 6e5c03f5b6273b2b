"""The edit list of a received sound against the original, by content alone.

A few probes find the speed, and propose lags. The best path through those lags, window by window, gives the
passages. Like the marks' searches, this decides and has no weights.
"""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Int8
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from lava_jax.marks.sound.format import RATE, Signal
from lava_jax.marks.sound.padding import is_padding
from lava_jax.marks.sound.signals import Clock
from lava_jax.records.sound.spectra import BANDS, BOTH, STEP, UNIT, Sketch, pattern, sketch, spectra
from lava_jax.sync.edits import EditList, Passage, Span, during, runs
from lava_jax.sync.path import Moves, best_path

_WINDOW, _PROBE, _AT_ONCE = 16, 48, 256  # steps
_PROBES = 8
_PACES = 2 ** np.linspace(-1, 1, 49)
# Correlations: what unrelated sound reaches at one lag, what marks a window as matched, and what no other
# lag can better, however alike two repeats of a loop are.
_CHANCE, _MATCHED, _AMPLE = 0.14, 0.25, 0.5
_MOVES = Moves(jump=0.5, drift=0.03, reach=3)  # in correlation above chance, added over windows
_AROUND, _ROUNDS = np.arange(-12, 13), 5  # the lags beside a proposed one, and the rounds of proposals
_SURE = 0.2  # the same per window, above which no other speed is tried
_PROOF = (2, 8, 160), (0.6, 1.3, 5.0)  # windows of the whole sound, and the support that one passage needs
_CUT = 0.03 * RATE / STEP  # steps, as for the mark: less is a lost packet or a splice by a player
_NEAR = 1.6  # seconds on each side that must confirm a cut
_SECONDS = STEP / RATE


class Sound(NamedTuple):
    signal: Signal
    length: int


class Alignment(NamedTuple):
    """In seconds from the first sample of each sound.

    Attributes:
        matched: Whether a step lies in a window that resembles the original there.
        pitch: The received frequencies over the original's.
        padding: Where an encoder added silence, since pieces were joined.
    """

    edits: EditList
    matched: Bool[np.ndarray, "steps"]
    pitch: float = 1.0
    padding: tuple[Span, ...] = ()


class Anchors(NamedTuple):
    """Matched windows between two jumps: their middles and their lags, in steps of the sketches."""

    steps: Float[np.ndarray, "windows"]
    lags: Float[np.ndarray, "windows"]
    fits: Float[np.ndarray, "windows"]

    @property
    def support(self) -> float:
        return float(np.sum(self.fits - _CHANCE))

    @property
    def slope(self) -> float:
        half = len(self.steps) // 2
        return float(
            np.median((self.lags[half:] - self.lags[:-half]) / (self.steps[half:] - self.steps[:-half]))
        )

    def passage(self, pace: float) -> Passage:
        """The received sketch was made at `pace`."""
        steps = np.concatenate([self.steps[:1] - _WINDOW / 2, self.steps, self.steps[-1:] + _WINDOW / 2])
        places = steps + np.pad(self.lags, 1, "edge")
        drifts = abs(self.slope) * np.ptp(steps) > _CUT
        return Passage(steps * _SECONDS / pace, places * _SECONDS, pace * (1 + self.slope * drifts))


class Attempt(NamedTuple):
    """The passages that were found at one speed."""

    heard: Sketch
    passages: list[Anchors]
    slack: float  # steps
    pace: float
    pitch: float

    @property
    def support(self) -> float:
        return sum(each.support for each in self.passages)


def align(received: Sound, original: Sound, guess: Clock) -> Alignment | None:
    """None if the received sound holds nothing of the original. `guess` is tried first, and wins a tie."""

    def attempt(paces: Iterable[float], probes: int) -> Attempt:
        pace, pitch, seeds = _probe(received, known, paces, probes)
        heard = sketch(received.signal, int(np.ceil(received.length * pace / STEP)), pace, pitch)
        seeds = [*dict.fromkeys([round(guess.origin / STEP), *seeds])] if seeds else []
        return Attempt(heard, *_split(_anchors(heard, known, seeds)), pace, pitch)

    known = sketch(original.signal, -(-original.length // STEP))
    best, by_support = attempt([guess.pace], _PROBES), attrgetter("support")
    if best.support < _SURE * len(best.heard) / _WINDOW:
        best = max(best, attempt(_PACES, _PROBES // 2), key=by_support)
    # A probe tells the pace to a few percent, and the lag's slope tells the rest.
    if best.passages and abs(slope := max(best.passages, key=lambda each: len(each.steps)).slope) > 0.003:
        best = max(best, attempt([best.pace * (1 + slope)], _PROBES), key=by_support)
    heard, passages, slack, pace, pitch = best
    # A short sound cannot give much proof, and a long one has more chances to give a little.
    proof = np.interp(len(heard) / _WINDOW, *_PROOF)
    if not any(each.support > proof for each in passages):
        return None

    times, padding = np.arange(-(-received.length // STEP)) * _SECONDS, []

    def fit(near: slice, marked: np.ndarray) -> np.ndarray:
        steps, places = (times[near] / _SECONDS + 0.5) * pace, marked / _SECONDS + 0.5 * pace
        return _likeness(heard, known, steps.astype(int), np.floor(places).astype(int))

    def is_harmless(before: Passage, after: Passage) -> bool:
        """Padding is, and so is a jump unless each side fits its own clock clearly better."""
        added = -before.jump_to(after) / pace
        if is_padding(received.signal, before.end * RATE, (before.end + added) * RATE, added * RATE):
            padding.append((before.end, before.end + added))
            return True
        sides = (before.end - _NEAR, before.end), (after.start, after.start + _NEAR)
        for span, own, other in zip(sides, (before, after), (after, before), strict=True):
            near = slice(*np.searchsorted(times, np.clip(span, own.start, own.end)))
            ours, theirs = (fit(near, each.marked_at(times[near])).sum() * pace for each in (own, other))
            if 0.7 * ours - theirs <= _MATCHED * _WINDOW:
                return True
        return False

    edits = EditList.of([each.passage(pace) for each in passages], slack * _SECONDS)
    edits = edits.rejoined(times, fit, 2 * _WINDOW * _SECONDS).bridged(is_harmless)
    windows = np.concatenate([each.steps for each in passages]) // _WINDOW
    matched = np.isin(times * pace / _SECONDS // _WINDOW, windows) & ~during(times, edits.pasted)
    return Alignment(edits, matched, pitch, tuple(padding))


def _probe(
    received: Sound, known: Sketch, paces: Iterable[float], count: int
) -> tuple[float, float, list[int]]:
    """The pace and pitch at which evenly spread excerpts match best, anywhere, and the lags of those that do.

    The pitch either follows the pace, as after resampling, or stays.
    """
    pitches = tuple(sorted({1.0, *paces}))
    pace, pitch = np.transpose(sorted({(pace, pitch) for pace in paces for pitch in (1.0, pace)}))
    # In half steps from an excerpt's middle, so that one spectrogram serves every pace.
    halves = np.rint(2 * (np.arange(_PROBE) - _PROBE // 2) / pace[:, None]).astype(int)
    offsets, rows = np.arange(halves.min(), halves.max() + 1) * STEP / 2, halves - halves.min()
    columns, fits, lags = np.array([[pitches.index(each)] for each in pitch]), [], []
    for middle in received.length * (np.arange(count) + 0.5) / count:
        level = spectra(received.signal, middle + offsets, pitches)[BOTH].reshape(-1, len(pitches), BANDS)
        fit, first = _anywhere(pattern(level[rows, columns]), known)
        fits.append(fit)
        lags.append(np.rint(first + _PROBE // 2 + 0.5 - middle * pace / STEP).astype(int))
    best = int(np.square(fits).sum(axis=0).argmax())
    seeds = [int(lag[best]) for fit, lag in zip(fits, lags, strict=True) if fit[best] > _CHANCE]
    return float(pace[best]), float(pitch[best]), seeds


def _anywhere(
    excerpts: Int8[np.ndarray, "count length bands"], known: Sketch
) -> tuple[Float[np.ndarray, "count"], Int[np.ndarray, "count"]]:
    """Each excerpt's best correlation with the original, and the step at which it then starts."""
    length, rows = excerpts.shape[1], excerpts.reshape(len(excerpts), -1).astype(np.float32)
    fits, firsts = [], []
    for start in range(-length, len(known), _AT_ONCE):
        steps = start + np.arange(min(_AT_ONCE, len(known) - start) + length - 1)
        part = known.take(steps, axis=0, mode="clip") * ((steps >= 0) & (steps < len(known)))[:, None]
        fit = sliding_window_view(part.astype(np.float32).ravel(), rows.shape[1])[::BANDS].copy() @ rows.T
        fits.append(fit.max(axis=0))
        firsts.append(start + fit.argmax(axis=0))
    best = np.argmax(fits, axis=0), np.arange(len(rows))
    return np.array(fits)[best] / (length * UNIT**2), np.array(firsts)[best]


def _likeness(heard: Sketch, known: Sketch, steps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The correlation of each step with its place in the original, and 0 beyond the ends of either."""
    inside = (places >= 0) & (places < len(known)) & (steps < len(heard))
    rows = heard.take(steps, axis=0, mode="clip"), known.take(places, axis=0, mode="clip")
    return np.einsum("...b,...b", *rows, dtype=np.int32) * inside / UNIT**2


def _anchors(heard: Sketch, known: Sketch, seeds: list[int]) -> Float[np.ndarray, "3 windows"]:
    """The fields of `Anchors` along the best path. Its gaps propose more lags. The first seed wins a tie."""

    def fit(window: int, lags: np.ndarray) -> np.ndarray:
        steps = window * _WINDOW + np.arange(_WINDOW)
        return _likeness(heard, known, steps, steps + lags[:, None]).mean(axis=-1)

    def gains(lags: np.ndarray) -> Iterator[np.ndarray]:
        for window in range(count):
            yield (fit(window, lags).clip(_CHANCE, _AMPLE) - _CHANCE) + 1e-3 / count * (lags == seeds[0])

    count, lags = -(-len(heard) // _WINDOW), np.zeros(0, int)
    path, fits = np.zeros(count, int), np.zeros((3, count))
    is_tried = np.array(
        [
            np.square(heard[at * _WINDOW :][: 2 * _WINDOW] / UNIT).mean() * BANDS < _MATCHED
            for at in range(count)
        ]
    )
    proposed = np.array(seeds, int)
    for _ in range(_ROUNDS):
        if not len(proposed):
            break
        lags = np.union1d(lags, proposed[:, None] + _AROUND)
        for run in best_path(gains(lags), _MOVES)[1]:
            path[run.steps] = lags.take(run.lags, mode="wrap")
        fits = np.transpose([fit(window, path[window] + np.arange(-1, 2)) for window in range(count)])
        # A search costs as much as the original is long, so a long gap gets few.
        gaps = [np.flatnonzero(~is_tried[a:b]) + a for a, b in runs(fits[1] <= _MATCHED)]
        windows = np.concatenate([np.zeros(0, int), *(gap[:: len(gap) // _PROBES + 1] for gap in gaps)])
        if not len(windows := windows[windows < count - 1]):
            break
        is_tried[windows] = True
        found, firsts = _anywhere(
            heard.take(_WINDOW * windows[:, None] + np.arange(2 * _WINDOW), 0, mode="clip"), known
        )
        proposed = np.setdiff1d((firsts - windows * _WINDOW)[found > _CHANCE], lags)
    before, best, after = fits
    bend = np.maximum(2 * best - before - after, 1e-6)
    exact = path + np.clip((after - before) / (2 * bend), -1, 1)
    is_anchor = (best > _MATCHED) & (bend > 0.2 * best)
    return np.stack([(np.arange(count) + 0.5) * _WINDOW, exact, best])[:, is_anchor]


def _split(anchors: Float[np.ndarray, "3 windows"]) -> tuple[list[Anchors], float]:
    """The stretches between the lag's jumps, and the steps by which it must jump."""
    if anchors.shape[1] < 2:
        return [], _CUT
    gaps, moves = np.diff(anchors[:2])
    slopes = ndimage.median_filter(moves / gaps, 7, mode="mirror").clip(-0.2, 0.2)
    # A change of tempo repeats or drops scraps of sound, so that the lag trembles.
    slack = _CUT + 6 * np.median(np.abs(moves - np.median(slopes) * gaps).clip(max=1))
    jumps = np.minimum(abs(moves), abs(moves - slopes * gaps)) > slack + 0.005 * gaps
    parts = np.split(anchors, np.flatnonzero(jumps) + 1, axis=1)
    return [Anchors(*part) for part in parts if part.shape[1] > 1], float(slack)
