"""What the model sees of each cell of a frame: how it differs, and what would explain that."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8
from scipy import ndimage, special

from lava_jax.compiling import quick_jit
from lava_jax.records.picture.pairs import TILE, Pair, Planes, halved, padded
from lava_jax.records.picture.tone import TERMS, Tone, Weights, slopes

ByCell = Float[np.ndarray | Array, "*frames rows columns"]
Measures = tuple[Array, Array, Array, Array]  # a frame's `Powers`, its cells' looks, `judged` and `contrast`
BATCH = 16  # frames
_FLOOR = 0.25  # squared grey levels


class Powers(NamedTuple):
    """The logarithms of mean squares. An error is the received picture less the original in its tone."""

    error: ByCell
    slope_error: ByCell
    coarse_error: ByCell
    colour_error: ByCell
    fine_novelty: ByCell  # the finest received detail that no gain of the original's explains
    novelty: ByCell  # likewise for the slopes
    mean_error: ByCell
    mean_colour_error: ByCell
    shift_error: ByCell  # the part that a shift of the cell explains
    error_change: ByCell  # since the last frame
    texture: ByCell
    fine_texture: ByCell
    colour_texture: ByCell
    motion: ByCell
    seen_texture: ByCell
    seen_fine_texture: ByCell
    seen_change: ByCell
    change: ByCell
    regrading: ByCell
    recolouring: ByCell
    saturation: ByCell


_ERRORS = 5  # the first powers, which are also given against what their frame leads one to expect
CONTEXT = 9  # the first features, which tell lettering from other changes
FEATURES = CONTEXT + len(Powers._fields) + _ERRORS + 11


class Cells(NamedTuple):
    """A run of frames. `judged` is 1 on the cells that show the original."""

    powers: Powers
    expected: Float[np.ndarray, "errors frames rows columns"]
    features: Float[np.ndarray, "frames rows columns features"]
    judged: Float[np.ndarray, "frames rows columns"]
    contrast: Float[np.ndarray, "frames"]  # the received frame's, over the original's


class _Region(NamedTuple):
    """What is compared of a frame, at half the size. Slopes reach a pixel beyond its `core`."""

    inside: UInt8[Any, "rows columns"]
    core: UInt8[Any, "rows columns"]
    tone: Tone

    @classmethod
    def of(cls, mask: Bool[np.ndarray, "height width"]) -> Self:
        inside = (halved(padded(mask.view(np.uint8), TILE, cv2.BORDER_CONSTANT)) == 1).view(np.uint8)
        return cls(inside, cv2.erode(inside, np.ones((3, 3))), Tone.of(inside > 0))


class _Last(NamedTuple):
    """Of the frame before: its tone, and the luma's error, received and original values."""

    weights: Weights
    luma: Float[Any, "3 rows columns"]


def described(pairs: Iterable[Pair], insides: Sequence[Bool[np.ndarray, "height width"]]) -> Cells:
    """For a window of frames, which tell each other what is usual for a cell. `insides` are compared."""
    regions = {key: _Region.of(mask) for key, mask in {id(mask): mask for mask in insides}.items()}
    frames = [(pair, regions[id(mask)]) for pair, mask in zip(pairs, insides, strict=True)]
    shape = frames[0][1].inside.shape
    last, parts = _Last(np.zeros((3, TERMS), np.float32), np.full((3, *shape), np.nan, np.float32)), []
    for first in range(0, len(frames), BATCH):
        batch = (frames[first : first + BATCH] + frames[-1:] * BATCH)[:BATCH]
        last, measures = _measured(last, jax.tree.map(lambda *each: np.stack(each), *batch))
        parts.append(measures)
    powers, looks, *rest = (np.concatenate(each)[: len(frames)] for each in zip(*parts, strict=True))
    return _described(Powers(*powers.swapaxes(0, 1)), looks.swapaxes(0, 1), *rest)


