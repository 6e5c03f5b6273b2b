"""One picture, kept as it was decoded."""

from dataclasses import dataclass, field, replace
from typing import Self

import av
import numpy as np
from jaxtyping import Float, UInt, UInt8

from lava_jax.media import pixels

# By FFmpeg's number for the matrix. It reads untagged video as BT.601.
_BT601, _BT2020 = (0.299, 0.114), (0.2627, 0.0593)
_RED_AND_BLUE = {1: (0.2126, 0.0722), 4: (0.3, 0.11), 7: (0.212, 0.087), 9: _BT2020, 10: _BT2020}


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame in planar YUV. What a mark does not change is written back untouched.

    Attributes:
        time: Seconds on the file's clock.
        planes: Luma, both chroma planes and any alpha, as stored.
        image: The decoded image, for its format, colour tags and side data.
        turns: Quarter turns, anticlockwise: upright is `np.rot90(frame.plane, frame.turns)`.
        mirrored: Whether players flip the stored picture. `plane` is already flipped.
        duration: The seconds for which the file says to show it, or 0 if it does not say.
    """

    time: float
    planes: tuple[UInt[np.ndarray, "_rows _columns"], ...] = field(repr=False)
    image: av.VideoFrame = field(repr=False)
    turns: int = 0
    mirrored: bool = False
    duration: float = 0.0

    @classmethod
    def from_image(cls, image: av.VideoFrame, time: float, turns: int = 0, mirrored: bool = False) -> Self:
        """A frame over a decoded `image`, converted only if it is not planar YUV."""
        duration = float(image.duration * (image.time_base or 0))
        image = pixels.planar_yuv(image)
        planes = pixels.planes(image)
        for plane in planes:
            plane.flags.writeable = False  # the decoder still predicts from them
        return cls(time, planes, image, turns, mirrored, duration)

    @classmethod
    def from_rgb(cls, rgb: UInt8[np.ndarray, "height width 3"], time: float = 0.0) -> Self:
        """A frame that shows `rgb` at `time`."""
        return cls.from_image(pixels.from_rgb(rgb), time)

    @property
    def plane(self) -> UInt[np.ndarray, "rows columns"]:
        """The luma's code values, not rotated: a read-only view."""
        return self._flip(self.planes[0])

    @property
    def bits(self) -> int:
        return pixels.depth(self.image.format)

    @property
    def black(self) -> int:
        return 0 if pixels.is_full_range(self.image) else 16 << (self.bits - 8)

    @property
    def white(self) -> int:
        return (1 << self.bits) - 1 if pixels.is_full_range(self.image) else 235 << (self.bits - 8)

    def with_plane(self, plane: np.ndarray) -> Self:
        """This frame with other luma, laid out like `plane`. Other dtypes are rounded and clipped."""
        plane = np.asarray(plane)
        if plane.shape != self.plane.shape:
            raise ValueError(f"expected a plane of shape {self.plane.shape}, not {plane.shape}")
        return replace(self, planes=(self._flip(self._codes(plane)), *self.planes[1:]))

    def luma(self, height: int, width: int) -> Float[np.ndarray, "height width"]:
        """The upright luma, area-averaged to this size: 0 is black and 255 white, at any depth."""
        codes, black = self._upright(self.planes[0], height, width), self.black
        levels = np.subtract(codes, black, order="C")
        levels *= np.float32(255 / (self.white - black))
        return levels

    @property
    def luma_weights(self) -> tuple[float, float, float]:
        """The shares of red, green and blue in the luma."""
        red, blue = _RED_AND_BLUE.get(self.image.colorspace, _BT601)
        return red, 1 - red - blue, blue

    def tint(self, height: int, width: int) -> Float[np.ndarray, "3 height width"]:
        """Red, green and blue less the luma, unclipped, upright and in the units of `luma`."""
        red, green, blue = self.luma_weights
        middle = 1 << (self.bits - 1)
        swing = self.white if pixels.is_full_range(self.image) else 224 << (self.bits - 8)
        u, v = (self._upright(plane, height, width) - middle for plane in self.planes[1:3])
        redness, blueness = v * np.float32(510 * (1 - red) / swing), u * np.float32(510 * (1 - blue) / swing)
        return np.stack([redness, redness * (-red / green) + blueness * (-blue / green), blueness])

    def rgb(self, height: int | None = None, width: int | None = None) -> UInt8[np.ndarray, "height width 3"]:
        """The upright picture, optionally rescaled. HDR is not tone-mapped."""
        image = av.VideoFrame(self.image.width, self.image.height, self.image.format.name)
        image.colorspace, image.color_range = self.image.colorspace, self.image.color_range
        if self.turns % 2:
            height, width = width, height
        stored = pixels.convert(pixels.fill(image, self.planes), format="rgb24", height=height, width=width)
        return np.ascontiguousarray(np.rot90(self._flip(stored.to_ndarray()), self.turns))

    def with_rgb(self, rgb: UInt8[np.ndarray, "height width 3"]) -> Self:
        """This frame, changed to look like the upright `rgb`.

        Only the difference from `self.rgb()` is converted, so deep colour and sharp chroma survive.
        """
        new, old = self._to_yuv(np.asarray(rgb)), self._to_yuv(self.rgb())
        changed = [
            self._codes(p + (n.astype(np.int32) - o))
            for p, n, o in zip(self.planes[:3], new, old, strict=False)
        ]
        return replace(self, planes=(*changed, *self.planes[3:]))

    def _upright(self, plane: np.ndarray, height: int, width: int) -> Float[np.ndarray, "height width"]:
        size = (width, height) if self.turns % 2 else (height, width)
        return np.rot90(self._flip(pixels.area_average(plane, self.bits, *size)), self.turns)

    def _to_yuv(self, rgb: UInt8[np.ndarray, "height width 3"]) -> tuple[np.ndarray, ...]:
        image = pixels.from_rgb(self._flip(np.rot90(rgb, -self.turns)))
        image.colorspace = self.image.colorspace  # the converted image inherits it
        levels = pixels.levels(self.image)
        return pixels.planes(pixels.convert(image, format=self.image.format.name, dst_color_range=levels))

    def _codes(self, values: np.ndarray) -> UInt[np.ndarray, "rows columns"]:
        dtype = self.planes[0].dtype
        if values.dtype == dtype:
            return values
        return np.rint(values).clip(0, (1 << self.bits) - 1).astype(dtype)

    def _flip(self, array: np.ndarray) -> np.ndarray:
        return array[:, ::-1] if self.mirrored else array
