"""Where each moment of a received sound stood in the original, by content alone.

A few probes find the speed. A beam search then follows the lag from window to window, and its lasting
jumps are the cuts. Like the marks' searches, this decides and has no weights.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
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

_WINDOW, _PROBE, _AT_ONCE = 16, 48, 256  # steps
_PROBES = 8
_PACES = 2 ** np.linspace(-1, 1, 49)
# Correlations: what unrelated sound reaches at one lag, what marks a window as matched, and what no other
# lag can better, however alike two repeats of a loop are.
_CHANCE, _MATCHED, _AMPLE = 0.14, 0.25, 0.5
_MOVES = np.array([0, -1, 1, -2, 2, -3, 3])  # steps by which the lag may drift between windows
_DRIFT, _JUMP = 0.03, 0.5  # in correlation above chance, added over windows
_SURE = 0.2  # the same per window, above which no other speed is tried
_PROOF = (2, 8, 160), (0.6, 1.3, 5.0)  # windows of the whole sound, and the support that one passage needs
_BEAM = 16
_CUT = 0.03 * RATE / STEP  # steps, as for the mark: less is a lost packet or a splice by a player
_NEAR = 5  # matched windows on each side that must confirm a cut


class Sound(NamedTuple):
    signal: Signal
    length: int


class Alignment(NamedTuple):
    """For each step of the received sound, its middle's `place` in the original, in samples.

    Attributes:
        matched: Whether the step lies in a window that resembles the original there.
        cuts: In samples of the received sound.
        pitch: Its frequencies over the original's.
        padding: From and to which of those samples an encoder added silence, where pieces were joined.
    """

    place: Float[np.ndarray, "steps"]
    matched: Bool[np.ndarray, "steps"]
    cuts: tuple[float, ...] = ()
    pitch: float = 1.0
    padding: tuple[tuple[float, float], ...] = ()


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

    def place(self, steps: np.ndarray) -> np.ndarray:
        return steps + np.interp(steps, self.steps, self.lags)


class Attempt(NamedTuple):
    """The passages that were found at one speed."""

    heard: Sketch
    passages: list[Anchors]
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
        return Attempt(heard, _passages(heard, known, seeds) if seeds else [], pace, pitch)

    known = sketch(original.signal, -(-original.length // STEP))
    best, by_support = attempt([guess.pace], _PROBES), attrgetter("support")
    if best.support < _SURE * len(best.heard) / _WINDOW:
        best = max(best, attempt(_PACES, _PROBES // 2), key=by_support)
    # A probe tells the pace to a few percent, and the lag's slope tells the rest.
    if best.passages and abs(slope := max(best.passages, key=lambda each: len(each.steps)).slope) > 0.003:
        best = max(best, attempt([best.pace * (1 + slope)], _PROBES), key=by_support)
    heard, passages, pace, pitch = best
    # A short sound cannot give much proof, and a long one has more chances to give a little.
    proof = np.interp(len(heard) / _WINDOW, *_PROOF)
    if not any(each.support > proof for each in passages):
        return None

    steps = (np.arange(-(-received.length // STEP)) + 0.5) * pace
    joints = [_joint(heard, known, *pair) for pair in pairwise(passages)]
    parts = np.split(steps, np.searchsorted(steps, np.maximum.accumulate([0, *(at for at, _ in joints)])[1:]))
    place = np.concatenate([each.place(part) for each, part in zip(passages, parts, strict=True)])
    matched = np.isin(steps // _WINDOW, np.concatenate([each.steps for each in passages]) // _WINDOW)
    cuts, padding = [], []
    for (at, is_cut), (before, after) in zip(joints, pairwise(passages), strict=True):
        start, added = at * STEP / pace, float(before.lags[-1] - after.lags[0]) * STEP / pace
        if is_padding(received.signal, start, start + added, added):
            padding.append((start, start + added))
        elif is_cut:
            cuts.append(start)
    return Alignment(place * STEP, matched, tuple(cuts), pitch, tuple(padding))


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
    return np.max(fits, axis=0) / (length * UNIT**2), np.array(firsts)[
        np.argmax(fits, axis=0), range(len(rows))
    ]


def _likeness(heard: Sketch, known: Sketch, steps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The correlation of each step with its place in the original, and 0 beyond the ends of either."""
    inside = (places >= 0) & (places < len(known)) & (steps < len(heard))
    rows = heard.take(steps, axis=0, mode="clip"), known.take(places, axis=0, mode="clip")
    return np.einsum("...b,...b", *rows, dtype=np.int32) * inside / UNIT**2


