"""The model's judgement of a window of registered frames, drawn back onto the received picture."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8
from scipy import ndimage, special

from lava_jax.compiling import quick_jit
from lava_jax.records.picture import viewport
from lava_jax.records.picture.copy import size_for
from lava_jax.records.picture.features import BATCH, Cells, described
from lava_jax.records.picture.frames import Copy
from lava_jax.records.picture.model import PictureComparer
from lava_jax.records.picture.pairs import CELL, blur_of, pairs
from lava_jax.records.picture.tracking import Match
from lava_jax.sync import warp as warps
from lava_jax.sync.warp import Points, Size

MAP = 36 * 64  # pixels
# Nats per 40 ms. Errors last from frame to frame, so no one frame may decide, unless most of it was changed.
LEAST, MOST, WHOLE = -3.0, 6.0, 24.0
_WINDOW = 64  # frames
_JUMP = 2 * CELL  # pixels by which the warp moves in one frame
_OUTLINE = -2.0  # the log odds from which a cell is drawn, in a frame that is changed
_SPECK = 40.0  # nats above that, in all, below which a place is not drawn beside a larger one
_REACH = 10.0, 4.0  # cells, and more per squared level of error; benchmarks/record_reach.py checks it
_run = quick_jit(PictureComparer.__call__)


class Window(NamedTuple):
    """Some seconds of registered frames, with the viewport that they share and what each shows of it."""

    matches: list[Match]
    outline: Points
    insides: list[Bool[np.ndarray, "height width"]]
    cells: Cells


class Judgement(NamedTuple):
    """Of each frame of a window.

    Attributes:
        changed: The share of its cells that were altered.
        reach: The cells that a change must cover.
        maps: Of the alterations, over the received frame. `overlays` and `checked` lie likewise.
    """

    log_ratio: Float[np.ndarray, "frames"]
    changed: Float[np.ndarray, "frames"]
    reach: Float[np.ndarray, "frames"]
    maps: UInt8[np.ndarray, "frames height width"]
    overlays: UInt8[np.ndarray, "frames height width"]
    checked: Bool[np.ndarray, "frames height width"]


def batches(matches: Iterable[Match], size: Size) -> Iterator[list[Match]]:
    """An editor's jump ends one. Otherwise none is too short to tell what is usual."""
    waiting: list[Match] = []
    for match in matches:
        last = waiting[-1] if waiting else match
        has_moved = last.registered and last.warp is not match.warp
        if has_moved and warps.apart(last.warp, match.warp, size) > _JUMP:
            yield waiting
            waiting = []
        waiting.append(match)
        if len(waiting) == _WINDOW * 3 // 2:
            yield waiting[:_WINDOW]
            waiting = waiting[_WINDOW:]
    if waiting:
        yield waiting


def window_of(matches: Sequence[Match], copy: Copy) -> Window | None:
    """Of those frames that are registered, and show enough of the original to be compared."""
    if not (registered := [match for match in matches if match.registered]):
        return None
    outline, kept, insides = viewport.viewport(registered, copy), [], []
    for before, match in zip([None, *registered], registered, strict=False):
        if before is None or match.warp is not before.warp:
            inside = viewport.inside(match.warp, outline, copy.size)
        if inside.sum() >= 16 * CELL**2:
            kept.append(match)
            insides.append(inside)
    return Window(kept, outline, insides, described(pairs(kept, copy), insides)) if kept else None


def judged(window: Window, model: PictureComparer) -> Judgement:
    matches, _, insides, cells = window
    (odds, overlay_odds), size = log_odds(model, cells.features), size_for(matches[0].received.aspect, MAP)
    nats = special.logsumexp(odds, (1, 2)) - model.bar
    backs = [np.linalg.inv(match.warp) for match in matches]
    changed, overlaid = _outlined(odds, nats > 0), special.expit(overlay_odds) * (overlay_odds > 0)
    # The cells span the copy's frame and its padding.
    padding = np.diag([*(CELL * np.array(odds.shape[:0:-1]) / insides[0].shape[::-1]), 1])
    masks = zip(insides, backs, strict=True)
    checked = np.stack(
        [warps.warped(mask.view("u1"), back, size, cv2.BORDER_CONSTANT) for mask, back in masks]
    )

    def drawn(values: np.ndarray) -> UInt8[np.ndarray, "frames height width"]:
        maps = np.zeros_like(checked)
        for at in np.flatnonzero(values.any((1, 2))):
            levels = (255 * values[at]).astype(np.uint8)
            maps[at] = checked[at] * warps.warped(levels, backs[at] @ padding, size)
        return maps

    share = changed.sum((1, 2)) / cells.judged.sum((1, 2))
    return Judgement(
        nats.clip(LEAST, MOST + (WHOLE - MOST) * share**2),
        share,
        _reach(cells) * np.hypot(1, blur_of(matches[0])),  # blur spreads a change
        drawn(changed),
        drawn(overlaid),
        checked > 0,
    )


def log_odds(
    model: PictureComparer, features: Float[np.ndarray, "frames rows columns features"]
) -> Float[np.ndarray, "2 frames rows columns"]:
    """The model's, in batches of few shapes."""
    count, rows, columns, _ = features.shape
    padded = np.pad(features, [(0, -count % BATCH), (0, -rows % 8), (0, -columns % 8), (0, 0)])
    batches = np.split(padded, len(padded) // BATCH)
    return np.concatenate([_run(model, each) for each in batches], axis=1)[:, :count, :rows, :columns]


def _outlined(
    odds: Float[np.ndarray, "frames rows columns"], frames: Bool[np.ndarray, "frames"]
) -> Bool[np.ndarray, "frames rows columns"]:
    """The places that gather enough evidence over their cells and frames, which specks do not."""
    changed = (odds > _OUTLINE) & frames[:, None, None]
    places = ndimage.label(changed)[0]
    evidence = np.bincount(places.ravel(), (changed * (odds - _OUTLINE)).ravel())
    return changed & (evidence >= min(_SPECK, evidence.max()))[places]


def _reach(cells: Cells) -> Float[np.ndarray, "frames"]:
    """From the error that each frame expects where it moves most."""
    motion = np.where(cells.judged, cells.powers.motion, -np.inf).reshape(len(cells.judged), -1)
    third = cells.judged.sum((1, 2)).astype(int)[:, None] // 3 + 1
    moving = motion >= np.take_along_axis(np.sort(motion), -third, axis=1)
    return _REACH[0] + _REACH[1] * np.exp(cells.expected[0].reshape(motion.shape).mean(1, where=moving))
