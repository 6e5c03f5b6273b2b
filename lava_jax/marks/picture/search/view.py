"""Where the marked picture lies in a frame that was cropped, padded, mirrored, squeezed or turned."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from PIL import Image

from lava_jax.marks.picture.format import Grid
from lava_jax.media import Frame, PictureTrack
from lava_jax.media.pixels import area_means, box_filter
from lava_jax.sync.warp import Warp

Still = Float[np.ndarray, "*frames _height _width"]
_DETAIL = 540  # pixels on the short side at which frames are resampled


@dataclass(frozen=True)
class View:
    """Attributes:
    edges: In shares of the frame: left, right, top, bottom. A mirrored picture has its left beyond its
        right, and a cropped one reaches outside [0, 1].
    angle: Degrees by which the frame is first turned back, anticlockwise about its centre.
    """

    grid: Grid
    edges: tuple[float, ...] = (0, 1, 0, 1)
    angle: float = 0.0

    @classmethod
    def plain(cls, aspect: float) -> Self:
        """The whole frame."""
        return cls(Grid.nearest(aspect)[0])

    @classmethod
    def centred(cls, grid: Grid, width: float, height: float, angle: float = 0.0) -> Self:
        return cls(grid, ((1 - width) / 2, (1 + width) / 2, (1 - height) / 2, (1 + height) / 2), angle)

    @property
    def resampled(self) -> bool:
        """Whether it is more than the whole frame or its mirror image."""
        return View(self.grid) not in (self, self.mirrored())

    @property
    def blocks_in_frame(self) -> float:
        """The frame's area."""
        left, right, top, bottom = self.edges
        return self.grid.rows * self.grid.columns / abs((right - left) * (bottom - top))

    def mirrored(self) -> Self:
        return replace(self, edges=(self.edges[1], self.edges[0], *self.edges[2:]))

    def canvas(self, frame: Frame, track: PictureTrack) -> Float[np.ndarray, "height width"]:
        """What was cropped away is black."""
        if self == View(self.grid):
            return frame.luma(*self.grid.canvas)
        if self.angle:
            level = turned(still(frame, track), self.angle)
        else:  # the pixels need not be square, and a whole factor is quick
            factor = max(1, min(track.height, track.width) // _DETAIL)
            level = frame.luma(track.height // factor, track.width // factor)
        return box_filter(level, *self.grid.canvas, self.edges)

    def visible(self, aspect: float) -> Float[np.ndarray, "rows columns"]:
        """1 for blocks whose basis functions lie inside the frame. Beyond it the canvas is black."""

        def ends(blocks: int, first: float, last: float) -> np.ndarray:
            shares = (np.arange(blocks) + np.array([[-0.5], [1.5]])).clip(0.05, blocks - 0.05) / blocks
            return first + (last - first) * shares - 0.5

        y = ends(self.grid.rows, *self.edges[2:])[:, None, :, None]
        x = ends(self.grid.columns, *self.edges[:2])[:, None] * aspect
        level = x + 1j * y
        corners = np.concatenate([level, level * np.exp(1j * np.radians(self.angle))])
        inside = (abs(corners.real) <= aspect / 2) & (abs(corners.imag) <= 0.5)
        return np.asarray(inside.all((0, 1)), float)

    def onto_frame(self, maps: Still) -> Still:
        """Maps over the marked picture, laid over the frame."""
        left, right, top, bottom = self.edges
        width, height, (rows, columns) = right - left, bottom - top, maps.shape[-2:]
        down = area_means(rows, rows, -top / height, (1 - top) / height)
        across = area_means(columns, columns, -left / width, (1 - left) / width)
        return turned(down @ maps @ across.T, -self.angle)

    def warp(self, aspect: float) -> Warp:
        """For a frame of this aspect."""
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        turn, ends = np.array([[cos, sin / aspect], [-sin * aspect, cos]]), np.reshape(self.edges, (2, 2))
        level = np.column_stack([turn, 0.5 - turn.sum(1) / 2 - ends[:, 0]])
        return np.vstack([level / np.diff(ends), [0, 0, 1]])

    def changes(self) -> list[str]:
        width, height = self.edges[1] - self.edges[0], self.edges[3] - self.edges[2]
        made = {
            "mirrored": width < 0,
            f"turned by {abs(self.angle):.1f}°": self.angle != 0,
            "cropped": max(abs(width), height) > 1.002,
            "padded": min(abs(width), height) < 0.998,
        }
        return [change for change, holds in made.items() if holds]


def still(frame: Frame, track: PictureTrack) -> Float[np.ndarray, "height width"]:
    """The luma, with square pixels."""
    height = min(track.height, _DETAIL / min(1, track.aspect))
    return frame.luma(round(height), round(height * track.aspect))


def turned(stills: Still, degrees: float) -> Still:
    if not degrees:
        return stills
    planes = stills.reshape(-1, *stills.shape[-2:]).astype(np.float32)
    images = [Image.fromarray(plane).rotate(degrees, Image.Resampling.BILINEAR) for plane in planes]
    return np.array(images).reshape(stills.shape)
