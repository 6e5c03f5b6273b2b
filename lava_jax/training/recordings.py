"""What the picture's detector sees of marked, forged footage after real codecs.

Codecs are too slow to run at full size in every step, so they run once, and the result is kept in the
run's folder. It holds a few numbers per block, and no picture.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsInt

import av
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from scipy import ndimage

from lava_jax.channels import codecs, transmit
from lava_jax.data.readers import list_sources
from lava_jax.data.splits import stable_hash
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, as_path, local_copy, written_whole
from lava_jax.forgery.synth import LOOKS, slide, synthetic_clip
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import PictureModel
from lava_jax.marks.picture.detection import FAINT
from lava_jax.marks.picture.embedder import PictureEmbedder
from lava_jax.marks.picture.embedding import embed
from lava_jax.marks.picture.features import CONDITION, CONTENT, LEVELS, Features
from lava_jax.marks.picture.format import SHORT_SIDE, STEP, Grid, pattern_at, synthesise
from lava_jax.marks.picture.locator import MAP_SCALE, by_step
from lava_jax.marks.picture.search import look, look_again
from lava_jax.marks.picture.window import Window
from lava_jax.media import Clip, PictureTrack, read_clip
from lava_jax.media.pixels import area_means
from lava_jax.progress import progress
from lava_jax.training import fakes, reposts
from lava_jax.training.settings import Marks, Training

RATE = 16_000
_FORMAT = 1
STAMP = Stamp(0, has_sound=False)
_STRENGTHS = (1,) * 12 + (0.6, 1.7)
DRAWN = ("repost", "upload")  # in place of a channel's name: journeys that are drawn at random
_GRID = Grid(SHORT_SIDE, SHORT_SIDE)
_SHORTEST = 32  # frames
_LONGEST = 30  # seconds of each file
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
    def of(cls, features: Features, cover: fakes.Cover) -> Self:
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


def gathered(
    config: Training, model: PictureModel, folder: Path, media: PathLike | None
) -> Iterator[tuple[list[Recording], Clip | None]]:
    """Each source's recordings, made now unless `folder` has them, and a small clip for live ones.

    The recordings of the run that this one starts from count too.
    """
    settings, files = (
        config.marks,
        [] if media is None else [Path(str(e.path)) for e in list_sources("folder", media)],
    )
    sources: list[Path | int] = [*files, *range(settings.generated)]
    earlier = None if config.start in ("", "default") else as_path(config.start) / folder.name
    for number, source in enumerate(progress(sources, label="recording", unit="video")):
        name, clip = f"{number}-{stable_hash(getattr(source, 'name', source)):016x}", None
        path = folder / f"{name}-{config.seed}.npz"
        try:
            if settings.live or not path.exists():
                clip = _footage(source, max(*settings.sides, 192))
        except LavaError as error:
            warnings.warn(f"{source} is left out: {error}", LavaWarning, stacklevel=2)
            continue
        if clip and not path.exists():
            rngs = (np.random.default_rng([config.seed, number, n]) for n in range(settings.excerpts))
            _save(path, [one for rng in rngs for one in _recorded(model, clip, rng, config.frames, settings)])
        small = clip and excerpt(clip, np.random.default_rng([config.seed, number]), 96, [192])
        kept = [*sorted(earlier.glob(f"{name}-*.npz") if earlier else ()), path]
        yield [one for each in kept for one in _load(each, config.frames)], small


def _footage(source: Path | int, side: int) -> Clip:
    """The start of a file, or the generated clip or slide of that number."""
    if isinstance(source, Path):
        clip = read_clip(source, short_side=side, seconds=_LONGEST, fps=25, rate=RATE)
        if len(clip.frames) < 2:
            raise LavaError("it has no moving picture")
        return clip
    if source % 3:
        small = slide(source, lines=(0, 1, 2, 9)[source % 4], seconds=0.08)
        return replace(small, frames=small.frames.repeat(2, 1).repeat(2, 2))
    return synthetic_clip(source, seconds=3, height=288, width=288, rate=RATE)


def excerpt(clip: Clip, rng: np.random.Generator, count: int, sides: Sequence[int]) -> Clip:
    """A square part of `count` frames, at one of the `sides`. A short clip plays forwards and backwards."""
    start, (height, width) = rng.integers(max(1, len(clip.frames) - count)), clip.frames.shape[1:3]
    shown = np.pad(np.arange(len(clip.frames)), (0, count), "symmetric")[start : start + count]
    size = round(min(height, width) * min(1, rng.uniform(0.6, 1.5)))
    top, left = (rng.integers(whole - size + 1) for whole in (height, width))
    side = int(rng.choice([each for each in sides if each <= max(1.8 * size, 288, min(sides))]))
    distinct, order = np.unique(shown, return_inverse=True)
    frames = codecs.resize(clip.frames[distinct, top : top + size, left : left + size], side, side)[order]
    per_frame = round(clip.rate / clip.fps)
    return replace(
        clip, frames=frames, sound=np.resize(np.roll(clip.sound, -start * per_frame), count * per_frame)
    )


def _recorded(
    model: PictureModel, clip: Clip, rng: np.random.Generator, count: int, settings: Marks
) -> Iterator[dict[str, Any]]:
    """An excerpt under a throwaway key, forged anew for each channel. Lost marks are left out."""
    # A long one is judged by its end: seconds after a key frame, a codec has stopped refreshing still areas.
    length = round(count * rng.choice([rng.uniform(0.4, 1), 1, 1.9], p=[0.3, 0.5, 0.2]))
    clip, seed = excerpt(clip, rng, max(length, _SHORTEST), settings.sides), rng.integers(2**62)
    frames, fps = LOOKS[rng.choice(settings.looks)](clip.frames, rng), float(rng.choice([25, 25, 30]))
    planes = _planes(reposts.Video.of(replace(clip, frames=frames)).scaled(1).images)
    key, side = _key(seed), planes.shape[2]
    # What is edited before the marking is honest, so the look of an edit must tell nothing.
    source = planes[:, :side]
    source[:] = fakes.patched(
        source, source, lambda *box: source[np.ix_(*box)], rng.choice(settings.decoys), rng, settings.small
    )[0]
    embedder = PictureEmbedder.new() if rng.random() < 0.12 else model.embedder  # as release 0.1.0 marked
    strength, small = float(rng.choice(_STRENGTHS)), area_means(MAP_SCALE * SHORT_SIDE, fakes.SIDE)

    def marked_by(embedder: PictureEmbedder) -> np.ndarray:
        stream = embed(embedder, key, _video(planes, fps).track(), STAMP, strength)
        return np.stack([each.plane[..., None] for each in stream])

    marked = marked_by(embedder)
    if settings.holes:
        # An unlucky pattern leaves a dark, smooth patch as good as unmarked, but too seldom to learn from.
        fainter = marked_by(embedder._replace(tones=embedder.tones + _HOLE))
        marked = np.where(_patches(rng, len(marked), side), fainter, marked)

    def relearnt(times: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        varying = pattern_at(key, _GRID, STAMP, times / fps).varying
        wander = ndimage.gaussian_filter1d(rng.normal(0, STEP, (len(times), *_GRID, 1)), 2, axis=0)
        change, size = np.stack([synthesise(each) for each in varying * wander]), _GRID.canvas[0]
        return marked[np.ix_(times, y, x)] + change[:, y * size // side][..., x * size // side, None]

    for channel in rng.choice(settings.channels, settings.copies):
        sent = planes.copy()
        tried = rng.choice([8, 20, 30] if settings.small else [0, 1, 5, 9])
        sent[:, :side], cover = fakes.patched(marked, source, relearnt, tried, rng, settings.small)
        track = _sent(_video(sent, fps), channel, rng)
        found = look(key, track)
        if not found.timing or found.timing.fit < FAINT:
            found = look_again(key, track, found) or found
        if (timing := found.timing) and found.seen.grid == _GRID:
            last = slice(max(0, len(found.seen) - count), len(found.seen))
            times = timing.marked_times[last]
            window = Window(found.seen.table(last), times, timing.gain, found.view.resampled)
            cover = small @ cover[np.rint(times * fps).astype(int).clip(0, len(cover) - 1)] @ small.T
            yield window._asdict() | {"seed": seed, "cover": cover.astype(np.float16)}


def _patches(rng: np.random.Generator, count: int, side: int) -> Bool[np.ndarray, "{count} {side} {side} 1"]:
    """A third of the picture, in patches of a few blocks that last about a second."""
    noise = ndimage.gaussian_filter(rng.normal(size=(count, *_GRID)), (10, 1.3, 1.3), mode="wrap")
    block = np.arange(side) * SHORT_SIDE // side
    return (noise > np.quantile(noise, 2 / 3))[:, block][:, :, block, None]


def _sent(video: reposts.Video, channel: str, rng: np.random.Generator) -> PictureTrack:
    if channel not in DRAWN:
        return transmit(video.clip(), channel).clip.picture_track()
    if channel == "upload":
        return reposts.uploaded(video, rng).track()
    video = reposts.filtered(video, rng, reposts.CENTRED)
    lines = min(video.images[0].height, video.images[0].width) * np.array([1, 1, 1, 1, 1, 0.8, 0.67, 0.5])
    return reposts.compressed(video, rng, np.maximum(lines, 200).tolist(), worst=33).track()


def _planes(images: list[av.VideoFrame]) -> UInt8[np.ndarray, "frames rows side 1"]:
    """The luma, and the chroma below it."""
    return np.stack([image.to_ndarray()[..., None] for image in images])


def _video(planes: UInt8[np.ndarray, "frames rows side 1"], fps: float) -> reposts.Video:
    return reposts.Video([av.VideoFrame.from_ndarray(each[..., 0], "yuv420p") for each in planes], fps)


def _save(path: Path, made: list[dict[str, Any]]) -> None:
    with written_whole(path) as draft:
        np.savez(
            draft,
            allow_pickle=False,
            format=_FORMAT,
            **{f"{n}/{name}": x for n, one in enumerate(made) for name, x in one.items()},
        )


def _load(path: Path, count: int) -> Iterator[Recording]:
    """Each with `count` frames, at half precision."""
    with local_copy(path) as copy, np.load(copy) as file:
        if file.get("format", 1) > _FORMAT:
            raise LavaError(f"{path} is of a newer format; upgrade lava-jax")
        for number in range(sum(name.endswith("/seed") for name in file)):
            window = Window(*(file[f"{number}/{name}"] for name in Window._fields))
            seen = window.features(_key(file[f"{number}/seed"]), STAMP, count)
            seen = seen._replace(offset=seen.offset % 1)
            cover = file[f"{number}/cover"][:count]
            cover = np.pad(cover, [(0, count - len(cover)), (0, 0), (0, 0)])
            halves = (np.asarray(x, np.float16 if x.ndim > 2 else None) for x in seen)
            yield Recording.of(Features._make(halves), cover)


def _key(seed: SupportsInt) -> Key:
    return Key(int(seed).to_bytes(32))
