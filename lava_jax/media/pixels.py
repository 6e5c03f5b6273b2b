"""Pixel formats, and arrays over FFmpeg's images."""

import re
import threading
from functools import lru_cache

import av
import numpy as np
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from jaxtyping import Float, UInt, UInt8
from scipy import sparse

# FFmpeg's default conversion to RGB is more than a level too dark.
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_PLANAR_YUV = re.compile(r"yuv[aj]?4[0-4]{2}p(\d+le)?")
COLOUR_TAGS = ("colorspace", "color_primaries", "color_trc")
# The matrix that tools assume for untagged video, so a mark survives their trip through RGB.
FROM_RGB = {"dst_colorspace": "ITU601", "dst_color_range": "MPEG"}
_local = threading.local()


def convert(image: av.VideoFrame, **changes: object) -> av.VideoFrame:
    """`image.reformat`, accurately, and without building a scaler for every frame."""
    scalers = _local.__dict__.setdefault("scalers", {})
    scaler = scalers.setdefault((image.format.name, changes.get("format")), VideoReformatter())
    return scaler.reformat(image, **{"interpolation": _ACCURATE, "threads": 1, **changes})


def depth(format: av.VideoFormat) -> int:
    return max(component.bits for component in format.components)


def has_alpha(format: av.VideoFormat) -> bool:
    return not format.has_palette and any(component.is_alpha for component in format.components)


def is_rgb(format: av.VideoFormat) -> bool:
    return format.is_rgb or format.has_palette


def is_full_range(image: av.VideoFrame) -> bool:
    if image.color_range == ColorRange.UNSPECIFIED:
        return image.format.name.startswith(("yuvj", "gray", "ya", "mono"))
    return image.color_range == ColorRange.JPEG


def levels(image: av.VideoFrame) -> str:
    """FFmpeg's name for the image's range."""
    return "JPEG" if is_full_range(image) else "MPEG"


def in_format(image: av.VideoFrame, name: str | None) -> av.VideoFrame:
    """`image` in another pixel format, with its range kept."""
    return convert(image, format=name, src_color_range=levels(image), dst_color_range=levels(image))


def subsampling(format: av.VideoFormat) -> str:
    """The nearest of "420", "422" and "444" that loses no colour."""
    if is_rgb(format):
        return "444"
    if len(format.components) < 3:
        return "420"
    across, down = 4 // format.chroma_width(4), 4 // format.chroma_height(4)
    return "444" if across == 1 else "422" if down == 1 else "420"


def yuv_name(chroma: str, bits: int, alpha: bool = False) -> str:
    suffix = "" if bits <= 8 else "10le" if bits <= 10 else "12le" if bits <= 12 and not alpha else "16le"
    return f"yuv{'a' * alpha}{chroma}p{suffix}"


def planar_yuv(image: av.VideoFrame) -> av.VideoFrame:
    """`image` itself if its luma is a plane of its own, else the nearest format in which it is."""
    format = image.format
    if _PLANAR_YUV.fullmatch(format.name):
        return image
    clear = format.has_palette and image.to_ndarray()[1][:, 0].min() < 255  # a palette's entries are ARGB
    name = yuv_name(subsampling(format), depth(format), bool(clear) or has_alpha(format))
    return convert(image, format=name, **FROM_RGB) if is_rgb(format) else in_format(image, name)


def conform(image: av.VideoFrame, like: av.VideoFrame) -> av.VideoFrame:
    """`image` in the size, format and range of `like`."""
    has, wanted = ((x.width, x.height, x.format.name, levels(x)) for x in (image, like))
    if has == wanted:
        return image
    width, height, name, range_name = wanted
    return convert(image, width=width, height=height, format=name, dst_color_range=range_name)


def planes(image: av.VideoFrame) -> tuple[UInt[np.ndarray, "_rows _columns"], ...]:
    """A view of each plane of a planar image."""
    dtype = np.dtype(np.uint8 if depth(image.format) <= 8 else np.uint16)
    views = []
    for plane in image.planes:
        stride = abs(plane.line_size) // dtype.itemsize
        rows = np.frombuffer(memoryview(plane), dtype, plane.height * stride).reshape(-1, stride)  # type: ignore[arg-type]
        views.append(rows[:: 1 if plane.line_size > 0 else -1, : plane.width])
    return tuple(views)


def fill(image: av.VideoFrame, arrays: tuple[UInt[np.ndarray, "_rows _columns"], ...]) -> av.VideoFrame:
    for view, array in zip(planes(image), arrays, strict=True):
        view[:] = array
    return image


def from_rgb(rgb: UInt8[np.ndarray, "height width 3"]) -> av.VideoFrame:
    return av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb, np.uint8), format="rgb24")


def area_average(
    plane: UInt[np.ndarray, "rows columns"], bits: int, height: int, width: int
) -> Float[np.ndarray, "height width"]:
    """The mean code value under each cell of a `height` × `width` grid that spans the plane."""
    rows, columns = plane.shape
    if (rows, columns) == (height, width):
        return plane.astype(np.float32)
    if rows < 2 * height or columns < 2 * width or min(height, width) < 16:
        return box_filter(plane, height, width)
    # Several times faster, but a true area average only when it shrinks, and not to a few cells.
    if plane.strides[1] != plane.itemsize or plane.strides[0] < 0:
        plane = np.ascontiguousarray(plane)
    spare = 0 if bits == 8 else 16 - bits  # deeper samples move up, to leave room for the fraction
    name = "gray" if bits == 8 else "gray16le"
    grey = av.VideoFrame.from_numpy_buffer(plane << spare if spare else plane, name)
    small = convert(grey, width=width, height=height, format="gray16le", interpolation=Interpolation.AREA)
    return planes(small)[0] * np.float32(2.0 ** (bits - 16))


def box_filter(
    values: np.ndarray, height: int, width: int, edges: tuple[float, ...] = (0, 1, 0, 1)
) -> Float[np.ndarray, "height width"]:
    """`area_average` for any numbers and sizes, exactly but more slowly.

    The grid spans `edges`, in shares of the plane: left, right, top, bottom. Beyond the plane it finds 0.
    """
    down, across = _means(height, len(values), *edges[2:]), _means(width, values.shape[1], *edges[:2])
    return (across @ (down @ values.astype(np.float32, copy=False)).T).T


def area_means(
    cells: int, pixels: int, first: float = 0.0, last: float = 1.0
) -> Float[np.ndarray, "{cells} {pixels}"]:
    """Averages the pixels under each of the cells, which run between two shares of the side."""
    borders = np.linspace(first * pixels, last * pixels, cells + 1, dtype=np.float32)[:, None]
    covered = (borders - np.arange(pixels, dtype=np.float32)).clip(0, 1)
    return np.diff(covered, axis=0) / np.diff(borders, axis=0)


@lru_cache(maxsize=32)
def _means(cells: int, pixels: int, first: float, last: float) -> sparse.csr_array:
    return sparse.csr_array(area_means(cells, pixels, first, last))
