"""Feeds the detector a track, window by window, and gathers a `Reading`."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float

from lava_jax.marks.interface import Reading
from lava_jax.marks.key import Key
from lava_jax.marks.overlays import overlays_in
from lava_jax.marks.picture import fades
from lava_jax.marks.picture.detector import PictureDetector
from lava_jax.marks.picture.locator import MAP_SCALE, as_map
from lava_jax.marks.picture.reach import at_stake, reach
from lava_jax.marks.picture.search import Sighting, look, look_again, look_closer
from lava_jax.marks.picture.search.camera import has_moved
from lava_jax.marks.picture.search.view import View
from lava_jax.marks.picture.window import CLEAR, Inspection, Window, spans
from lava_jax.media import PictureTrack
from lava_jax.sync.edits import edges, runs

FAINT = 0.25  # the `Timing.fit` below which a second look costs little beside what it may gain
_UNSURE = 3  # frames by which a codec moves the first and the last that show the mark
_WORN = 0.45  # the mean correlation below which a face replaced for a word is often missed


def read(detector: PictureDetector, key: Key, track: PictureTrack) -> Reading:
    seen = look(key, track)
    reading = examine(detector, key, seen)
    # A slight crop leaves the middle readable, so a faint or suspect mark may be a matter of geometry.
    is_clear = reading.found and seen.timing and seen.timing.fit > FAINT and not reading.is_suspect
    if not is_clear and (again := look_again(key, track, seen)):
        seen, reading = again, examine(detector, key, again)
    if (reading.is_suspect or reading.footage) and has_moved(key, track, seen):
        return _unregistered(reading)
    if seen.view == View.plain(track.aspect) or not seen.timing:
        return reading
    if reading.is_suspect and (closer := look_closer(key, track, seen)):
        seen, reading = closer, examine(detector, key, closer)
    changes = " and ".join(seen.view.changes())
    notes = f"The picture was {changes or 'reshaped'} after marking.", *reading.notes
    warps = np.broadcast_to(seen.view.warp(track.aspect), (len(reading.times), 3, 3))
    return replace(reading, notes=notes, warps=warps if changes else None)


def _unregistered(reading: Reading) -> Reading:
    """For a picture whose view changes as it plays. Wherever the mark is missing, that may be why."""
    unknown, whole = np.full_like(reading.score, np.nan), edges(reading.times)[[0, -1]].tolist()
    return Reading(
        reading.times,
        unknown,
        unknown,
        found=True,
        stamp=reading.stamp,
        notes=("The picture pans or zooms since it was marked. Only its record can follow that.",),
        unregistered=(tuple(whole),),
    )


def examine(detector: PictureDetector, key: Key, sighting: Sighting) -> Reading:
    """Judge each frame against the pattern that the search says it should carry."""
    view, seen, timing, _ = sighting
    unmarked = Reading(seen.times, np.ones(len(seen), np.float32), found=False)
    if not timing:
        return unmarked
    period = float(np.median(np.diff(seen.times))) if len(seen) > 1 else 0.04
    maps, overlaid = np.zeros((2, len(seen), *(MAP_SCALE * side for side in seen.grid)), np.uint8)
    rows, checked = [], np.zeros(seen.grid)
    for frames, own in spans(len(seen)):
        window = Window(seen.table(frames), timing.marked_times[frames], timing.gain, view.resampled)
        features = window.features(key, timing.stamp)
        local = slice(own.start - frames.start, own.stop - frames.start)
        found = jax.tree.map(itemgetter(local), Inspection.of(detector, features))
        if found.overlays.max() > 0.5:
            overlaid[own] = 255 * view.onto_frame(as_map(found.overlays))
        if found.maps is not None:
            maps[own] = 255 * view.onto_frame(found.maps)
        checked += found.judged[found.readable].sum(0)
        profile = fades.profile(window.table[local, ..., 0].astype(np.float32))
        by_frame = found.log_ratio, found.whole, found.belief, found.readable, found.graded, found.worth
        rows.append((*by_frame, found.judged.mean((1, 2)), profile, at_stake(found, period)))
        # Frames far from any readable one are held to the latest that were.
        if found.readable.any():
            usual = np.asarray(features.condition)[local][found.readable].mean(0)
            detector = detector._replace(whole=detector.whole._replace(usual=jax.device_put(usual)))
    log_ratio, whole, belief, readable, graded, worth, judged, profile, stakes = map(
        np.concatenate, zip(*rows, strict=True)
    )
    if not readable.any():
        return unmarked

    intact = whole < -CLEAR * min(period * timing.edits.speed / 0.04, 1)
    faded = fades.faded(profile, intact)
    unknown, whole[faded] = faded & ~readable, 0
    log_ratio[faded] = np.where(readable, np.minimum(log_ratio, 0), np.nan)[faded]
    maps[(whole > 0) & (log_ratio > 0) & (~readable | (belief <= 0))] = 255
    bounds = edges(seen.times)
    score = np.array([one.mean() / 255 for one in maps], np.float32)
    worn = float(np.median(worth[readable] / judged[readable])) < _WORN
    return Reading(
        times=seen.times,
        score=np.where(unknown, np.nan, score),
        log_ratio=log_ratio,
        found=True,
        stamp=timing.stamp,
        edits=timing.edits,
        maps=maps,
        notes=tuple(_notes(bool(graded.any()), worn, np.diff(bounds)[unknown].sum(), 1 - judged.mean())),
        parts=tuple((float(seen.times[at]), stamp) for at, stamp in timing.parts),
        held=tuple((float(bounds[a]), float(bounds[b])) for a, b in _held(seen.lively, intact)),
        footage=tuple((float(bounds[a]), float(bounds[b])) for a, b in _footage(profile, intact, faded)),
        reach=reach(stakes, view.blocks_in_frame, float(detector.calibration.needed)),
        checked=view.onto_frame(as_map(checked / readable.sum())) > 0.5,
        overlays=overlays_in(overlaid, seen.times),
    )


def _held(lively: slice, intact: np.ndarray) -> Iterator[tuple[int, int]]:
    """Frames at either end that repeat one whose mark is intact, until their own no longer is."""
    if intact[: lively.start + 1].any() and not intact[0]:
        yield 0, lively.start + 1
    if intact[lively.stop - 1 :].any() and not intact[-1]:
        yield lively.stop - 1, len(intact)


def _footage(
    profile: Float[np.ndarray, "frames 2"], intact: np.ndarray, faded: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Frames at either end that lack the mark, if the shot changes where it begins or ends."""
    own = [(start, stop) for start, stop in runs(intact | faded).tolist() if intact[start:stop].any()]
    changes = np.flatnonzero(fades.is_new_shot(profile))
    for joint, end in ((own[0][0], 0), (own[-1][1], len(intact))) if own else ():
        if joint != end and len(near := changes[abs(changes - joint) <= _UNSURE]):
            at = int(near[abs(near - joint).argmin()])
            yield min(at, end), max(at, end)


def _notes(graded: bool, worn: bool, faded_seconds: float, unjudged: float) -> Iterator[str]:
    if worn:
        yield "The picture's mark is worn, as by heavy compression: a replaced face could go unseen."
    if graded:
        yield "The picture's brightness or contrast was changed after marking."
    if faded_seconds:
        yield f"{faded_seconds:.1f} s of picture is blank or faded too far to be checked."
    if unjudged > 0.02:
        yield f"{unjudged:.0%} of the marked picture went unchecked: bars, a crop, or clipped tones."
