"""Finds the stamp, and where each frame stood in the file as marked, with the key alone."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import format as code
from lava_jax.marks.picture.format import CYCLE, GROUPS, TICK
from lava_jax.marks.picture.search.correlate import DEFAULT_GAINS, SPEEDS, Correlator
from lava_jax.marks.picture.search.observations import Observations
from lava_jax.sync.edits import EditList, Passage, edges, without_steps
from lava_jax.sync.path import Moves, best_path, handover

Item = TypeVar("Item")
_CHUNK = 0.4  # seconds judged together: a beat, in which every group takes a new symbol
_GLANCE = 4  # chunks over which a speed is tried; between two speeds the clock is then a sixth of a beat out
_CHANCE = 4.0  # the best of all states of a clock that is not there
_PROMISING = 5.5  # that of a few frames, over all gains too; an unmarked file seldom reaches it
_NOISE = 2.0  # a score below this says nothing about the clock
_MOVES = Moves(jump=6.0, drift=0.5, reach=7)  # in ticks per chunk: up to a fifth faster or slower
_SPELL = 8.0  # seconds from which one payload is decoded
_ATTEMPTS = 3  # spells per take
_MOST_PATHS = 4096  # bounds the tags that are tried, and with them the chance of a false find
_LIST = 1024  # payloads that are tried on the longest path, if no path gave one at once
_SAME = 0.06  # seconds within which two clocks agree
_UNMOVED = 0.012  # seconds; less is no trim, which takes whole frames


@dataclass(frozen=True)
class Take:
    """Frames that follow one clock: marked time = `speed` × time + `shift`."""

    start: int
    stop: int
    stamp: Stamp
    speed: float
    shift: float
    lag: float = 0.0  # seconds by which a starved codec may have held new symbols back
    fit: float = 0.0


class Timing(NamedTuple):
    """Attributes:
    stamp: The one that most frames carry.
    gain: The step that was found, over the step at strength 1.
    fit: The static carriers' mean match with this clock.
    parts: If several files follow one another, the frame at which each starts, and its stamp.
    """

    stamp: Stamp
    gain: float
    fit: float
    edits: EditList
    marked_times: Float[np.ndarray, "frames"]
    parts: tuple[tuple[int, Stamp], ...]


def synchronise(key: Key, seen: Observations) -> Timing | None:
    """None unless a payload bears this key's tag. A worn mark gets a second try, restored."""
    if not len(seen):
        return None
    correlator = Correlator(seen.book)
    restored = (_timing(key, seen.restored(gain), correlator, _PROMISING) for gain in DEFAULT_GAINS)
    return _timing(key, seen, correlator, -np.inf) or next(filter(None, restored), None)


def _timing(key: Key, seen: Observations, correlator: Correlator, least: float) -> Timing | None:
    """It gives up at once if a few frames match no clock by `least` standard deviations."""
    times = seen.times
    starts = np.unique(np.r_[np.searchsorted(times, np.arange(times[0], times[-1], _CHUNK)), 0, len(times)])
    chunks = [slice(*pair) for pair in pairwise(starts.tolist())]
    # A frame that is held at either end has a clock that stands still.
    held = {c.start for c in chunks if c.stop <= seen.lively.start + 1 or c.start >= seen.lively.stop - 1}
    moving = [chunk for chunk in chunks if chunk.start not in held]
    moving = moving if len(moving) > 1 else chunks
    some = [chunk.start for chunk in _some(moving, 8)]
    score, gain, _ = correlator.best_clock(
        np.concatenate([seen.values(slice(n, n + 1)) for n in some]), times[some]
    )
    if score < least:
        return None
    decoder = _Decoder(key, seen, correlator, gain)
    # A cut can pass for a change of speed at a glance, so the whole path decides.
    decoders = [replace(decoder, speed=speed) for speed in sorted({1.0, decoder.likeliest_speed(moving)})]
    (_, paths), decoder = max(((_follow(each, chunks), each) for each in decoders), key=lambda x: x[0][0])
    paths = heapq.nlargest(_MOST_PATHS, paths, key=lambda path: len(path[0]))
    # A held frame still matches a running clock for a beat, which can straddle two chunks.
    paths = paths[:1] + [p for p in paths[1:] if len(p[0]) > 2 or any(c.start not in held for c in p[0])]
    found = sorted((take for path in paths for take in decoder.identify(*path)), key=lambda take: take.start)
    if not (found := found or list(decoder.identify(*paths[0], _LIST))):
        return None
    votes: Counter[Stamp] = Counter()
    for take in found:
        votes[take.stamp] += take.stop - take.start
    stamp = votes.most_common(1)[0][0]
    own = [decoder.refine(take) for take in found if take.stamp == stamp]
    bounds, longest = edges(times), max(own, key=lambda take: take.stop - take.start)
    passages = [Passage.steady(bounds[take.start], bounds[take.stop], take.shift, take.speed) for take in own]
    edits = EditList.of(passages, _SAME + max(take.lag for take in own))
    edits = edits.rejoined(
        times, lambda frames, marked: decoder.fit(stamp, frames, marked[None])[0], 2 * _CHUNK
    )
    return Timing(stamp, gain, longest.fit, edits, edits.marked_at(times), _parts(decoder, found))


