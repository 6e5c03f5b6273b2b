"""From a config to its tables: find the clips, measure each cell, write."""

import os
import platform
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from itertools import chain, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lava_jax import __version__
from lava_jax.config import Overrides, config_home, dump_config, find_config, load_config
from lava_jax.data.batch import sha256
from lava_jax.data.labelled import labelled_set
from lava_jax.data.sets import LabelledSet
from lava_jax.data.settings import Extraction
from lava_jax.data.simulate import Simulation, simulate, simulated
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation import plots, writing
from lava_jax.evaluation.clips import Named, batches
from lava_jax.evaluation.extraction import extracted
from lava_jax.evaluation.inputs import given
from lava_jax.evaluation.measures import NEEDS_TRUTH, Metric, Pooled, find_metric, traced_anew
from lava_jax.evaluation.mesh import Cluster, everywhere, gather, shared_folder
from lava_jax.evaluation.methods import Method, built_in_methods, find_method, own_method, recorded_verdict
from lava_jax.evaluation.results import Results, Row
from lava_jax.evaluation.settings import OWN, Evaluation, HoldOut, Variant
from lava_jax.evaluation.submission import write_submission
from lava_jax.evaluation.totals import Cell, Totals, over_seeds
from lava_jax.files import PathLike, as_path, local_path, make_folder, write_text
from lava_jax.fusion.own import OwnFusion
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.owned import claim, is_ours, replacing
from lava_jax.progress import progress

if TYPE_CHECKING:
    from lava_jax.data.store import Store

TRAINED_ON = "trained_on.csv"
_SMOKE_NOTE = "This is a smoke run: it tests the code, not the methods."
OwnMetrics = Mapping[str, Metric | Callable[..., Any] | str]


def evaluate(
    config_path: PathLike | LabelledSet | Evaluation = "own_scores",
    out: PathLike | None = None,
    media: PathLike | None = None,
    overrides: Overrides = (),
    *,
    scores: LabelledSet | PathLike | None = None,
    settings: Evaluation | PathLike | None = None,
    methods: Mapping[str, Any] | None = None,
    metrics: OwnMetrics | None = None,
) -> Results | None:
    """Score the config's methods, and yours, on held-out clips.

    Args:
        config_path: A TOML file, the name of a shipped one, an `Evaluation`, or a labelled set to score.
        out: A folder, local or in a bucket, for the tables and plots. Without it, nothing is kept.
        media: A folder of videos or a dataset to extract scores from. Without it, the clips are generated.
        overrides: Keys of the config to change, as {"name": value} or ["name=value"].
        scores: Your own, from `labelled_set`, for the condition "scores".
        settings: The config, where the first argument is a labelled set; by default own_scores.
        methods: More rows for every table. Each is a function, NNX module or callable pytree from a batch of
            `Evidence` to log odds per frame or to a `Finding`; what `train` returns; a run's folder or
            "module:name"; or a `Variant`. A list, with one for each seed, makes one row.
        metrics: More columns: each a `Metric`, "module:name", or a function(probability, label, where=mask)
            of NumPy arrays of shape (clips, frames).

    Returns:
        The figures, or None while other shards of the extraction are unfinished.
    """
    if isinstance(config_path, LabelledSet):
        config_path, scores = "own_scores", config_path
    if settings is not None and config_path != "own_scores":
        raise LavaError("give the config as the first argument or as settings, not as both")
    source = settings or config_path
    config, objects = _with_methods(_load(source, overrides), methods or {})
    config.cluster.join()
    earlier, home = config.inputs, config_home(source)
    if media is None and scores is None:
        media, scores = earlier.media, earlier.labelled()
    media, scores = media and local_path(media), held_out(scores, config.split)
    with earlier.finding_code():
        harness = Harness(config, scores, objects, metrics, home)
        if out is not None and (as_path(out) / "curves.csv").exists():
            raise LavaError(f"{out} holds a training run; give --out another folder")
        # Beside a shipped config or in a bucket, there is no code of the user's.
        code = home if not isinstance(source, Evaluation) and os.path.isfile(source) else Path()
        inputs = given(media, scores, earlier.code or code, [*objects, *(metrics or ())])
        harness.config = replace(harness.config, inputs=inputs)
        with run_folder(out, shared="extracted" in harness.origins) as folder:
            return harness.run(folder, media, record=_record_name(source, folder), write=out is not None)


def _load(source: Evaluation | PathLike, overrides: Overrides) -> Evaluation:
    if isinstance(source, Evaluation) and not source.tables:
        source = replace(source, tables=load_config(Evaluation, "own_scores").tables)
    if not (config := load_config(Evaluation, source, overrides)).tables:
        raise LavaError(f"{source}: there is no table")
    return config


