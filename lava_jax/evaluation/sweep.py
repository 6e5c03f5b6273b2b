"""The figures of a grid of settings, in memory that grows neither with the clips nor with the settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from lava_jax.data.sets import LabelledSet
from lava_jax.errors import LavaError
from lava_jax.evaluation.clips import Clips, batches
from lava_jax.evaluation.grids import AnyGrid, Grid, PaperGrid
from lava_jax.evaluation.judges import told
from lava_jax.evaluation.measures import METRICS, NEEDS_TRUTH, Metric, Ranked, find_metric, traced_anew
from lava_jax.evaluation.mesh import gather
from lava_jax.evaluation.run import held_out
from lava_jax.evaluation.settings import Evaluation, HoldOut
from lava_jax.evaluation.totals import BINS
from lava_jax.fusion import Fusion, Params
from lava_jax.metrics import Histogram
from lava_jax.metrics.frames import score_bin
from lava_jax.progress import progress
from lava_jax.scores.evidence import as_arrays

# A setting holds a histogram, or every frame's rank where AP is exact.
_BINNED_AT_ONCE, _EXACT_AT_ONCE = 2048, 128
# The ranking, and which side of 0.5 a frame lies on, are the same at every temperature.
_UNCALIBRATED = {METRICS[name].tally for name in ("ap", "clip_auc", "iou", "clip_iou", "accused", "caught")}
_bins = jax.jit(score_bin, static_argnums=1)


def sweep(
    clips: LabelledSet,
    grid: Any,
    metrics: Sequence[str] | Mapping[str, Metric] = ("nll", "ap"),
    *,
    fusion: Callable[[Any], Fusion] | None = None,
    split: str = "all",
    offset: float | None = None,
    timing: str = "corrected",
) -> dict[str, Float[np.ndarray, "*grid"]]:
    """Each metric at every setting of a grid, as `evaluate` gives it for that setting and those clips.

    The clips are streamed in batches over all devices, and the settings go through in chunks.

    Args:
        clips: From `labelled_set`.
        grid: A pytree of numbers and arrays that broadcast to one shape, with a setting at each place:
            `fusion.Params` for the paper's fusion, a callable pytree that is a fusion itself, or whatever
            `fusion` takes.
        metrics: Names, as in `evaluate`'s tables, or `Metric`s by name.
        fusion: A JAX function from one setting to a fusion.
        split: "all", or the "test" that `evaluate` holds out, or "fit" for the rest, on which to choose.
        offset: Seconds by which the sound is late. By default the fusion estimates it for each clip; the
            paper's does so by cross-correlation.
        timing: Which of a set's extracted scores to read: "used", "withheld" or "corrected".

    Returns:
        For each metric, an array of the grid's shape.
    """
    if not isinstance(clips, LabelledSet):
        raise LavaError("sweep takes the clips that labelled_set returns")
    clips = held_out(clips, HoldOut()) or clips
    columns, (settings, shape) = _columns(metrics, clips), _flattened(grid)
    if fusion is None and not (isinstance(grid, Params) or callable(grid)):
        raise LavaError(
            "the grid is neither fusion.Params nor a fusion; pass fusion=, to make one of a setting"
        )
    paper = fusion is None and isinstance(grid, Params)
    order = _paper_order(settings) if paper else np.arange(np.prod(shape, dtype=int))

    def read() -> Iterator[Clips]:
        for _, each in batches(clips, split=split, timing=timing):
            given = each.batch.evidence.offset if offset is None else each.batch.evidence.fps * 0 + offset
            yield each._replace(batch=told(each.batch, given))

    clips_per_batch, frames = next(read()).batch.label.shape
    exact = clips.count(split) * frames <= Evaluation.exact_frames
    kept, size = (list(read()), _EXACT_AT_ONCE) if exact else (None, _BINNED_AT_ONCE)
    compiled = AnyGrid.compiler(fusion or _itself)
    figures = {name: np.empty(len(order)) for name in columns}
    chunks = np.split(order, range(size, len(order), size))
    for chunk in progress(chunks, label="sweeping settings", unit="chunk") if chunks[1:] else chunks:
        some = jax.tree.map(itemgetter(chunk), settings)
        if paper:
            jobs = _paper_jobs(some, settings, columns, exact)
        else:
            jobs = [_Job(AnyGrid(some, compiled), np.arange(len(chunk)), columns, exact)]
        count = None if kept else -(-clips.count(split) // clips_per_batch)
        for batch in progress(kept or read(), total=count, label="sweeping clips", unit="batch"):
            for job in jobs:
                job.add(batch)
        for job in jobs:
            for name, values in job.figures().items():
                figures[name][chunk] = values
    return {name: values.reshape(shape) for name, values in figures.items()}


def _itself(fusion: Fusion) -> Fusion:
    return fusion


def _columns(metrics: Sequence[str] | Mapping[str, Metric], clips: LabelledSet) -> dict[str, Metric]:
    if not isinstance(metrics, Mapping):
        metrics = {
            name: find_metric(name, Path()) for name in ([metrics] if isinstance(metrics, str) else metrics)
        }
    for name, metric in metrics.items():
        if not isinstance(metric, Metric):
            raise LavaError(f"{name} is no Metric; a sweep adds up sums, and holds no clip's probabilities")
        if name in NEEDS_TRUTH and NEEDS_TRUTH[name] not in clips.known:
            raise LavaError(f"{name} needs labels per track or the true offset, which the scores lack")
    return {name: each if each is METRICS.get(name) else traced_anew(each) for name, each in metrics.items()}


def _flattened(grid: Any) -> tuple[Any, tuple[int, ...]]:
    """The grid with its settings on one axis, and its own shape."""
    leaves, structure = jax.tree.flatten(as_arrays(grid))
    try:
        arrays = np.broadcast_arrays(*leaves)
    except ValueError as error:
        shapes = ", ".join(map(str, dict.fromkeys(map(np.shape, leaves))))
        raise LavaError(
            f"the grid's arrays must have one shape, not {shapes}; np.meshgrid makes such"
        ) from error
    if not arrays or not arrays[0].size or any(each.dtype.kind not in "biuf" for each in arrays):
        raise LavaError("the grid must hold numbers, and at least one setting")
    return jax.tree.unflatten(structure, [each.ravel() for each in arrays]), arrays[0].shape


def _paper_order(settings: Params) -> Int[np.ndarray, "settings"]:
    """The settings, checked, in an order that puts those which share their work into one chunk."""
    tau, window, temperature = map(np.asarray, settings)
    if not (np.isfinite([tau, window, temperature]).all() and window.min() >= 0 and temperature.min() > 0):
        raise LavaError("the grid must be finite, with each window 0 or more and each temperature above 0")
    return np.lexsort([temperature, np.floor(window)])


def _paper_jobs(some: Params, whole: Params, columns: dict[str, Metric], exact: bool) -> list["_Job"]:
    jobs = []
    for calibrated in True, False:
        own = {
            name: each for name, each in columns.items() if (each.tally not in _UNCALIBRATED) == calibrated
        }
        if own:
            temperatures = len(np.unique(whole.temperature)) if calibrated else 0
            jobs.append(_Job(*PaperGrid.distinct(some, temperatures), own, exact))
    return jobs


class _Job:
    """The totals of some metrics at each setting of a grid. `places` picks the settings to report."""

    def __init__(self, grid: Grid, places: np.ndarray, metrics: dict[str, Metric], exact: bool) -> None:
        self._grid, self._places, self._metrics, self._exact = grid, places, metrics, exact
        self._tallies = tuple(dict.fromkeys(metric.tally for metric in metrics.values()))
        self._totals: Any = None

    def add(self, clips: Clips) -> None:
        real = gather(clips.batch.evidence.where).any(-1)
        for tallies, settings, chosen in self._grid.cases(clips, self._tallies):
            parts, structure = jax.tree.flatten(tallies, is_leaf=lambda node: isinstance(node, Ranked))
            self._totals = self._totals or jax.tree.unflatten(structure, map(self._total_for, parts))
            for total, part in zip(jax.tree.leaves(self._totals), parts, strict=True):
                total.add(part, settings, chosen & real)

    def figures(self) -> dict[str, np.ndarray]:
        figures = {name: np.empty(len(self._grid)) for name in self._metrics}
        for setting in range(len(self._grid)):
            totals = jax.tree.map(itemgetter(setting), self._totals)
            for name, metric in self._metrics.items():
                figures[name][setting] = metric.finish(totals[self._tallies.index(metric.tally)])
        return {name: values[self._places] for name, values in figures.items()}

    def _total_for(self, part: Any) -> "_Sums | _Binned | _Exact":
        if not isinstance(part, Ranked):
            return _Sums(np.zeros((len(self._grid), *part.shape[1:])))
        return _Exact(len(self._grid)) if self._exact else _Binned(np.zeros((len(self._grid), 2 * BINS)))


Chosen = Bool[np.ndarray, "settings clips"]


@dataclass
class _Sums:
    sums: np.ndarray

    def add(self, part: np.ndarray, settings: np.ndarray, chosen: Chosen) -> None:
        self.sums[settings] += np.einsum("sc,c...->s...", chosen, part, dtype=float)

    def __getitem__(self, setting: int) -> np.ndarray:
        return self.sums[setting, ...]


@dataclass
class _Binned:
    counts: np.ndarray

    def add(self, part: Ranked, settings: np.ndarray, chosen: Chosen) -> None:
        place = np.asarray(_bins(np.nan_to_num(part.score), BINS)) + BINS * part.honest
        starts = np.arange(len(place) + 1) * place.shape[1]
        counted = np.ravel(part.forged | part.honest).astype(np.float32)
        by_clip = sparse.csr_array((counted, place.ravel(), starts), (len(place), 2 * BINS))
        self.counts[settings] += chosen.astype(np.float32) @ by_clip

    def __getitem__(self, setting: int) -> Histogram:
        return Histogram(*self.counts[setting].reshape(2, BINS))


class _Exact:
    """Each setting's ranked items. Settings that share a case share its arrays."""

    def __init__(self, settings: int) -> None:
        self._parts: list[list[tuple[Ranked, np.ndarray]]] = [[] for _ in range(settings)]

    def add(self, part: Ranked, settings: np.ndarray, chosen: Chosen) -> None:
        for setting, clips in zip(settings, chosen, strict=True):
            self._parts[setting].append((part, clips))

    def __getitem__(self, setting: int) -> Histogram:
        """A bin for each score of a forged item, and one for each gap between those."""
        picked = [[np.ravel(each[clips]) for each in part] for part, clips in self._parts[setting]]
        score, forged, honest = (np.concatenate(each) for each in zip(*picked, strict=True))
        levels = np.unique(-score[forged])

        def counts(items: np.ndarray) -> Any:
            falling = np.sort(-score[items])
            edges = np.stack([np.searchsorted(falling, levels, side) for side in ("left", "right")], 1)
            return np.diff(edges.ravel(), prepend=0, append=len(falling)).astype(float)

        return Histogram(counts(forged), counts(honest))
