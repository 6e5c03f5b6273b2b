"""What the picture's detector sees of marked, forged footage after real codecs: a few numbers a block."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsInt

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.files import PathLike, as_path
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import BuiltinPicture, PictureModel
from lava_jax.marks.picture.detection import FAINT
from lava_jax.marks.picture.embedder import PictureEmbedder
from lava_jax.marks.picture.features import CONDITION, CONTENT, LEVELS, Features
from lava_jax.marks.picture.format import SHORT_SIDE, Grid
from lava_jax.marks.picture.locator import MAP_SCALE, by_step
from lava_jax.marks.picture.search import look, look_again
from lava_jax.marks.picture.window import Window
from lava_jax.media import Clip
from lava_jax.media.pixels import area_means
from lava_jax.training.examples import Arrays, cached, excerpt, files_of, footage, new_seed
from lava_jax.training.settings import Marks, Training

STAMP = Stamp(0, has_sound=False)
_STRENGTHS = (1,) * 12 + (0.6, 1.7)
_GRID = Grid(SHORT_SIDE, SHORT_SIDE)
_SHORTEST = 32  # frames
_LONGEST = 30  # seconds of each file
_LIVE_SIDE = 192
_HOLE = np.array([-0.5, -1, -0.4, 0, 0], np.float32)  # added to the embedder's logits, from black to white


class Recording(NamedTuple):
    """What the detector saw, and the truth.

    Attributes:
        cover: The share of each pixel of a map that was replaced, in each of the locator's steps.
        forgery: The number of the forgery that each block lies in, from 1, or else 0.
        untouched: The blocks that none reaches.
        forged: The frames that hold one.
        jitter: To be added to the content, where that is quick.
    """

    features: Features
    cover: Float[np.ndarray, "steps height width"]
    forgery: Int[np.ndarray, "steps rows columns"]
    untouched: Bool[np.ndarray, "frames rows columns"]
    forged: Bool[np.ndarray, "frames"]
    jitter: Float[np.ndarray, "content"] = np.zeros(CONTENT, np.float32)

    @classmethod
    def of(cls, features: Features, cover: Float[np.ndarray, "frames height width"]) -> Self:
        # A block's basis functions reach into its neighbours, and a codec carries a forgery a little on.
        reached = ndimage.maximum_filter(cover > 0, (7, 3 * MAP_SCALE, 3 * MAP_SCALE), origin=(1, -1, -1))
        steps = np.asarray(by_step(cover.astype(np.float32)))
        inside = steps.mean(1).reshape(len(steps), -1, MAP_SCALE, SHORT_SIDE, MAP_SCALE).mean((2, 4))
        forgery = ndimage.label(inside > 0.1, np.ones((3, 3, 3)))[0] * (inside > 0.4)
        truth = steps.max(1), forgery.astype(np.int8), ~reached[:, ::MAP_SCALE, ::MAP_SCALE]
        return cls(features, *truth, cover.max((1, 2)) > 0.5)

    def varied(self, rng: np.random.Generator) -> Self:
        """Turned or mirrored, and with its features a little off, so that it cannot be learnt by heart."""
        seen = self.features
        off = rng.normal(0, 0.12, CONTENT) * (np.arange(CONTENT) < LEVELS)
        condition = seen.condition + np.float32(rng.normal(0, 0.02, CONDITION))
        one = self._replace(features=seen._replace(condition=condition), jitter=off.astype(np.float32))
        turns, last = int(rng.integers(4)), int(rng.integers(1, 3))
        return jax.tree.map(lambda x: np.rot90(x.swapaxes(1, last), turns, (1, 2)) if x.ndim > 2 else x, one)


class Choices(NamedTuple):
    """What the settings name in the catalogues."""

    edit: Chain
    looks: list[Chain]
    channels: list[Chain]

    @classmethod
    def of(cls, settings: Marks, home: Path = Path()) -> Self:
        edit = settings.edit or ("small_patch" if settings.small else "any_frames@0.04 | any_patch")
        looks = [CHANNELS.parse(look, home) for look in settings.looks]
        channels = [CHANNELS.parse(channel, home) for channel in settings.channels]
        return cls(CATALOGUE.parse(edit, home), looks, channels)


def gathered(
    config: Training, model: PictureModel, folder: Path, media: PathLike | None, home: Path
) -> Iterator[tuple[list[Recording], Clip | None]]:
    """Each source's recordings, with those of the run that this one starts from, and a clip for live ones."""
    settings, choices = config.marks, Choices.of(config.marks, home)
    sources = [*files_of(config.data.dataset, media, home), *range(settings.generated)]

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        clip = footage(sources[number], max(settings.sides), _LONGEST, 25)
        for _ in range(settings.excerpts):
            yield from _recorded(model, clip, rng, config.frames, settings, choices)

    earlier = None if config.start in ("", "default") else as_path(config.start) / folder.name
    chains = choices.edit, *choices.looks, *choices.channels
    for number, (source, made) in enumerate(cached(sources, make, folder, config.seed, chains, earlier)):
        live = None
        if settings.live:
            rng = np.random.default_rng([config.seed, number])
            live = excerpt(footage(source, _LIVE_SIDE, _LONGEST, 25), rng, 96, _LIVE_SIDE, _LIVE_SIDE)
        yield [_opened(one, config.frames) for one in made], live


