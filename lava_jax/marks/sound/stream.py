"""The embedder and the detector over whole tracks: compiled for one chunk, and fed a chunk at a time."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle, pairwise
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit, ndtr

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import Hint, Reading, Stamp
from lava_jax.marks.sound import detector as filters
from lava_jax.marks.sound import evidence, format, search, tempo
from lava_jax.marks.sound.detector import DELAY, PROOF, UNTOUCHED, SoundDetector, Whitened
from lava_jax.marks.sound.embedder import SoundEmbedder, added, floor_of
from lava_jax.marks.sound.evidence import KNOWN_OVER_TAG, Correlations, Heard
from lava_jax.marks.sound.format import RATE, STEP, Codebook, Signal
from lava_jax.marks.sound.signals import (
    CHUNK,
    CHUNK_STEPS,
    Clock,
    blockwise,
    from_chunks,
    mixed,
    presence,
    resample,
    spooled,
)
from lava_jax.marks.sound.spectrum import EDGE, MARGIN, TINY
from lava_jax.marks.sound.tracking import Run, TagTracker, Trail, edits_of, is_retimed
from lava_jax.media import SoundTrack
from lava_jax.policy import POLICY
from lava_jax.sync.edits import EditList, Passage, during, runs
from lava_jax.text import clock

_READABLE = 800.0  # the squared z of the whole mark that decoding needs within four chunks
_FILES = 32  # whose marks are followed in one track, at most: each costs a pass
_PART = 100  # steps; less of another file is a borrowed word
_SAMPLED_CHUNKS = 8  # from which the channel is estimated
_NET, _BLUR = 0.9, 4  # the share of its evidence that a span keeps against other states, and steps it loses
_LONE_SWITCH = 15.0  # the same for one channel against the rest: joint stereo often starves one for a moment
_WORD, _NOTABLE = 64, 50  # steps that a spoken word lasts, and the fewest that a note mentions
_UNFLAGGED = 300  # steps; a longer silence lies partly out of its flags' reach
_LFE = 3  # of six channels or more: a codec keeps none of the mark's band in it
_RETIMED = "The sound holds only scraps of its mark, as after a change of tempo, so it was not checked."
_ROUGHLY = "The sound's tempo was changed, so a change to less than a second of it could go unnoticed."
_FAINT = "the mark is so faint that a replaced word could go unnoticed"

_measure = quick_jit(SoundEmbedder.measure, optimised=True)
_shape = quick_jit(SoundEmbedder.shape, optimised=True)
_allocate = blockwise(lambda measures, where, embedder: embedder.allocate(measures, where))
_whiten = quick_jit(SoundDetector.whiten)
_weigh, _weigh_twice = quick_jit(filters.weigh), quick_jit(filters.weigh_twice)
_regress = quick_jit(filters.regress)
_log_ratio = blockwise(evidence.log_ratio)

Mask = Bool[np.ndarray, "steps"]
Values = Float[np.ndarray, "steps"]


class Surveyed(NamedTuple):
    """A track after one pass: `SoundEmbedder.survey` of every channel, with one floor for all."""

    embedder: SoundEmbedder
    sound: Signal
    power: Float[np.ndarray, "channels steps"]
    scale: Float[np.ndarray, "channels steps"]
    floor: np.ndarray

    @classmethod
    def of(cls, embedder: SoundEmbedder, sound: Signal, length: int) -> Self:
        chunks = range(-(-length // CHUNK))
        parts = [np.array([_measure(embedder, row) for row in _excerpt(sound, chunk)]) for chunk in chunks]
        measures = np.concatenate(parts, axis=-1)[..., : -(-length // STEP)]
        scale = np.stack([_allocate(each, embedder) for each in measures])
        return cls(embedder, sound, measures[:, 1].copy(), scale, floor_of(measures[:, 1]))

    def rows(self, chunk: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each channel's excerpt and scale."""
        frames = chunk * CHUNK_STEPS + np.arange(-EDGE, CHUNK_STEPS + EDGE)
        return zip(_excerpt(self.sound, chunk), self.scale.take(frames, axis=1, mode="clip"), strict=True)

    def whitened(self, detector: SoundDetector, chunk: int) -> list[Whitened]:
        return [_whiten(detector, self.embedder, *row, self.floor) for row in self.rows(chunk)]

    def weighted(
        self, detector: SoundDetector, gains: Sequence[np.ndarray] = (UNTOUCHED,), weigh: Callable = _weigh
    ) -> Signal:
        def chunk(number: int) -> Float[np.ndarray, "channels ... chunk"]:
            if not 0 <= number * CHUNK_STEPS < self.power.shape[1]:
                return 0 * signal(0, CHUNK)
            return np.stack([*map(weigh, self.whitened(detector, number), cycle(gains))])

        signal = from_chunks(chunk, CHUNK)
        return signal