@quick_jit
def _measured(last: _Last, frames: tuple[Pair, _Region]) -> tuple[_Last, Measures]:
    """In three loops. In one, the compiler would work out each plane again for every use of it."""

    def toning(weights: Weights, frame: Any) -> tuple[Weights, Array]:
        planes, places, tone = frame
        return tone([each.colour for each in planes], places, weights)

    def prepared(frame: tuple[Pair, _Region]) -> tuple[list[Planes], Array]:
        pair, (inside, _, tone) = frame
        return [*map(Planes.of, pair)], tone.places(inside.shape) * inside

    (planes, places), region = jax.lax.map(prepared, frames), frames[1]
    weights, toned = jax.lax.scan(toning, last.weights, (planes, places, region.tone))
    given = planes, toned, places[:, :2], 1.0 * region.inside, 1.0 * region.core
    luma, measures = jax.lax.scan(lambda luma, frame: _measure(luma, *frame), last.luma, given)
    return _Last(weights, luma), measures


def _measure(
    last: Float[Array, "3 height width"],
    planes: list[Planes],
    toned: Float[Array, "3 height width"],
    places: Float[Array, "2 height width"],
    inside: Float[Array, "height width"],
    core: Float[Array, "height width"],
) -> tuple[Float[Array, "3 height width"], Measures]:
    received, original, before, after = planes
    seen, was = received.colour, original.colour
    error = (seen - toned) * inside
    luma = jnp.stack([error[0], seen[0], was[0]])
    ours, theirs = slopes(toned) * core / 2, slopes(seen[0]) * core / 2
    fine, seen_fine = _finest(original.luma), _finest(received.luma)
    tints = jnp.concatenate(ours[:, 1:])
    products = [
        error**2,
        error,
        ours[:, 0] ** 2,
        ours[:, 0] * error[0],
        *(_dot(*each) for each in [(theirs, theirs), (ours[:, 0], theirs)]),
        _dot(tints, tints),
        *(_dot(*each) for each in [(fine, fine), (fine, seen_fine), (seen_fine, seen_fine)]),
        sum((other.colour[:1] - was[:1]) ** 2 for other in (before, after)),
        jnp.nan_to_num(luma - last) ** 2,
        (toned - was) ** 2,
        seen,
    ]
    scale = 1 / halved(halved(inside)).clip(0.25)
    sums = jnp.concatenate([halved(halved(each * inside)) for each in products]) * scale
    square, mean, (slope, along), rest = sums[:3], sums[3:6], (sums[6:8], sums[8:10]), sums[10:]
    seen_slope, shared, colour_slope, fine_power, fine_shared, seen_fine_power, motion = rest[:7]
    changed, regraded, level = rest[7:10], rest[10:13], rest[13:]
    powers = Powers(
        error=square[0],
        slope_error=seen_slope - 2 * shared + slope.sum(0),
        coarse_error=halved(halved(error[0]) ** 2) * scale,
        colour_error=square[1] + square[2],
        fine_novelty=seen_fine_power - fine_shared.clip(0) ** 2 / (fine_power + 0.01),
        novelty=seen_slope - shared.clip(0) ** 2 / (slope.sum(0) + 0.01),
        mean_error=mean[0] ** 2,
        mean_colour_error=(mean[1:] ** 2).sum(0),
        shift_error=(along**2 / (slope + 1)).sum(0),
        error_change=changed[0],
        texture=slope.sum(0),
        fine_texture=fine_power,
        colour_texture=colour_slope,
        motion=motion,
        seen_texture=seen_slope,
        seen_fine_texture=seen_fine_power,
        seen_change=changed[1],
        change=changed[2],
        regrading=regraded[0],
        recolouring=regraded[1] + regraded[2],
        saturation=((level[1:] - 128) ** 2).sum(0),
    )
    spread = luma[1:].std((1, 2), where=inside > 0) + 1
    rows, columns = scale.shape
    pixels, errors = (
        each.reshape(rows, len(each) // rows, columns, -1) for each in (received.luma, error[0])
    )
    extremes = [*(each / 64 - 2 for each in (level[0], pixels.max((1, 3)), pixels.min((1, 3))))]
    extremes += [jnp.arcsinh(each / 16) for each in (errors.max((1, 3)), errors.min((1, 3)))]
    looks = jnp.stack([*extremes, *halved(halved(places)) * scale])
    judged = 1.0 * (scale <= 2)
    logs = jnp.log(jnp.stack(powers).clip(0) + _FLOOR)
    return luma, (logs, looks, judged, spread[0] / spread[1])


def _described(powers: Powers, looks: np.ndarray, judged: np.ndarray, contrast: np.ndarray) -> Cells:
    trails = ndimage.uniform_filter(np.exp(powers.motion), (7, 3, 3))  # which codecs leave
    stir = np.log(trails.clip(_FLOOR))
    causes = [powers.texture, powers.fine_texture, powers.colour_texture, powers.motion, stir]
    errors = np.stack(powers[:_ERRORS])
    expected = _expected(errors, np.stack([*causes, np.ones_like(stir)]), judged)
    excess = errors - expected
    some = excess[[0, 3, 4]]  # other frames may excuse a cell, but never accuse it
    ranked, rank = np.sort(np.where(judged, some, np.inf), axis=1), judged.sum(0).astype(int) // 6
    usual = np.minimum(some, np.take_along_axis(ranked, rank[None, None], axis=1))
    means = [np.average(each, (1, 2), judged + 1e-6) / 2 for each in (errors[0], errors[3], stir)]
    # The zeros stand for a misfit of the clock, which weights trained by release 0.1.0 have an input for.
    by_frame = np.stack([*means, np.zeros_like(contrast), np.log(contrast)])[..., None, None]
    (level, *extremes, down, across), unusual = looks, special.expit(excess[0] - 3) * judged
    in_row, in_window = (
        unusual.sum(axis, keepdims=True) / (judged.sum(axis, keepdims=True) + 1) for axis in (2, 0)
    )
    context = (
        *extremes,
        2 * down,
        3 * abs(across) - 1.5,
        2 * np.maximum(abs(down), abs(across)) - 1,
        4 * in_row,
        2 * in_window,
    )
    features = np.broadcast_arrays(
        *context, *((each - 1.5) / 2 for each in (*powers, stir)), *excess, *usual, *by_frame, level, judged
    )
    planes = (np.stack(features, dtype=np.float32) * judged).reshape(FEATURES, -1)
    return Cells(powers, expected, cv2.transpose(planes).reshape(*judged.shape, -1), judged, contrast)


def _expected(errors: np.ndarray, causes: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Each frame's own regression of its errors on their causes, with outliers counting for little."""
    errors, terms = (each.reshape(*each.shape[:2], -1).swapaxes(0, 1) for each in (errors, causes))
    weight = counted = judged.reshape(len(judged), 1, -1)
    ridge = np.diag([3.0] * (len(causes) - 1) + [1e-3])
    for _ in range(3):
        weighted = terms * weight
        slope = np.linalg.solve(weighted @ terms.mT + ridge, weighted @ errors.mT).astype(np.float32)
        expected = slope.mT @ terms
        weight = counted / (1 + np.square((errors - expected).clip(0)).sum(1, keepdims=True) / 3)
    return expected.swapaxes(0, 1).reshape(-1, *causes.shape[1:])


def _dot(one: Float[Array, "planes *pixels"], other: Float[Array, "planes *pixels"]) -> Float[Array, "1 ..."]:
    """Plane by plane, since the compiler fuses additions but not a reduction."""
    return reduce(jnp.add, one * other)[None]


def _finest(luma: Float[Array | np.ndarray, "height width"]) -> Float[Array, "3 rows columns"]:
    """The Haar details that halving takes away."""
    sums, gaps = luma[::2] + luma[1::2], luma[::2] - luma[1::2]
    details = [sums[:, ::2] - sums[:, 1::2], gaps[:, ::2] + gaps[:, 1::2], gaps[:, ::2] - gaps[:, 1::2]]
    return jnp.stack(details) / 4
