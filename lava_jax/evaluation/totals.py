"""Sums over any number of batches, kept per bootstrap group, and the figures that come of them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lava_jax.evaluation.clips import GROUPS, Clips
from lava_jax.evaluation.judges import Judgement
from lava_jax.evaluation.measures import Metric, Ranked, Tally
from lava_jax.evaluation.mesh import gather
from lava_jax.metrics import Histogram, merge
from lava_jax.metrics.ranking import BINS, score_bin

_RESAMPLES_AT_ONCE = 100


class Figure(NamedTuple):
    """A value with its 95% bootstrap interval over clips."""

    value: float
    low: float
    high: float


def _is_ranked(node: Any) -> bool:
    return isinstance(node, Ranked)


@partial(jax.jit, static_argnames=("tally", "exact"))
def group_sums(tally: Tally, judgement: Judgement, clips: Clips, *, exact: bool) -> Any:
    """`tally` of each clip, summed by group. Ranked items are binned, or passed on whole if `exact`."""
    real = clips.batch.evidence.where.any(-1)

    def summed(node: Any) -> Any:
        if not _is_ranked(node):
            return jax.ops.segment_sum(node + 0, jnp.where(real, clips.group, GROUPS), GROUPS)
        node = Ranked(node.score, node.forged & real[:, None], node.honest & real[:, None])
        return node if exact else _binned(node, clips.group)

    return jax.tree.map(summed, jax.vmap(tally)(judgement, clips), is_leaf=_is_ranked)


def _binned(items: Ranked, group: Array) -> Histogram:
    place = (items.honest * GROUPS + group[:, None]) * BINS + score_bin(jnp.nan_to_num(items.score))
    counts = jnp.zeros(2 * GROUPS * BINS, int).at[place].add(items.forged | items.honest)
    return Histogram(*counts.reshape(2, GROUPS, BINS))


class Totals:
    """One tally's sums per group, in 64 bits on the host."""

    def __init__(self, tally: Tally, *, exact: bool) -> None:
        self._tally, self._exact = tally, exact
        self._parts: list[Any] = []
        self._groups: list[np.ndarray] = []
        self._used = np.zeros(GROUPS, bool)

    def add(self, judgement: Judgement, clips: Clips) -> None:
        sums = group_sums(self._tally, judgement, clips, exact=self._exact)
        sums, group, where = gather((sums, clips.group, clips.batch.evidence.where))
        self._used[group[where.any(-1)]] = True
        if self._exact:
            self._parts.append(sums)
            self._groups.append(group)
        else:
            self._parts = [merge(*self._parts, sums) if self._parts else jax.tree.map(np.float64, sums)]

    def by_group(self) -> Any:
        """The sums of each group that holds a clip."""

        def joined(*nodes: Any) -> Any:
            return _exact_histogram(nodes, self._groups) if _is_ranked(nodes[0]) else np.sum(nodes, 0, float)

        return jax.tree.map(
            lambda sums: sums[self._used], jax.tree.map(joined, *self._parts, is_leaf=_is_ranked)
        )


def _exact_histogram(parts: tuple[Any, ...], groups: list[np.ndarray]) -> Histogram:
    """A bin for each score of a forged item, and one for each gap between those: AP and AUC need no more."""
    levels = np.unique(np.concatenate([-part.score[part.forged] for part in parts]))
    counts: Any = np.zeros((2, GROUPS, 2 * len(levels) + 1))
    for part, group in zip(parts, groups, strict=True):
        for count, chosen in zip(counts, (part.forged, part.honest), strict=True):
            falling = -part.score[chosen]
            place = np.searchsorted(levels, falling, "left") + np.searchsorted(levels, falling, "right")
            np.add.at(count, (group[np.nonzero(chosen)[0]], place), 1)
    return Histogram(*counts)


def overall(by_group: Any) -> Any:
    return jax.tree.map(lambda sums: sums.sum(0), by_group)


def figure(metric: Metric, by_group: Any, resamples: int, seed: int) -> Figure:
    """All figures of one seed share their resamples. One clip alone gives no interval."""
    value = float(metric.finish(overall(by_group)))
    groups = len(jax.tree.leaves(by_group)[0])
    if groups < 2 or not resamples or not np.isfinite(value):
        return Figure(value, np.nan, np.nan)
    weights = np.random.default_rng(seed).multinomial(groups, np.full(groups, 1 / groups), resamples)
    values = np.concatenate(
        [
            metric.finish(jax.tree.map(partial(np.tensordot, some.astype(float), axes=1), by_group))
            for some in np.array_split(weights, -(-resamples // _RESAMPLES_AT_ONCE))
        ]
    )
    defined = values[np.isfinite(values)]
    return Figure(value, *(np.percentile(defined, [2.5, 97.5]).tolist() if len(defined) else [np.nan] * 2))