def _excerpt(signal: Signal, chunk: int) -> Float[np.ndarray, "... samples"]:
    return signal(chunk * CHUNK - MARGIN, CHUNK + 2 * MARGIN)


def embed(
    embedder: SoundEmbedder, layers: Signal, track: SoundTrack, strength: float
) -> Iterator[Float[np.ndarray, "channels samples"]]:
    snr: dict[int, float] = {}
    origin = round(track.start * RATE)  # chip 0 falls on the file's time 0

    def chunk(number: int) -> Float[np.ndarray, "channels chunk"]:
        mark = np.zeros((track.channels, CHUNK), np.float32)
        steps = survey.power.shape[1] - number * CHUNK_STEPS
        if number >= 0 and steps > 0:
            start, settings = number * CHUNK - MARGIN, (survey.floor, float(strength), track.rate)
            sent = layers(origin + start, CHUNK + 2 * MARGIN)
            for channel, (excerpt, scale) in enumerate(survey.rows(number)):
                chips = format.all_chips(sent, signs[channel], origin % format.SLOT + start)
                mark[channel], own = _shape(embedder, excerpt, chips, scale, *settings)
                snr[number] = max(snr.get(number, 0), np.asarray(own)[:steps].sum())
        return mark

    with spooled(track) as (sound, length):
        if not length:
            yield from track
            return
        survey = Surveyed.of(embedder, sound, length)
        signs = [format.flag_signs(power, survey.floor, origin % format.SLOT) for power in survey.power]
        slow, stride, done = from_chunks(chunk, CHUNK), RATE / track.rate, 0
        mark = from_chunks(
            lambda n: resample(slow, n * search.WINDOW * stride, stride, search.WINDOW), search.WINDOW
        )
        for block in track:
            if count := block.shape[1]:
                yield added(block, mark(done, count))
                done += count
    if np.convolve([0, *snr.values()], np.ones(4)).max() < _READABLE:
        message = "the sound is too short or too much like even noise to carry a mark that reads on its own"
        warnings.warn(f"{message}; a higher strength may help", LavaWarning, stacklevel=2)


