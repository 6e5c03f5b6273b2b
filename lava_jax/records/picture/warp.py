"""Where the received picture lies on the original: a coarse search, then Gauss-Newton steps in JAX.

A warp is an affine map from a received place (y, x, 1) to the original's (y, x). Both pictures run from
−1/2 to 1/2 on each axis, so that scaling and stretching are the identity.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import fft, ndimage, sparse

from lava_jax.compiling import quick_jit
from lava_jax.records.picture.footage import PROBES, Size, centres, resized

Warp = Float[np.ndarray, "2 3"]
Extent = Float[np.ndarray, "2 2"]
Images = Float[np.ndarray, "_images _rows _columns"]

IDENTITY = np.eye(2, 3)
BLEED = 8  # pixels by which scalers and codecs spread what lies around the original into it
_POINTS, _CANVAS = 4096, PROBES << 14  # fixed, so that one compiled program fits every shape
_ZOOM, _ZOOM_STEP = 2.3, 1.07  # the search goes so far beyond filling the frame, and beyond fitting into it


def turned() -> Iterator[Warp]:
    """The identity, its quarter turns and their mirror images."""
    for axes in IDENTITY, IDENTITY[::-1]:
        yield from (axes * [[down], [across]] for down in (1, -1) for across in (1, -1))


def places(warp: Warp, size: Size) -> Float[np.ndarray, "2 rows columns"]:
    """Where each pixel of a received picture of this size lies on the original."""
    y, x = centres(size[0])[:, None], centres(size[1])
    return np.stack([down * y + across * x + shift for down, across, shift in warp])


def matching(warp: Warp, size: Size) -> Size:
    """The size at which the received picture's pixels are those of an original of `size`."""
    height, width = np.linalg.norm(warp[:, :2] * np.array(size)[:, None], axis=0).round().clip(4)
    return int(height), int(width)


def texture(images: np.ndarray, blur: float = 0.7, where: np.ndarray | None = None) -> np.ndarray:
    """A band of detail at even contrast, which no change of tone alters. It is made of the pixels `where`."""
    size = images.shape[-2:]
    where = np.ones(size, bool) if where is None else where

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return resized(values * where, size, width) / (resized(where, size, width) + 1e-6)

    band = blurred(images, blur) - blurred(images, 3 * blur)
    return band / np.sqrt(blurred(band**2, 4 * blur) + 2)


def within(extent: Extent, size: tuple[int, ...], margin: float) -> Bool[np.ndarray, "rows columns"]:
    """The pixels of a picture of this size that lie so many pixels inside `extent`."""
    return np.outer(
        *(
            (low + margin / n < centres(n)) & (centres(n) < high - margin / n)
            for (low, high), n in zip(extent, size, strict=True)
        )
    )