@dataclass(frozen=True)
class _Decoder:
    """`speed` is roughly that of most of the track."""

    key: Key
    seen: Observations
    correlator: Correlator
    gain: float
    speed: float = 1.0

    def likeliest_speed(self, chunks: list[slice]) -> float:
        starts = _some(range(max(1, len(chunks) - _GLANCE)), min(4, 1 + len(chunks) // _GLANCE))
        glances = [slice(chunks[at].start, chunks[at : at + _GLANCE][-1].stop) for at in starts]
        scans = [
            self.correlator.speeds(self.seen.values(each) / self.gain, self.seen.times[each])
            for each in glances
        ]
        fits = (sum(max(peak - _CHANCE, 0) for peak in peaks) for peaks in zip(*scans, strict=True))
        usual, *beside = near = list(islice(fits, 5))
        if usual > _CHANCE * len(glances) and usual >= max(beside):
            return 1.0
        every = np.array([*near, *fits])
        return float(SPEEDS[every.argmax()]) if every.max() > usual + 1 else 1.0

    def clock_scores(self, chunk: slice) -> Float[np.ndarray, "cycle"]:
        """For each tick at which the file's time 0 may lie."""
        return self.correlator.clock(self.seen.values(chunk) / self.gain, self.speed * self.seen.times[chunk])

    def identify(self, chunks: list[slice], lags: np.ndarray, guesses: int = 1) -> Iterator[Take]:
        """Turn a stretch of the clock's path into takes, if its payload can be read."""
        centres = np.array([self.seen.times[chunk].mean() for chunk in chunks])
        per_spell = round(_SPELL / _CHUNK)
        for first in _some(range(max(1, len(chunks) - per_spell + 1)), _ATTEMPTS):
            frames = slice(chunks[first].start, chunks[first : first + per_spell][-1].stop)
            times = self.seen.times[frames]
            ticks = self.speed * times / TICK + np.interp(times, centres, lags)
            payloads = self.correlator.payloads(self.seen.values(frames) / self.gain, ticks, guesses)
            for cycle, payload in islice(payloads, 2 * guesses):
                if opened := code.unseal(self.key, payload):
                    stamp, true_cycle = opened
                    shifts = code.to_seconds(self.key, stamp, lags + (true_cycle - cycle) * CYCLE)
                    for part in without_steps(shifts, _SAME, 3):
                        drift, shift = _line(centres[part], shifts[part])
                        yield Take(
                            chunks[part][0].start, chunks[part][-1].stop, stamp, self.speed + drift, shift
                        )
                    return

    def fit(
        self, stamp: Stamp, frames: slice, marked: Float[np.ndarray, "clocks frames"]
    ) -> Float[np.ndarray, "clocks frames"]:
        """How well each frame shows the symbols of each of its marked times."""
        scores = self.correlator.symbols(self.seen.values(frames) / self.gain)
        sent = code.symbols(self.key, stamp, code.to_ticks(self.key, stamp, marked.ravel()))
        frame = np.arange(len(scores))[:, None]
        return scores[frame, np.arange(GROUPS), sent.reshape(len(marked), -1, GROUPS)].sum(-1)

    def agreement(self, take: Take, frames: slice, nudges: np.ndarray) -> Float[np.ndarray, "nudges frames"]:
        """With the take's clock, moved by each of `nudges` seconds."""
        return self.fit(
            take.stamp, frames, take.speed * self.seen.times[frames] + take.shift + nudges[:, None]
        )

    def refine(self, take: Take) -> Take:
        """Set the clock to the millisecond, now that every group's symbols are known."""
        nudges = np.arange(-100, 101) / 1000
        starts = _some(range(take.start, max(take.start + 1, take.stop - 47)), 4)
        samples = [slice(start, min(start + 48, take.stop)) for start in starts]
        first, last = self.seen.times[[take.start, take.stop - 1]]
        # Each tilt moves the take's two ends apart, by up to 0.16 s.
        tilts = np.linspace(-0.16, 0.16, 17) / (last - first + _CHUNK) if take.speed != 1 else [0.0]
        tried = [
            replace(take, speed=take.speed + t, shift=take.shift - t * (first + last) / 2) for t in tilts
        ]
        fits = [np.hstack([self.agreement(one, part, nudges) for part in samples]).mean(1) for one in tried]
        take, fit = max(zip(tried, fits, strict=True), key=lambda pair: pair[1].max())
        shift = take.shift + float(nudges[fit >= fit.max() - 1e-4].mean())
        best = float(fit.max()) / self.seen.visible
        lag = 0.2 * max(0.0, 0.6 - best)
        unmoved = take.speed == 1 and -_UNMOVED - lag < shift < _UNMOVED
        return replace(take, shift=0.0 if unmoved else shift, lag=lag, fit=best)

    def join(self, before: Take, after: Take) -> int:
        """The frame from which `after` explains the picture better."""
        frames = slice(max(before.start, after.start - 48), min(after.stop, after.start + 48))
        return frames.start + handover(
            *(self.agreement(take, frames, np.zeros(1))[0] for take in (before, after))
        )


def _follow(decoder: _Decoder, chunks: list[slice]) -> tuple[float, list[tuple[list[slice], np.ndarray]]]:
    """The clock's likeliest path: its score, and its parts between jumps, with lags in ticks."""
    score, runs = best_path((np.maximum(decoder.clock_scores(chunk) - _NOISE, 0) for chunk in chunks), _MOVES)
    return score, [(chunks[run.steps], run.lags + 0.5) for run in runs]


def _line(times: Float[np.ndarray, "chunks"], shifts: Float[np.ndarray, "chunks"]) -> tuple[float, float]:
    """Drift and shift. The drift is exactly 0 unless it is clear."""
    if np.ptp(np.quantile(shifts, [0.1, 0.9])) < _SAME:
        return 0.0, float(np.median(shifts))
    slope, shift = np.polyfit(times, shifts, 1)
    return float(slope), float(shift)


def _parts(decoder: _Decoder, takes: list[Take]) -> tuple[tuple[int, Stamp], ...]:
    """A file whose mark is taken up again lies under those between: they were pasted in."""
    if len({take.stamp for take in takes}) == 1:
        return ()
    takes, files = [*takes, *_resumed(decoder, takes)], list[Stamp]()
    for take in takes:
        files = files[: files.index(take.stamp) + 1] if take.stamp in files else [*files, take.stamp]
    last, first = ({take.stamp: take for take in order} for order in (takes, takes[::-1]))
    joins = [decoder.join(last[before], first[after]) for before, after in pairwise(files)]
    return tuple(zip([0, *joins], files, strict=True)) if joins else ()


def _resumed(decoder: _Decoder, takes: list[Take]) -> Iterator[Take]:
    """The takes whose clock the last frames follow. Those may be too few to give a payload of their own."""
    times = decoder.seen.times
    end = slice(int(np.searchsorted(times, times[-1] - _CHUNK / 2)), len(times))
    for take in takes:
        if decoder.agreement(take, end, np.zeros(1)).mean() > _CHANCE * np.sqrt(decoder.seen.visible / 2):
            yield replace(take, start=end.start, stop=end.stop)


def _some(items: Sequence[Item], count: int) -> list[Item]:
    """At most `count`, evenly spread."""
    return [items[at] for at in np.unique(np.linspace(0, len(items) - 1, count).astype(int))]