def _passages(heard: Sketch, known: Sketch, seeds: list[int]) -> list[Anchors]:
    def fit(window: int, lags: np.ndarray) -> np.ndarray:
        steps = window * _WINDOW + np.arange(_WINDOW)
        return _likeness(heard, known, steps, steps + lags[..., None]).mean(axis=-1)

    def search(window: int, lost: int) -> list[int]:
        """A search costs as much as the original is long, so a long gap gets few."""
        excerpt = heard[window * _WINDOW :][: 2 * _WINDOW]
        if not lost or (lost > 4 and lost % 8) or np.square(excerpt / UNIT).mean() * BANDS < _MATCHED:
            return seeds
        return [*seeds, int(_anywhere(excerpt[None], known)[1][0]) - window * _WINDOW]

    windows = range(-(-len(heard) // _WINDOW))
    forward = _follow(windows, fit, search)
    # Music repeats itself, and only what comes later tells which of the repeats this was.
    lags = _follow(windows[::-1], fit, lambda window, _: [forward[window]])[::-1]
    before, fits, after = np.transpose([fit(window, lags[window] + np.arange(-1, 2)) for window in windows])
    bend = np.maximum(2 * fits - before - after, 1e-6)
    exact = lags + np.clip((after - before) / (2 * bend), -1, 1)
    anchors = np.stack([(np.array(windows) + 0.5) * _WINDOW, exact, fits])[
        :, (fits > _MATCHED) & (bend > 0.2 * fits)
    ]
    return _split(anchors) if anchors.shape[1] > 1 else []


def _follow(
    windows: Iterable[int],
    fit: Callable[[int, np.ndarray], np.ndarray],
    propose: Callable[[int, int], list[int]],
) -> Int[np.ndarray, "windows"]:
    """The best path of lags. `propose` gives lags to jump to, and is told for how long none has matched."""
    lags, scores, lost, history = np.zeros(0, int), np.zeros(0), 0, []
    for window in windows:
        new = np.array(propose(window, lost))
        parents = np.append(np.arange(len(lags)), np.zeros_like(new))
        scores = np.append(scores, -_JUMP - 1e-3 * np.arange(len(new)))
        lags = np.append(lags, new)[:, None] + _MOVES
        fits = fit(window, lags)
        gains = np.maximum(fits - _CHANCE, 0) - _DRIFT * np.abs(_MOVES)
        lags = lags[np.arange(len(lags)), gains.argmax(axis=1)]
        scores = scores + gains.max(axis=1).clip(max=_AMPLE - _CHANCE)
        ranked = np.argsort(-scores, kind="stable")
        kept = ranked[np.sort(np.unique(lags[ranked], return_index=True)[1])[:_BEAM]]
        lags, scores = lags[kept], scores[kept] - scores.max()
        lost = 0 if fits.max() > _MATCHED else lost + 1
        history.append(np.stack([lags, parents[kept]]).astype(np.int32))
    path, choice = [], 0
    for entry in reversed(history):
        lag, choice = entry[:, choice]
        path.append(lag)
    return np.array(path[::-1])


def _split(anchors: Float[np.ndarray, "3 windows"]) -> list[Anchors]:
    """Split at the lag's jumps. A stretch after which an earlier lag resumes is no passage, but a forgery."""
    gaps, moves = np.diff(anchors[:2])
    slopes = ndimage.median_filter(moves / gaps, 7, mode="mirror").clip(-0.2, 0.2)
    # A change of tempo repeats or drops scraps of sound, so that the lag trembles.
    least = _CUT + 6 * np.median(np.abs(moves - np.median(slopes) * gaps).clip(max=1))

    def continues(before: np.ndarray, after: np.ndarray, slope: float) -> bool:
        gap, move = after[:2] - before[:2]
        return min(abs(move), abs(move - slope * gap)) <= least + 0.005 * gap

    passages = [[anchors[:, 0]]]
    for anchor, slope in zip(anchors.T[1:], slopes, strict=True):
        resumed = [n for n, each in enumerate(passages) if continues(each[-1], anchor, slope)]
        if resumed:
            passages[resumed[-1] :] = [passages[resumed[-1]]]
        else:
            passages.append([])
        passages[-1].append(anchor)
    return _without_replays([Anchors(*np.transpose(each)) for each in passages if len(each) > 1])


def _without_replays(passages: list[Anchors]) -> list[Anchors]:
    """Nor is one that mostly repeats what a longer one plays: its neighbour's clock runs on through it."""
    places = [each.steps + each.lags for each in passages]

    def is_replay(own: np.ndarray) -> bool:
        longer = (other for other in places if len(other) > len(own))
        return any(
            np.mean((own > other[0] - _WINDOW) & (own < other[-1] + _WINDOW)) > 0.7 for other in longer
        )

    return [each for each, own in zip(passages, places, strict=True) if not is_replay(own)]


def _joint(heard: Sketch, known: Sketch, before: Anchors, after: Anchors) -> tuple[int, bool]:
    """The step at which one passage gives way to the next, and whether each fits its own side better."""
    steps = np.arange(before.steps[-_NEAR:][0] - _WINDOW // 2, after.steps[:_NEAR][-1] + _WINDOW // 2).astype(
        int
    )
    first, second = (
        np.cumsum([0, *_likeness(heard, known, steps, each.place(steps + 0.5).astype(int))])
        for each in (before, after)
    )
    # Inserted sound belongs to neither.
    gap = after.steps[0] - before.steps[-1]
    added = round(added) if 0 < (added := before.lags[-1] - after.lags[0]) < gap else 0
    at = int(np.argmax(first[: len(first) - added] - second[added:]))
    own = np.array([first[at], second[-1] - second[at + added]])
    other = np.array([second[at], first[-1] - first[at + added]])
    return int(steps[0]) + at, bool((0.7 * own - other > _MATCHED * _WINDOW).all())
