"""Trains the network that compares a picture with its record's copy. See docs/picture-comparison.md.

Codecs and alignment run once, and the features are kept in the run's folder.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.data.readers import list_sources
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, failing_as, local_copy, written_whole
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import LOOKS, slide, synthetic_clip
from lava_jax.marks.key import Key
from lava_jax.media import Clip, open_media, pixels, read_clip
from lava_jax.progress import progress
from lava_jax.records.picture import copy
from lava_jax.records.picture.alignment import CELL, Alignment, align, padded
from lava_jax.records.picture.features import windows
from lava_jax.records.picture.footage import Footage
from lava_jax.records.picture.model import PictureComparer
from lava_jax.training import fakes, reposts
from lava_jax.training.loop import Task
from lava_jax.training.settings import Training

_SIZES = (360, 640), (288, 360), (400, 400), (560, 316)  # few, since the mark compiles for each
_LOOKS = ("plain",) * 9 + ("grainy", "dark", "shaken", "sky")
_COPIES = 5  # reposts of one excerpt
_GENERATED = 2  # sources: slides, and a drawn person
_EVERY = 3  # neighbouring frames teach little that is new
_CROP = 16  # cells
_PLAIN, _TOUCHED = 3.0, 0.4  # grey levels by which a cell was changed: surely, and at all
_MARGIN, _ACCUSING = 3.0, 4.0  # nats that an honest frame should stay below 0, and the weight of that


class Example(NamedTuple):
    """`change` is by how many grey levels the forger changed each cell."""

    features: Float[np.ndarray | Array, "frames rows columns features"]
    change: Float[np.ndarray | Array, "frames rows columns"]
    untouched: Bool[np.ndarray | Array, "frames rows columns"]


def task(config: Training, folder: Path, media: PathLike | None) -> Task:
    examples = list(gathered(config, folder / "examples", media))
    if not examples:
        raise LavaError("no repost could be aligned with its copy; give more footage, or more examples")

    def draw(rng: np.random.Generator) -> Example:
        crops = [_crop(examples[number], rng) for number in rng.integers(len(examples), size=config.clips)]
        return Example._make(map(np.stack, zip(*crops, strict=True)))

    return Task(PictureComparer.new(config.seed), draw, _loss)


def gathered(config: Training, folder: Path, media: PathLike | None) -> Iterator[Example]:
    """Every source's examples, made now unless `folder` has them."""
    files = [] if media is None else [Path(str(each.path)) for each in list_sources("folder", media)]
    sources: list[Path | int] = [*files, *range(_GENERATED)]
    counts = np.diff(np.linspace(0, config.comparison.examples, len(sources) + 1).round().astype(int))
    with failing_as("write", folder):
        folder.mkdir(parents=True, exist_ok=True)
    for number, source in enumerate(progress(sources, label="reposting", unit="video")):
        if not (path := folder / f"{number}.npz").exists():
            try:
                made = list(
                    _made(source, counts[number], config.frames, np.random.default_rng([config.seed, number]))
                )
            except LavaError as error:
                warnings.warn(f"{source} is left out: {error}", LavaWarning, stacklevel=2)
                continue
            with written_whole(path) as draft:
                np.savez(draft, *(array for each in made for array in each))
        with local_copy(path) as local, np.load(local) as file:
            arrays = list(file.values())
        yield from map(Example, arrays[::3], arrays[1::3], arrays[2::3])


def _made(source: Path | int, count: int, frames: int, rng: np.random.Generator) -> Iterator[Example]:
    whole = read_clip(source, short_side=480, seconds=12) if isinstance(source, Path) and count else None
    for first in range(0, count, _COPIES):
        seed = int(rng.integers(2**31))
        clip = whole or (synthetic_clip(seed, seconds=2) if source else slide(seed, int(rng.integers(2, 12))))
        marked = Marker(Key(rng.bytes(32))).mark_picture(_excerpt(clip, frames, rng), 0)
        with TemporaryDirectory() as scratch:
            copy.write(marked.picture_track(), path := Path(scratch, "copy.mp4"))
            was = Footage.of_copy(open_media(path).pictures[0])
            for _ in range(min(_COPIES, count - first)):
                sent = reposts.filtered(reposts.Video.of(marked), rng).clip()
                honest = sent.frames, np.zeros((len(sent.frames), 1, 1), np.float32)
                fake, change = fakes.forged(sent.frames, rng) if rng.random() < 0.65 else honest
                received = reposts.compressed(reposts.Video.of(replace(sent, frames=fake)), rng)
                if alignment := align(Footage.like(was, received.track()), was):
                    yield _labelled(alignment, change)


