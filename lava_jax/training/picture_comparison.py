"""Trains the network that compares a picture with its record's copy.

Excerpts are watermarked, forged, reframed, overlaid, reposted, and registered as in a check. So the training
data defines an overlay: a caption, a name or an emblem at a side, or a band with text. Plain digits within
the scene and every other patch are alterations. `records.picture.compare(..., model=load(path))` uses the
result.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8
from scipy import ndimage, special

from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.channels.truth import Forgery
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.marks.key import Key
from lava_jax.media import Clip, open_media
from lava_jax.records.picture import copy
from lava_jax.records.picture.features import CONTEXT, FEATURES
from lava_jax.records.picture.frames import Copy
from lava_jax.records.picture.judging import Window, log_odds, window_of
from lava_jax.records.picture.model import NEVER, PictureComparer
from lava_jax.records.picture.pairs import TILE, padded
from lava_jax.records.picture.tracking import Tracker
from lava_jax.sync.warp import warped
from lava_jax.training.comparisons import Recipe, figures, is_validation, threshold
from lava_jax.training.examples import (
    cached,
    difference,
    excerpt,
    files_of,
    footage,
    log_softplus,
    new_seed,
    stacked,
)
from lava_jax.training.loop import Task
from lava_jax.training.settings import Training

_SIZES = (360, 640), (288, 360), (400, 400), (560, 316)  # few, since the mark compiles for each
_AUGMENTATIONS = "(grainy | dark | shaken | sky | titled | bars0.08..0.15)@0.35"
_EDIT = "(visible_patch * 2..4)@0.62 + figure@0.2"
_CAMERA = "any_camera@0.35"
_COPIES = 7  # reposts of one excerpt
_GENERATED = 2  # sources: slides, and a drawn person
_EVERY = 3  # neighbouring frames teach little that is new
_CROP = 20  # cells
_PLAIN, _TOUCHED = 3.0, 0.4  # grey levels by which a cell was changed: surely, and at all
_WRITTEN = 10.0  # the same for a cell that is surely overlaid
_MARGIN, _ACCUSING = 3.0, 4.0  # nats that a benign frame should stay below 0, and the weight of that


class Example(NamedTuple):
    """`change` and `overlay` are by how many grey levels a forger and an overlay changed each cell."""

    features: Float[np.ndarray | Array, "frames rows columns features"]
    change: Float[np.ndarray | Array, "frames rows columns"]
    untouched: Bool[np.ndarray | Array, "frames rows columns"]
    overlay: Float[np.ndarray | Array, "frames rows columns"]


def recipe(config: Training, folder: Path, media: PathLike | None, home: Path = Path()) -> Recipe:
    settings = config.comparison
    edit = CATALOGUE.parse(settings.edit or _EDIT, home)
    chains = [
        CHANNELS.parse(each, home)
        for each in (settings.overlays or "clean", settings.channel or "harsh_repost")
    ]
    sources = [*files_of(config.data.dataset, media, home), *range(_GENERATED)]
    counts = np.diff(np.linspace(0, settings.examples, len(sources) + 1).round().astype(int))

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        source = sources[number]
        whole = footage(source, 480, 12) if isinstance(source, Path) and counts[number] else None
        for first in range(0, counts[number], _COPIES):
            clip = whole or footage(3 * int(rng.integers(2**30)) + number % _GENERATED, 480, 12)
            copies = min(_COPIES, counts[number] - first)
            yield from _made(_excerpt(clip, config.frames, rng), copies, rng, edit, *chains)

    examples, validation = list[Example](), list[Example]()
    for source, own in cached(sources, make, folder / "examples", config.seed, (edit, *chains)):
        chosen = validation if is_validation(source) else examples
        chosen += [Example(**{"overlay": 0 * one["change"]} | one) for one in own]
    if not examples:
        raise LavaError("no repost could be aligned with its copy; give more footage, or more examples")

    def draw(rng: np.random.Generator) -> Example:
        return stacked([_crop(examples[n], rng) for n in rng.integers(len(examples), size=config.clips)])

    start = PictureComparer.new(config.seed, overlays=bool(settings.overlays))
    return Recipe(Task(start, draw, _loss), lambda model: _calibrated(model, validation or examples))


def _made(
    clip: Clip, count: int, rng: np.random.Generator, edit: Chain, overlays: Chain, channel: Chain
) -> Iterator[dict[str, Any]]:
    """A forger changes the marked clip, an editor reframes it and writes on it, and the channel follows."""
    marker = Marker(Key(rng.bytes(32)))
    scene = Scene(clip, marker.mark_picture(clip, 0), marker)
    with TemporaryDirectory() as scratch:
        copy.write(scene.marked.picture_track(), path := Path(scratch, "copy.mp4"))
        original = Copy(open_media(path).pictures[0])
        for _ in range(count):
            forged = forge(edit, scene, new_seed(rng)).clip
            framed = transmit(forged, _CAMERA, new_seed(rng)).clip
            dressed = transmit(framed, overlays, new_seed(rng)).clip
            sent = replace(Forgery.untouched(dressed), cover=difference(dressed.frames, framed.frames))
            received = transmit(sent, channel, new_seed(rng))
            if window := window_of(list(Tracker(original)(received.clip.picture_track())), original):
                yield _labelled(window, difference(forged.frames, scene.marked.frames), received)._asdict()


def _excerpt(clip: Clip, count: int, rng: np.random.Generator) -> Clip:
    """At a size of about the clip's own shape, and perhaps with another look."""
    shape = clip.frames.shape[1] / clip.frames.shape[2]
    size = min(_SIZES, key=lambda size: abs(np.log(size[1] / size[0] * shape) + rng.normal(0, 0.25)))
    clip = replace(excerpt(clip, rng, count, *size), sound=clip.sound[:0], fps=min(round(clip.fps), 30))
    return transmit(clip, _AUGMENTATIONS, new_seed(rng)).clip


