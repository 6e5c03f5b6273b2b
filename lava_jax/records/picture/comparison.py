"""Feeds the model an aligned track, window by window, and gathers a `Reading`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from lava_jax.compiling import quick_jit
from lava_jax.marks.interface import Overlays, Reading
from lava_jax.marks.picture import fades
from lava_jax.media import PictureTrack
from lava_jax.media.tracks import ahead
from lava_jax.records.picture.alignment import CELL, Alignment, align
from lava_jax.records.picture.copy import size_for
from lava_jax.records.picture.features import Cells, windows
from lava_jax.records.picture.footage import THUMBNAIL, Footage, centres, resized
from lava_jax.records.picture.model import PictureComparer, shipped
from lava_jax.records.picture.overlays import overlaid
from lava_jax.records.picture.warp import BLEED, IDENTITY

_BATCH = 16  # frames
# Nats per 40 ms. Errors last from frame to frame, so no one frame may decide, unless most of it was changed.
_LEAST, _MOST, _WHOLE = -3.0, 6.0, 24.0
_DOUBT = 30.0  # nats held back for footage unlike any in training; a face swap has 60 or more
_OUTLINE = -2.0  # the log odds from which a cell is drawn, in a frame that is changed
_SPECK = 40.0  # nats above that, in all, below which a place is not drawn beside a larger one
_WIPED = 0.25  # the share of its contrast below which a frame shows nothing
# A frame is of this video if few of its cells were changed, and its detail agrees. The second limit of each
# holds if the mark names the record, or if what moves in the two correlates by `_KIN`.
_CHANGED, _AGREED, _KIN = (0.12, 0.6), (0.5, 0.35), 0.6
_PLAIN = 20  # cells of detail, below which a frame tells little
_FLAT = 0.04  # the texture of a flat cell, of which a plain picture has enough to outweigh that
_ENOUGH = 0.3  # seconds of such frames
_REACH = 10.0, 4.0  # cells, and more per squared level of error; benchmarks/record_reach.py checks it
_FACE = 135  # cells, 15% of the copy; a larger reach confirms nothing, or noise all over would excuse a fake
_run = quick_jit(PictureComparer.__call__)


def compare(
    received: PictureTrack,
    original: PictureTrack,
    mark: Reading | None = None,
    *,
    model: PictureComparer | None = None,
) -> Reading:
    """Where and when `received` differs from `original`, the copy in a record, by more than a repost would.

    `mark` is the watermark's reading of `received`, if that names this record. It spares most of the search.
    """
    is_named = bool(mark and mark.found)
    was = Footage.of_copy(original)
    seen = Footage.like(was, received)
    unrelated = Reading(seen.times, np.ones(len(seen), np.float32), found=False)
    told = (mark.marked_times, mark.placement) if mark and is_named else (None, None)
    if not (alignment := align(seen, was, *told)):
        return unrelated
    clock, size = alignment.clock, size_for(received.aspect, THUMBNAIL)
    maps, covers = np.zeros((2, len(seen), *size), np.uint8)
    rows, done = [], 0
    # Where the centres of the cells lie in the received frame, from 0 to 1.
    down, across = (
        (part.start + CELL * (np.arange(count // CELL) + 0.5)) / side
        for part, count, side in zip(alignment.box, alignment.inside.shape, alignment.size, strict=True)
    )
    checked = resized(alignment.covered, size) > 0.5
    draw = partial(_drawn, down=down, across=across, checked=checked)
    for cells in ahead(windows(alignment), 1):
        odds = log_odds(model or shipped(), cells.features)
        changed = _outlined(odds)
        hidden = overlaid(changed, cells.powers, down, across)
        own, done = slice(done, done + len(odds)), done + len(odds)
        maps[own], covers[own] = draw(changed), draw(changed & hidden)
        share = (changed & ~hidden).sum((1, 2)) / cells.judged.sum()
        pooled = _pooled(odds, share), _pooled(np.where(hidden, -30, odds), share)
        agreement = _agreement(cells, ~hidden, alignment.warp is IDENTITY or clock.kinship > _KIN)
        rows.append((*pooled, share, cells.contrast, agreement, _reach(cells)))
    *both, share, contrast, agreement, reach = map(np.concatenate, zip(*rows, strict=True))

    ratios, wiped = np.stack(both), contrast < _WIPED
    ratios[:, wiped] = _WHOLE
    ratios[:, clock.displaced] = ratios[:, clock.displaced].clip(_MOST)
    is_known = is_named or clock.kinship > _KIN
    if np.sum((share < _CHANGED[is_known]) & (agreement > _AGREED[is_known]) & ~wiped) < min(
        _ENOUGH / seen.period, len(seen) / 2
    ):
        return unrelated
    maps[wiped | (clock.displaced & ~maps.any((1, 2)))] = 255 * checked
    intact = ratios[1] < 0
    profile = np.vstack(
        [
            fades.profile(255 / 219 * (seen.thumbnails[max(at - 1, 0) : at + 1024] - 16.0))[at > 0 :]
            for at in range(0, len(seen), 1024)
        ]
    )
    faded = fades.faded(profile, intact & (contrast > 0.7)) & ~intact
    ratios[:, faded], maps[faded], covers[faded] = np.nan, 0, 0
    edges = np.append(seen.times, seen.times[-1] + seen.period)
    pace = np.diff(edges) / 0.04
    ratios *= np.maximum(pace.clip(max=1), pace.clip(max=16) / 4)  # only a frame shown for long decides alone
    least = float(np.quantile(reach, 0.75)) * float(np.hypot(1, alignment.blur))  # blur spreads a change
    return Reading(
        times=seen.times,
        score=np.where(faded, np.nan, maps.mean((1, 2)) / 255).astype(np.float32),
        log_ratio=ratios[0],
        found=True,
        marked_times=clock.marked if clock.told else None,
        cuts=tuple(float(seen.times[at]) for at in clock.cuts),
        maps=maps,
        notes=tuple(_notes(alignment, np.diff(edges)[faded].sum())),
        held=tuple((float(edges[a]), float(edges[b])) for a, b in _held(clock.lively, intact)),
        reach=min(1.0, least * CELL**2 / float(np.prod(alignment.size))),
        unconfirmed=("The picture is too degraded for the record to confirm it.",) * (least > _FACE),
        checked=checked,
        overlays=Overlays(covers, ratios[1]) if covers.any() else None,
        placement=None if alignment.warp is IDENTITY else alignment.warp,
    )


def log_odds(
    model: PictureComparer, features: Float[np.ndarray, "frames rows columns features"]
) -> Float[np.ndarray, "frames rows columns"]:
    """The model's, in batches of few shapes."""
    count, rows, columns, _ = features.shape
    padded = np.pad(features, [(0, -count % _BATCH), (0, -rows % 8), (0, -columns % 8), (0, 0)])
    batches = np.split(padded, len(padded) // _BATCH)
    return np.concatenate([_run(model, each) for each in batches])[:count, :rows, :columns]


def _outlined(odds: Float[np.ndarray, "frames rows columns"]) -> Bool[np.ndarray, "frames rows columns"]:
    """The places that gather enough evidence over their cells and frames, which specks do not."""
    changed = (odds > _OUTLINE) & (special.logsumexp(odds, (1, 2), keepdims=True) > _DOUBT)
    places = ndimage.label(changed)[0]
    evidence = np.bincount(places.ravel(), (changed * (odds - _OUTLINE)).ravel())
    return changed & (evidence >= min(_SPECK, evidence.max()))[places]


def _pooled(odds: Float[np.ndarray, "frames rows columns"], share: np.ndarray) -> Float[np.ndarray, "frames"]:
    nats = special.logsumexp(odds, (1, 2)) - _DOUBT
    return nats.clip(_LEAST, _MOST + (_WHOLE - _MOST) * share**2).astype(np.float32)


def _agreement(cells: Cells, where: np.ndarray, is_placed: bool) -> Float[np.ndarray, "frames"]:
    """The share of the detail that both show. A plain patch fits anywhere, so it must be placed otherwise."""
    powers = cells.powers
    texture = special.expit(np.maximum(powers.texture, powers.seen_texture) - 2)
    detail = where * cells.judged * (texture - _FLAT).clip(0)
    shared = detail * (1 - np.exp(powers.novelty - powers.seen_texture))
    return (shared.sum((1, 2)) + _PLAIN * is_placed) / (detail.sum((1, 2)) + _PLAIN)


def _reach(cells: Cells) -> Float[np.ndarray, "frames"]:
    """The cells that a change must cover, from the error that each frame expects where it moves most."""
    motion, error = (
        np.asarray(each)[:, cells.judged > 0] for each in (cells.powers.motion, cells.expected[0])
    )
    moving = motion >= np.quantile(motion, 2 / 3, axis=1, keepdims=True)
    return _REACH[0] + _REACH[1] * np.exp(error.mean(1, where=moving))


def _drawn(cells: np.ndarray, down: np.ndarray, across: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """A map over the whole received frame."""
    rows, columns = (
        np.stack([np.interp(centres(side) + 0.5, places, one) for one in np.eye(len(places))], 1)
        for places, side in zip((down, across), checked.shape, strict=True)
    )
    return np.rint(255 * checked * (rows @ cells @ columns.T)).astype(np.uint8)


def _held(lively: slice, intact: Bool[np.ndarray, "frames"]) -> Iterator[tuple[int, int]]:
    """Frames at either end that repeat an intact one, until the original has moved on."""
    if intact[: lively.start + 1].any() and not intact[0]:
        yield 0, lively.start + 1
    if intact[lively.stop - 1 :].any() and not intact[-1]:
        yield lively.stop - 1, len(intact)


def _notes(alignment: Alignment, faded_seconds: float) -> Iterator[str]:
    covered, area = alignment.covered.mean(), np.linalg.det(alignment.warp[:, :2])
    shown = ndimage.binary_dilation(alignment.covered, iterations=BLEED).mean()
    if (lost := 1 - shown * abs(area)) > 0.05:
        yield f"{lost:.0%} of the original picture was cropped away."
    if covered < 0.95:
        yield f"{1 - covered:.0%} of the picture lies outside the original or at its rim, and went unchecked."
    if abs(alignment.clock.speed - 1) > 0.005:
        yield f"The picture runs at {alignment.clock.speed:.2f} times the speed at which it was marked."
    if faded_seconds:
        yield f"{faded_seconds:.1f} s of picture is blank or faded too far to be checked."