def _with_methods(config: Evaluation, methods: Mapping[str, Any]) -> tuple[Evaluation, dict[str, Any]]:
    """The resolved config, which now defines the methods that have a name or a path; and the other ones."""
    variants, objects = dict(config.methods), {}
    for name, method in methods.items():
        if isinstance(method, Variant):
            variants[name] = method
        elif isinstance(method, str | os.PathLike):
            variants[name] = Variant(os.fspath(method))
        elif (
            isinstance(method, list | tuple)
            and method
            and all(isinstance(x, str | os.PathLike) for x in method)
        ):
            variants[name] = Variant(seeds=tuple(map(os.fspath, method)))
        else:
            objects[name] = method
    return replace(config, methods=variants).resolved(methods), objects


def _record_name(source: Evaluation | PathLike, folder: Path) -> str:
    """The config that is being run is never replaced, be it the user's own or an edited record."""
    if isinstance(source, Evaluation) or find_config(source).resolve() != (folder / "config.toml").resolve():
        return "config.toml"
    return "config.toml" if is_ours(folder, "config.toml") else "config.resolved.toml"


def held_out(scores: LabelledSet | PathLike | None, split: HoldOut) -> LabelledSet | None:
    """The set, dealt in the same way for `train` and for `evaluate`."""
    if scores is None:
        return None
    scores = scores if isinstance(scores, LabelledSet) else labelled_set(scores)
    return scores.dealt({"train": 1 - split.test, "validation": 0, "test": split.test}, split.seed)


@contextmanager
def run_folder(out: PathLike | None, *, shared: bool = True) -> Iterator[Path]:
    with TemporaryDirectory() as scratch:
        yield (shared_folder if shared else make_folder)(scratch if out is None else out)


def checksum(record: Any) -> str:
    """Tells a clip by its scores, whatever its name."""
    return sha256(np.array([each.score for each in record.batch().evidence[:2]], np.float32)).hex()[:16]


