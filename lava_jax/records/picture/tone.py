"""What an honest filter may have made of an original frame: one robust linear fit over the whole of it."""

from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

TERMS = 51
Weights = Float[Array | np.ndarray, f"3 {TERMS}"]
_KNOTS = np.linspace(-0.75, 0.75, 8).tolist()
_POINTS = 2000
_RIDGE = 0.01  # towards no change; a term's unit is about the whole range of levels
_SETTLED = 0.03  # of the error that is trusted: a step that explains less would hardly move the next one


class _Fit(NamedTuple):
    weights: Weights
    turns_left: Int[Array, ""]


class Tone(NamedTuple):
    """The middle and size of what is compared of a frame, and the `points` of it that the fit looks at."""

    middle: Float[Array | np.ndarray, "2"]
    size: Float[Array | np.ndarray, "2"]
    points: Int[Array | np.ndarray, "points"]

    @classmethod
    def of(cls, inside: Bool[np.ndarray, "rows columns"]) -> Self:
        lines = [np.flatnonzero(inside.any(axis)) for axis in (1, 0)]
        middle, size = np.array([(each[[0, -1]].mean(), len(each)) for each in lines], np.float32).T
        order = _shuffled(inside.size)
        return cls(middle, size, np.sort(np.resize(order[inside.ravel()[order]], _POINTS)))

    def places(self, shape: tuple[int, ...]) -> Float[Array, "4 rows columns"]:
        """Of each pixel: down, across, and the two squares that a vignette is made of."""
        y, x = jnp.indices(shape, jnp.float32) - self.middle[:, None, None]
        radius = 4 * (y * y + x * x) / jnp.square(self.size).sum()
        y, x = 2 * y / self.size[0], 2 * x / self.size[1]
        return jnp.stack([y, x, y * y - x * x, radius])

    def __call__(
        self,
        colours: list[Float[Array, "3 rows columns"]],
        places: Float[Array, "4 rows columns"],
        last: Weights,
    ) -> tuple[Weights, Float[Array, "3 rows columns"]]:
        """The fit, which starts from the `last` and so follows fades; and the original in the new tone.

        `colours` are those of a `Pair`.
        """
        seen, was, *others = colours
        scaled = (was - 128) / 128
        bent, blends = bend(scaled), ((other - was) / 128 for other in others)
        planes = jnp.concatenate([scaled, places, bent, bend(bent[:1]), *slopes(scaled), *blends])
        some, change = (x.reshape(len(x), -1)[:, self.points] for x in (planes, seen - was))
        terms, is_warm = jnp.stack(_terms(some)), last.any()

        def turn(fit: _Fit) -> _Fit:
            weights = fit.weights
            left = change - jnp.matmul(weights, terms, precision="highest")
            error = jnp.square(left).sum(0)
            trusted = terms / (1 + error / (usual := 6 * jnp.median(error[::8]) + 2))
            normal = jnp.inner(trusted, terms, precision="highest") + _RIDGE * jnp.eye(TERMS)
            # Solving for the step, and not for the weights, leaves single precision less to lose.
            pull = jnp.inner(trusted, left, precision="highest") - _RIDGE * weights.T
            step = jnp.linalg.solve(normal, pull)
            is_settled = is_warm & (jnp.vdot(step, pull) < _SETTLED * _POINTS * usual)
            return _Fit(weights + step.T, jnp.where(is_settled, 0, fit.turns_left - 1))

        start = _Fit(last, jnp.where(is_warm, 2, 6))
        weights = jax.lax.while_loop(lambda fit: fit.turns_left > 0, turn, start).weights
        parts = zip(weights.T[..., None, None], _terms(planes), strict=True)
        return weights, sum((weight * term for weight, term in parts), was)


@cache
def _shuffled(count: int) -> Int[np.ndarray, "{count}"]:
    return np.random.default_rng(0).permutation(count).astype(np.int32)


def _terms(planes: Float[Array, "planes *pixels"]) -> list[Float[Array, "*pixels"]]:
    (y, u, v), (down, across, saddle, radius), rest = planes[:3], planes[3:7], planes[7:]
    lit = y + 1
    groups = [
        [jnp.ones_like(y), y, *(jax.nn.relu(y - knot) for knot in _KNOTS)],  # a curve
        [u, v, u * y, v * y, u * y * y, v * y * y, u * u, v * v, u * v],  # a grade
        [each * radius for each in (1, y * y, lit, u, v)],  # a vignette
        [each * radius**2 for each in (lit, u, v, lit * radius)],
        [each * lit for each in (down, across, saddle)],  # one that is off centre
        list(rest),  # sharpening or blur, a shift of luma or colour, and blended frames
        [slope * place for slope in (rest[4], rest[7]) for place in (down, across)],  # what the warp missed
    ]
    return [term for group in groups for term in group]


def slopes(images: Float[Array, "*planes rows columns"]) -> Float[Array, "2 *planes rows columns"]:
    """Central differences down and across, and 0 on the border."""
    down, across = images[..., 2:, :] - images[..., :-2, :], images[..., 2:] - images[..., :-2]
    return jnp.stack([_bordered(down, -2), _bordered(across, -1)])


def bend(images: Float[Array, "*planes rows columns"]) -> Float[Array, "*planes rows columns"]:
    """The Laplacian."""
    down, across = (jnp.diff(_bordered(jnp.diff(images, axis=axis), axis), axis=axis) for axis in (-2, -1))
    return down + across


def _bordered(images: Array, axis: int) -> Array:
    return jnp.pad(images, [(int(each == axis),) * 2 for each in range(-images.ndim, 0)])
