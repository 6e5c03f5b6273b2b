"""How far any received frame is from any original one, by their thumbnails under a warp."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from lava_jax.records.picture.copy import size_for
from lava_jax.records.picture.footage import BLUR, Footage, bells
from lava_jax.records.picture.warp import IDENTITY, Warp, matching, places

Numbers = Int[np.ndarray, "_frames"]
_POINTS = 640
_NOISE = 0.25  # grey levels of a thumbnail, below which a difference says nothing
_UNRELATED = 0.6  # the distance beyond which one frame is no nearer than another
_ROUNDS, _COVERED = 10, 0.04  # of the points in each: the strongest first, since they leak into the others
_AT_ONCE = 2048  # frames


class _Points:
    """Each thumbnail through a matrix, worked out when it is first asked for."""

    def __init__(self, footage: Footage, reader: Float[np.ndarray, "pixels points"]) -> None:
        self._thumbnails, self._reader = footage.thumbnails.reshape(len(footage), -1), reader
        self._known = np.zeros(len(footage), bool)
        self._values = np.empty((len(footage), reader.shape[1]), np.float32)

    def __call__(self, frames: Numbers) -> Float[np.ndarray, "frames points"]:
        new = np.unique(frames[~self._known[frames]])
        self._values[new], self._known[new] = self._thumbnails[new].astype(np.float32) @ self._reader, True
        return self._values[frames]


@dataclass(frozen=True, eq=False)
class Likeness:
    """Each frame is described by its detail at the same points of the scene, scaled to a power of 1.

    Attributes:
        points: The values there of the received frames, and of the original ones.
        detail: The matrix that takes the local mean off the points.
        slack: For a warp that is not yet exact, the matrices from a received thumbnail to its two slopes at
            the points, and the points' places. What a slightly other warp would explain then does not
            count, as in the tangent distance (Simard, LeCun and Denker, 1993).
        bias: How the received frames differ throughout, as by a vignette or a logo.
        weight: Low where they differ now and then, as under captions, and where nothing moves.
    """

    footage: tuple[Footage, Footage]
    points: tuple[_Points, _Points]
    detail: Float[np.ndarray, "points points"]
    slack: tuple[np.ndarray, np.ndarray] | None
    bias: np.ndarray | float = 0.0
    weight: np.ndarray | float = 1.0

    @classmethod
    def under(cls, warp: Warp, received: Footage, original: Footage, *, exact: bool = False) -> Self:
        own, other = received.thumbnails.shape[1:], original.thumbnails.shape[1:]
        alike = np.array(matching(warp, other))
        share = max((abs(places(warp, own)) < 0.5).all(0).mean(), 0.05)
        grid = size_for(alike[1] / alike[0], _POINTS / share)
        here, there = (places(each, grid).reshape(2, -1) for each in (IDENTITY, warp))
        blur = 0.95 * max(
            1, *(alike / own)
        )  # in the original's pixels, and enough for the coarser of the two
        # Each thumbnail has some of that blur already.
        ours, theirs = (
            np.sqrt((blur / a) ** 2 - (BLUR / np.array(b)) ** 2)
            for a, b in [(alike, own), (np.array(other), other)]
        )
        low, high = received.extent.T[..., None]
        depth = (
            np.vstack([np.minimum(here - low, high - here), 0.5 - abs(there)])
            * np.append(alike, other)[:, None]
        )
        inside = depth.min(0) >= min(1.5 * blur, depth.min(0).max())

        def reader(where: np.ndarray, size: tuple[int, ...], widths: np.ndarray) -> np.ndarray:
            down, across = map(bells, where[:, inside], size, widths)
            return (down[:, :, None] * across[:, None]).reshape(len(down), -1).T

        near = reader(here, grid, 2 / np.array(grid))[inside]
        points = _Points(received, reader(here, own, ours)), _Points(original, reader(there, other, theirs))
        detail, slack = np.eye(len(near), dtype=np.float32) - near / near.sum(0), None
        y, x = here[:, inside]
        smooth = np.linalg.qr(np.stack([y**a * x**b for a in range(5) for b in range(5 - a)], 1))[0]
        detail -= (smooth @ (smooth.T @ detail)).astype(np.float32)  # a vignette outweighs a plain picture
        if not exact:
            nudges = np.diag(0.1 / alike)[..., None]
            moved = [reader(here + each, own, ours) - reader(here - each, own, ours) for each in nudges]
            slack = np.stack(moved), np.vstack([here[:, inside], np.ones(len(near))]).astype(np.float32)
        return cls((received, original), points, detail, slack)

    def described(self, side: int, frames: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """The descriptions of the received (0) or original (1) frames, and the noise in each."""
        detail = self._details(side, frames)
        power = np.square(detail).mean(1, keepdims=True) + 1
        return (detail / np.sqrt(power) - (0 if side else self.bias)) * self.weight, _NOISE**2 / power

    def __call__(self, frames: Numbers, originals: Numbers) -> Float[np.ndarray, "frames originals"]:
        """The logarithm of each distance, so that a ratio counts alike in clean and in noisy copies."""
        (seen, noise), parts = self.described(0, frames), []
        tangents = self._tangents(frames)
        for some in np.array_split(originals, len(originals) // _AT_ONCE + 1):
            was = self.described(1, some)[0]
            apart = np.square(seen).sum(1)[:, None] + np.square(was).sum(1) - 2 * seen @ was.T
            along = (tangents.reshape(-1, seen.shape[1]) @ was.T).reshape(*tangents.shape[:2], len(was))
            apart -= np.square(along - tangents @ seen[..., None]).sum(1)
            parts.append(np.log((apart / seen.shape[1]).clip(0, _UNRELATED) + noise + 1e-5))
        return np.hstack(parts)

    def changes(self, frames: Numbers, others: Numbers) -> Float[np.ndarray, "frames"]:
        """How far received frames are from other received ones, in units of the noise."""
        parts = []
        for some in np.array_split(np.stack([frames, others]), len(frames) // _AT_ONCE + 1, axis=1):
            (one, noise), (other, _) = (self.described(0, each) for each in some)
            parts.append(np.square(one - other).mean(1) / noise[:, 0])
        return np.concatenate(parts)

    def kinship(self, frames: Numbers, originals: Numbers) -> float:
        """The correlation over these pairs of what moves. Two takes in one studio share only the rest."""
        seen, was = (each - each.mean(0) for each, _ in map(self.described, (0, 1), (frames, originals)))
        return float(np.vdot(seen, was) / (np.linalg.norm(seen) * np.linalg.norm(was) + 1e-6))

    def uncovered(self, frames: Numbers, originals: Numbers) -> Self:
        """Blind to the points at which these pairs differ more than another moment would, as under captions.

        Low weights would not do: a caption leaks into every point's detail, and sets the frame's power.
        """
        apart, detail = self._details(0, frames) - self._details(1, originals), self.detail
        motion = self._details(1, np.array([*self.footage[1].kept])).var(0)
        for _ in range(_ROUNDS):
            power = np.square(apart).mean(0)
            excess = power / (4 * motion + 9 * np.median(power) + _NOISE**2)
            covered = excess > max(1, np.quantile(excess, 1 - _COVERED))
            if not covered.any():
                break
            ways = np.linalg.qr(detail[covered].T)[0]
            apart, detail = (each - each @ ways @ ways.T for each in (apart, detail))
        return self if detail is self.detail else replace(self, detail=detail)

    def tuned(self, frames: Numbers, originals: Numbers) -> Self:
        """With the bias and the weights of these matching pairs."""
        (seen, noise), (was, _) = self.described(0, frames), self.described(1, originals)
        apart, motion = seen - was, self.described(1, np.array([*self.footage[1].kept]))[0].var(0)
        distance = np.square(apart).mean(1)
        apart = apart[distance <= max(_UNRELATED, distance.min())]
        bias = np.median(apart, 0)
        scatter = np.square(apart - bias).mean(0) + 0.01 * np.square(bias)
        usual = np.median(scatter) + np.median(noise)
        weight = (0.1 + motion / (motion + 4 * usual)) / (scatter + 10 * usual)
        return replace(self, bias=bias, weight=np.sqrt(weight / weight.mean()))

    def _details(self, side: int, frames: Numbers) -> Float[np.ndarray, "frames points"]:
        return self.points[side](frames) @ self.detail

    def _tangents(self, frames: Numbers) -> Float[np.ndarray, "frames ways points"]:
        """Orthonormal ways in which each received frame's description changes with the warp."""
        if self.slack is None:
            return np.zeros((len(frames), 0, len(self.detail)), np.float32)
        readers, where = self.slack
        slopes = (
            self.footage[0].thumbnails[frames].reshape(len(frames), -1).astype(np.float32)
            @ readers
            @ self.detail
        )
        ways = (slopes[:, :, None] * where * self.weight).transpose(1, 3, 0, 2).reshape(len(frames), -1, 6)
        return np.linalg.qr(ways)[0].mT.copy()