class Harness:
    """An evaluation whose names have all been checked, so that no slow work is lost to a misspelling."""

    def __init__(
        self,
        config: Evaluation,
        scores: LabelledSet | None,
        methods: Mapping[str, Any] | None = None,
        metrics: OwnMetrics | None = None,
        home: Path = Path(),
    ) -> None:
        self.scores, self.home, self.notes = scores, home, [_SMOKE_NOTE] * config.smoke
        columns = {name: _own_metric(name, metric, home) for name, metric in (metrics or {}).items()}
        self.config = config = _with_metrics(config, scores, columns)
        self.plan: dict[tuple[str, str], list[str]] = defaultdict(lambda: ["coverage"])  # each cell's metrics
        for table in config.tables.values():
            for cell in product(table.conditions, table.methods):
                self.plan[cell] += [*table.metrics, *(n for kind in table.plots for n in plots.NEEDS[kind])]
        variants = {name: config.variant(name) for _, name in self.plan}
        needed = {*chain(*(variant.uses for variant in variants.values()), *self.plan.values())}
        config.inputs.check_given(needed - {*(methods or ()), *columns})
        known = {name: [method] for name, method in built_in_methods(config.paper).items()}
        known |= {name: own_method(name, method) for name, method in (methods or {}).items()}
        self.methods = {name: find_method(name, variant, known, home) for name, variant in variants.items()}
        self.metrics = {
            n: columns.get(n) or find_metric(n, home) for n in dict.fromkeys(chain(*self.plan.values()))
        }
        self.origins = {config.condition(name).origin for name, _ in self.plan}
        if "own" in self.origins and scores is None:
            raise LavaError("this config evaluates your own scores; give them with --scores PATH")
        if scores is not None and "own" not in self.origins:
            raise LavaError(f'no table has the condition "{OWN}", so --scores is not read; use own_scores')
        for name in self.methods:
            self._check_backends(name)
            for use in variants[name].uses:
                self._check_held_out(use)

    def run(
        self,
        folder: Path,
        media: PathLike | None,
        extra: Iterable[Row] = (),
        *,
        record: str = "",
        write: bool = True,
    ) -> Results | None:
        """Measure every cell. Process 0 writes the files, and the config too if `record` names a file."""
        extracting = ["left_out.csv"] if "extracted" in self.origins else []
        _claim(folder, [*writing.files(self.config), *extracting, *filter(None, [record])])
        if extracting:
            self._try_methods()
        if (stores := self._extract(folder, media)) is None:
            return None
        sets = self._sets(stores)
        cells: dict[tuple[str, str], Cell] = {}
        total = sum(sets[cell].count("test") for cell in self.plan)
        deque(progress(self._measure(sets, cells), total=total, label="evaluating", unit="clip"), 0)
        if self.scores is not None:
            self._describe(f"Your scores from {self.scores.name}", self.scores)
        results = Results(
            # Where a run takes place is no part of what it is.
            replace(
                self.config,
                cluster=Cluster(),
                data=replace(self.config.data, shard=0, shards=1),
                versions=_versions(),
            ),
            {name: seeds[0].label for name, seeds in self.methods.items()},
            {name: metric.label for name, metric in self.metrics.items()},
            {name: metric.best for name, metric in self.metrics.items()},
            {cell: cells[cell] for cell in self.plan},
            tuple(self.notes),
            tuple(extra),
        )
        if write:
            self._write(results, sets, folder, record)
        return results

    def _sets(self, stores: dict[Extraction, "Store"]) -> dict[tuple[str, str], LabelledSet]:
        """The clips of each cell. Cells that meet the same clips share one object."""

        @cache
        def labelled(name: str, extraction: Extraction | None) -> Any:
            condition = self.config.condition(name)
            if extraction:
                return stores[extraction].labelled(*condition.clips)
            return simulated(condition.simulate, self.config.seed) if condition.simulate else self.scores

        return {
            (name, row): labelled(name, self._extraction(row) if self._is_extracted(name) else None)
            for name, row in self.plan
        }

    def _is_extracted(self, name: str) -> bool:
        return self.config.condition(name).origin == "extracted"

    def _batches(self, name: str, clips: LabelledSet, method: Method, split: str = "test") -> Iterator[Named]:
        return batches(
            clips,
            self.config.batch,
            split,
            timing=method.timing,
            log_ratios=self.config.condition(name).log_ratios,
            most=self.config.fit_clips if split == "fit" else None,
            verdicts=method.amend is recorded_verdict,
        )

    def _measure(
        self, sets: Mapping[tuple[str, str], LabelledSet], cells: dict[tuple[str, str], Cell]
    ) -> Iterator[str]:
        """Fill `cells`, and yield each clip of each as it is done. Methods that can share batches do."""
        sharing = defaultdict(list)
        for (name, row), clips in sets.items():
            for seed, method in enumerate(self.methods[row]):
                reading = (
                    (method.timing, method.amend is recorded_verdict) if self._is_extracted(name) else None
                )
                sharing[name, clips, reading].append((row, seed, method))
        seeds: dict[tuple[str, str], dict[int, Cell]] = defaultdict(dict)
        for (name, clips, _), members in sharing.items():
            totals = {}
            for row, seed, method in members:
                metrics = {each: self.metrics[each] for each in self.plan[name, row]}
                totals[row, seed] = Totals(
                    self._fitted(name, clips, method), metrics, clips.count("test"), self.config
                )
            for names, batch in self._batches(name, clips, members[0][2]):
                for (_, seed), each in totals.items():
                    each.add(names, batch)
                    yield from names if seed == 0 else ()
            for (row, seed), each in totals.items():
                seeds[name, row][seed] = each.cell()
        cells.update({cell: over_seeds([own[seed] for seed in sorted(own)]) for cell, own in seeds.items()})

    def _fitted(self, name: str, clips: LabelledSet, method: Method) -> Method:
        if not method.fit:
            return method
        if not clips.count("fit"):
            self._warn(f'No clip is outside the test split, so "{method.label}" keeps the paper\'s settings')
            return method._replace(fit=None)
        return method.fitted(each for _, each in self._batches(name, clips, method, "fit"))

    def _write(
        self, results: Results, sets: Mapping[tuple[str, str], LabelledSet], folder: Path, record: str
    ) -> None:
        leads = jax.process_index() == 0
        with (
            replacing(folder, outdated=writing.OUTDATED)
            if leads
            else run_folder(None, shared=False) as drafts
        ):
            for name, row, dataset, stem in writing.submissions(self.config):
                if cell := results.cells.get((name, row)):  # every process takes part in each step
                    predictions = _predictions(cell.method, self._batches(name, sets[name, row], cell.method))
                    make_folder(drafts / "submissions")
                    write_submission(drafts / stem, dataset, predictions)
            if leads:
                writing.write(results, drafts)
            if record:
                write_text(drafts / record, dump_config(results.config))

    def _warn(self, message: str) -> None:
        if f"{message}." not in self.notes:
            warnings.warn(message, LavaWarning, stacklevel=2)
            self.notes.append(f"{message}.")

    def _try_methods(self) -> None:
        """Trace the user's methods once, so that a mistake in one does not show only after the extraction."""
        clip = simulate(jax.random.key(0), Simulation(frames=64), 2)
        for method in chain(*self.methods.values()):
            if isinstance(method.fusion, OwnFusion):
                jax.eval_shape(method.fusion.__call__, clip.evidence)

    def _check_backends(self, name: str) -> None:
        """A method whose own backend cannot load is left out. Few people hold the weights of every model."""
        variant = self.config.variant(name)
        try:
            for spec, load in [(variant.visual, picture_mark), (variant.audio, sound_mark)]:
                if spec:
                    load(spec, Key.generate())
        except LavaError as error:
            self.plan = {cell: names for cell, names in self.plan.items() if cell[1] != name}
            if not self.plan:
                raise LavaError(f"{name} was not run: {error}") from error
            self._warn(f"{name} was not run: {error}")

    def _check_held_out(self, run: str) -> None:
        if self.scores is not None and (record := as_path(run) / TRAINED_ON).exists():
            met = {line.rpartition(",")[2] for line in record.read_text("utf-8").splitlines()}
            if count := sum(checksum(each) in met for each in self.scores.records("test")):
                self._warn(f"{run} was trained on {count} of these test clips, so its figures are too good")

    def _extraction(self, method: str) -> Extraction:
        variant, data = self.config.variant(method), self.config.data
        return replace(data, visual=variant.visual or data.visual, audio=variant.audio or data.audio)

    def _extract(self, folder: Path, media: PathLike | None) -> dict[Extraction, "Store"] | None:
        wanted: dict[Extraction, list[str]] = defaultdict(list)
        for name, method in self.plan:
            if (condition := self.config.condition(name)).origin == "extracted":
                wanted[self._extraction(method)] += condition.clips
        if media is not None and not wanted:
            self._warn(f"No condition is extracted, so {media} is not read")
        stores = {data: extracted(data, names, folder, media, self.home) for data, names in wanted.items()}
        origin = "generated clips" if media is None else f"clips from {Path(media).resolve().name}"
        for each, store in stores.items():
            if store is None:
                return None
            self._describe(f"Marks {each.visual} (picture) and {each.audio} (sound) on {origin}", store)
        return stores

    def _describe(self, what: str, store: "Store | LabelledSet") -> None:
        test = store.count("test")
        self.notes.append(f"{what}: {test} clips for the test, {store.count() - test} for fitting.")
        self.notes += [f"Left out: {count} ({reason})." for reason, count in store.left_out.items()]


