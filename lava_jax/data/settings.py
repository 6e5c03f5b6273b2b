"""What to extract: the `[data]` table of a config."""

from dataclasses import dataclass
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.plugins import plugin
from lava_jax.text import suggestion

SPLITS = ("train", "validation", "test")
_DATASETS = ("folder", "lavdf", "fakeavceleb", "voxceleb2", "avdeepfake1m")
TIMINGS = ("used", "withheld", "corrected")


@dataclass(frozen=True)
class Extraction:
    """Which clips to extract scores from, and with which marks.

    Attributes:
        dataset: The layout of the media: "folder", "lavdf", "fakeavceleb", "voxceleb2" or "avdeepfake1m".
            Your own is a function of the folder that yields `Entry`s, or its "module:name".
        clips: At most so many, drawn by the seed. 0 means all, or 12 generated ones.
        train: The share of the clips in the train split.
        validation: The share in the validation split. The rest is the test split.
        seconds: Longer clips are cut, and shorter ones play forwards and backwards to fill it. Clips of a
            dataset that labels fakes are read whole.
        short_side: Larger pictures shrink to this.
        rate: Sound is mixed to mono at this rate.
        visual: The picture's mark, as for `embed`.
        audio: The sound's mark.
        strength: Of both marks.
        seed: Fixes splits, edits, channels, file ids and the experiment's key, which is public.
        shard: For jobs that are no cluster, this one's number, from 0.
        shards: The number of those jobs.
        workers: Clips in work at once in a process. Each holds about six copies of its clip.
        cache: A folder or a bucket for the scores, which runs may share. By default, the run's own.
    """

    dataset: Any = "folder"
    clips: int = 0
    train: float = 0.0
    validation: float = 0.25
    seconds: float = 8.0
    short_side: int = 360
    rate: int = 16000
    visual: str = "builtin"
    audio: str = "builtin"
    strength: float = 1.0
    seed: int = 0
    shard: int = 0
    shards: int = 1
    workers: int = 2
    cache: str = ""

    def __post_init__(self) -> None:
        name = plugin(self.dataset) if callable(self.dataset) else str(self.dataset)
        object.__setattr__(self, "dataset", name)
        if ":" not in self.dataset and self.dataset not in _DATASETS:
            raise ValueError(f"dataset cannot be {self.dataset!r}; {suggestion(self.dataset, _DATASETS)}")
        check_least(self, clips=0, seconds=0.5, short_side=16, rate=8000, seed=0, shards=1, workers=1)
        if not (self.train >= 0 and self.validation >= 0 and self.train + self.validation <= 1 + 1e-9):
            raise ValueError("train and validation are shares that add up to at most 1")
        if not 0 <= self.shard < self.shards:
            raise ValueError(f"shard counts from 0, so it must be below shards, {self.shards}")
        if not 0 < self.strength < float("inf"):
            raise ValueError("strength must be above 0")

    @property
    def shares(self) -> dict[str, float]:
        """Each split that gets any clips, with its share."""
        shares = (self.train, self.validation, 1 - self.train - self.validation)
        return {split: share for split, share in zip(SPLITS, shares, strict=True) if share > 1e-9}


def check_least(settings: object, **lowest: float) -> None:
    """Refuse a setting that is not a finite number of at least its value in `lowest`."""
    for name, least in lowest.items():
        if not least <= getattr(settings, name) < float("inf"):
            raise ValueError(f"{name} must be a number of at least {least}")


def named_splits(split: str) -> tuple[str, ...]:
    if split not in (*SPLITS, "all"):
        raise LavaError(f"no split is named {split!r}; {suggestion(split, [*SPLITS, 'all'])}")
    return SPLITS if split == "all" else (split,)
