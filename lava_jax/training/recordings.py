"""What the picture's detector sees of marked, forged footage after real codecs.

Codecs are too slow to run at full size in every step, so they run once, and the result is kept in the
run's folder. It holds a few numbers per block, and no picture.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, SupportsInt

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lava_jax.channels import codecs, transmit
from lava_jax.channels.truth import Frames, to_uint8
from lava_jax.data.readers import list_sources
from lava_jax.data.splits import stable_hash
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, as_path, local_copy, written_whole
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import LOOKS, slide, synthetic_clip
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import BuiltinPicture, PictureModel
from lava_jax.marks.picture.detection import FAINT
from lava_jax.marks.picture.features import Features
from lava_jax.marks.picture.format import SHORT_SIDE, area_means
from lava_jax.marks.picture.patches import MAP_SCALE
from lava_jax.marks.picture.search import look, look_again
from lava_jax.marks.picture.window import Window
from lava_jax.media import Clip, read_clip
from lava_jax.progress import progress
from lava_jax.training.settings import Marks, Training

RATE = 16_000
_FORMAT = 1
STAMP = Stamp(0, has_sound=False)
_STRENGTHS = (1, 1, 1, 1, 1, 1, 0.6, 1.7)
_LONGEST = 30  # seconds of each file

Cover = Float[np.ndarray, "frames height width"]


class Recording(NamedTuple):
    """`cover` is the share of each pixel of a map that was replaced. It reaches no `untouched` block."""

    features: Features
    cover: Cover
    untouched: Bool[np.ndarray, "frames rows columns"]

    def honest(self) -> "Recording":
        """With the forged blocks left unjudged, so that the rest serves as an untouched clip."""
        judged = self.features.judged * self.untouched
        pace = self.features.pace * judged.any((1, 2))
        return Recording(
            self.features._replace(judged=judged, pace=pace), np.zeros_like(self.cover), self.untouched
        )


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
        return slide(source, lines=(0, 2, 4, 9)[source % 4], seconds=3)
    return synthetic_clip(source, seconds=3, height=288, width=288, rate=RATE)


def excerpt(clip: Clip, rng: np.random.Generator, count: int, sides: Sequence[int]) -> Clip:
    """A square part of `count` frames, at one of the `sides`. A short clip plays forwards and backwards."""
    start, (height, width) = rng.integers(max(1, len(clip.frames) - count)), clip.frames.shape[1:3]
    shown = np.pad(np.arange(len(clip.frames)), (0, count), "symmetric")[start : start + count]
    size = round(min(height, width) * min(1, rng.uniform(0.6, 1.5)))
    top, left = (rng.integers(whole - size + 1) for whole in (height, width))
    side = int(rng.choice([each for each in sides if each <= max(1.4 * size, 288, min(sides))]))
    frames = codecs.resize(clip.frames[shown, top : top + size, left : left + size], side, side)
    per_frame = round(clip.rate / clip.fps)
    return replace(
        clip, frames=frames, sound=np.resize(np.roll(clip.sound, -start * per_frame), count * per_frame)
    )


def cover_of(rng: np.random.Generator, count: int, side: int) -> Cover:
    """Where and when to forge: whole frames, or a patch that may move and be blended in."""
    lengths = np.array([rng.integers(6, 26), rng.integers(min(26, count - 1), count), count])
    length = rng.choice(lengths, p=[0.65, 0.2, 0.15])
    during = ((np.arange(count) - rng.integers(count - length + 1)) // length == 0)[:, None, None]
    if rng.random() < 0.12 and length < count:
        return during * np.ones((side, side), np.float32)
    axes = np.exp(rng.uniform(np.log(0.06), np.log(0.26)) + rng.normal(0, 0.2, 2))
    wander = ndimage.gaussian_filter1d(rng.normal(0, rng.choice([0, 0, 0.15]), (count, 2)), 8, axis=0)
    place = (np.arange(side) + 0.5) / side
    centres = rng.uniform(0.15, 0.85, 2) + wander
    y, x = ((place - centres[..., None]) / axes[:, None]).astype(np.float32).swapaxes(0, 1)
    inside = 1 - np.sqrt(y[:, :, None] ** 2 + x[:, None] ** 2)
    return during * np.clip(0.5 + inside * np.float32(rng.choice([3, 100])), 0, 1)


def _recorded(
    model: PictureModel, clip: Clip, rng: np.random.Generator, count: int, settings: Marks
) -> Iterator[dict[str, Any]]:
    """An excerpt under a throwaway key, forged anew for each channel. Lost marks are left out."""
    channels = rng.choice(settings.channels, settings.copies)
    clip, seed = excerpt(clip, rng, count, settings.sides), rng.integers(2**62)
    look_of = LOOKS[rng.choice(settings.looks)]
    clip = Clip(look_of(clip.frames, rng), clip.sound[:0], float(rng.choice([25, 25, 30])), clip.rate)
    key, side = _key(seed), clip.frames.shape[1]
    marker = Marker(key, BuiltinPicture(key, model), strength=float(rng.choice(_STRENGTHS)))
    marked, small = marker.mark_picture(clip, STAMP.file_id).frames, area_means(MAP_SCALE * SHORT_SIDE, side)
    for channel in channels:
        cover = cover_of(rng, count, side) * (rng.random() < 0.8)
        sent = replace(clip, frames=_forged(marked, clip.frames, cover, rng))
        track = transmit(sent, channel).clip.picture_track()
        found = look(key, track)
        if not found.timing or found.timing.fit < FAINT:
            found = look_again(key, track, found) or found
        if found.timing and found.seen.grid == (SHORT_SIDE, SHORT_SIDE):
            shown = np.rint(found.seen.times * clip.fps).astype(int).clip(0, count - 1)
            table, timing = found.seen.table(slice(0, len(shown))), found.timing
            window = Window(table, timing.marked_times, timing.gain, found.view.resampled)
            yield window._asdict() | {"seed": seed, "cover": (small @ cover @ small.T)[shown].astype("f2")}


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
            # A block's basis functions reach into its neighbours, and a codec carries a forgery a little on.
            reached = ndimage.maximum_filter(cover > 0, (3, 2 * MAP_SCALE, 2 * MAP_SCALE), origin=(0, -1, -1))
            halves = (np.asarray(x, np.float16 if x.ndim > 2 else None) for x in seen)
            yield Recording(Features._make(halves), cover, ~reached[:, ::MAP_SCALE, ::MAP_SCALE])


def _key(seed: SupportsInt) -> Key:
    return Key(int(seed).to_bytes(32))


def _forged(marked: Frames, original: Frames, cover: Cover, rng: np.random.Generator) -> Frames:
    """Unmarked content stands in for generated; the others are what editors do to the marked picture."""
    span, frames = np.flatnonzero(cover.any((1, 2))), marked.copy()
    if not len(span):
        return frames
    fakes = (
        lambda: original[np.maximum(span - rng.integers(4), 0)],
        lambda: ndimage.uniform_filter(original[span], (1, *2 * [rng.integers(2, 9)], 1)),
        lambda: marked[(span + len(marked) // 2) % len(marked)],
        lambda: np.roll(marked[span], round(marked.shape[1] * rng.uniform(0.015, 0.04)), rng.integers(1, 3)),
        lambda: np.float32(rng.choice([0, 255, rng.uniform(30, 220)])),
        lambda: _inked(marked[span], rng),
        lambda: _blended(marked[span], rng),
        lambda: marked[span[0]],
    )
    frozen = cover[span].min() == 1 and rng.random() < 0.6
    chances = 0.5, 0.09, 0.07, 0.06, 0.05, 0.12, 0.07, 0.04
    fake = fakes[-1 if frozen else rng.choice(len(fakes), p=chances)]()
    frames[span] = to_uint8(marked[span] + cover[span, ..., None] * (fake - marked[span].astype(np.float32)))
    return frames


def _inked(frames: Frames, rng: np.random.Generator) -> Frames:
    """Under still strokes, as of a caption or a logo, and often on a panel."""
    side, (ink, panel) = frames.shape[1], rng.permutation(np.array([20, 240], np.uint8))
    stroke = max(1, round(side * rng.uniform(0.004, 0.015)))
    strokes = (rng.random((side, side)) < 0.3).repeat(stroke, 0).repeat(stroke, 1)[:side, :side, None]
    return np.where(strokes, ink, panel if rng.random() < 0.4 else frames)


def _blended(frames: Frames, rng: np.random.Generator) -> Float[np.ndarray, "frames side side 3"]:
    """Other detail over their own coarse shapes, which keep much of the mark."""
    change, blur = frames[:, :, ::-1] - frames.astype("f4"), frames.shape[1] * rng.uniform(0.01, 0.03)
    return frames + change - ndimage.uniform_filter(change, round(3.5 * blur) | 1, axes=(1, 2))