def _with_metrics(config: Evaluation, scores: LabelledSet | None, more: Iterable[str]) -> Evaluation:
    """Each table with `more` columns, and without those for which the user's clips lack the truth."""
    unknown = {name for name, truth in NEEDS_TRUTH.items() if scores and truth not in scores.known}
    changed = {}
    for name, table in config.tables.items():
        kept = [each for each in table.metrics if each not in unknown or OWN not in table.conditions]
        if not kept:
            raise LavaError(f"table {name} needs labels per track or the true offset, which the scores lack")
        changed[name] = replace(table, metrics=tuple(dict.fromkeys([*kept, *more])))
    return replace(config, tables=changed)


def _own_metric(name: str, metric: Any, home: Path) -> Metric | Pooled:
    if name in ("method", "condition", "clip", "seed", "forged", "probability", "label"):
        raise LavaError(f"{name} is a column of clips.parquet; give your metric another name")
    if isinstance(metric, str):
        return find_metric(metric, home)._replace(label=name)
    if not (callable(metric) or isinstance(metric, Metric)):
        raise LavaError(f"{name} is no metric: give a Metric, module:name, or a function of all clips")
    return traced_anew(metric) if isinstance(metric, Metric) else Pooled(name, metric)


def _claim(folder: Path, files: list[str]) -> None:
    """Process 0 writes, so it looks. The others must not wait for it if it refuses."""
    failure = None
    try:
        if jax.process_index() == 0:
            claim(folder, files)
    except LavaError as error:
        failure = error
    if not everywhere(not failure):
        raise failure or LavaError(f"process 0 cannot write its results into {folder}")


def _predictions(method: Method, batches: Iterable[Named]) -> Iterator[tuple[str, np.ndarray, float]]:
    for names, clips in batches:
        *_, where, fps, _ = clips.batch.evidence
        probability, where, fps = gather((method(clips).finding.probability, where, fps))
        yield from ((name, probability[i, where[i]], float(fps[i])) for i, name in enumerate(names))


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "av", "tensorflow-datasets")}
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return {"lava-jax": __version__, "python": platform.python_version(), **libraries, "devices": devices}
