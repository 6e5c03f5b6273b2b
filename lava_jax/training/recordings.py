"""What the picture's detector sees of marked, forged footage after real codecs: a few numbers a block."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsInt

import cv2
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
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
from lava_jax.marks.picture.reach import SECONDS
from lava_jax.marks.picture.search import look, look_again
from lava_jax.marks.picture.window import Window
from lava_jax.media import Clip
from lava_jax.training.examples import (
    Arrays,
    Source,
    cached,
    difference,
    excerpt,
    files_of,
    footage,
    new_seed,
)
from lava_jax.training.settings import Marks, Training

Cover = Float[np.ndarray, "frames height width"]
STAMP = Stamp(0, has_sound=False)
_STRENGTHS = (1,) * 10 + (0.7, 1.2, 1.4, 1.4, 1.8)
_GRID = Grid(SHORT_SIDE, SHORT_SIDE)
_SHORTEST = 32  # frames
_LONGEST = 30  # seconds of each file
_LIVE_SIDE, _LIVE_SECONDS = 192, 4
_RELEASED, _REMARKED = 0.15, 0.15  # the chances of release 0.1.0's mark, and of a forger's own on top
# Changes such as `reach` speaks of: unmarked, and half a second long. They make up this share of the copies.
_PLANTED, _PLANTED_SHARE = f"source_patch(0.05~0.3, {SECONDS}) * 10", 0.15


class Recording(NamedTuple):
    """What the detector saw, and the truth.

    Attributes:
        cover: The share of each pixel of a map that was replaced, in each of the locator's steps.
        forgery: The number of the forgery that each block lies in, from 1, or else 0.
        unaltered: The blocks that none reaches.
        overlay: The share of each block that an overlay covers.
        untouched: The blocks that neither reaches.
        forged: The frames that hold a forgery.
        planted: Whether the forgeries are of the kind that `reach` speaks of.
        jitter: To be added to the content, where that is quick.
    """

    features: Features
    cover: Float[np.ndarray, "steps height width"]
    forgery: Int[np.ndarray, "steps rows columns"]
    unaltered: Bool[np.ndarray, "frames rows columns"]
    overlay: Float[np.ndarray, "steps rows columns"]
    untouched: Bool[np.ndarray, "frames rows columns"]
    forged: Bool[np.ndarray, "frames"]
    planted: Bool[np.ndarray, ""]
    jitter: Float[np.ndarray, "content"] = np.zeros(CONTENT, np.float32)

    @classmethod
    def of(cls, features: Features, cover: Cover, overlay: Cover, planted: bool = False) -> Self:
        def reached(cover: Cover) -> np.ndarray:
            """A block's basis functions reach into its neighbours, and a codec carries a change on."""
            sizes = 7, 3 * MAP_SCALE, 3 * MAP_SCALE
            return ndimage.maximum_filter(cover > 0, sizes, origin=(1, -1, -1))[:, ::MAP_SCALE, ::MAP_SCALE]

        def by_block(steps: np.ndarray) -> np.ndarray:
            return steps.mean(1).reshape(len(steps), -1, MAP_SCALE, SHORT_SIDE, MAP_SCALE).mean((2, 4))

        steps, overlaid = (np.asarray(by_step(each.astype(np.float32))) for each in (cover, overlay))
        inside, unaltered = by_block(steps * (overlaid < 0.1)), ~reached(cover)
        forgery = ndimage.label(inside > 0.1, np.ones((3, 3, 3)))[0] * (inside > 0.4)
        altered = steps.max(1), forgery.astype(np.int8), unaltered
        rest = by_block(overlaid), unaltered & ~reached(overlay), cover.max((1, 2)) > 0.5, np.array(planted)
        return cls(features, *altered, *rest)

    def varied(self, rng: np.random.Generator) -> Self:
        """Turned or mirrored, and with its features a little off, so that it cannot be learnt by heart.

        Overlays stay upright, since their place and their lines tell them from alterations.
        """
        seen = self.features
        off = rng.normal(0, 0.12, CONTENT) * (np.arange(CONTENT) < LEVELS)
        condition = seen.condition + np.float32(rng.normal(0, 0.02, CONDITION))
        one = self._replace(features=seen._replace(condition=condition), jitter=off.astype(np.float32))
        turns, last = int(rng.integers(4)), int(rng.integers(1, 3))
        if self.overlay.any():
            turns = 3 * (last - 1)  # a transposition and three turns make a mirror image
        return jax.tree.map(lambda x: np.rot90(x.swapaxes(1, last), turns, (1, 2)) if x.ndim > 2 else x, one)


