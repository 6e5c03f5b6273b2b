"""Steps that move the picture's pixels. The forged region moves with them, frame by frame."""

from functools import partial

import numpy as np
from jaxtyping import Float
from PIL import Image
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.channels.step import Step
from lava_jax.channels.truth import Frames
from lava_jax.media import Clip

Random = np.random.Generator
# FFmpeg's filters that move pixels in a way that does not depend on what they show.
_FILTERS = "crop hflip lenscorrection pad rotate scale scroll shear transpose vflip"
_steady = partial(Step.on_geometry, steady=True)
_LINEAR = Image.Resampling.BILINEAR


def even(size: float) -> int:
    return max(2, 2 * round(size / 2))


def _scale(clip: Clip, _: Random, factor: float) -> Frames:
    return codecs.resize(clip.frames, *(even(factor * size) for size in clip.frames.shape[1:3]))


def _lines(clip: Clip, rng: Random, lines: float) -> Frames:
    factor = lines / min(clip.frames.shape[1:3])
    return _scale(clip, rng, factor) if factor < 1 else clip.frames


def _crop(clip: Clip, _: Random, kept: float) -> Frames:
    height, width = clip.frames.shape[1:3]
    top, left = (int(size * (1 - kept) / 2) for size in (height, width))
    return clip.frames[:, top : height - top, left : width - left]


def _letterbox(clip: Clip, _: Random, share: float = 0.16) -> Frames:
    return np.pad(clip.frames, [(0, 0), (even(share * clip.frames.shape[1]),) * 2, (0, 0), (0, 0)])


def _rotate(clip: Clip, _: Random, degrees: float) -> Frames:
    return np.stack([np.asarray(Image.fromarray(rgb).rotate(degrees, _LINEAR)) for rgb in clip.frames])


def _perspective(clip: Clip, rng: Random, share: float = 0.1) -> Frames:
    """Each corner moves inwards by up to this share of each side, as on a screen that is filmed."""
    size, corners = clip.frames.shape[2:0:-1], np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    x, y = (abs(corners - rng.uniform(0, share, (4, 2))) * size).T
    u, v = (corners * size).T
    # The homography from each (x, y) back to its (u, v), with its last entry fixed at 1.
    affine, none = np.column_stack([x, y, np.ones(4)]), np.zeros((4, 3))
    rows = np.block([[affine, none, -(u * [x, y]).T], [none, affine, -(v * [x, y]).T]])
    view = Image.Transform.PERSPECTIVE, np.linalg.solve(rows, np.concatenate([u, v])).tolist(), _LINEAR
    return np.stack([np.asarray(Image.fromarray(rgb).transform(size, *view)) for rgb in clip.frames])


def _followed(frames: Frames, boxes: Float[np.ndarray, "frames 4"], scale: float = 1) -> Frames:
    """Each frame's box, between pixels too: left, top, right and bottom, as shares of the picture."""
    size = frames.shape[2:0:-1]
    shown = size if scale == 1 else (even(scale * size[0]), even(scale * size[1]))
    views = zip(map(Image.fromarray, frames), (boxes.clip(0, 1) * np.tile(size, 2)).tolist(), strict=True)
    return np.stack([np.asarray(image.resize(shown, box=box)) for image, box in views])


def _pan(clip: Clip, rng: Random, kept: float = 0.7) -> Frames:
    """A crop that swings from side to side and up and down, once in 4 to 10 seconds."""
    turns = np.arange(len(clip.frames))[:, None] / clip.fps / rng.uniform(4, 10, 2) + rng.random(2)
    corner = (1 - kept) * np.sin(np.pi * turns) ** 2
    return _followed(clip.frames, np.hstack([corner, corner + kept]), kept)


def _zoom(clip: Clip, _: Random, factor: float = 1.2) -> Frames:
    half = 0.5 / np.geomspace(1, factor, len(clip.frames))
    return _followed(clip.frames, 0.5 + half[:, None] * [-1, -1, 1, 1])


def _glide(clip: Clip, rng: Random) -> Frames:
    """At rest, and then easing into a zoom and a pan. A codec skips the first fractions of a pixel."""
    count = len(clip.frames)
    since = np.maximum(np.arange(count) - rng.uniform(0.2, 0.9) * count, 0)
    ways = np.tanh((since / np.exp(rng.uniform(np.log(12), np.log(100)))) ** rng.uniform(1, 3))
    first, last = rng.permutation([[0, 0, 1, 1], [*rng.uniform(0, 0.25, 2), *rng.uniform(0.75, 1, 2)]])
    return _followed(clip.frames, first + ways[:, None] * (last - first))


def _stabilised(clip: Clip, rng: Random, kept: float = 0.92) -> Frames:
    """A crop that trembles by fractions of a pixel, as a stabiliser's does."""
    path = ndimage.gaussian_filter1d(rng.normal(0, 0.5, (len(clip.frames), 2)), clip.fps / 8, axis=0)
    corner = (1 - kept) * (0.5 + path).clip(0, 1)
    return _followed(clip.frames, np.hstack([corner, corner + kept]))


def _shaken(clip: Clip, rng: Random) -> Frames:
    path = ndimage.gaussian_filter1d(rng.normal(0, 20, (len(clip.frames), 2)), 3, axis=0).round().astype(int)
    return np.stack([np.roll(frame, shift, (0, 1)) for frame, shift in zip(clip.frames, path, strict=True)])


def _reframe(clip: Clip, _: Random, *filters: str) -> Frames:
    return codecs.filter_video(clip.frames, clip.fps, filters, "rgb24")


STEPS: dict[str, Step | str] = {
    "scale": _steady(_scale).within(0.05, 4),
    # The most pixels on the short side.
    "lines": _steady(_lines).within(16, 4320),
    # To this share of each side.
    "crop": _steady(_crop).within(0.1, 1),
    "vertical": "reframe(crop=min(iw,ih*9/16):ih)",
    "mirror": _steady(lambda clip, _: clip.frames[:, :, ::-1]),
    "flip": _steady(lambda clip, _: clip.frames[:, ::-1]),
    # One row and one column are cut off.
    "shifted": _steady(lambda clip, _: clip.frames[:, :-1, 1:]),
    # Adds this share of the height, at the top and at the bottom.
    "letterbox": _steady(_letterbox).within(0.01, 1),
    # Counter-clockwise, in the same frame.
    "rotate": _steady(_rotate).within(-180, 180),
    "perspective": _steady(_perspective).within(0, 0.3),
    "pan": Step.on_geometry(_pan).within(0.1, 1),
    # Slowly, to this magnification at the end.
    "zoom": Step.on_geometry(_zoom).within(1, 10),
    "glide": Step.on_geometry(_glide),
    "gliding": "still@0.5 + glide",
    "stabilised": Step.on_geometry(_stabilised).within(0.5, 1),
    # As by a shaking camera.
    "shaken": Step.on_geometry(_shaken),
    "reframe": Step.on_geometry(_reframe).among(_FILTERS, "move pixels (see also vf)"),
}
