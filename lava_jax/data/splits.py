"""The entries of a dataset, and splits of them that share no speaker and no source video."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from scipy.cluster.hierarchy import DisjointSet

Spans = tuple[tuple[float, float], ...]
LeftOut = dict[str, str]  # the reason, by the name of the clip
THROUGHOUT: Spans = ((0.0, float("inf")),)


@dataclass(frozen=True, slots=True)
class Fake:
    """A dataset's own forgery. Spans are seconds on the fake's timeline; a real clip has none.

    Attributes:
        path: The fake's file.
        visual: Each (start, end) in which its picture is forged.
        audio: The same for its sound.
        spans: What its official scoring takes as forged; None if it labels only whole clips.
    """

    path: str
    visual: Spans = ()
    audio: Spans = ()
    spans: Spans | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    """An original to mark. Paths are plain strings, as there may be millions.

    Attributes:
        name: Unique in its dataset.
        path: The original; None for a generated clip.
        group: Its speaker if known, or else its source video. A group never spans two splits.
        donors: Other groups, whose face or voice the fake uses.
        fake: None if the dataset labels no forgeries.
        split: The dataset's own choice, where only that keeps speakers apart.
    """

    name: str
    path: str | None
    group: str
    donors: tuple[str, ...] = ()
    fake: Fake | None = None
    split: str | None = None

    @property
    def files(self) -> list[Path]:
        return [Path(path) for path in (self.path, self.fake and self.fake.path) if path]


def stable_hash(*parts: object) -> int:
    """64 bits that are the same in every process, unlike `hash`."""
    return int.from_bytes(hashlib.blake2b(ascii(parts).encode(), digest_size=8).digest())


def split_sources(
    sources: Sequence[Entry], shares: Mapping[str, float], *, limit: int = 0, seed: int = 0
) -> tuple[dict[str, list[Entry]], LeftOut]:
    """Deal whole groups to the splits by `shares`, then draw at most `limit` clips in all (0: no limit)."""
    if all(source.split for source in sources):
        # If the dataset's own splits share a group after all, it stays in the first of them.
        home = {source.group: str(source.split) for source in reversed(sources)}
    else:
        home = _deal(sources, shares, seed)
    splits: dict[str, list[Entry]] = {split: [] for split in shares}
    left_out = {}
    for source in sorted(sources, key=lambda source: stable_hash(seed, source.name)):
        split = home[source.group]
        # A donor need not have clips of their own.
        if {source.split or split, *(home.get(donor, split) for donor in source.donors)} != {split}:
            left_out[source.name] = "its speaker, original or donor is in another split"
        elif split not in splits:
            left_out[source.name] = f"in the dataset's {split} split, whose share is 0"
        else:
            splits[split].append(source)
    taken = dict.fromkeys(splits, 0)
    available = sum(map(len, splits.values()))
    if not 0 < limit < available:
        return splits, left_out
    for _ in range(limit):
        taken[_neediest({s: n for s, n in taken.items() if n < len(splits[s])}, shares)] += 1
    return {split: members[: taken[split]] for split, members in splits.items()}, left_out


def _neediest(sizes: Mapping[str, int], shares: Mapping[str, float]) -> str:
    """The split that is furthest below its share. Empty ones come first, the largest of them before all."""
    return min(sizes, key=lambda split: (sizes[split] / shares[split], -shares[split]))


def _deal(sources: Sequence[Entry], shares: Mapping[str, float], seed: int) -> dict[str, str]:
    groups = sorted({group for source in sources for group in (source.group, *source.donors)})
    linked = DisjointSet(groups)
    for source in sources:
        for donor in source.donors:
            linked.merge(source.group, donor)
    sizes = Counter(linked[source.group] for source in sources)
    # Where swaps chain most speakers together, the links cannot all be kept.
    if max(sizes.values()) > max(shares.values()) * len(sources):
        linked, sizes = DisjointSet(groups), Counter(source.group for source in sources)
    filled, home = dict.fromkeys(shares, 0), {}
    for root in sorted({linked[group] for group in groups}, key=lambda root: stable_hash(seed, root)):
        home[root] = _neediest(filled, shares)
        filled[home[root]] += sizes[root]
    return {group: home[linked[group]] for group in groups}
