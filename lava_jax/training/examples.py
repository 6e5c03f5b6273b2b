"""Training examples from footage. Codecs are too slow for every step, so a run keeps what they gave."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np
from jaxtyping import Array, UInt8

from lava_jax.channels import codecs
from lava_jax.channels.grammar import Chain
from lava_jax.channels.truth import Frames
from lava_jax.data.readers import list_sources
from lava_jax.data.splits import stable_hash
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, local_copy, make_folder, written_whole
from lava_jax.forgery.synth import slide, synthetic_clip
from lava_jax.media import Clip, read_clip
from lava_jax.progress import progress

RATE = 16_000
_FORMAT = 1
Source = Path | int  # a file, or the number of something generated
Arrays = dict[str, np.ndarray]


def files_of(dataset: str, media: PathLike | None, home: Path) -> list[Path]:
    """Each original in `media`, once."""
    entries = [] if media is None else list_sources(dataset, media, home=home)
    return list(dict.fromkeys(Path(str(entry.path)) for entry in entries))


def cached(
    sources: Sequence[Source],
    make: Callable[[int, np.random.Generator], Iterable[Mapping[str, Any]]],
    folder: Path,
    seed: int,
    chains: Iterable[Chain],
    earlier: Path | None = None,
) -> Iterator[tuple[Source, list[Arrays]]]:
    """Each source with its examples, which `make` gives for its number unless `folder` has them.

    Args:
        chains: The channels and edits in use. A change to a plug-in among them makes new examples.
        earlier: Another run's folder, whose examples of the same sources count too.
    """
    code = sorted({item for chain in chains for item in chain.code().items()})
    ending = f"{seed}-{stable_hash(code):016x}.npz" if code else f"{seed}.npz"
    for number, source in enumerate(progress(sources, label="making examples", unit="source")):
        name = f"{number}-{stable_hash(getattr(source, 'name', source)):016x}"
        if not (path := make_folder(folder) / f"{name}-{ending}").exists():
            try:
                made = enumerate(make(number, np.random.default_rng([seed, number])))
                arrays = {f"{n}/{field}": array for n, one in made for field, array in one.items()}
            except LavaError as error:
                warnings.warn(f"{source} is left out: {error}", LavaWarning, stacklevel=2)
                continue
            with written_whole(path) as draft:
                np.savez(draft, format=_FORMAT, **arrays)
        kept = [*sorted(earlier.glob(f"{name}-*.npz") if earlier else ()), path]
        yield source, [one for each in kept for one in _load(each)]


def _load(path: Path) -> Iterable[Arrays]:
    examples: dict[str, Arrays] = defaultdict(dict)
    with local_copy(path) as copy, np.load(copy) as file:
        if file.get("format", 1) > _FORMAT:
            raise LavaError(f"{path} is of a newer format; upgrade lava-jax")
        for name in file:
            number, _, field = name.partition("/")
            if field:
                examples[number][field] = file[name]
    return examples.values()


def footage(source: Source, side: int, seconds: float, fps: float | None = None) -> Clip:
    """The start of a file, or the generated clip or slide of that number."""
    if isinstance(source, Path):
        clip = read_clip(source, short_side=side, seconds=seconds, fps=fps, rate=RATE)
        if len(clip.frames) < 2:
            raise LavaError("it has no moving picture")
        return clip
    if source % 3:
        small = slide(source, lines=(0, 1, 2, 9)[source % 4], seconds=0.08)
        return replace(small, frames=small.frames.repeat(2, 1).repeat(2, 2))
    return synthetic_clip(source, seconds=3, height=288, width=288, rate=RATE)


def difference(frames: Frames, others: Frames) -> UInt8[np.ndarray, "frames height width"]:
    apart = cv2.absdiff(*(np.reshape(each, (-1, *each.shape[2:])) for each in (frames, others)))
    return cv2.transform(apart, np.full((1, 3), 0.37)).reshape(frames.shape[:3])


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def stacked(examples: Sequence[Any]) -> Any:
    """Pytrees of one shape as a batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *examples)


def log_softplus(excess: Array, knee: float) -> Array:
    """A softplus that beyond `knee` grows as a logarithm, so that no one example steers a step."""
    return knee * jax.numpy.log1p(jax.nn.softplus(excess) / knee)


def window(length: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of `length` steps in a row. If there are too few, they play forwards and backwards."""
    return np.pad(np.arange(length), (0, count), "symmetric")[rng.integers(max(1, length - count)) :][:count]


def excerpt(clip: Clip, rng: np.random.Generator, count: int, height: int, width: int) -> Clip:
    """`count` frames of a part of the picture, at this size, with their sound."""
    shown = window(len(clip.frames), count, rng)
    whole, size = clip.frames.shape[1:3], np.array([height, width])
    rows, columns = (size * np.min(whole / size) * min(1, rng.uniform(0.6, 1.5))).astype(int)
    top, left = rng.integers(whole[0] - rows + 1), rng.integers(whole[1] - columns + 1)
    distinct, order = np.unique(shown, return_inverse=True)
    frames = codecs.resize(clip.frames[distinct, top : top + rows, left : left + columns], height, width)
    per_frame = round(clip.rate / clip.fps)
    sound = np.resize(np.roll(clip.sound, -shown[0] * per_frame), count * per_frame)
    return replace(clip, frames=frames[order], sound=sound)