def _labelled(window: Window, change: UInt8[np.ndarray, "frames height width"], received: Forgery) -> Example:
    """`change` lies on the original's frames, and the overlays are the cover of `received`."""
    size, (rows, columns) = window.insides[0].shape, window.cells.judged.shape[1:]

    def by_cell(levels: np.ndarray) -> np.ndarray:
        power = cv2.resize(np.square(levels, dtype=np.float32), size[::-1], interpolation=cv2.INTER_AREA)
        whole = padded(power, TILE, cv2.BORDER_CONSTANT)
        return np.sqrt(cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA))

    cells, numbers = np.stack([*map(by_cell, change)]), [match.number for match in window.matches]
    covers = (received.cover[round(match.received.time * received.clip.fps)] for match in window.matches)
    overlay = np.stack(
        [
            by_cell(warped(cover, match.warp, size))
            for cover, match in zip(covers, window.matches, strict=True)
        ]
    )
    # A codec smears a change over the cells and frames around it. One that fills the frame spoils them all.
    touched = (cells > _TOUCHED) | (np.mean(cells > _TOUCHED, (1, 2), keepdims=True) > 0.4)
    untouched = ~ndimage.maximum_filter(touched, (7, 3, 3))[numbers]
    # A frame may be matched with its neighbour, and an overlay hides what lies under it.
    sure = ndimage.minimum_filter1d(cells, 3, axis=0)[numbers] * (overlay < _WRITTEN)
    parts = window.cells.features.astype("f2"), sure.astype("f2"), untouched, overlay.astype("f2")
    return Example._make(each[::_EVERY] for each in parts)


def _crop(example: Example, rng: np.random.Generator) -> Example:
    """A part of one frame: often one around a change or an overlay, or else around the worst errors."""
    shape = example.change.shape
    marked = example.change > _PLAIN if rng.random() < 0.6 else example.overlay > _WRITTEN
    if marked.any() and rng.random() < 0.75:
        frame, *centre = rng.choice(np.argwhere(marked))
    else:
        tried = rng.integers(shape, size=(rng.choice([1, 60, 60]), 3))
        frame, *centre = tried[example.features[*tried.T, CONTEXT - FEATURES].argmax()]
    top, left = np.minimum(centre - rng.integers(2, _CROP - 2, 2), np.array(shape[1:]) - _CROP).clip(0)
    way, parts = rng.choice([1, -1]), (x[frame, top : top + _CROP, left : left + _CROP] for x in example)
    return Example._make(
        np.pad(x, [(0, (_CROP - n) * (axis < 2)) for axis, n in enumerate(x.shape)])[:, ::way] for x in parts
    )


def _loss(model: PictureComparer, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """A change may be too slight to find, so a miss costs only its logarithm. An accusation costs in full."""
    features = jnp.asarray(batch.features, jnp.float32)
    (altered, overlaid), judged = model(features), features[..., -1] > 0
    is_near = (
        jax.lax.reduce_window(
            jnp.asarray(batch.overlay, jnp.float32), 0.0, jax.lax.max, (1, 3, 3), (1, 1, 1), "SAME"
        )
        > 0
    )

    def pooled(odds: Array, where: Array) -> Array:
        return jax.nn.logsumexp(jnp.where(judged & where, odds, NEVER), (1, 2))

    def missed(odds: Array, sure: Array, touched: Array) -> Array:
        sure &= judged
        outline = jnp.sum(log_softplus(-odds, 2), (1, 2), where=sure) / (sure.sum((1, 2)) + 2)
        return jnp.mean(
            (sure.sum((1, 2)) >= 2) * log_softplus(_MARGIN - pooled(odds, touched), 2) + 0.3 * outline
        )

    terms = {
        "accused": _ACCUSING
        * log_softplus(pooled(altered, jnp.asarray(batch.untouched)) + _MARGIN, 8).mean(),
        "missed": missed(altered, jnp.asarray(batch.change) > _PLAIN, jnp.asarray(batch.change) > _TOUCHED),
        "false_overlay": log_softplus(pooled(overlaid, ~is_near) + _MARGIN, 4).mean(),
        "missed_overlay": 0.5 * missed(overlaid, jnp.asarray(batch.overlay) > _WRITTEN, is_near),
    }
    return sum(terms.values(), jnp.zeros(())), terms


def _calibrated(model: PictureComparer, examples: list[Example]) -> tuple[PictureComparer, dict[str, float]]:
    """A finding needs several frames, so a level counts if it lasts from one kept frame to the next."""
    benign, forged = list[float](), list[float]()
    for example in examples:
        odds = log_odds(model, np.asarray(example.features, np.float32))[0]
        pooled = special.logsumexp(odds, (1, 2))
        lasting = np.minimum(pooled[1:], pooled[:-1])
        altered = np.sum((example.change > _PLAIN) & (odds > NEVER), (1, 2)) >= 2
        for levels, frames in (benign, np.all(example.untouched, (1, 2))), (forged, altered):
            if (pairs := frames[1:] & frames[:-1]).any():
                levels.append(float(lasting[pairs].max()))
    if model.threshold is not None:
        model = model._replace(threshold=threshold(benign))
    return model, figures(model.bar, benign, forged)