def _excerpt(clip: Clip, count: int, rng: np.random.Generator) -> Clip:
    """Some frames of a part of the picture. A short clip plays forwards and backwards."""
    if len(clip.frames) < 2:
        raise LavaError("it has no moving picture")
    start, whole = rng.integers(max(1, len(clip.frames) - count)), np.array(clip.frames.shape[1:3])
    shown = np.pad(np.arange(len(clip.frames)), (0, count), "symmetric")[start : start + count]
    size = min(
        _SIZES, key=lambda each: abs(np.log(each[1] / each[0] * whole[0] / whole[1]) + rng.normal(0, 0.25))
    )
    part = (np.array(size) * np.min(whole / size) * min(1, rng.uniform(0.6, 1.5))).astype(int)
    top, left = rng.integers(whole - part + 1)
    frames = codecs.resize(clip.frames[shown, top : top + part[0], left : left + part[1]], *size)
    return Clip(LOOKS[rng.choice(_LOOKS)](frames, rng), clip.sound[:0], min(round(clip.fps), 30), clip.rate)


def _labelled(alignment: Alignment, change: fakes.Change) -> Example:
    features = np.concatenate([cells.features for cells in windows(alignment)])
    inside, cells = alignment.inside, np.zeros(features.shape[:3], np.float32)
    for frame in np.flatnonzero(change.any((1, 2))):
        power = pixels.box_filter(np.square(change[frame]), *alignment.size)[alignment.box]
        power = padded(power, CELL, "constant") * inside
        cells[frame] = np.sqrt(pixels.box_filter(power, len(power) // CELL, power.shape[1] // CELL))
    # A codec smears a change over the cells and frames around it. One that fills the frame spoils them all.
    touched = (cells > _TOUCHED) | (np.mean(cells > _TOUCHED, (1, 2), keepdims=True) > 0.4)
    untouched = ~ndimage.maximum_filter(touched, (7, 3, 3))
    return Example(
        features[::_EVERY].astype(np.float16), cells[::_EVERY].astype(np.float16), untouched[::_EVERY]
    )


def _crop(example: Example, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A part of one frame, turned at random: often one around a change, or else around the worst errors."""
    interest = example.change if rng.random() < 0.6 and example.change.any() else example.features[..., 0]
    tried = rng.integers(
        interest.size, size=rng.choice([1, 60, 60]) if interest is not example.change else 400
    )
    if interest is example.change:
        tried = tried[[np.argmax(interest.ravel()[tried] > _PLAIN)]]
    frame, *centre = np.unravel_index(
        tried[interest[np.unravel_index(tried, interest.shape)].argmax()], interest.shape
    )
    top, left = (np.array(centre) - rng.integers(2, _CROP - 2, 2)).clip(
        0, (np.array(interest.shape[1:]) - _CROP).clip(0)
    )
    turns, crops = int(rng.integers(4)), []
    for whole in example:
        part, crop = (
            whole[frame, top : top + _CROP, left : left + _CROP],
            np.zeros((_CROP, _CROP, *whole.shape[3:]), whole.dtype),
        )
        crop[: len(part), : part.shape[1]] = part
        crops.append(np.rot90(crop, turns))
    return tuple(crops)


def _loss(model: PictureComparer, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """A change may be too slight to find, so a miss costs only its logarithm. An accusation costs in full."""
    features = jnp.asarray(batch.features, jnp.float32)
    odds, judged = model(features), features[..., -1] > 0
    plain, honest = judged & (batch.change > _PLAIN), judged & batch.untouched

    def pooled(where: Array) -> Array:
        return jax.nn.logsumexp(jnp.where(where, odds, -30.0), (1, 2))

    def gentle(excess: Array, knee: float) -> Array:
        return knee * jnp.log1p(jax.nn.softplus(excess) / knee)

    is_forged = plain.sum((1, 2)) >= 2
    found = pooled(judged & (batch.change > _TOUCHED))
    terms = {
        "accused": _ACCUSING * gentle(pooled(honest) + _MARGIN, 8).mean(),
        "missed": (is_forged * gentle(_MARGIN - found, 2)).mean(),
        "outline": 0.3 * (jnp.sum(gentle(-odds, 2), (1, 2), where=plain) / (plain.sum((1, 2)) + 2)).mean(),
    }
    return sum(terms.values(), jnp.zeros(())), terms
