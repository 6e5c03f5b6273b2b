"""Trains the network that compares a picture with its record's copy. See docs/picture-comparison.md."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.channels.truth import to_uint8
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.marks.key import Key
from lava_jax.media import Clip, open_media, pixels
from lava_jax.records.picture import copy
from lava_jax.records.picture.alignment import CELL, Alignment, align, padded
from lava_jax.records.picture.features import windows
from lava_jax.records.picture.footage import Footage
from lava_jax.records.picture.model import PictureComparer
from lava_jax.training.examples import cached, excerpt, files_of, footage, log_softplus, new_seed, stacked
from lava_jax.training.loop import Task
from lava_jax.training.settings import Training

_SIZES = (360, 640), (288, 360), (400, 400), (560, 316)  # few, since the mark compiles for each
_AUGMENTATIONS = "(grainy | dark | shaken | sky)@0.3"
_EDIT = "any_frames@0.08 | (visible_patch * 2..4)@0.57"
_COPIES = 5  # reposts of one excerpt
_GENERATED = 2  # sources: slides, and a drawn person
_EVERY = 3  # neighbouring frames teach little that is new
_CROP = 16  # cells
_FINE = 8  # steps in a grey level, where a change travels as a cover
_PLAIN, _TOUCHED = 3.0, 0.4  # grey levels by which a cell was changed: surely, and at all
_MARGIN, _ACCUSING = 3.0, 4.0  # nats that an honest frame should stay below 0, and the weight of that


class Example(NamedTuple):
    """`change` is by how many grey levels the forger changed each cell."""

    features: Float[np.ndarray | Array, "frames rows columns features"]
    change: Float[np.ndarray | Array, "frames rows columns"]
    untouched: Bool[np.ndarray | Array, "frames rows columns"]


def task(config: Training, folder: Path, media: PathLike | None, home: Path = Path()) -> Task:
    edit = CATALOGUE.parse(config.comparison.edit or _EDIT, home)
    channel = CHANNELS.parse(config.comparison.channel or "harsh_repost", home)
    sources = [*files_of(config.data.dataset, media, home), *range(_GENERATED)]
    counts = np.diff(np.linspace(0, config.comparison.examples, len(sources) + 1).round().astype(int))

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        source = sources[number]
        whole = footage(source, 480, 12) if isinstance(source, Path) and counts[number] else None
        for first in range(0, counts[number], _COPIES):
            clip = whole or footage(3 * int(rng.integers(2**30)) + number % _GENERATED, 480, 12)
            copies = min(_COPIES, counts[number] - first)
            yield from _made(_excerpt(clip, config.frames, rng), copies, edit, channel, rng)

    made = cached(sources, make, folder / "examples", config.seed, (edit, channel))
    examples = [Example(**one) for _, own in made for one in own]
    if not examples:
        raise LavaError("no repost could be aligned with its copy; give more footage, or more examples")

    def draw(rng: np.random.Generator) -> Example:
        return stacked([_crop(examples[n], rng) for n in rng.integers(len(examples), size=config.clips)])

    return Task(PictureComparer.new(config.seed), draw, _loss)


def _made(
    clip: Clip, count: int, edit: Chain, channel: Chain, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    marker = Marker(Key(rng.bytes(32)))
    scene = Scene(clip, marker.mark_picture(clip, 0), marker)
    with TemporaryDirectory() as scratch:
        copy.write(scene.marked.picture_track(), path := Path(scratch, "copy.mp4"))
        was = Footage.of_copy(open_media(path).pictures[0])
        for seed in rng.integers(2**62, size=count).tolist():
            forgery = forge(edit, scene, seed)
            change = np.sqrt(np.square(forgery.clip.frames - np.float32(scene.marked.frames)).mean(-1))
            received = transmit(replace(forgery, cover=to_uint8(_FINE * change)), channel, seed)
            if alignment := align(Footage.like(was, received.clip.picture_track()), was):
                yield _labelled(alignment, received.cover / np.float32(_FINE))._asdict()


def _excerpt(clip: Clip, count: int, rng: np.random.Generator) -> Clip:
    """At a size of about the clip's own shape, and perhaps with another look."""
    shape = clip.frames.shape[1] / clip.frames.shape[2]
    size = min(_SIZES, key=lambda size: abs(np.log(size[1] / size[0] * shape) + rng.normal(0, 0.25)))
    clip = replace(excerpt(clip, rng, count, *size), sound=clip.sound[:0], fps=min(round(clip.fps), 30))
    return transmit(clip, _AUGMENTATIONS, new_seed(rng)).clip


def _labelled(alignment: Alignment, change: Float[np.ndarray, "frames height width"]) -> Example:
    features = np.concatenate([cells.features for cells in windows(alignment)])
    inside, cells = alignment.inside, np.zeros(features.shape[:3], np.float32)
    for frame in np.flatnonzero(change.any((1, 2))):
        power = pixels.box_filter(np.square(change[frame]), *alignment.size)[alignment.box]
        power = padded(power, CELL, "constant") * inside
        cells[frame] = np.sqrt(pixels.box_filter(power, len(power) // CELL, power.shape[1] // CELL))
    # A codec smears a change over the cells and frames around it. One that fills the frame spoils them all.
    touched = (cells > _TOUCHED) | (np.mean(cells > _TOUCHED, (1, 2), keepdims=True) > 0.4)
    untouched = ~ndimage.maximum_filter(touched, (7, 3, 3))
    return Example._make(x[::_EVERY] for x in (features.astype("f2"), cells.astype("f2"), untouched))


def _crop(example: Example, rng: np.random.Generator) -> Example:
    """A part of one frame, turned at random: often one around a change, or else around the worst errors."""
    shape, changed = example.change.shape, np.argwhere(example.change > _PLAIN)
    if len(changed) and rng.random() < 0.6:
        frame, *centre = rng.choice(changed)
    else:
        tried = rng.integers(shape, size=(rng.choice([1, 60, 60]), 3))
        frame, *centre = tried[example.features[*tried.T, 0].argmax()]
    top, left = np.minimum(centre - rng.integers(2, _CROP - 2, 2), np.array(shape[1:]) - _CROP).clip(0)
    turns, parts = int(rng.integers(4)), (x[frame, top : top + _CROP, left : left + _CROP] for x in example)
    filled = (np.pad(x, [(0, (_CROP - n) * (axis < 2)) for axis, n in enumerate(x.shape)]) for x in parts)
    return Example._make(np.rot90(each, turns) for each in filled)


def _loss(model: PictureComparer, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """A change may be too slight to find, so a miss costs only its logarithm. An accusation costs in full."""
    features = jnp.asarray(batch.features, jnp.float32)
    odds, judged = model(features), features[..., -1] > 0
    plain, honest = judged & (batch.change > _PLAIN), judged & batch.untouched

    def pooled(where: Array) -> Array:
        return jax.nn.logsumexp(jnp.where(where, odds, -30.0), (1, 2))

    is_forged = plain.sum((1, 2)) >= 2
    found = pooled(judged & (batch.change > _TOUCHED))
    outline = jnp.sum(log_softplus(-odds, 2), (1, 2), where=plain) / (plain.sum((1, 2)) + 2)
    terms = {
        "accused": _ACCUSING * log_softplus(pooled(honest) + _MARGIN, 8).mean(),
        "missed": (is_forged * log_softplus(_MARGIN - found, 2)).mean(),
        "outline": 0.3 * outline.mean(),
    }
    return sum(terms.values(), jnp.zeros(())), terms
