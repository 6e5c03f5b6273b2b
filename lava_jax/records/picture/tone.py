"""What an honest filter may have made of an original frame: one robust linear fit over the whole of it."""

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.records.picture.alignment import Pair
from lava_jax.records.picture.footage import centres

Colour = Float[np.ndarray, "3 rows columns"]
_KNOTS = np.linspace(-0.75, 0.75, 8, dtype=np.float32)[:, None, None]
_POINTS = 2000
_RIDGE = 0.01  # towards no change; a term's unit is about the whole range of levels


class Tone:
    """Fits frame after frame, each from the last one's fit, so that it follows fades and changes of shot."""

    def __init__(self, inside: Bool[np.ndarray, "rows columns"]) -> None:
        y, x = np.broadcast_arrays(2 * centres(len(inside))[:, None], 2 * centres(inside.shape[1]))
        self.plane = np.stack([y, x, y * y - x * x])
        self.radius = (np.square(len(inside) * y) + np.square(inside.shape[1] * x)) / np.float32(
            np.square(inside.shape).sum()
        )
        usable = np.flatnonzero(inside)
        self.points = np.sort(np.random.default_rng(0).permutation(usable)[:_POINTS])
        self.weights: np.ndarray | None = None

    def __call__(self, pair: Pair) -> Colour:
        terms, was = self._terms(pair), pair.original.colour
        some = terms.take(self.points, 1)
        change = (pair.received.colour - was).reshape(3, -1).take(self.points, 1)
        turns, weights = (
            (6, np.zeros((3, len(terms)), np.float32)) if self.weights is None else (2, self.weights)
        )
        for _ in range(turns):
            error = np.square(change - weights @ some).sum(0)
            root = (1 + error / (6 * np.partition(error, len(error) // 2)[len(error) // 2] + 2)) ** -0.5
            trusted = some * root  # so that the product with itself is symmetric, which halves its cost
            normal = trusted @ trusted.T + _RIDGE * np.eye(len(terms))
            weights = np.linalg.solve(normal, trusted @ (change * root).T).T.astype(np.float32)
        self.weights = weights
        return was + (weights @ terms).reshape(was.shape)

    def _terms(self, pair: Pair) -> Float[np.ndarray, "terms pixels"]:
        scaled, radius = (pair.original.colour - 128) / 128, self.radius
        (y, u, v), bent, slope = scaled, bend(scaled), slopes(scaled)
        lit = np.stack([y + 1, u, v])
        groups = [
            [np.ones_like(y), y, *np.maximum(y - _KNOTS, 0)],  # a curve
            [u, v, u * y, v * y, u * y * y, v * y * y, u * u, v * v, u * v],  # a grade
            [radius, radius * y * y, *(lit * radius), *(lit * radius**2), lit[0] * radius**3],  # a vignette
            self.plane * lit[0],  # one that is off centre
            [*bent, bend(bent[0])],  # sharpening or blur
            [*slope[0], *slope[1]],  # a shift of luma or colour
            *(each * self.plane[:2] for each in slope[:, 0]),  # what else the warp missed
            *((other.colour - pair.original.colour) / 128 for other in (pair.before, pair.after)),  # blending
        ]
        return np.stack([term for group in groups for term in group]).reshape(-1, y.size)


def slopes(images: np.ndarray) -> np.ndarray:
    """Central differences down and across, and 0 on the border."""
    both = np.zeros((2, *images.shape), np.float32)
    both[0, ..., 1:-1, :] = images[..., 2:, :] - images[..., :-2, :]
    both[1, ..., 1:-1] = images[..., 2:] - images[..., :-2]
    return both


def bend(images: np.ndarray) -> np.ndarray:
    """The Laplacian."""
    total, down, across = np.zeros_like(images), np.diff(images, axis=-2), np.diff(images, axis=-1)
    total[..., :-1, :] += down
    total[..., 1:, :] -= down
    total[..., :-1] += across
    total[..., 1:] -= across
    return total