def _recorded(
    model: PictureModel, clip: Clip, rng: np.random.Generator, count: int, settings: Marks, choices: Choices
) -> Iterator[dict[str, Any]]:
    """An excerpt under a throwaway key, forged anew for each channel. Lost marks are left out."""
    # A long one is judged by its end: seconds after a key frame, a codec has stopped refreshing still areas.
    length = round(count * rng.choice([rng.uniform(0.4, 1), 1, 1.9], p=[0.3, 0.5, 0.2]))
    largest = max(1.8 * min(clip.frames.shape[1:3]), 288, min(settings.sides))
    side, key_seed = int(rng.choice([each for each in settings.sides if each <= largest])), new_seed(rng)
    clip, key = excerpt(clip, rng, max(length, _SHORTEST), side, side), _key(key_seed)
    clip = replace(clip, sound=clip.sound[:0], fps=float(rng.choice([25, 25, 30])))
    clip = transmit(clip, choices.looks[rng.integers(len(choices.looks))], new_seed(rng)).clip
    # What is edited before the marking is honest, so the look of an edit must tell nothing.
    decoys = choices.edit.repeated(rng.choice(settings.decoys))
    clip = forge(decoys, Scene(clip, clip, Marker(key)), new_seed(rng)).clip
    embedder = PictureEmbedder.new() if rng.random() < 0.12 else model.embedder  # as release 0.1.0 marked
    strength = float(rng.choice(_STRENGTHS))

    def marked_by(embedder: PictureEmbedder) -> Clip:
        mark = BuiltinPicture(key, model._replace(embedder=embedder))
        return Marker(key, mark, strength=strength).mark_picture(clip, STAMP.file_id)

    marked = marked_by(embedder)
    if settings.holes:
        # An unlucky pattern leaves a dark, smooth patch as good as unmarked, but too seldom to learn from.
        fainter = marked_by(embedder._replace(tones=embedder.tones + _HOLE)).frames
        marked = replace(marked, frames=np.where(_holes(rng, *fainter.shape[:3]), fainter, marked.frames))

    for number in rng.integers(len(choices.channels), size=settings.copies):
        edits = choices.edit.repeated(rng.choice([8, 20, 30] if settings.small else [0, 1, 5, 9]))
        forgery = forge(edits, Scene(clip, marked, Marker(key), STAMP.file_id), new_seed(rng))
        track = transmit(forgery.clip, choices.channels[number], new_seed(rng)).clip.picture_track()
        found = look(key, track)
        if not found.timing or found.timing.fit < FAINT:
            found = look_again(key, track, found) or found
        if (timing := found.timing) and found.seen.grid == _GRID:
            last = slice(max(0, len(found.seen) - count), len(found.seen))
            times = timing.marked_times[last]
            window = Window(found.seen.table(last), times, timing.gain, found.view.resampled)
            # The search has undone the channel's moves in time and place, so the truth is the sent clip's.
            cover = forgery.cover[np.rint(times * clip.fps).astype(int).clip(0, len(forgery.cover) - 1)]
            down, across = (area_means(MAP_SCALE * SHORT_SIDE, size) for size in cover.shape[1:])
            yield window._asdict() | {"seed": key_seed, "cover": np.float16(down @ cover @ across.T / 255)}


def _holes(rng: np.random.Generator, count: int, height: int, width: int) -> np.ndarray:
    """A third of the picture, in patches of a few blocks that last about a second."""
    noise = ndimage.gaussian_filter(rng.normal(size=(count, *_GRID)), (10, 1.3, 1.3), mode="wrap")
    rows, columns = (np.arange(size) * SHORT_SIDE // size for size in (height, width))
    return (noise > np.quantile(noise, 2 / 3))[:, rows][:, :, columns, None]


def _opened(one: Arrays, count: int) -> Recording:
    """With `count` frames, at half precision."""
    seen = Window._make(one[name] for name in Window._fields).features(_key(one["seed"]), STAMP, count)
    seen, cover = seen._replace(offset=seen.offset % 1), one["cover"][:count]
    halves = (np.asarray(x, np.float16 if x.ndim > 2 else None) for x in seen)
    return Recording.of(Features._make(halves), np.pad(cover, [(0, count - len(cover)), (0, 0), (0, 0)]))


def _key(seed: SupportsInt) -> Key:
    return Key(int(seed).to_bytes(32))
