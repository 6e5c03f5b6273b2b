"""Matches the static carriers against every dither in the key's book."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, UInt8

from lava_jax.marks.picture import format as code
from lava_jax.marks.picture.format import CLOCK_GROUPS, DATA_GROUPS, GROUPS, STEP, SYMBOLS, TICK, DitherBook

Values = Float[np.ndarray, "frames rows columns"]
GAINS = 1.05 ** np.arange(-30, 22, dtype=np.float32)  # every strength, times a change of contrast
# From an eighth to eight times, the usual first. Within a step, the clock's slips follow the rest.
SPEEDS = 2.0 ** (np.array(sorted(range(-30, 31), key=abs)) / 10)
_HELD = GROUPS // len(CLOCK_GROUPS)  # ticks for which the clock groups keep a state
DEFAULT_GAINS = 0.68, 1.0  # at strength 1, now and in earlier releases; the dearer searches try only these
_STRONG = 4.0  # steps; a larger value shifts most when the gain or the geometry is a little off
_CHANCE = 3.6  # standard deviations: the best state of a clock that is not there
HIDDEN = np.float32(6e4)  # a value so large that it counts for nothing, for blocks that were cropped away


class Correlator:
    def __init__(self, book: DitherBook) -> None:
        self.book, group = book, book.group.ravel()
        most = -(-len(group) // GROUPS)
        self._members = np.stack([np.resize(np.flatnonzero(group == g), most) for g in range(GROUPS)])
        real = np.arange(most) < np.bincount(group)[:, None]
        dithers = book.dithers[..., 0].reshape(len(group), SYMBOLS)[self._members].swapaxes(1, 2)
        self._book = np.ascontiguousarray((_phasors(dithers) * np.tile(real, 2)[:, None]).swapaxes(1, 2))

    def symbols(
        self, values: Values, groups: np.ndarray | None = None
    ) -> Float[np.ndarray, "frames groups symbols"]:
        """The sum over a group's carriers of cos 2π(value / step − dither), for each symbol."""
        chosen = slice(None) if groups is None else groups
        steps = values.reshape(len(values), -1)[:, self._members[chosen]] / np.float32(STEP)
        seen = _phasors(steps) / np.tile(1 + (steps / _STRONG) ** 2, 2)
        return (seen.swapaxes(0, 1) @ self._book[chosen]).swapaxes(0, 1)

    def positions(self, values: Values) -> Float[np.ndarray, "frames positions"]:
        """Each frame's match with each state of the clock groups, in the order in which they come."""
        in_turn = self.symbols(values, CLOCK_GROUPS).swapaxes(1, 2).reshape(len(values), -1)
        held = len(CLOCK_GROUPS)
        sums = np.cumsum(np.concatenate([in_turn[:, -held:], in_turn], axis=1), axis=1)
        return sums[:, held:] - sums[:, :-held]

    def clock(self, values: Values, times: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "cycle"]:
        """The frames' joint match, in standard deviations, with each tick at which time 0 may lie."""
        return _joint(np.repeat(self.positions(values), _HELD, axis=1), times / TICK)

    def speeds(self, values: Values, times: Float[np.ndarray, "frames"]) -> Iterator[float]:
        """The frames' best joint match with any clock, at each of `SPEEDS`."""
        positions = self.positions(values)
        return (float(_joint(positions, times * speed / (_HELD * TICK)).max()) for speed in SPEEDS)

    def best_clock(
        self, values: Values, times: Float[np.ndarray, "frames"], gains: np.ndarray = GAINS
    ) -> tuple[float, float, Int[np.ndarray, "frames"]]:
        """The best match of frames that lie far apart, in standard deviations; its gain; and their states.

        They follow one clock or, as after a cut or a change of speed, each its own.
        """
        tried = (values / gains[:, None, None, None]).reshape(-1, *values.shape[1:])
        each = self.positions(tried).reshape(len(gains), len(values), -1).swapaxes(0, 1)
        later, root = times / (_HELD * TICK), np.sqrt(len(values))
        together, peaks = _joint(each, later), _standardised(each).max(-1)
        apart = _CHANCE + root * (np.sqrt(np.mean(peaks**2, axis=0)) - _CHANCE)
        scores = np.maximum(together.max(-1), apart)
        best = scores.argmax()
        alone = apart[best] == scores[best]
        states = each[:, best].argmax(-1) if alone else together[best].argmax() + np.rint(later).astype(int)
        return float(scores[best]), float(gains[best]), states

    def clock_dithers(self, states: Int[np.ndarray, "frames"]) -> Values:
        """Those of the static carriers at these states. NaN outside the clock's groups."""
        turn, apart = np.divmod(self.book.group, _HELD)
        symbol = (states[:, None, None] - turn) // len(CLOCK_GROUPS) % SYMBOLS
        return np.where(apart, np.nan, self.book.dithers[*np.indices(turn.shape), symbol, 0])

    def payloads(
        self, values: Values, ticks: Float[np.ndarray, "frames"], count: int = 1
    ) -> Iterator[tuple[int, bytes]]:
        """The `count` likeliest payloads of each cycle that these frames touch, in order (list decoding)."""
        beat = np.floor(code.beats(ticks)).astype(np.int64)
        cycle, index, beat = beat[:, DATA_GROUPS] // SYMBOLS, code.byte_index(beat), beat[:, DATA_GROUPS]
        sent = (np.arange(SYMBOLS) + beat[..., None]) % SYMBOLS
        by_byte = np.take_along_axis(self.symbols(values, DATA_GROUPS), sent, axis=-1)
        for one in np.unique(cycle).tolist():
            scores = [by_byte[(cycle == one) & (index == i)].sum(0) for i in range(code.PAYLOAD_BYTES)]
            yield from ((one, payload.tobytes()) for payload in _likeliest(np.array(scores), count))


def _likeliest(scores: Float[np.ndarray, "bytes symbols"], count: int) -> UInt8[np.ndarray, "_ bytes"]:
    """The words with the highest sums, by a beam search."""
    prefix, symbol = np.nonzero(np.outer(np.arange(count) + 1, np.arange(scores.shape[1]) + 1) <= count)
    words, sums = np.zeros((1, 0), np.uint8), np.zeros(1)
    for score in scores:
        # The i-th best prefix with the j-th best symbol is behind i · j − 1 others, so few pairs can count.
        before, last = prefix[prefix < len(sums)], np.argsort(-score)[symbol[prefix < len(sums)]]
        best = np.argsort(-(total := sums[before] + score[last]))[:count]
        words, sums = np.column_stack([words[before[best]], last[best].astype(np.uint8)]), total[best]
    return words


def _joint(scores: Float[np.ndarray, "frames ... states"], later: Float[np.ndarray, "frames"]) -> np.ndarray:
    """The frames' sum, each turned back by the states that it is `later`."""
    total, count = np.zeros_like(scores[0]), scores.shape[-1]
    for row, shift in zip(scores, np.rint(later).astype(int) % count, strict=True):
        total[..., : count - shift] += row[..., shift:]
        total[..., count - shift :] += row[..., :shift]
    return _standardised(total)


def _phasors(steps: Float[np.ndarray, "... carriers"]) -> Float[np.ndarray, "... _"]:
    angle = np.float32(2 * np.pi) * steps
    return np.concatenate([np.cos(angle), np.sin(angle)], axis=-1)


def _standardised(scores: Float[np.ndarray, "... states"]) -> Float[np.ndarray, "... states"]:
    return (scores - scores.mean(-1, keepdims=True)) / (scores.std(-1, keepdims=True) + 1e-6)