def probe(
    embedder: SoundEmbedder, detector: SoundDetector, codebook: Codebook, track: SoundTrack
) -> Stamp | None:
    with spooled(track) as (sound, length):
        if not length:
            return None
        mix = mixed(Surveyed.of(embedder, sound, length).weighted(detector))
        attempts = search.attempts(codebook, mix, np.ones(length // STEP, bool), lambda: None, stretch=False)
        words = (lock.word for lock, _ in attempts if lock.z >= PROOF)
        return next(
            (format.stamp_of(word) for word in words if format.version_of(word) <= format.VERSION), None
        )


def read(
    embedder: SoundEmbedder,
    detector: SoundDetector,
    codebook: Codebook,
    track: SoundTrack,
    hint: Callable[[], Hint | None],
) -> Reading:
    """Find the mark, follow it, measure the channel, then weigh every step."""

    def regressed(run: Run) -> np.ndarray:
        chunk, first = divmod(run.start, CHUNK_STEPS)
        tag, marked = _excerpt(run.clock.play(codebook.tag(word)), chunk), np.zeros(CHUNK_STEPS, np.float32)
        marked[first : first + run.stop - run.start] = 1
        return np.array([_regress(row, tag, marked) for row in survey.whitened(detector, chunk)])

    def expected() -> tuple[int, Clock] | None:
        told = hint()
        return (format.word_of(told.stamp), Clock((told.marked_start + track.start) * RATE)) if told else None

    def retimed(*notes: str) -> Reading:
        """It is read whole or not at all: other ways to change a tempo leave gaps that are no forgery."""
        if not ((told := expected()) and (seen := tempo.confirm(codebook, mixed(weighted), sounding, *told))):
            return lost(notes=notes)
        (log_ratio, chips), stamp = seen, format.stamp_of(told[0])
        score = np.where(sounding, 0, np.float32("nan"))
        passage = Passage(times, chips / RATE, float(np.ptp(chips) / RATE / np.ptp(times)))
        return Reading(times, score, log_ratio, True, stamp, EditList((passage,)), notes=(_ROUGHLY,))

    with spooled(track) as (sound, length):
        times = track.start + np.arange(-(-length // STEP)) * STEP / RATE
        lost = partial(Reading, times, np.ones(len(times), np.float32), found=False)
        if not length:
            return lost()
        survey = Surveyed.of(embedder, sound, length)
        sounding = survey.power.max(axis=0) > 0.01 * survey.floor
        weighted = survey.weighted(detector)
        if not (trails := _trails(codebook, weighted, sounding, expected)):
            return retimed()
        trail = max(trails, key=lambda each: each.mask(len(times)).sum())
        word, parts = trail.tracker.word, _parts(trails, times)
        if (version := format.version_of(word)) > format.VERSION:
            raise LavaError(f"the sound's mark has format {version}; upgrade lava-jax to read it")
        if is_retimed(trail.runs, sound, int(sounding.sum()), trail.tracker.scraps):
            return retimed(_RETIMED)
        longest = sorted(trail.runs, key=lambda run: run.start - run.stop)
        longest = sorted(longest[: max(_SAMPLED_CHUNKS, len(longest) // 2)])
        regression = np.sum([*map(regressed, longest[:: -(-len(longest) // _SAMPLED_CHUNKS)])], axis=0)
        gains = _gains(detector, regression, survey.power.mean(axis=1))
        both = survey.weighted(detector, gains, _weigh_twice)
        edits, covering = edits_of(
            trail.runs, codebook.known(word), lambda *span: both(*span)[:, 0], sound, len(times)
        )
        channels = _correlations(both, codebook.layers(word), covering)

    chips = np.concatenate(
        [run.clock.origin + run.clock.pace * STEP * np.arange(*run[:2]) for run in covering]
    )
    edits, marked = edits.shifted(track.start, 0), trail.mask(len(times))
    inside = during(times, [(edits.passages[0].start, edits.passages[-1].end)])
    foreign = during(times, edits.pasted + edits.inserted)
    best = max(channels, key=lambda sums: sums.tag[marked].sum())
    gain, lag = max(float(filters.gain_of(best, marked)), 1e-3), filters.lag_at(covering[0].clock.pace)
    slots, levels = filters.new_slots(chips), survey.power / survey.floor
    heard = [Heard(sums, level, slots, inside) for sums, level in zip(channels, levels, strict=True)]
    ratios = [_log_ratio(each, detector.steps, gain, lag) for each in heard]
    log_ratio, (unconfirmed, notes) = _joined(ratios, foreign, detector), _unchecked(heard, ratios, times)
    score = np.where(_is_blank(log_ratio), np.nan, expit(-presence(-log_ratio, POLICY.switch, 0.0)))
    against = -evidence.support(detector.steps, 0 * best.energy, best.energy, KNOWN_OVER_TAG * gain)
    spread = against + evidence.support(detector.steps, best.energy**0.5, best.energy, KNOWN_OVER_TAG * gain)
    if (faint := _faint(against, score < 0.5)).sum() >= _NOTABLE:
        notes.append(
            f"In {faint.sum() * STEP / RATE:.1f} s of the sound, first at {times[faint][0]:.1f} s, {_FAINT}."
        )
    return Reading(
        times,
        score,
        log_ratio,
        found=True,
        stamp=format.stamp_of(word),
        edits=edits,
        parts=parts,
        notes=tuple(notes),
        unconfirmed=tuple(unconfirmed),
        reach=_reach(against[inside], spread[inside]),
    )


def _trails(codebook: Codebook, signal: Signal, sounding: Mask, expected: search.Expected) -> list[Trail]:
    """The trail of each file found, until what is left could hold neither a longer one nor another part."""
    trails: list[Trail] = []
    taken = np.zeros_like(sounding)

    def another(where: Mask, stretch: bool) -> Trail | None:
        def rest(start: int, count: int) -> Float[np.ndarray, "count"]:
            return mix(start, count) * ~taken.take((start + np.arange(count)) // STEP, mode="clip")

        for lock, start in search.attempts(codebook, rest if trails else mix, where, expected, stretch):
            is_new = lock.z >= PROOF and all(lock.word != each.tracker.word for each in trails)
            if is_new and (trail := TagTracker.follow(codebook, mix, lock, start, len(taken))).runs:
                return trail
        return None

    # The mark has one polarity in all channels, unless one of them was inverted afterwards.
    for sign in (1, -1)[: len(signal(0, 1))]:
        mix, longest, outside = mixed(signal, sign), 0, sounding.copy()
        # The scan over paces is slow, so the difference gets it only if the channels are opposed.
        is_likely = sign > 0 or np.vdot(*signal(STEP * int(sounding.argmax()), search.WINDOW)[:2]) < 0
        while len(trails) < _FILES:
            left = sounding & ~taken
            wide = longest < left.sum()
            if not (wide or outside.sum() >= _PART) or not (
                trail := another(left if wide else outside, bool(wide and is_likely))
            ):
                break
            trails.append(trail)
            taken |= (marked := trail.mask(len(taken)))
            longest, outside[trail.runs[0].start : trail.runs[-1].stop] = max(longest, marked.sum()), False
        if trails:
            break
    return trails


def _parts(trails: list[Trail], times: Values) -> tuple[tuple[float, Stamp], ...]:
    """The files that follow one another. One whose mark lies inside another's was borrowed."""
    extents = sorted((each.runs[0].start, each.runs[-1].stop, each.tracker.word) for each in trails)
    own = [
        (a, b, w) for a, b, w in extents if b - a >= _PART and not any(c < a and b < d for c, d, _ in extents)
    ]
    if len(own) < 2 or any(before[1] - after[0] > _WORD for before, after in pairwise(own)):
        return ()
    return tuple(
        (float(times[start if i else 0]), format.stamp_of(word)) for i, (start, _, word) in enumerate(own)
    )


def _gains(
    detector: SoundDetector, sums: np.ndarray, power: Float[np.ndarray, "channels"]
) -> list[np.ndarray]:
    """No codec strips the mark from one loud channel alone, so that one is held to the best one's gains."""
    match, energy = np.abs(sums.real.sum(axis=(2, 3))).T + 1e-6
    best = (match**2 / energy).argmax()
    usual = min(match[best] / energy[best], format.TAG_SHARE**0.5)
    stripped = (match + 3 * np.sqrt(energy) < 0.3 * usual * energy) & (power > 0.1 * power.max())
    return [
        detector.gains(own).astype(np.complex64)
        for own in np.where(stripped[:, None, None, None], sums[best], sums)
    ]


def _correlations(signal: Signal, layers: Signal, covering: list[Run]) -> list[Correlations]:
    """Each channel against the chips on the clock that each step should follow."""
    parts = []
    for run in covering:
        for start in range(run.start * STEP, run.stop * STEP, CHUNK):
            count = min(CHUNK, run.stop * STEP - start)
            sent = run.clock.play(layers)(start - DELAY, count + 2 * DELAY)
            parts.append([filters.correlations(row, sent) for row in signal(start, count)])
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)


def _is_blank(log_ratio: Float[np.ndarray, "*steps"]) -> Bool[np.ndarray, "*steps"]:
    return maximum_filter1d(np.abs(log_ratio), 3) < 0.01


def _joined(channels: list[Values], foreign: Mask, detector: SoundDetector) -> Values:
    """The channels' mean, as they often share their noise. A forged channel or an edit overrules it."""
    joined = np.sum(channels, axis=0) / (~_is_blank(np.stack(channels))).sum(axis=0, dtype=np.float32).clip(1)
    for own in channels if len(channels) > 1 else ():
        for start, stop in runs(presence(-own, _LONE_SWITCH, _LONE_SWITCH) < 0):
            joined[start:stop] = max(joined[start:stop], own[start:stop], key=np.sum)
    joined[foreign] = np.maximum(joined[foreign], np.exp(detector.steps.muted))
    return joined


def _unchecked(heard: list[Heard], ratios: list[Values], times: Values) -> tuple[list[str], list[str]]:
    """Sentences on channels that say nothing beside one that does: those that forbid "authentic", and notes.

    A muted channel takes its own flags with it, so it cannot be told from one added empty, and is no segment.
    """
    unconfirmed, notes = [], []
    pooled = uniform_filter1d(ratios, _UNFLAGGED // 3) * _UNFLAGGED
    shown = (pooled < -POLICY.found).any(axis=1)
    is_upmix = len(heard) > 2 and shown.sum() <= 2
    for index, (own, said) in enumerate(zip(heard, pooled, strict=True)):
        if len(heard) == 1 or (index == _LFE and len(heard) > 5):
            continue
        name, peak = f"Channel {index + 1} of the sound", np.percentile(own.level, 99)
        flags = own.sums.flags / np.sqrt(own.sums.energy + TINY)
        blank = [(a, b) for a, b in runs(np.abs(said) < POLICY.found) if b - a >= min(_UNFLAGGED, len(times))]
        # The embedder leaves its floor, a level of 1, even in a silent channel.
        if peak < 2 and uniform_filter1d(flags, _WORD, mode="constant").max() * _WORD**0.5 > 5:
            unconfirmed.append(f"{name} was audible when it was marked, and is now silent.")
        elif peak < 0.1 and not shown[index] and not is_upmix:
            unconfirmed.append(f"{name} is silent and has no mark: it was muted, or added empty.")
        elif blank:
            span = f"from {clock(times[blank[0][0]])} to {clock(times[blank[0][1] - 1] + STEP / RATE)}"
            notes.append(f"{name} shows no mark {span}, so a change to it alone could go unnoticed.")
    return unconfirmed, notes


def _faint(against: Values, marked: Mask) -> Mask:
    """Where a replaced word would not give enough evidence."""
    middles = marked & (_WORD * uniform_filter1d(against, _WORD) < POLICY.found)
    return marked & maximum_filter1d(middles, _WORD)


def _reach(against: Values, spread: Values) -> float | None:
    """The seconds that a replaced span must last to be found 19 times in 20, over all its places.

    Without the mark a step's z is standard normal, so its evidence has the mean `against`, and a `spread` of
    one unit of z. The sum must pay for both edges, which has the probability Φ((mean − 2 · switch) / sd).
    """
    totals = np.pad(np.cumsum([_NET * against, spread**2], axis=1, dtype=float), ((0, 0), (1, 0)))
    for steps in np.unique(np.geomspace(1, len(against), 200).astype(int)):
        mean, variance = totals[:, steps:] - totals[:, :-steps]
        if ndtr((mean - POLICY.found) / np.sqrt(variance + TINY)).mean() >= POLICY.reach:
            return float((steps + _BLUR) * STEP / RATE)
    return None