class Choices(NamedTuple):
    """What the settings name in the catalogues."""

    edit: Chain
    looks: list[Chain]
    channels: list[Chain]
    overlays: Chain

    @classmethod
    def of(cls, settings: Marks, home: Path = Path()) -> Self:
        edit = settings.edit or ("small_patch" if settings.small else "any_frames@0.04 | any_patch")
        looks = [CHANNELS.parse(look, home) for look in settings.looks]
        channels = [CHANNELS.parse(channel, home) for channel in settings.channels]
        return cls(
            CATALOGUE.parse(edit, home), looks, channels, CHANNELS.parse(settings.overlays or "clean", home)
        )


def gathered(
    config: Training, model: PictureModel, folder: Path, media: PathLike | None, home: Path
) -> Iterator[tuple[Source, list[Recording], Clip | None]]:
    """Each source's recordings, with those of the run that this one starts from, and a clip for live ones."""
    settings, choices = config.marks, Choices.of(config.marks, home)
    sources = [*files_of(config.data.dataset, media, home), *range(settings.generated)]
    is_wanted = bool({"picture.detector", "fusion"} & {*settings.trained})

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        if is_wanted and settings.excerpts:
            clip = footage(sources[number], max(settings.sides), _LONGEST, 25)
            for _ in range(settings.excerpts):
                yield from _recorded(model, clip, rng, config.frames, settings, choices)

    earlier = None if config.start in ("", "default") else as_path(config.start) / folder.name
    chains = choices.edit, *choices.looks, *choices.channels, choices.overlays
    for number, (source, made) in enumerate(cached(sources, make, folder, config.seed, chains, earlier)):
        live = None
        if settings.live:
            rng = np.random.default_rng([config.seed, number])
            live = excerpt(footage(source, _LIVE_SIDE, _LIVE_SECONDS, 25), rng, 96, _LIVE_SIDE, _LIVE_SIDE)
        yield source, [_opened(one, config.frames) for one in made if is_wanted], live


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
    is_released = rng.random() < _RELEASED
    embedder = PictureEmbedder.new() if is_released else model.embedder

    def marked_by(key: Key, clip: Clip) -> Clip:
        mark = BuiltinPicture(key, model._replace(embedder=embedder))
        strength = 1.0 if is_released else float(rng.choice(_STRENGTHS))
        return Marker(key, mark, strength=strength).mark_picture(clip, STAMP.file_id)

    scene = Scene(clip, marked_by(key, clip), Marker(key), STAMP.file_id)
    for number in rng.integers(len(choices.channels), size=settings.copies):
        is_planted = rng.random() < _PLANTED_SHARE
        edits = choices.edit.repeated(rng.choice([8, 20, 30] if settings.small else [0, 1, 5, 9]))
        forgery = forge(_PLANTED if is_planted else edits, scene, new_seed(rng))
        sent = transmit(forgery.clip, choices.overlays, new_seed(rng)).clip
        overlay = np.uint8(255) * (difference(sent.frames, forgery.clip.frames) > 0)
        if rng.random() < _REMARKED:
            sent = marked_by(_key(new_seed(rng)), sent)
        track = transmit(sent, choices.channels[number], new_seed(rng)).clip.picture_track()
        found = look(key, track)
        if not found.timing or found.timing.fit < FAINT:
            found = look_again(key, track, found) or found
        if (timing := found.timing) and found.seen.grid == _GRID:
            last = slice(max(0, len(found.seen) - count), len(found.seen))
            times = timing.marked_times[last]
            window = Window(found.seen.table(last), times, timing.gain, found.view.resampled)
            # The search has undone the channel's moves in time and place, so the truth is the sent clip's.
            shown = np.rint(times * clip.fps).astype(int).clip(0, len(overlay) - 1)
            truth = {"cover": _shrunk(forgery.cover[shown]), "overlay": _shrunk(overlay[shown])}
            yield window._asdict() | truth | {"seed": key_seed, "planted": is_planted}


def _shrunk(cover: UInt8[np.ndarray, "frames _height _width"]) -> Cover:
    size = (MAP_SCALE * SHORT_SIDE,) * 2
    return np.array([cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in cover], "f2") / 255


def _opened(one: Arrays, count: int) -> Recording:
    """With `count` frames, at half precision."""
    seen = Window._make(one[name] for name in Window._fields).features(_key(one["seed"]), STAMP, count)
    seen = seen._replace(offset=seen.offset % 1)
    halves = Features._make(np.asarray(x, np.float16 if x.ndim > 2 else None) for x in seen)
    covers = one["cover"][:count], one.get("overlay", 0 * one["cover"])[:count]
    cover, overlay = (np.pad(each, [(0, count - len(each)), (0, 0), (0, 0)]) for each in covers)
    return Recording.of(halves, cover, overlay, bool(one.get("planted")))


def _key(seed: SupportsInt) -> Key:
    return Key(int(seed).to_bytes(32))
