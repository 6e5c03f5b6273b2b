"""Edits of a patch anywhere in the picture, which may be small, blended in or moving.

`CONTENT_patch(radius, seconds)` takes a radius as a share of the picture's mean side. Its content is `source`
(the unmarked picture), `generated` (that, warped), `relearnt` (with only the static carrier left), `moment`,
`elsewhere` or `warp` (the marked picture, moved), `detail`, `ink`, `blur`, `colour`, `flat` or `frozen`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lava_jax.channels.overlays import Layer
from lava_jax.channels.truth import Forgery, Frames, to_uint8
from lava_jax.errors import LavaError
from lava_jax.forgery.scene import Plan
from lava_jax.marks.interface import Stamp
from lava_jax.marks.picture.format import STEP, Grid, pattern_at, synthesise

_APART_FRAMES, _APART_SHARE = 16, 1 / 9  # between two patches, in time or of the picture's side


class Site(NamedTuple):
    """The frames, rows and columns around a patch, and what they show. A `unit` is a pixel at 240 lines."""

    plan: Plan
    times: np.ndarray
    y: np.ndarray
    x: np.ndarray
    was: np.ndarray
    unit: float

    def blurred(self, images: np.ndarray, units: float) -> np.ndarray:
        return ndimage.gaussian_filter(images, units * self.unit, axes=(1, 2), truncate=2.5)


Content = Callable[[Site], np.ndarray]


def _patch(fill: Content, forgery: Forgery, plan: Plan, radius: float = 0.1, seconds: float = 1) -> Forgery:
    """An ellipse or a box. It is left out if it would lie near an earlier forgery, or change nothing."""
    if not (0 < radius <= 1 and seconds > 0):
        raise LavaError(f"a patch needs a radius of up to 1 and a length above 0, not {radius} and {seconds}")
    frames, side = forgery.clip.frames, np.sqrt(forgery.cover[0].size)
    times, y, x, cover = _outline(frames, plan.rng, radius * side, round(seconds * forgery.clip.fps))
    box = tuple(slice(each[0], each[-1] + 1) for each in (times, y, x))
    margins = _APART_FRAMES, *[round(_APART_SHARE * side)] * 2
    around = (slice(max(0, part.start - by), part.stop + by) for part, by in zip(box, margins, strict=True))
    if forgery.cover[*around].any():
        return forgery
    was = frames[box].astype(np.float32)
    fake = fill(Site(plan, times, y, x, was, max(1, side / 240)))
    new = to_uint8(was + cover[..., None] / np.float32(255) * (fake - was))
    if np.mean(new != frames[box]) < 0.02:  # as with detail from a plain ground
        return forgery
    frames, visual, whole = frames.copy(), forgery.visual.copy(), forgery.cover.copy()
    frames[box], visual[times], whole[box] = new, True, cover
    return replace(forgery.with_tracks(frames=frames), visual=visual, cover=whole)


def _outline(frames: Frames, rng: np.random.Generator, radius: float, length: int) -> list[np.ndarray]:
    """The times, rows and columns of a box, and how much of each pixel in it the patch covers."""
    size, length = np.array(frames.shape[1:3]), min(max(1, length), len(frames))
    times = rng.integers(len(frames) - length + 1) + np.arange(length)
    # Half of the patches seek out motion, as a face swap does.
    places = (rng.uniform(0.08, 0.92, (rng.choice([1, 8]), 2)) * size).astype(int)
    centre = max(places, key=lambda place: frames[:, place[0], place[1], 1].std())
    wander = ndimage.gaussian_filter1d(rng.normal(0, rng.choice([0, 0, 0.15]), (length, 2)), 8, axis=0)
    centres = (centre + wander * size).clip(0, size - 1)
    axes = radius * np.exp(rng.normal(0, 0.15, 2) + np.array([-1, 1]) * rng.choice([0, 0, 0, 0.3, 0.9]))
    first, last = (centres.min(0) - 1.2 * axes).clip(0), np.minimum(centres.max(0) + 1.2 * axes + 2, size)
    y, x = map(np.arange, first.astype(int), last.astype(int))
    down = np.float32(abs(y - centres[:, :1]) / axes[0])
    across = np.float32(abs(x - centres[:, 1:]) / axes[1])
    power, hardness = rng.choice([2, 2, 6]).item(), rng.choice([3, 100]).item()
    depth = 1 - (down[:, :, None] ** power + across[:, None] ** power) ** (1 / power)  # type: ignore[index]
    return [times, y, x, to_uint8(255 * (0.5 + hardness * depth))]


def _source(site: Site) -> np.ndarray:
    times = np.maximum(site.times - site.plan.rng.integers(4), 0)
    return site.plan.scene.original.frames[np.ix_(times, site.y, site.x)]


def _relearnt(site: Site) -> np.ndarray:
    """The marked picture as a forger would leave it who has learnt the static carrier, and not the other."""
    scene, (height, width) = site.plan.scene, site.plan.scene.marked.frames.shape[1:3]
    grid, stamp = Grid.nearest(width / height)[0], Stamp(scene.file_id, has_sound=len(scene.marked.sound) > 0)
    varying = pattern_at(site.plan.marker.key, grid, stamp, site.times / scene.marked.fps).varying
    wander = ndimage.gaussian_filter1d(site.plan.rng.normal(0, STEP, (len(site.times), *grid, 1)), 2, axis=0)
    change = np.stack([synthesise(each) for each in varying * wander])
    rows, columns = site.y * grid.canvas[0] // height, site.x * grid.canvas[1] // width
    return site.was + change[:, rows][..., columns, None]


def _detail(site: Site) -> np.ndarray:
    """Multi-band blending keeps the coarse shapes, and most of a mark."""
    rng = site.plan.rng
    change, units = site.was[:, ::-1, :: rng.choice([1, -1])] - site.was, rng.uniform(1.8, 4.5)
    change -= site.blurred(change, units)
    return site.was + change - site.blurred(change, units)


def _ink(site: Site) -> np.ndarray:
    """Strokes, as of a figure or a caption, sometimes on a panel."""
    rng = site.plan.rng
    stroke = max(1, round(site.unit * rng.uniform(0.8, 3)))
    ink = (rng.random(site.was.shape[1:3]) < 0.35)[np.ix_(*(np.arange(len(n)) // stroke for n in site[2:4]))]
    colour = rng.choice([20, 235], rng.choice([1, 3])) + rng.integers(-10, 10)
    panel = site.was + rng.choice([0, 0, 0, 0.6, 1]) * (255 - colour - site.was)
    return np.where(ink[..., None], colour, panel)


def _moved(kind: str, site: Site) -> np.ndarray:
    """The picture from another "moment" or "elsewhere", or with a "warp". What is "generated" is unmarked."""
    (plan, times, y, x, was, unit), rng = site, site.plan.rng
    frames = plan.scene.original.frames if kind == "generated" else plan.scene.marked.frames
    (count, height, width), flow = frames.shape[:3], np.zeros((2, len(y), len(x)))
    if kind == "elsewhere":
        flow += rng.normal(0, 10 * unit, (2, 1, 1))
        y, x = y[:: rng.choice([1, -1])], x[:: rng.choice([1, -1])]
    elif kind != "moment" or rng.random() < 0.5:
        noise = rng.normal(size=flow.shape)
        flow = ndimage.gaussian_filter(noise, rng.uniform(0.1, 0.4) * len(y), axes=(1, 2))
        flow *= unit * np.exp(rng.uniform(-0.3, 1.3)) / np.sqrt(np.square(flow).mean())
    if kind == "moment" or rng.random() < (0.65 if kind == "generated" else 0.3):
        times = (times + rng.integers(count // 8, count - count // 8)) % count
    rows, columns = np.rint(y[:, None] + flow[0]).clip(0, height - 1), np.rint(x + flow[1]).clip(0, width - 1)
    fake = frames[times[:, None, None], rows.astype(int), columns.astype(int)].astype(np.float32)
    if rng.random() < 0.4:  # a generator's face is soft, and a little off in tone
        fake = site.blurred(fake, rng.uniform(0.3, 1)) + rng.normal(0, 3, 3).astype(np.float32)
    if rng.random() < (0.7 if kind == "elsewhere" else 0.3):  # blending keeps the coarse shapes, and any mark
        fake -= site.blurred(fake - was, np.exp(rng.uniform(0, 1.8)))
    return fake


def _figure(forgery: Forgery, plan: Plan) -> Forgery:
    """A few plain digits within the scene, as on a price tag or a slide. They are no caption and no logo."""
    frames, rng, (count, height, width) = forgery.clip.frames.copy(), plan.rng, forgery.cover.shape
    x, y = width * (0.5 + rng.choice([-1, 1]) * rng.uniform(0.1, 0.36)), height * rng.uniform(0.2, 0.68)
    layer, size = Layer(frames), max(6, round(min(height, width) * rng.uniform(0.04, 0.1)))
    level = int(rng.integers(200, 256) if frames[0, int(y), int(x)].mean() < 128 else rng.integers(50))
    text = str(rng.integers(10 ** rng.integers(1, 4)))
    layer.draw.text((x, y), text, (level,) * 3, font_size=size, anchor="mm", stroke_width=size // 30)
    layer.lay_on(frames[rng.integers(count // 2) * rng.integers(2) :])
    # The gaps between its strokes are part of it.
    changed = ndimage.grey_closing((frames != forgery.clip.frames).any(-1), (1, size // 2, size // 2))
    visual, cover = forgery.visual | changed.any((1, 2)), np.maximum(forgery.cover, np.uint8(255) * changed)
    return replace(forgery.with_tracks(frames=frames), visual=visual, cover=cover)


def _one_of(size: str, **chances: float) -> str:
    return "|".join(f"{content}_patch({size})@{chance}" for content, chance in chances.items())


_CONTENTS: dict[str, Content] = {
    "source": _source,
    "relearnt": _relearnt,
    "flat": lambda site: np.array(site.plan.rng.choice([16, 235, site.plan.rng.uniform(30, 220)])),
    "frozen": lambda site: site.was[:1],
    "colour": lambda site: site.was + site.plan.rng.normal(0, 16, site.plan.rng.choice([1, 3, 3])),
    "blur": lambda site: site.blurred(site.was, site.plan.rng.uniform(2, 5)),
    "detail": _detail,
    "ink": _ink,
    **{kind: partial(_moved, kind) for kind in ("generated", "moment", "warp", "elsewhere")},
}
_ANY_SIZE = "0.03~0.11~0.42, 0.3~0.5~8"
_UNMARKED = {"source": 0.28, "generated": 0.2, "relearnt": 0.04, "flat": 0.04, "frozen": 0.02}
_REWORKED = {"moment": 0.05, "warp": 0.07, "elsewhere": 0.04, "detail": 0.12, "blur": 0.02, "ink": 0.12}
EDITS: dict[str, Callable[..., Forgery] | str] = {
    **{f"{name}_patch": partial(_patch, content) for name, content in _CONTENTS.items()},
    "figure": _figure,
    # A mark is to notice its own absence, and a record any visible change.
    "any_patch": _one_of(_ANY_SIZE, **_UNMARKED, **_REWORKED),
    "small_patch": _one_of(
        "0.028~0.04~0.14, 0.3~2~8", ink=0.5, detail=0.1, source=0.15, generated=0.15, warp=0.05, flat=0.05
    ),
    "visible_patch": _one_of(
        "0.036~0.15, 0.4~1.5", moment=0.25, warp=0.3, elsewhere=0.2, colour=0.1, blur=0.05, ink=0.1
    ),
    "any_frames": "freeze@0.5 | whole | picture_replay",
}
