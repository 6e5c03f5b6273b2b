"""From a received picture and a record's copy to a `Reading`: register, judge, and list the edits."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from lava_jax.marks.interface import Overlay, Reading
from lava_jax.marks.overlays import overlays_in
from lava_jax.marks.picture import fades
from lava_jax.media import PictureTrack
from lava_jax.records.picture.clock import Clock, follow
from lava_jax.records.picture.frames import Copy
from lava_jax.records.picture.judging import MOST, WHOLE, Judgement
from lava_jax.records.picture.model import PictureComparer, load
from lava_jax.records.picture.pairs import CELL
from lava_jax.records.picture.scan import Scan, scanned
from lava_jax.records.picture.tracking import Tracker
from lava_jax.sync import warp as warps
from lava_jax.sync.edits import STEP, EditList, edges, runs

Mask = Bool[np.ndarray, "frames"]
_WIPED = 0.25  # the share of its contrast below which a frame shows nothing
_UNLIKE = 0.25  # the agreement below which a frame is plainly another than the one that it should show
# A frame is of this video if at most the first share of its cells was altered. The second holds if the video
# is known: the mark names the record, or what moves in the two correlates by `_KIN`.
_CHANGED, _KIN = (0.12, 0.6), 0.6
_ENOUGH = 0.3  # seconds of such frames
_FACE = 135  # cells, 15% of the copy; a larger reach confirms nothing, or noise all over would excuse a fake
_DISSOLVE, _BLENDED = 1.2, 0.7  # its most seconds, and the share of the usual agreement below which it begins
_DEGRADED = "The picture is so degraded that a replaced face could go unseen."


def compare(
    received: PictureTrack,
    original: PictureTrack | Copy,
    mark: Reading | None = None,
    *,
    guess: EditList | None = None,
    model: PictureComparer | None = None,
) -> Reading:
    """Where and when `received` differs from `original`, the copy in a record, by more than a repost would.

    `found` is False for another video, and None if the two look alike but too little moves to prove it.

    Args:
        mark: The watermark's reading of `received`, if that names this record. It spares most of the search.
        guess: Otherwise the edit list of the file's sound does.
    """
    copy, is_named = original if isinstance(original, Copy) else Copy(original), bool(mark and mark.found)
    guess = mark.edits if mark and is_named and mark.edits else guess
    placed = mark.warps[0] if mark and is_named and mark.warps is not None else None
    scan, judgement = scanned(Tracker(copy, guess, placed)(received), copy, model or load())
    if judgement:
        clock = follow(scan, copy, guess)
        is_known = is_named or clock.kinship > _KIN
        if _is_ours(scan, judgement, is_known):
            return _reading(scan, judgement, clock, copy, is_known)
    is_replaced = not is_named and bool(scan.foreign.sum() > 0.9 * len(scan.times))
    return Reading(scan.times, np.ones(len(scan.times), np.float32), found=False, replaced=is_replaced)


def _is_ours(scan: Scan, judgement: Judgement, is_known: bool) -> bool:
    """A plain patch fits anywhere, so it counts only if it was not reframed, or its video is known."""
    ours = (scan.anchored | is_known | (not scan.is_reframed)) & (scan.contrast > _WIPED)
    ours = ours[scan.compared] & (judgement.changed < _CHANGED[is_known])
    lengths = np.diff(edges(scan.times))
    return bool(lengths[scan.compared][ours].sum() >= min(_ENOUGH, lengths.sum() / 2))


def _reading(scan: Scan, judgement: Judgement, clock: Clock, copy: Copy, is_known: bool) -> Reading:
    bounds, checked = edges(scan.times), judgement.checked.mean(0) > 0.5
    ratios = np.full(len(scan.times), np.nan, np.float32)
    maps, overlays = np.zeros((2, len(ratios), *checked.shape), np.uint8)
    ratios[scan.compared] = judgement.log_ratio
    maps[scan.compared], overlays[scan.compared] = judgement.maps, judgement.overlays

    other = _is_other(scan, copy)
    ratios[other] = WHOLE
    ratios[clock.displaced] = np.fmax(ratios[clock.displaced], MOST)
    maps[(other | clock.displaced) & ~maps.any((1, 2))] = 255 * checked
    faded = _is_faded(scan, ratios < 0)
    ratios[faded], maps[faded] = np.nan, 0
    pace = np.diff(bounds) / STEP
    ratios *= np.maximum(pace.clip(max=1), pace.clip(max=16) / 4)  # only a frame shown for long decides alone

    unmatched = ~(scan.compared | faded | (scan.contrast < _WIPED))
    footage = [
        (a, b) for a, b in _at_ends(~scan.compared | _is_dissolve(scan, ratios > 0)) if unmatched[a:b].any()
    ]
    around = (Overlay(a, b, 1.0, "visual", (0, 0, 1, 1)) for a, b in bounds[runs(scan.surrounded)].tolist())
    areas = np.array([abs(warps.area(warp)) for warp in scan.warps[scan.compared][::8]])
    shown = np.quantile(areas * judgement.checked[::8].mean((1, 2)), 0.1)
    cells = float(np.quantile(judgement.reach, 0.75))
    return Reading(
        times=scan.times,
        score=np.where(np.isnan(ratios), np.nan, maps.mean((1, 2)) / 255).astype(np.float32),
        log_ratio=ratios,
        found=is_known or None,
        edits=clock.edits,
        maps=maps,
        notes=tuple(_notes(checked.mean(), shown, np.diff(bounds)[faded].sum())),
        unconfirmed=(_DEGRADED,) if cells > _FACE else (),
        held=tuple((bounds[a], bounds[b]) for a, b in _held(scan, clock.displaced)),
        footage=tuple((bounds[a], bounds[b]) for a, b in footage),
        unregistered=tuple((bounds[a], bounds[b]) for a, b in runs(unmatched & ~other)),
        reach=min(1.0, cells * CELL**2 / (float(np.median(areas)) * np.prod(copy.size))),
        checked=checked,
        overlays=(*overlays_in(overlays, scan.times), *around),
        warps=scan.warps if scan.is_reframed else None,
        layers=("record",),
    )


def _is_other(scan: Scan, copy: Copy) -> Mask:
    """The frames that plainly show something else: keypoints say so, or the warp held still meanwhile."""
    is_placed = np.zeros(len(scan.times), bool)
    for start, stop in runs(~scan.compared):
        is_inner = start > 0 and stop < len(is_placed)
        is_still = is_inner and warps.apart(scan.warps[start - 1], scan.warps[stop], copy.size) < CELL
        is_placed[start:stop] = is_still or scan.foreign[start:stop].any()
    return (is_placed & (scan.agreement < _UNLIKE)) | (scan.contrast < _WIPED)


def _is_faded(scan: Scan, intact: Mask) -> Mask:
    profile = np.stack([100 * scan.contrast, scan.compared | (scan.contrast < 2 * _WIPED)], -1)
    return fades.faded(profile, intact & (scan.contrast > 0.7)) & ~intact


def _is_dissolve(scan: Scan, altered: Mask) -> Mask:
    """Altered frames in which the original blends with a picture that was not registered."""
    found, usual, bounds = np.zeros_like(altered), np.median(scan.agreement[scan.compared]), edges(scan.times)
    lost = np.pad(~scan.compared, 1)
    for start, stop in runs(altered & scan.compared):
        edge = [frame for frame, is_lost in ((start, lost[start]), (stop - 1, lost[stop + 1])) if is_lost]
        is_blend = any(scan.agreement[frame] < _BLENDED * usual for frame in edge)
        found[start:stop] = is_blend and bounds[stop] - bounds[start] < _DISSOLVE
    return found


def _held(scan: Scan, displaced: Mask) -> Iterator[tuple[int, int]]:
    """Frames at either end that repeat one frame, if the original moves on meanwhile."""
    for end in 0, -1:
        for start, stop in _at_ends(scan.compared & (abs(scan.numbers - scan.numbers[end]) <= 1)):
            if displaced[end] and (stop == len(displaced) if end else start == 0):
                yield start, stop


def _at_ends(mask: Mask) -> list[tuple[int, int]]:
    return [(start, stop) for start, stop in runs(mask).tolist() if start == 0 or stop == len(mask)]


def _notes(checked: float, shown: float, faded_seconds: float) -> Iterator[str]:
    """`checked` is a share of the received frame, and `shown` of the original's, where it is cropped most."""
    if (lost := 1 - shown) > 0.05:
        yield f"Up to {lost:.0%} of the original picture was cropped away, or lies unchecked at the rim."
    if checked < 0.9:
        yield f"{1 - checked:.0%} of this picture lies around the original."
    if faded_seconds:
        yield f"{faded_seconds:.1f} s of picture is blank or faded too far to be checked."
