"""One method on one condition: each clip's figures, and sums by bootstrap group over all batches."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Float
from scipy import sparse, special

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import pad_rows
from lava_jax.evaluation.clips import GROUPS, Clips
from lava_jax.evaluation.judges import Judgement
from lava_jax.evaluation.measures import Metric, Pooled, Ranked, Tally
from lava_jax.evaluation.mesh import gather
from lava_jax.evaluation.methods import Method
from lava_jax.evaluation.settings import Evaluation
from lava_jax.metrics import Histogram, Reliability
from lava_jax.metrics.frames import score_bin

BINS = 4096
_RESAMPLES_AT_ONCE = 25
_score_bin = quick_jit(lambda scores: score_bin(jax.numpy.nan_to_num(scores), BINS))


class Figure(NamedTuple):
    """A value, and its values in the bootstrap's resamples of so many groups of clips.

    Attributes:
        spread: The standard deviation over a method's seeds, of which `value` is the mean.
    """

    value: float = np.nan
    resampled: Float[np.ndarray, "resamples"] = np.empty(0)
    groups: int = 0
    spread: float = np.nan

    def minus(self, other: "Figure") -> "Figure":
        """The paired difference from a figure of the same clips, which had the same resamples."""
        paired = len(self.resampled) == len(other.resampled)
        resampled = self.resampled - other.resampled if paired else np.empty(0)
        return Figure(self.value - other.value, resampled, self.groups)

    def interval(self) -> tuple[float, float]:
        """The 95% percentile interval, expanded by Student's t: else it is too narrow for few groups."""
        if not len(defined := self.resampled[np.isfinite(self.resampled)]):
            return np.nan, np.nan
        tail = special.ndtr(special.stdtrit(self.groups - 1, 0.025) * (1 - 1 / self.groups) ** -0.5)
        return float(np.quantile(defined, tail)), float(np.quantile(defined, 1 - tail))


class Cell(NamedTuple):
    """The figures, and how they came about.

    Attributes:
        method: With its settings as they were fitted.
        totals: Each metric's sums over all clips, for the plots. Of several seeds, the first one's.
        resampled: Those of ECE in each of the bootstrap's resamples.
        groups: How many groups of clips the bootstrap draws.
        sample: Equal in cells that met the same clips in the same order.
        exact: False if AP and AUC come from binned scores.
        per_clip: A table for each seed, with a row per clip.
    """

    method: Method
    figures: dict[str, Figure]
    totals: dict[str, Any]
    resampled: dict[str, Reliability]
    clips: int
    groups: int
    sample: int
    exact: bool
    per_clip: list[pa.Table]

    @property
    def seeds(self) -> int:
        return len(self.per_clip)


