"""A labelled set as sharded batches of few shapes."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.data.batch import Batch, pad_rows, padded_length, stack
from lava_jax.data.record import BASELINES
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.evaluation.mesh import pad_clips, shard
from lava_jax.metrics import Segments, segments_from
from lava_jax.metrics.segments import packed_segments
from lava_jax.sync.edits import runs

GROUPS = 200  # the bootstrap resamples speakers up to this many, and fixed groups of them beyond
_FRAMES = 1 << 16  # the most in a device's share of a batch, however long the clips are
_NEW_SHAPE = 1 << 18  # frames of padding that take as long to judge as one more shape takes to trace


class Clips(NamedTuple):
    """A batch with all that a method or a metric may ask of it.

    Attributes:
        scored: The frames on which every method is scored: those where a track, as it arrived, has a score.
        group: The unit of the bootstrap. Clips of one speaker or source video share it.
        extras: What extraction measured besides the scores.
        truth: The labelled seconds.
    """

    batch: Batch
    scored: Bool[Array, "*clips frames"]
    group: Int[Array, "*clips"]
    extras: dict[str, Float[Array, "..."]]
    truth: Segments


Named = tuple[list[str], Clips]  # the names leave out the empty clips that fill a batch


class _Read(NamedTuple):
    names: list[str]
    groups: list[str]
    batch: Batch
    scored: Any
    extras: dict[str, Any]
    truth: Segments


def batches(
    clips: LabelledSet,
    size: int = 1024,
    split: str = "test",
    *,
    timing: str = "withheld",
    log_ratios: bool = True,
    most: int | None = None,
    verdicts: bool = False,
) -> Iterator[Named]:
    """A split's clips, read as they are needed, in batches of at most `size`.

    Args:
        log_ratios: False withholds them.
        most: Take only so many clips, evenly spread.
        verdicts: Add those of `lava detect` to the extras.
    """
    keys, groups = clips.keys_of(split), dict[str, int]()
    taken = min(len(keys), most or len(keys))

    def clips_per_batch(frames: int) -> int:
        """Every split takes the size that suits the test, so that they share their compilations."""
        wanted = 1 << (max(clips.count("test"), 32) - 1).bit_length()
        allowed = max(min(wanted, size, _FRAMES * jax.device_count() // frames), 1)
        return allowed + -allowed % jax.device_count()

    def group(name: str) -> int:
        if len(groups) < GROUPS:
            return groups.setdefault(name, len(groups))
        return groups.get(name, zlib.crc32(name.encode(errors="replace")) % GROUPS)

    def read_singly() -> Iterator[_Read]:
        for frames, bucket in _by_length(map(clips.read, chosen), clips_per_batch, clips.frames):
            extras = [each.extras(verdicts) for each in bucket]
            yield _Read(
                [each.name for each in bucket],
                [each.group for each in bucket],
                stack([each.batch(timing) for each in bucket], frames),
                pad_rows([_scored(each.batch("withheld")) for each in bucket], frames, False),
                {name: _column(name, [each[name] for each in extras], frames) for name in extras[0]},
                segments_from([each.spans for each in bucket]),
            )

    def read_together(read: Callable[[Sequence[Any]], Batch], frames: int) -> Iterator[_Read]:
        while some := list(islice(chosen, clips_per_batch(frames))):
            batch, names = read(some), list(map(str, some))
            yield _Read(names, names, batch, _scored(batch), {}, _labelled_seconds(batch))

    chosen = (keys[n * len(keys) // taken] for n in range(taken))
    reading = (
        read_together(clips.read_many, clips.frames) if clips.read_many and clips.frames else read_singly()
    )
    for names, group_names, batch, scored, extras, truth in reading:
        numbers: Any = np.array([group(name) for name in group_names], np.int32)
        stacked = Clips(batch, scored, numbers, extras, truth)
        if not log_ratios:
            for channel in stacked.batch.evidence[:2]:
                np.asarray(channel.log_ratio).fill(np.nan)
        yield names, shard(pad_clips(stacked, clips_per_batch(batch.label.shape[1])))


def _scored(batch: Batch) -> Bool[np.ndarray, "*clips frames"]:
    evidence = batch.evidence
    return np.asarray(evidence.where) & ~(np.isnan(evidence.visual.score) & np.isnan(evidence.audio.score))


def _labelled_seconds(batch: Batch) -> Segments:
    apart = np.pad(batch.label, [(0, 0), (0, 1)])  # so that no run reaches into the next clip
    clip, frame = np.divmod(runs(apart.ravel()), apart.shape[1])
    return packed_segments(
        frame / np.take(batch.evidence.fps, clip), np.bincount(clip[:, 0], None, len(apart))
    )


def _column(name: str, values: list[Any], frames: int) -> Any:
    return pad_rows(values, frames, np.nan) if name in BASELINES else np.array(values, np.float32)


def _by_length(
    clips: Iterable[LabelledClip], size: Callable[[int], int], length: int | None
) -> Iterator[tuple[int, list[LabelledClip]]]:
    """Padded lengths, each with at most `size(length)` clips. Those left over at the end share lists.

    Short clips join a longer shape that is in use, until the padding has cost as much as a new one.
    """
    buckets: dict[int, list[LabelledClip]] = defaultdict(list)
    size, compiled, wasted = cache(size), set[int](), Counter[int]()

    def shape_for(frames: int, count: int = 1) -> int:
        longer = min((each for each in compiled if each >= frames), default=frames)
        wasted[frames] += (longer - frames) * count
        return longer if wasted[frames] <= _NEW_SHAPE else frames

    for clip in clips:
        frames = length or shape_for(padded_length(len(clip.batch().label)))
        buckets[frames].append(clip)
        if len(buckets[frames]) == size(frames):
            compiled.add(frames)
            yield frames, buckets.pop(frames)
    rest = [(frames, clip) for frames in sorted(buckets, reverse=True) for clip in buckets[frames]]
    while rest:
        compiled.add(frames := shape_for(rest[0][0], min(len(rest), size(rest[0][0]))))
        yield frames, [clip for _, clip in rest[: size(frames)]]
        del rest[: size(frames)]
