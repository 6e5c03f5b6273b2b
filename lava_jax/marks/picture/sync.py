"""Finds the stamp, and where each frame stood in the file as marked, with the key alone."""

import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import code
from lava_jax.marks.picture.code import CYCLE, GROUPS, TICK
from lava_jax.marks.picture.correlate import Correlator
from lava_jax.marks.picture.observe import Observations

_CHUNK = 0.4  # seconds judged together
_NOISE = 2.0  # a score below this says nothing about the clock
_JUMP, _DRIFT = 6.0, 0.5  # what the clock pays to jump anywhere, and to slip by one tick
_SLIP = 7  # the most ticks per chunk: a fifth faster or slower
_SPELL = 8.0  # seconds from which one payload is decoded
_ATTEMPTS = 3  # spells per run
_MOST_PARTS = 4096  # bounds the tags that are tried, and with them the chance of a false find
_SAME = 0.06  # seconds within which two clocks agree
_UNMOVED = 0.012  # seconds; less is no trim, which takes whole frames


@dataclass(frozen=True)
class Run:
    """Frames that follow one clock: marked time = `speed` × time + `shift`."""

    start: int
    stop: int
    stamp: Stamp
    speed: float
    shift: float
    lag: float = 0.0  # seconds by which a starved codec may have held new symbols back

    def marked(self, times: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
        return self.speed * times + self.shift

    def agrees(self, other: Self, time: Float[np.ndarray, ""]) -> bool:
        return bool(abs(self.marked(time) - other.marked(time)) < _SAME + max(self.lag, other.lag))


class Clock(NamedTuple):
    """Attributes:
    gain: The step that was found, over the step at strength 1.
    jumps: The frames that start a new run.
    speed: That of the longest run.
    """

    stamp: Stamp
    gain: float
    marked_times: Float[np.ndarray, "frames"]
    jumps: tuple[int, ...]
    speed: float


def synchronise(key: Key, seen: Observations) -> Clock | None:
    """None unless a payload bears this key's tag."""
    if not len(seen):
        return None
    times = seen.times
    edges = np.unique(np.r_[np.searchsorted(times, np.arange(times[0], times[-1], _CHUNK)), 0, len(times)])
    chunks = [slice(*pair) for pair in pairwise(edges.tolist())]
    correlator = Correlator(seen.pattern)
    samples = [chunks[i] for i in np.unique(np.linspace(0, len(chunks) - 1, 8).astype(int))]
    gain, _ = correlator.best_gain(
        np.concatenate([seen.values(slice(c.start, c.start + 1)) for c in samples])
    )
    reader = _Reader(key, seen, correlator, gain)
    parts = heapq.nlargest(_MOST_PARTS, _follow(reader, chunks), key=lambda part: len(part[0]))
    runs = sorted((run for part in parts for run in reader.identify(*part)), key=lambda run: run.start)
    if not runs:
        return None
    votes: Counter[Stamp] = Counter()
    for run in runs:
        votes[run.stamp] += run.stop - run.start
    stamp = votes.most_common(1)[0][0]
    runs = _without_detours([reader.refine(run) for run in runs if run.stamp == stamp], times)
    bounds = [0, *np.maximum.accumulate([reader.handover(*pair) for pair in pairwise(runs)]), len(times)]
    spans = zip(runs, pairwise(map(int, bounds)), strict=True)
    marked = np.concatenate([run.marked(times[start:stop]) for run, (start, stop) in spans])
    jumps = tuple(sorted({int(frame) for frame in bounds} - {0, len(times)}))
    return Clock(stamp, gain, marked, jumps, max(runs, key=lambda run: run.stop - run.start).speed)


@dataclass(frozen=True)
class _Reader:
    key: Key
    seen: Observations
    correlator: Correlator
    gain: float

    def clock_scores(self, chunk: slice) -> Float[np.ndarray, "cycle"]:
        """For each tick at which the file's time 0 may lie."""
        return self.correlator.clock(self.seen.values(chunk) / self.gain, self.seen.times[chunk])

    def identify(self, chunks: list[slice], lags: np.ndarray) -> Iterator[Run]:
        """Turn a stretch of the clock's path into runs, if its payload can be read."""
        centres = np.array([self.seen.times[chunk].mean() for chunk in chunks])
        per_spell = round(_SPELL / _CHUNK)
        for first in np.unique(np.linspace(0, max(0, len(chunks) - per_spell), _ATTEMPTS).astype(int)):
            frames = slice(chunks[first].start, chunks[min(first + per_spell, len(chunks)) - 1].stop)
            times = self.seen.times[frames]
            ticks = times / TICK + np.interp(times, centres, lags)
            payloads = self.correlator.payloads(self.seen.values(frames) / self.gain, ticks)
            for cycle, payload in islice(payloads, 2):
                if opened := code.unseal(self.key, payload):
                    stamp, true_cycle = opened
                    shifts = code.to_seconds(self.key, stamp, lags + (true_cycle - cycle) * CYCLE)
                    for part in np.split(np.arange(len(chunks)), _small_steps(shifts)):
                        line = _line(centres[part], shifts[part])
                        yield Run(chunks[part[0]].start, chunks[part[-1]].stop, stamp, *line)
                    return

    def agreement(self, run: Run, frames: slice, nudges: np.ndarray) -> Float[np.ndarray, "nudges frames"]:
        """How well each frame fits the run's clock, moved by each of `nudges` seconds."""
        scores = self.correlator.symbols(self.seen.values(frames) / self.gain)
        marked = run.marked(self.seen.times[frames]) + nudges[:, None]
        sent = code.symbols(self.key, run.stamp, code.to_ticks(self.key, run.stamp, marked.ravel()))
        frame = np.arange(len(scores))[:, None]
        return scores[frame, np.arange(GROUPS), sent.reshape(len(nudges), -1, GROUPS)].sum(-1)

    def refine(self, run: Run) -> Run:
        """Set the clock to the millisecond, now that every group's symbols are known."""
        nudges = np.arange(-100, 101) / 1000
        starts = np.unique(np.linspace(run.start, max(run.start, run.stop - 48), 4).astype(int))
        samples = [slice(start, min(start + 48, run.stop)) for start in starts]
        first, last = self.seen.times[[run.start, run.stop - 1]]
        # Each tilt moves the run's two ends apart, by up to 0.16 s.
        tilts = np.linspace(-0.16, 0.16, 17) / (last - first + _CHUNK) if run.speed != 1 else [0.0]
        tried = [replace(run, speed=run.speed + t, shift=run.shift - t * (first + last) / 2) for t in tilts]
        fits = [np.hstack([self.agreement(one, part, nudges) for part in samples]).mean(1) for one in tried]
        run, fit = max(zip(tried, fits, strict=True), key=lambda pair: pair[1].max())
        shift = run.shift + float(nudges[fit >= fit.max() - 1e-4].mean())
        lag = 0.2 * max(0.0, 0.6 - fit.max() / self.correlator.carriers)
        unmoved = run.speed == 1 and -_UNMOVED - lag < shift < _UNMOVED
        return replace(run, shift=0.0 if unmoved else shift, lag=lag)

    def handover(self, before: Run, after: Run) -> int:
        """The frame from which `after` explains the picture better."""
        frames = slice(max(before.start, after.start - 48), min(after.stop, after.start + 48))
        old, new = (self.agreement(run, frames, np.zeros(1))[0] for run in (before, after))
        return frames.start + int(np.argmax(np.r_[0, np.cumsum(old - new)]))


def _follow(reader: _Reader, chunks: list[slice]) -> Iterator[tuple[list[slice], np.ndarray]]:
    """The likeliest path of the clock (Viterbi), split where it jumps. Lags are in ticks, unwrapped."""
    slips = np.array([0, *(sign * n for n in range(1, _SLIP + 1) for sign in (1, -1))])
    total, choices, leaders = np.zeros(CYCLE, np.float32), [], []
    for chunk in chunks:
        leaders.append(int(total.argmax()))
        total -= total.max()
        # Only states near a good one are not best reached by a jump; before the first chunk, all are.
        kept = np.flatnonzero(maximum_filter1d(total, len(slips), mode="wrap") > -_JUMP)
        options = total[(kept[:, None] - slips) % CYCLE] - _DRIFT * abs(slips)
        worthy = options.max(1) > -_JUMP
        kept, options = kept[worthy], options[worthy]
        choices.append((kept.astype(np.int16), options.argmax(1).astype(np.uint8)))
        total = np.maximum(reader.clock_scores(chunk) - _NOISE, 0) - np.float32(_JUMP)
        total[kept] += options.max(1) + _JUMP
    parts, lags, stop = [], [int(total.argmax())], len(chunks)
    for index in reversed(range(len(chunks))):
        kept, choice = choices[index]
        slip = slips[choice[kept == lags[-1] % CYCLE]]
        if index and len(slip):
            lags.append(lags[-1] - int(slip[0]))
        else:
            parts.append((chunks[index:stop], np.array(lags[::-1]) + 0.5))
            lags, stop = [leaders[index]], index
    return reversed(parts)


def _small_steps(shifts: Float[np.ndarray, "chunks"], side: int = 3) -> list[int]:
    """Where the path slid over a cut of a few frames, as that cost less than a jump."""
    if len(shifts) < 2 * side:
        return []
    levels = np.median(np.lib.stride_tricks.sliding_window_view(shifts, side), axis=1)
    slips = np.diff(shifts)
    drift = np.median(slips)  # a changed speed slips all the time
    rises = abs(levels[side:] - levels[:-side] - side * drift)
    steps = []
    while rises.max() > _SAME:
        at = int(np.argmax(rises + abs(slips[side - 1 :][: len(rises)]) / 100))
        steps.append(at + side)
        rises[max(0, at - side) : at + side + 1] = 0
    return sorted(steps)


def _line(times: Float[np.ndarray, "chunks"], shifts: Float[np.ndarray, "chunks"]) -> tuple[float, float]:
    """Speed and shift. The speed is exactly 1 unless the clock clearly drifts."""
    if np.ptp(np.quantile(shifts, [0.1, 0.9])) < _SAME:
        return 1.0, float(np.median(shifts))
    slope, shift = np.polyfit(times, shifts, 1)
    return 1 + float(slope), float(shift)


def _without_detours(runs: list[Run], times: Float[np.ndarray, "frames"]) -> list[Run]:
    """Drop what lies between two runs of one clock: that is replayed material, to be judged as absent."""
    kept: list[Run] = []
    for run in runs:
        same = [i for i, earlier in enumerate(kept) if earlier.agrees(run, times[run.start])]
        if same:
            earlier, kept = kept[same[0]], kept[: same[0]]
            run = replace(
                max(earlier, run, key=lambda r: r.stop - r.start), start=earlier.start, stop=run.stop
            )
        kept.append(run)
    return kept
