"""A labelled set as sharded batches of few shapes."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.data.batch import Batch, pad_rows, padded_length, stack
from lava_jax.data.record import BASELINES
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.evaluation.mesh import pad_clips, shard
from lava_jax.metrics import Segments, segments_from

GROUPS = 200  # the bootstrap resamples speakers up to this many, and fixed groups of them beyond
_FRAMES = 1 << 16  # the most in a device's share of a batch, however long the clips are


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
    """A split's clips, read one by one, in batches of at most `size`.

    Args:
        log_ratios: False withholds them.
        most: Take only so many clips, evenly spread.
        verdicts: Add those of `lava detect` to the extras.
    """
    records, groups = clips.records(split), dict[str, int]()
    taken = min(len(records), most or len(records))

    def clips_per_batch(frames: int) -> int:
        """Every split takes the size that suits the test, so that they share their compilations."""
        wanted = 1 << (max(clips.count("test"), 32) - 1).bit_length()
        allowed = max(min(wanted, size, _FRAMES * jax.device_count() // frames), 1)
        return allowed + -allowed % jax.device_count()

    def group(name: str) -> int:
        if len(groups) < GROUPS:
            return groups.setdefault(name, len(groups))
        return groups.get(name, zlib.crc32(name.encode(errors="replace")) % GROUPS)

    chosen = (records[n * len(records) // taken] for n in range(taken))
    for frames, bucket in _by_length(chosen, clips_per_batch, clips.frames):
        extras = [each.extras(verdicts) for each in bucket]
        numbers: Any = np.array([group(each.group) for each in bucket], np.int32)
        stacked = Clips(
            stack([each.batch(timing) for each in bucket], frames),
            pad_rows([_scored(each) for each in bucket], frames, False),
            numbers,
            {name: _column(name, [each[name] for each in extras], frames) for name in extras[0]},
            segments_from([each.spans for each in bucket]),
        )
        if not log_ratios:
            for channel in stacked.batch.evidence[:2]:
                np.asarray(channel.log_ratio).fill(np.nan)
        yield [each.name for each in bucket], shard(pad_clips(stacked, clips_per_batch(frames)))


def _scored(clip: LabelledClip) -> np.ndarray:
    evidence = clip.batch("withheld").evidence
    return np.asarray(evidence.where) & ~(np.isnan(evidence.visual.score) & np.isnan(evidence.audio.score))


def _column(name: str, values: list[Any], frames: int) -> Any:
    return pad_rows(values, frames, np.nan) if name in BASELINES else np.array(values, np.float32)


def _by_length(
    clips: Iterable[LabelledClip], size: Callable[[int], int], length: int | None
) -> Iterator[tuple[int, list[LabelledClip]]]:
    """Padded lengths, each with at most `size(length)` clips. Those left over at the end share lists."""
    buckets: dict[int, list[LabelledClip]] = defaultdict(list)
    size = cache(size)
    for clip in clips:
        frames = length or padded_length(len(clip.batch().label))
        buckets[frames].append(clip)
        if len(buckets[frames]) == size(frames):
            yield frames, buckets.pop(frames)
    rest = [(frames, clip) for frames in sorted(buckets, reverse=True) for clip in buckets[frames]]
    while rest:
        frames = rest[0][0]
        yield frames, [clip for _, clip in rest[: size(frames)]]
        del rest[: size(frames)]
