"""Read the mark: find it, follow it, measure the channel, then weigh every step."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from lava_jax.errors import LavaError
from lava_jax.marks.interface import Hint, Reading
from lava_jax.marks.sound import acquire, channel, evidence, pattern, search, spectrum, steps
from lava_jax.marks.sound.clock import Clock, tuned
from lava_jax.marks.sound.edits import edits_of, is_retimed
from lava_jax.marks.sound.pattern import RATE, Patterns
from lava_jax.marks.sound.samples import Signal, spooled
from lava_jax.marks.sound.search import WINDOW, Lock
from lava_jax.marks.sound.spectrum import CHUNK_STEPS, STEP, Survey
from lava_jax.marks.sound.tracking import Run, Tracker
from lava_jax.media import SoundTrack

_STAMPS = 3  # different stamps to follow in search of the main one
_SAMPLED_CHUNKS = 8  # from which the channel is estimated
_RETIMED = "The sound holds only scraps of its mark, as after a change of tempo, so it was not checked."
_FAINT = (
    "In {:.1f} s of the sound, first at {:.1f} s, the mark is so faint "
    "that a replaced word could go unnoticed."
)
_SHORTEST_FAINT = 0.5  # seconds


class _Trail(NamedTuple):
    """Where one stamp was seen."""

    tracker: Tracker
    runs: list[Run]
    marked: Bool[np.ndarray, "steps"]


def read(patterns: Patterns, track: SoundTrack, hint: Hint | None) -> Reading:
    with spooled(track) as (sound, length):
        times = track.start + np.arange(-(-length // STEP)) * STEP / RATE
        lost = Reading(times, np.ones(len(times), np.float32), found=False)
        if not length:
            return lost
        survey = spectrum.survey(sound, length)
        sounding = survey.power.max(axis=0) > 0.01 * survey.floor
        expected = None
        if hint:
            expected = pattern.word_of(hint.stamp), Clock((hint.marked_start + track.start) * RATE)
        trails = _trails(patterns, channel.weighted(sound, survey), sounding, expected)
        if not (trail := max(trails, key=lambda each: each.marked.sum(), default=None)):
            return lost
        word = trail.tracker.word
        if (version := pattern.version_of(word)) > pattern.VERSION:
            raise LavaError(f"the sound's mark has format {version}; upgrade lava-jax to read it")
        if is_retimed(trail.runs, int(sounding.sum()), trail.tracker.scraps):
            return Reading(times, lost.score, found=False, notes=(_RETIMED,))
        signal = channel.weighted(sound, survey, _gains(sound, survey, trail))
        edits = edits_of(trail.runs, partial(evidence.support_for, patterns.known(word), signal), len(times))
        score, log_ratio, faint = evidence.weigh(patterns, word, signal, survey, edits, trail.marked)
    chips = [run.clock.origin + run.clock.pace * STEP * np.arange(run.start, run.stop) for run in edits.runs]
    seconds = faint.sum() * STEP / RATE
    return Reading(
        times,
        score,
        log_ratio,
        found=True,
        stamp=pattern.stamp_of(word),
        marked_times=np.concatenate(chips) / RATE,
        cuts=tuple(track.start + cut * STEP / RATE for cut in edits.cuts),
        notes=(_FAINT.format(seconds, times[faint][0]),) if seconds >= _SHORTEST_FAINT else (),
    )


def _trails(
    patterns: Patterns,
    signal: Signal,
    sounding: Bool[np.ndarray, "steps"],
    expected: tuple[int, Clock] | None,
) -> Iterator[_Trail]:
    """The trail of each stamp found, until one holds more of the track than is left to search."""
    left, seen = sounding.copy(), set()
    for mix in _mixes(signal):
        for lock, start in acquire.attempts(patterns, mix, left, expected):
            if lock.z < search.PROOF or lock.word in seen:
                continue
            if trail := _follow(patterns, mix, lock, start, len(left)):
                yield trail
                seen.add(lock.word)
                left &= ~trail.marked
                if trail.marked.sum() >= left.sum() or len(seen) == _STAMPS:
                    return
        if seen:
            return


def _mixes(signal: Signal) -> list[Signal]:
    """The mark has one polarity in all channels, unless one of them was inverted afterwards."""
    channels = len(signal(0, 1))
    weights = [sign ** np.arange(channels, dtype=np.float32) / channels for sign in (1, -1)]

    def mixed(weight: np.ndarray) -> Signal:
        return lambda start, count: weight @ signal(start, count)

    return [mixed(weight) for weight in weights[: min(channels, acquire.MIXES)]]


def _follow(patterns: Patterns, signal: Signal, lock: Lock, start: int, length: int) -> _Trail | None:
    seal = patterns.seal(lock.word)
    clock = tuned(lock.clock, signal, seal, start, WINDOW)
    first = start // STEP
    match, energy = steps.correlate(signal, clock.play(seal), first, min(first + 4 * CHUNK_STEPS, length))
    # The gain where the mark is: part of the window may be forged, or lie beyond a cut.
    where = np.ones(len(match), bool)
    for _ in range(3):
        gain = float(match[where].sum() / (energy[where].sum() + 1e-9))
        where = steps.presence(steps.support(match, energy, gain), 5.0, 0.0) > 0
    tracker = Tracker(patterns, signal, lock.word, gain)
    runs = tracker.follow(clock, first + int(where.argmax()), length)
    marked = np.zeros(length, bool)
    for run in runs:
        marked[run.start : run.stop] = True
    return _Trail(tracker, runs, marked) if runs else None


def _gains(sound: Signal, survey: Survey, trail: _Trail) -> channel.Gains:
    seal = trail.tracker.patterns.seal(trail.tracker.word)
    runs = sorted(trail.runs, key=lambda run: run.start - run.stop)[
        : max(_SAMPLED_CHUNKS, len(trail.runs) // 2)
    ]
    samples = []
    for run in sorted(runs)[:: -(-len(runs) // _SAMPLED_CHUNKS)]:
        chunk = run.start // CHUNK_STEPS
        step = chunk * CHUNK_STEPS + np.arange(CHUNK_STEPS)
        samples.append((chunk, run.clock.play(seal), (run.start <= step) & (step < run.stop)))
    return channel.estimate_gains(sound, survey, samples)