def search(
    probes: Images, aspect: float, extent: Extent, originals: Images, zooms: np.ndarray
) -> list[tuple]:
    """The zooms that stand out, best first: the score of any probe at any shift, its warp and its original.

    `aspect` is the probes' shape, and a zoom is their height over the originals'.
    """
    textures, size, found = texture(originals), np.array(originals.shape[1:]), []
    for zoom in zooms:
        own = np.rint(zoom * size[0] * np.array([1, aspect])).astype(int).clip(4)
        # On each axis, one of the two nearly holds the other, or what it shows between its bars.
        room = (abs(size - own) + own * (1 - np.ptp(extent, 1))).astype(int) // 2 + 3
        shape = [fft.next_fast_len(int(side) + 4, real=True) for side in np.maximum(size, own)]
        shifts = [(a - b) // 2 + np.arange(-n, n + 1) for a, b, n in zip(size, own, room, strict=True)]
        shown = within(extent, tuple(own), 1)
        rows, columns = (each % side for each, side in zip(shifts, shape, strict=True))  # it is circular
        spectra = fft.rfft2(textures, shape)
        sums = np.stack(
            [
                fft.irfft2(spectra * probe.conj(), shape)[:, rows[:, None], columns].reshape(len(spectra), -1)
                for probe in fft.rfft2(texture(resized(probes, tuple(own)), where=shown) * shown, shape)
            ]
        ).max(0)
        frame, *best = np.unravel_index(sums.argmax(), (len(sums), *map(len, shifts)))
        corner = np.array([each[at] for each, at in zip(shifts, best, strict=True)])
        warp = np.column_stack([np.diag(own / size), (corner + own / 2) / size - 0.5])
        found.append(
            (sums.max() / np.minimum(size, own * np.ptp(extent, 1)).prod() ** 0.75, warp, int(frame))
        )
    scores = np.array([each[0] for each in found])
    peaks = np.flatnonzero(scores == ndimage.maximum_filter1d(scores, 3))
    return [found[at] for at in sorted(peaks, key=lambda at: -scores[at])]


def zooms(wider: float) -> Float[np.ndarray, "zooms"]:
    """Those to try on a picture whose aspect is so many times the original's."""
    low, high = np.log(sorted([1, 1 / wider])) + np.log(_ZOOM) * np.array([-1, 1])
    return np.exp(np.arange(max(low, -2), min(high, 2), np.log(_ZOOM_STEP)))


def refined(
    warp: Warp, received: Images, extent: Extent, originals: Images, blur: float = 0.7
) -> tuple[Warp, float]:
    """The nearest warp that fits these pairs of frames best, and the correlation of their textures then."""
    size = np.array(originals.shape[1:])
    own = matching(warp, originals.shape[1:])
    where, back = places(warp, own), np.linalg.pinv(np.vstack([warp, [0, 0, 1]]))[:2]

    def shared(margin: float) -> np.ndarray:
        return np.logical_and(*(abs(where) < (0.5 - margin / size)[:, None, None])) & within(
            extent, own, margin
        )

    # Both textures are made of the part that both show, or a border would pull at them.
    low, high = extent.T[..., None, None]
    shown = np.logical_and(*(abs(places(back, originals.shape[1:]) - (low + high) / 2) < (high - low) / 2))
    seen = texture(resized(received, own) if own != received.shape[1:] else received, blur, shared(0.4))
    if not len(usable := np.argwhere(shared(min(2 * blur, min(own) / 4)))):
        return warp, 0.0
    rng = np.random.default_rng(0)
    frame, (row, column) = rng.integers(len(seen), size=_POINTS), rng.choice(usable, _POINTS).T
    points = np.stack([centres(own[0])[row], centres(own[1])[column], np.ones(_POINTS, np.float32)])
    canvas = np.zeros(_CANVAS, np.float32)
    canvas[: originals.size] = texture(originals, blur, shown).ravel()
    pixels = (warp * size[:, None]).astype(np.float32)
    pixels, fit = _descend(pixels, points, frame, seen[frame, row, column], canvas, size)
    found = np.asarray(pixels, float) / size[:, None]
    # On content that fixes no warp, the steps may run away.
    return (found, float(fit)) if abs(found - warp).max() < 0.25 * abs(warp).max() else (warp, 0.0)


@quick_jit
def _descend(
    warp: Array, points: Array, frame: Array, seen: Array, canvas: Array, size: Array
) -> tuple[Array, Array]:
    """`warp` is in pixels, and `canvas` holds the originals' rows end to end."""

    def sampled(place: Array, frame: Array) -> Array:
        place = jnp.clip(place + (size - 1) / 2, 0, size - 1.001)
        (row, column), (down, across) = place.astype(int), place % 1
        corners = canvas[(frame * size[0] + row + np.array([[0], [1]])) * size[1] + column + np.arange(2)]
        return jnp.stack([1 - down, down]) @ corners @ jnp.stack([1 - across, across])

    def step(warp: Array, _: None) -> tuple[Array, Array]:
        value, slope = jax.vmap(jax.value_and_grad(sampled))((warp @ points).T, frame)
        jacobian, error = (slope.T[:, None] * points).reshape(6, -1), seen - value
        weighted = jacobian / (1 + (error / 0.3) ** 2)  # forged and covered places count for little
        change = jnp.linalg.inv(weighted @ jacobian.T + 0.3 * jnp.eye(6)) @ (weighted @ error)
        shown = value**2 / (value**2 + 0.2)  # what was added where the original is plain does not count
        fit = shown @ (seen * value) / jnp.sqrt((shown @ seen**2 + 1) * (shown @ value**2 + 1))
        return warp + change.reshape(2, 3), fit

    warp, fits = jax.lax.scan(step, warp, length=16)
    return warp, fits[-1]


def resampler(where: Float[np.ndarray, "2 rows columns"], size: Size) -> sparse.csr_array:
    """The matrix that reads a flattened picture of `size` at these places, by cubic convolution."""
    taps, weights = [], []
    for place, side in zip(where.reshape(2, -1, 1), size, strict=True):
        pixel = ((place + 0.5) * side - 0.5).astype(np.float32)
        near = np.floor(pixel) + np.arange(-1, 3, dtype=np.float32)
        far = abs(near - pixel)
        weights.append(
            np.where(far < 1, (1.25 * far - 2.25) * far**2 + 1, -0.75 * (far - 1) * (far - 2) ** 2)
        )
        taps.append(near.clip(0, side - 1).astype(np.int32))
    values, columns = (
        weights[0][..., None] * weights[1][:, None],
        taps[0][..., None] * size[1] + taps[1][:, None],
    )
    starts = np.arange(0, values.size + 1, 16, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), size[0] * size[1]))


def unbarred(received: Images, originals: Images) -> Bool[np.ndarray, "rows columns"]:
    """False on plain or blurred strips along the edges, which cover the original as a crop would."""
    bends = [
        abs(np.diff(each, 2, 1))[..., 1:-1] + abs(np.diff(each, 2, 2))[:, 1:-1]
        for each in (received, originals)
    ]
    planes, kept = np.stack([*bends, abs(received - originals)[:, 1:-1, 1:-1]]), []
    for axis in 3, 2:
        lines = np.pad(np.moveaxis(planes, axis, 3), [(0, 0), (0, 0), (1, 1), (0, 0)], "edge")
        (first, last), place = (_bar(*lines[:, :, ::way]) for way in (1, -1)), np.arange(lines.shape[2])
        kept.append((place >= first) & (place[::-1] >= last))
    return np.outer(*kept)


def _bar(seen: Images, was: Images, apart: Images) -> int:
    """The smooth rows from the top, if they hide detail or end in a border that the original lacks."""
    if not (depth := int(np.argmax(np.median(seen.mean(2), 0) > 1.2))):
        return 0
    hides = was[:, :depth].mean() > 4 * seen[:, :depth].mean() + 1.5
    # Where the rows are like the original's, a border must run all the way along, as a caption does not.
    share = 0.7 if apart[:, :depth].mean() > 5 else 0.15
    ours, theirs = (np.quantile(each[:, depth : depth + 3].mean((0, 1)), share) for each in (seen, was))
    return depth + BLEED if hides or ours > 3 * theirs + 1.5 else 0
