"""What the model sees of each cell of a frame: how it differs, and what would explain that."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.compiling import quick_jit
from lava_jax.records.picture.alignment import TILE, Alignment, Pair, halved, padded
from lava_jax.records.picture.tone import TERMS, Tone, slopes

ByCell = Float[np.ndarray | Array, "*frames rows columns"]
# A frame's `Powers`, its cells' levels, and its contrast.
Measures = tuple[Float[Array, "powers rows columns"], Float[Array, "rows columns"], Float[Array, ""]]
WINDOW = 64  # frames, at most, that tell what is usual for a cell
_FLOOR = 0.25  # squared grey levels
_toned = quick_jit(Tone.__call__)  # by itself, or the compiler would work it out again for each use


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
FEATURES = len(Powers._fields) + _ERRORS + 11


class Cells(NamedTuple):
    """A run of frames. `judged` is 1 on the cells that show the original."""

    powers: Powers
    expected: Float[np.ndarray, "errors frames rows columns"]
    features: Float[np.ndarray, "frames rows columns features"]
    judged: Float[np.ndarray, "rows columns"]
    contrast: Float[np.ndarray, "frames"]  # the received frame's, over the original's


def windows(alignment: Alignment) -> Iterator[Cells]:
    inside = halved(alignment.inside.astype(np.float32)) == 1
    judged = (halved(halved(inside.astype(np.float32))) >= 0.5).astype(np.float32)
    measured, cells = _measured(alignment.pairs(), inside), np.s_[..., : len(judged), : judged.shape[1]]
    for misfit in np.array_split(alignment.clock.misfit, -(-len(alignment.received) // WINDOW)):
        powers, level, contrast = map(np.stack, zip(*(next(measured) for _ in misfit), strict=True))
        yield _described(Powers(*powers[cells].swapaxes(0, 1)), level[cells], misfit, judged, contrast)


def _measured(pairs: Iterator[Pair], inside: Bool[np.ndarray, "height width"]) -> Iterator[Measures]:
    """JAX works on each frame while the next is laid."""
    core = ndimage.binary_erosion(inside, border_value=1)  # slopes reach a pixel further
    masks = padded(np.array([inside, core], np.float32), TILE // 2, "constant")
    tone, *kept = jax.device_put((Tone.of(inside), *masks))
    weights, last = jax.device_put((np.zeros((3, TERMS), "f4"), np.full((3, *kept[0].shape), np.nan, "f4")))
    for pair in pairs:
        toned, weights = _toned(tone, pair, weights)
        last, measures = _measure(pair, toned, last, *kept)
        yield measures


@partial(quick_jit, optimised=True)
def _measure(
    pair: Pair,
    toned: Float[Array, "3 height width"],
    last: Float[Array, "3 height width"],
    inside: Float[Array, "height width"],
    core: Float[Array, "height width"],
) -> tuple[Float[Array, "3 height width"], Measures]:
    """`last` holds the luma's error, received and original values in the frame before. So does the result."""
    seen, was = jnp.asarray(pair.received.colour), jnp.asarray(pair.original.colour)
    error = (seen - toned) * inside
    luma = jnp.stack([error[0], seen[0], was[0]])
    ours, theirs = slopes(toned) * core / 2, slopes(seen[0]) * core / 2
    fine, seen_fine = _finest(pair.original.luma), _finest(pair.received.luma)
    tints = jnp.concatenate(ours[:, 1:])
    products = [
        error**2,
        error,
        ours[:, 0] ** 2,
        ours[:, 0] * error[0],
        *(_dot(*each) for each in [(theirs, theirs), (ours[:, 0], theirs)]),
        _dot(tints, tints),
        *(_dot(*each) for each in [(fine, fine), (fine, seen_fine), (seen_fine, seen_fine)]),
        sum((other.colour[:1] - was[:1]) ** 2 for other in (pair.before, pair.after)),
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
    return luma, (jnp.log(jnp.stack(powers).clip(0) + _FLOOR), level[0], spread[0] / spread[1])


def _described(
    powers: Powers, level: np.ndarray, misfit: np.ndarray, judged: np.ndarray, contrast: np.ndarray
) -> Cells:
    stir = np.log(
        ndimage.uniform_filter(np.exp(powers.motion), (7, 3, 3)).clip(_FLOOR)
    )  # codecs leave trails
    causes = [powers.texture, powers.fine_texture, powers.colour_texture, powers.motion, stir]
    errors = np.stack(powers[:_ERRORS])
    expected = _expected(errors, np.stack([*causes, np.ones_like(stir)]), judged)
    excess = errors - expected
    some = excess[[0, 3, 4]]  # other frames may excuse a cell, but never accuse it
    usual = np.minimum(some, np.sort(some, axis=1)[:, len(level) // 6, None])
    by_frame = np.stack([(each * judged).sum((1, 2)) / judged.sum() for each in (errors[0], errors[3], stir)])
    by_frame = np.vstack([by_frame / 2, misfit.clip(max=3), np.log(contrast)])[..., None, None]
    features = np.broadcast_arrays(
        *((each - 1.5) / 2 for each in (*powers, stir)), *excess, *usual, *by_frame, level / 64 - 2, judged
    )
    stacked = np.stack(features, -1, dtype=np.float32) * judged[..., None]
    return Cells(powers, expected, stacked, judged, contrast)


def _expected(errors: np.ndarray, causes: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Each frame's own regression of its errors on their causes, with outliers counting for little."""
    errors, terms = (each.reshape(*each.shape[:2], -1).swapaxes(0, 1) for each in (errors, causes))
    weight, ridge = judged.ravel(), np.diag([3.0] * (len(causes) - 1) + [1e-3])
    for _ in range(3):
        weighted = terms * weight
        slope = np.linalg.solve(weighted @ terms.mT + ridge, weighted @ errors.mT).astype(np.float32)
        expected = slope.mT @ terms
        weight = judged.ravel() / (1 + np.square((errors - expected).clip(0)).sum(1, keepdims=True) / 3)
    return expected.swapaxes(0, 1).reshape(-1, *causes.shape[1:])


def _dot(one: Float[Array, "planes *pixels"], other: Float[Array, "planes *pixels"]) -> Float[Array, "1 ..."]:
    """Plane by plane, since the compiler fuses additions but not a reduction."""
    return reduce(jnp.add, one * other)[None]


def _finest(luma: Float[Array | np.ndarray, "height width"]) -> Float[Array, "3 rows columns"]:
    """The Haar details that halving takes away."""
    sums, gaps = luma[::2] + luma[1::2], luma[::2] - luma[1::2]
    details = [sums[:, ::2] - sums[:, 1::2], gaps[:, ::2] + gaps[:, 1::2], gaps[:, ::2] - gaps[:, 1::2]]
    return jnp.stack(details) / 4