class Totals:
    """What one fusion has earned on a condition's `clips` so far, as their batches stream by."""

    def __init__(
        self, method: Method, metrics: Mapping[str, Metric | Pooled], clips: int, config: Evaluation
    ) -> None:
        self.method, self.clips, self.config = method, clips, config
        self.summed = {name: metric for name, metric in metrics.items() if isinstance(metric, Metric)}
        self.pooled = {name: metric for name, metric in metrics.items() if isinstance(metric, Pooled)}
        self.sums: dict[Tally, Any] = dict.fromkeys(metric.tally for metric in self.summed.values())
        self.used, self.sample, self.exact = np.zeros(GROUPS, bool), 0, True
        self.rows: list[pa.Table] = []
        self.frames: list[Any] = []  # each clip's, for the pooled metrics

    def add(self, names: list[str], clips: Clips) -> None:
        def real(tree: Any) -> Any:
            """Without the empty clips that fill the batch."""
            return jax.tree.map(lambda leaf: leaf[: len(names)], gather(tree))

        if not self.rows:
            self.exact = self.clips * clips.batch.label.shape[1] <= self.config.exact_frames
        judgement, self.sample = self.method(clips), hash((self.sample, *names))
        group, label = real((clips.group, clips.batch.label))
        self.used[group] = True
        each_clip = {}
        for tally, sums in self.sums.items():
            tallied = gather(_compiled(tally)(judgement, clips))
            sums = sums or jax.tree.map(self._new_sum, tallied, is_leaf=_is_ranked)
            jax.tree.map(lambda total, part: total.add(part, group), sums, tallied)
            self.sums[tally] = sums
            each_clip[tally] = jax.tree.map(_own_sums, real(tallied), is_leaf=_is_ranked)
        # A file's name need not be valid UTF-8.
        row = {
            "clip": [name.encode(errors="backslashreplace").decode() for name in names],
            "forged": label.any(-1),
        }
        with np.errstate(all="ignore"):  # many a figure is undefined for one clip
            row |= {name: np.asarray(m.finish(each_clip[m.tally]), float) for name, m in self.summed.items()}
        if self.pooled:
            self.frames += zip(*real((judgement.finding.probability, label, clips.scored)), strict=True)
        if self.config.probabilities:
            probability, where = real((judgement.finding.probability, clips.batch.evidence.where))
            starts = np.append(np.int32(0), where.sum(-1).cumsum())
            for name, values in {"probability": probability, "label": label}.items():
                row[name] = pa.ListArray.from_arrays(starts, values[where])
        self.rows.append(pa.table(row))

    def cell(self) -> Cell:
        resamples, seed, groups = self.config.resamples, self.config.seed, int(self.used.sum())
        by_tally = jax.tree.map(lambda total: total.by_group(self.used), list(self.sums.values()))
        by_group = {name: by_tally[list(self.sums).index(m.tally)] for name, m in self.summed.items()}
        figures = {name: figure(m, by_group[name], resamples, seed) for name, m in self.summed.items()}
        figures |= {name: _pooled(metric.function, self.frames) for name, metric in self.pooled.items()}
        totals = {name: _weighted(sums) for name, sums in by_group.items()}
        resampled = {
            name: _weighted(sums, _weights(groups, resamples, seed))
            for name, sums in by_group.items()
            if isinstance(sums, Reliability) and groups > 1 and resamples
        }
        rows = [pa.concat_tables(self.rows)]
        return Cell(
            self.method, figures, totals, resampled, self.clips, groups, self.sample, self.exact, rows
        )

    def _new_sum(self, node: Any) -> Any:
        if not _is_ranked(node):
            return _Sum(node.shape[1:])
        return _ExactRanking() if self.exact else _BinnedRanking()


def over_seeds(cells: Sequence[Cell]) -> Cell:
    """Each figure's mean and standard deviation. The interval is that of the mean."""
    if len(cells) == 1:
        return cells[0]

    def mean(figures: Sequence[Figure]) -> Figure:
        values, resampled, groups, _ = zip(*figures, strict=True)
        if not np.isfinite(values).all():
            return Figure()
        return Figure(float(np.mean(values)), np.mean(resampled, 0), groups[0], float(np.std(values, ddof=1)))

    figures = {name: mean([cell.figures[name] for cell in cells]) for name in cells[0].figures}
    return cells[0]._replace(figures=figures, per_clip=[cell.per_clip[0] for cell in cells])


