"""Reads the mark: observe the frames once, synchronise, then judge them window by window."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from lava_jax.marks.interface import Reading
from lava_jax.marks.key import Key
from lava_jax.marks.picture import fades, geometry, judge, regions, survival
from lava_jax.marks.picture.doubts import starved
from lava_jax.marks.picture.geometry import View
from lava_jax.marks.picture.grid import Grid
from lava_jax.marks.picture.observe import Observations
from lava_jax.marks.picture.pattern import pattern_of
from lava_jax.marks.picture.sync import Clock, synchronise
from lava_jax.media import PictureTrack

_STILLS = 3  # kept for the search of a changed geometry: between this many and twice as many
_CLEAR = 3.0  # nats
_SUSPECT = -10.0  # nats; honest frames lie near -20
_FAINT, _BETTER = 0.3, 0.01  # in closeness
_RARITY = 6.0  # nats against a forgery that has kept the lasting carrier
_WORN = 0.45  # the mean closeness below which a face replaced for a word is often missed
_MAP_SECONDS = 0.3  # over which a map pools its evidence


def read(key: Key, track: PictureTrack) -> Reading:
    plain = View(Grid.nearest(track.aspect)[0])
    stills: list[np.ndarray] = []
    seen, clock = _observe(key, track, plain, stills)
    reading = examine(key, seen, clock, plain) if clock else _unmarked(seen)
    fit = _closeness(key, seen, clock) if clock else -np.inf
    # A slight crop leaves the middle readable, so a faint or suspect mark may be a matter of geometry.
    if stills and (fit < _FAINT or reading.log_ratio is None or np.any(reading.log_ratio > _SUSPECT)):
        spread = np.stack(stills)[np.unique(np.linspace(0, len(stills) - 1, _STILLS).astype(int))]
        if view := geometry.search(key, spread, track.aspect, clock and clock.gain):
            seen_again, found = _observe(key, track, view, [])
            # A few stills can favour a wrong view by chance.
            if found and _closeness(key, seen_again, found) > fit + _BETTER:
                again, changes = examine(key, seen_again, found, view), " and ".join(view.changes())
                note = f"The picture was {changes or 'reshaped'} after marking."
                return replace(again, notes=(note, *again.notes))
    return reading


def _unmarked(seen: Observations) -> Reading:
    return Reading(seen.times, np.ones(len(seen), np.float32), found=False)


def _closeness(key: Key, seen: Observations, clock: Clock) -> float:
    """The mean over a window in the middle of the track."""
    spans = list(judge.spans(len(seen)))
    frames, _ = spans[len(spans) // 2]
    return float(np.asarray(judge.window(key, seen, clock, frames).condition)[: len(seen), 0].mean())


def _observe(
    key: Key, track: PictureTrack, view: View, stills: list[np.ndarray]
) -> tuple[Observations, Clock | None]:
    def canvases() -> Iterator[tuple[float, np.ndarray]]:
        stride = 8
        for index, frame in enumerate(track):
            if index % stride == 0:
                stills.append(geometry.still(frame, track))
                if len(stills) > 2 * _STILLS:
                    del stills[1::2]
                    stride *= 2
            yield frame.time, view.canvas(frame, track)

    seen = Observations(canvases(), pattern_of(key, view.grid), view.visible())
    return seen, synchronise(key, seen)


def examine(key: Key, seen: Observations, clock: Clock, view: View) -> Reading:
    """Judge each frame against the mark that the clock says it should carry."""
    count, weights = len(seen), survival.shipped_weights()
    interval = float(np.median(np.diff(seen.times))) if count > 1 else 0.04
    pace = min(1.0, interval / 0.04)
    patch, whole, unjudged = np.zeros((3, count), np.float32)
    readable, profiles = np.zeros(count, bool), np.zeros((count, 2), np.float32)
    maps = np.zeros((count, *(regions.MAP_SCALE * side for side in seen.grid)), np.uint8)
    conditions, waiting, graded = [], [], False
    worth = np.zeros(count, np.float32)

    def settle(window: judge.Window, frames: slice, own: slice, usual: np.ndarray) -> None:
        local = slice(own.start - frames.start, own.stop - frames.start)
        window = window._replace(inexact=np.asarray(window.inexact) | view.resampled)
        evidence = jax.device_get(judge.weigh(weights, window, usual, pace))
        each = [regions.log_odds(*pair, pace) for pair in zip(evidence.blocks, evidence.stakes, strict=True)]
        both = np.stack(each) - np.array([[0], [_RARITY]], np.float32)
        odds, likelier = both.max(0) - starved(evidence.expected), both.max(1).argmax()
        patch[own], whole[own] = odds[local], evidence.whole[local]
        readable[own] = np.asarray(window.readable)[local]
        worth[own] = evidence.expected[local].mean((1, 2))
        unjudged[own] = 1 - np.asarray(window.judged)[local].mean((1, 2))
        profiles[own] = fades.profile(np.asarray(window.level))[local]
        if odds[local].max() > -_CLEAR:
            blocks, stakes, observed = (
                x[likelier] for x in (evidence.blocks, evidence.stakes, evidence.observed)
            )
            together = _together(odds, interval)
            outline = regions.outline(blocks, stakes, evidence.expected, observed, evidence.novelty, together)
            maps[own] = 255 * view.onto_frame(np.asarray(outline)[local]) * expit(odds[local, None, None] + 1)

    for frames, own in judge.spans(count):
        window = judge.window(key, seen, clock, frames)
        if np.any(window.readable):
            conditions.append(np.asarray(window.condition)[np.asarray(window.readable)].mean(0))
            graded |= bool(window.graded)
            settle(window, frames, own, conditions[-1])
        else:
            waiting.append((frames, own))
    if not conditions:
        return _unmarked(seen)
    for frames, own in waiting:
        settle(judge.window(key, seen, clock, frames), frames, own, np.median(conditions, axis=0))

    faded = fades.faded(profiles, whole < -_CLEAR)
    whole[faded] = np.minimum(whole[faded], 0)
    maps[(whole > _CLEAR) & (~readable | (patch < 0))] = 255
    worn = float(np.median(worth[readable] / (1 - unjudged[readable]))) < _WORN
    unknown = faded & ~readable
    score = np.array([one.mean() / 255 for one in maps], np.float32)
    return Reading(
        times=seen.times,
        score=np.where(unknown, np.nan, score),
        log_ratio=np.where(unknown, np.nan, np.maximum(patch, whole)),
        found=True,
        stamp=clock.stamp,
        marked_times=clock.marked_times,
        # Unmarked frames of another length move the clock too, but they are found as what they are.
        cuts=tuple(float(seen.times[at]) for at in clock.jumps if not _inserted(whole, at)),
        maps=maps,
        notes=tuple(_notes(clock, graded, worn, unknown.sum() * interval, float(unjudged.mean()))),
    )


def _together(odds: Float[np.ndarray, "frames"], interval: float) -> Float[np.ndarray, "frames frames"]:
    apart = (np.arange(len(odds))[:, None] - np.arange(len(odds))) * interval
    return (np.exp(-0.5 * (apart / _MAP_SECONDS) ** 2) * expit(odds + 1) * min(1, interval / 0.04)).astype(
        np.float32
    )


def _inserted(whole: Float[np.ndarray, "frames"], at: int) -> Bool[np.ndarray, ""]:
    return np.maximum(whole[max(0, at - 4) : at + 4], 0).clip(0, 10).sum() > 25


def _notes(clock: Clock, graded: bool, worn: bool, faded_seconds: float, unjudged: float) -> Iterator[str]:
    if worn:
        yield "The picture's mark is worn, as by heavy compression: a replaced face could go unseen."
    if graded:
        yield "The picture's brightness or contrast was changed after marking."
    if abs(clock.speed - 1) > 0.005:
        yield f"The picture runs at {clock.speed:.2f} times the speed at which it was marked."
    if faded_seconds:
        yield f"{faded_seconds:.1f} s of picture is blank or faded too far to be checked."
    if unjudged > 0.02:
        yield f"{unjudged:.0%} of the marked picture went unchecked: bars, a crop, or clipped tones."
