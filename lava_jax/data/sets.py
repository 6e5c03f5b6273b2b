"""Labelled scores, however they are stored: in a researcher's tables, extracted from videos, or simulated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from lava_jax.data.batch import Batch, sha256, stack
from lava_jax.data.settings import SPLITS, named_splits
from lava_jax.data.splits import Entry, split_sources
from lava_jax.errors import LavaError


class LabelledClip(NamedTuple):
    """One clip of a `LabelledSet`. `spans` are its forged seconds, counted from its first frame."""

    name: str
    group: str
    spans: Float[np.ndarray, "spans 2"]
    scores: Batch

    def batch(self, timing: str = "used") -> Batch:
        """Its scores and labels. They have no time codes, so all timings are the same."""
        return self.scores

    def extras(self, verdict: bool = False) -> dict[str, Any]:
        """What was measured besides the scores. Only extracted clips have any."""
        return {}


@dataclass(frozen=True)
class _Lazy(Sequence[Any]):
    keys: Sequence[Any]
    read: Callable[[Any], Any]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        return _Lazy(self.keys[index], self.read) if isinstance(index, slice) else self.read(self.keys[index])


@dataclass(frozen=True, eq=False)
class LabelledSet:
    """Clips with scores and labels, in splits that share no group. `labelled_set` and `simulated` make one.

    A split is "train", "validation", "test", "all", or "fit" for all but the test.

    Attributes:
        splits: The keys of each split's clips, for `read`.
        contents: A hash of the scores and labels.
        known: Which of "tracks" (a label per track) and "offset" (the true one) every clip has.
        left_out: How many clips are not in the set, by reason.
        frames: The length of every clip, if all are padded to one.
        undealt: The clips, if they name no splits of their own.
        arguments: The path (`scores`) and options that `labelled_set` read them by, if they lie in files.
        read_many: Reads the clips of many keys as one batch, of `frames`. Each clip is then its own group,
            named by its key, and its spans are those of its labels.
    """

    name: str
    splits: Mapping[str, Sequence[Any]] = field(repr=False)
    read: Callable[[Any], Any] = field(repr=False)
    contents: int = field(repr=False)
    known: frozenset[str] = frozenset({"tracks", "offset"})
    left_out: Mapping[str, int] = field(default_factory=dict)
    frames: int | None = None
    undealt: Sequence[Entry] = field(default=(), repr=False)
    arguments: Mapping[str, Any] = field(default_factory=dict)
    read_many: Callable[[Sequence[Any]], Batch] | None = field(default=None, repr=False)

    @property
    def digest(self) -> str:
        """Changes with any score, label or split."""
        members = [list(self.splits.get(split, ())) for split in SPLITS]
        return sha256(ascii((self.contents, members)).encode()).hex()[:16]

    def dealt(self, shares: Mapping[str, float], seed: int = 0) -> Self:
        """The same clips in splits of these shares, unless they have their own splits."""
        if not self.undealt:
            return self
        splits, _ = split_sources(self.undealt, {s: n for s, n in shares.items() if n > 0}, seed=seed)
        return replace(self, splits={split: [each.name for each in own] for split, own in splits.items()})

    def count(self, split: str = "all") -> int:
        return sum(map(len, self._parts(split)))

    def __len__(self) -> int:
        return self.count()

    def records(self, split: str = "test") -> Sequence[LabelledClip]:
        """The clips of a split, each read when it is asked for."""
        return _Lazy(self.keys_of(split), self.read)

    def keys_of(self, split: str) -> Sequence[Any]:
        """Those of a split's clips, for `read`. An empty split is an error."""
        if not (parts := self._parts(split)):
            raise LavaError(
                f"the {split} split is empty: {self.name} has {len(self)} clips, and splits share no "
                "speaker, source or group; give more clips, or change the splits' shares"
            )
        return parts[0] if len(parts) == 1 else [key for part in parts for key in part]

    def draw(self, rng: np.random.Generator, clips: int, frames: int) -> Batch:
        """Clips from outside the test split at random, each cut to a random window of at most `frames`."""

        def window(clip: Batch) -> Batch:
            if len(clip.label) <= frames:
                return clip
            start = rng.integers(len(clip.label) - frames + 1)
            cut = jax.tree.map(lambda x: x[start : start + frames] if np.ndim(x) else x, clip)
            return cut._replace(lost=clip.lost)

        records = self.records("fit")
        drawn = (records[n].batch("withheld") for n in rng.integers(len(records), size=clips))
        return stack([window(clip) for clip in drawn], frames)

    def _parts(self, split: str) -> list[Sequence[Any]]:
        names = ("validation", "train") if split == "fit" else named_splits(split)
        return [self.splits[name] for name in names if self.splits.get(name)]