class _Sum:
    """By group, in 64 bits. Rows of `values` beyond those of `group` are padding."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sums = np.zeros((GROUPS, *shape))

    def add(self, values: np.ndarray, group: np.ndarray) -> None:
        np.add.at(self.sums, group, values[: len(group)])

    def by_group(self, used: np.ndarray) -> np.ndarray:
        return self.sums[used]


class _BinnedRanking:
    def __init__(self) -> None:
        self.counts = np.zeros((2, GROUPS, BINS), np.uint32)

    def add(self, items: Ranked, group: np.ndarray) -> None:
        place = group[:, None] * BINS + np.asarray(_score_bin(items.score))[: len(group)]
        for counts, counted in zip(self.counts, items[1:], strict=True):
            np.add.at(counts.ravel(), place[counted[: len(group)]], np.uint32(1))

    def by_group(self, used: np.ndarray) -> Histogram:
        """Without the empty bins, which are most of them and would slow the bootstrap."""
        counts, filled = self.counts[:, used], self.counts.max((0, 1)) > 0
        filled[0] = True  # a histogram needs one
        return Histogram(*counts[..., filled].astype(float, "C"))


class _ExactRanking:
    """A bin for each score of a forged item, and one for each gap between those: AP and AUC need no more."""

    def __init__(self) -> None:
        self.parts: list[Any] = []

    def add(self, items: Ranked, group: np.ndarray) -> None:
        score, forged, honest = (each[: len(group)] for each in items)
        counted = forged | honest
        self.parts.append((-score[counted], forged[counted], group.repeat(np.sum(counted, -1))))

    def by_group(self, used: np.ndarray) -> Histogram:
        rising, forged, group = map(np.concatenate, zip(*self.parts, strict=True))
        levels = np.unique(rising[forged])
        place = np.searchsorted(levels, rising, "left") + np.searchsorted(levels, rising, "right")
        shape = GROUPS, 2 * len(levels) + 1
        counts = (sparse.csr_array((each * 1.0, (group, place)), shape) for each in (forged, ~forged))
        return Histogram(*(each[used] for each in counts))


def _is_ranked(node: Any) -> bool:
    return isinstance(node, Ranked)


@lru_cache(64)
def _compiled(tally: Tally) -> Callable[[Judgement, Clips], Any]:
    return quick_jit(lambda judgement, clips: jax.vmap(tally)(judgement, clips))


def _own_sums(node: Any) -> Any:
    """Each clip's sums as `Metric.finish` takes them: ranked items get a bin for each distinct score."""
    if not _is_ranked(node):
        return node.astype(float)
    order = np.argsort(-node.score, -1)
    score, *classes = (np.take_along_axis(each, order, -1) for each in node)
    rank = np.cumsum(np.diff(score, prepend=score[:, :1]) != 0, -1)
    place = (np.arange(len(score))[:, None] * score.shape[1] + rank).ravel()
    counts: Any = (np.bincount(place, each.ravel(), score.size).reshape(score.shape) for each in classes)
    return Histogram(*counts)


def _pooled(function: Callable[..., Any], clips: list[Any]) -> Figure:
    frames = max(len(label) for _, label, _ in clips)
    probability, label, where = map(pad_rows, zip(*clips, strict=True), [frames] * 3, [0.0, False, False])
    return Figure(float(function(probability, label, where=where)) if label.any() else np.nan)


@lru_cache(4)
def _weights(groups: int, resamples: int, seed: int) -> Float[np.ndarray, "resamples groups"]:
    """How often each resample counts each group. All figures of one seed share them."""
    return np.random.default_rng(seed).multinomial(groups, np.full(groups, 1 / groups), resamples) * 1.0


def _weighted(by_group: Any, weights: np.ndarray | None = None) -> Any:
    """The total over the groups, or for each row of `weights` one that counts each group so often."""

    def total(sums: Any) -> np.ndarray:
        if weights is None:
            return sums.sum(0)
        return weights @ sums if sparse.issparse(sums) else np.tensordot(weights, sums, 1)

    return jax.tree.map(total, by_group)


def figure(metric: Metric, by_group: Any, resamples: int, seed: int) -> Figure:
    """One group alone gives no interval."""
    value, groups = float(metric.finish(_weighted(by_group))), jax.tree.leaves(by_group)[0].shape[0]
    if groups < 2 or not resamples or not np.isfinite(value):
        return Figure(value)
    chunks = np.array_split(_weights(groups, resamples, seed), -(-resamples // _RESAMPLES_AT_ONCE))
    resampled = np.concatenate([metric.finish(_weighted(by_group, each)) for each in chunks])
    return Figure(value, resampled, groups)
