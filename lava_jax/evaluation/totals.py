"""One method on one condition: sums over any number of batches, per bootstrap group, and their figures."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import pad_rows
from lava_jax.evaluation.clips import GROUPS, Clips, Named
from lava_jax.evaluation.judges import Judgement
from lava_jax.evaluation.measures import Metric, Pooled, Ranked, Tally
from lava_jax.evaluation.mesh import gather
from lava_jax.evaluation.methods import Method
from lava_jax.evaluation.settings import Evaluation
from lava_jax.metrics import Histogram, merge
from lava_jax.metrics.frames import score_bin

BINS = 4096
_RESAMPLES_AT_ONCE = 25


class Figure(NamedTuple):
    """A value, and its values in the bootstrap's resamples of so many groups of clips."""

    value: float = np.nan
    resampled: Float[np.ndarray, "resamples"] = np.empty(0)
    groups: int = 0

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
        totals: Each metric's sums over all clips, for the plots.
        sample: Equal in cells that met the same clips in the same order.
        exact: False if AP and AUC come from binned scores.
    """

    method: Method
    figures: dict[str, Figure]
    totals: dict[str, Any]
    clips: int
    sample: int
    exact: bool


def measure(
    method: Method,
    batches: Iterator[Named],
    clips: int,
    metrics: Mapping[str, Metric | Pooled],
    config: Evaluation,
) -> Cell:
    """Stream the batches. Memory grows with the clips only for a `Pooled` metric."""
    first, sample, kept = next(batches), 0, list[Any]()
    exact = clips * first[1].batch.label.shape[1] <= config.exact_frames
    summed = {name: metric for name, metric in metrics.items() if isinstance(metric, Metric)}
    parts: dict[Tally, list[Any]] = {metric.tally: [] for metric in summed.values()}
    groups, used = list[np.ndarray](), np.zeros(GROUPS, bool)
    for names, batch in chain([first], batches):
        judgement, sample, group = method(batch), hash((sample, *names)), gather(batch.group)
        used[group[: len(names)]] = True
        groups += [group] if exact else []
        for tally, earlier in parts.items():
            part = gather(_compiled(tally, exact)(judgement, batch))
            # Binned sums are added up at once, in 64 bits.
            parts[tally] = [*earlier, part] if exact else [merge(*earlier, jax.tree.map(np.float64, part))]
        if len(summed) < len(metrics):
            whole = gather((judgement.finding.probability, batch.batch.label, batch.scored))
            kept += zip(*(each[: len(names)] for each in whole), strict=True)
    by_group = {tally: _by_group(own, groups, used) for tally, own in parts.items()}
    figures = {n: figure(m, by_group[m.tally], config.resamples, config.seed) for n, m in summed.items()}
    figures |= {name: _pooled(m.function, kept) for name, m in metrics.items() if isinstance(m, Pooled)}
    sums = {name: _weighted(by_group[metric.tally]) for name, metric in summed.items()}
    return Cell(method, figures, sums, clips, sample, exact)


def _pooled(function: Callable[..., Any], clips: list[Any]) -> Figure:
    frames = max(len(label) for _, label, _ in clips)
    probability, label, where = map(pad_rows, zip(*clips, strict=True), [frames] * 3, [0.0, False, False])
    return Figure(float(function(probability, label, where=where)) if label.any() else np.nan)


def _is_ranked(node: Any) -> bool:
    return isinstance(node, Ranked)


def group_sums(tally: Tally, judgement: Judgement, clips: Clips, *, exact: bool) -> Any:
    """`tally` of each clip, summed by group. Ranked items are binned, or passed on whole if `exact`."""
    real = clips.batch.evidence.where.any(-1)

    def summed(node: Any) -> Any:
        if not _is_ranked(node):
            return jax.ops.segment_sum(node + 0, jnp.where(real, clips.group, GROUPS), GROUPS)
        items = Ranked(node.score, node.forged & real[:, None], node.honest & real[:, None])
        if exact:
            return items
        place = (items.honest * GROUPS + clips.group[:, None]) * BINS + score_bin(
            jnp.nan_to_num(items.score), BINS
        )
        counts = jnp.zeros(2 * GROUPS * BINS, int).at[place].add(items.forged | items.honest)
        return Histogram(*counts.reshape(2, GROUPS, BINS))

    return jax.tree.map(summed, jax.vmap(tally)(judgement, clips), is_leaf=_is_ranked)


@cache
def _compiled(tally: Tally, exact: bool) -> Callable[[Judgement, Clips], Any]:
    return quick_jit(lambda judgement, clips: group_sums(tally, judgement, clips, exact=exact))


def _by_group(parts: list[Any], groups: list[np.ndarray], used: np.ndarray) -> Any:
    """The sums over all batches, for each group that holds a clip."""

    def joined(*nodes: Any) -> Any:
        return _exact_histogram(nodes, groups) if _is_ranked(nodes[0]) else np.sum(nodes, 0, float)

    return jax.tree.map(lambda sums: sums[used], jax.tree.map(joined, *parts, is_leaf=_is_ranked))


def _exact_histogram(parts: tuple[Any, ...], groups: list[np.ndarray]) -> Histogram:
    """A bin for each score of a forged item, and one for each gap between those: AP and AUC need no more."""
    falling, forged, honest = (np.concatenate(each, None) for each in zip(*parts, strict=True))
    group = np.concatenate([g.repeat(part.score.shape[1]) for g, part in zip(groups, parts, strict=True)])
    levels = np.unique(-falling[forged])
    place = np.searchsorted(levels, -falling, "left") + np.searchsorted(levels, -falling, "right")
    shape = GROUPS, 2 * len(levels) + 1
    return Histogram(*(sparse.csr_array((each * 1.0, (group, place)), shape) for each in (forged, honest)))


def _weighted(by_group: Any, weights: np.ndarray | None = None) -> Any:
    """The total over the groups, or for each row of `weights` one that counts each group so often."""

    def total(sums: Any) -> np.ndarray:
        if weights is None:
            return sums.sum(0)
        return weights @ sums if sparse.issparse(sums) else np.tensordot(weights, sums, 1)

    return jax.tree.map(total, by_group)


def figure(metric: Metric, by_group: Any, resamples: int, seed: int) -> Figure:
    """All figures of one seed share their resamples. One group alone gives no interval."""
    value, groups = float(metric.finish(_weighted(by_group))), jax.tree.leaves(by_group)[0].shape[0]
    if groups < 2 or not resamples or not np.isfinite(value):
        return Figure(value)
    weights = np.random.default_rng(seed).multinomial(groups, np.full(groups, 1 / groups), resamples) * 1.0
    chunks: Iterable[np.ndarray] = np.array_split(weights, -(-resamples // _RESAMPLES_AT_ONCE))
    resampled = np.concatenate([metric.finish(_weighted(by_group, each)) for each in chunks])
    return Figure(value, resampled, groups)
