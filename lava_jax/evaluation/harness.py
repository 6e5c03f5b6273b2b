"""The harness: it finds each condition's clips, measures each method on them, and writes the results."""

import platform
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from itertools import chain, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lava_jax import __version__
from lava_jax.config import dump_config
from lava_jax.data.batch import sha256
from lava_jax.data.sets import LabelledSet
from lava_jax.data.settings import Extraction
from lava_jax.data.simulate import Simulation, simulate, simulated
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation import plots, writing
from lava_jax.evaluation.clips import Named, batches
from lava_jax.evaluation.extraction import extracted
from lava_jax.evaluation.measures import NEEDS_TRUTH, Metric, Pooled, find_metric, traced_anew
from lava_jax.evaluation.mesh import Cluster, everywhere, gather
from lava_jax.evaluation.methods import Method, built_in_methods, find_method, own_method, recorded_verdict
from lava_jax.evaluation.results import Results, Row
from lava_jax.evaluation.settings import OWN, Evaluation
from lava_jax.evaluation.submission import write_submission
from lava_jax.evaluation.totals import Cell, Totals, over_seeds
from lava_jax.files import PathLike, as_path, make_folder, write_text
from lava_jax.fusion.load import is_own_run
from lava_jax.fusion.own import OwnFusion
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.owned import claim, replacing
from lava_jax.progress import progress
from lava_jax.text import counted

if TYPE_CHECKING:
    from lava_jax.data.store import Store

TRAINED_ON = "trained_on.csv"
_SMOKE_NOTE = "This is a smoke run: it tests the code, not the methods."
OwnMetrics = Mapping[str, Metric | Callable[..., Any] | str]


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
        # Where a run takes place is no part of what it is.
        data = replace(self.config.data, shard=0, shards=1)
        results = Results(
            replace(self.config, cluster=Cluster(), data=data, versions=_versions()),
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
                reading = method.timing, method.amend is recorded_verdict  # only extracted clips heed these
                sharing[name, clips, self._is_extracted(name) and reading].append((row, seed, method))
        seeds: dict[tuple[str, str], dict[int, Cell]] = defaultdict(dict)
        for (name, clips, _), members in sharing.items():
            totals = {}
            for row, seed, method in members:
                metrics = {each: self.metrics[each] for each in self.plan[name, row]}
                fitted = self._fitted(name, clips, method)
                totals[row, seed] = Totals(fitted, metrics, clips.count("test"), self.config)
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
        place = replacing(folder, outdated=writing.OUTDATED) if leads else TemporaryDirectory()
        with place as scratch:
            drafts = Path(scratch)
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

    def _check_held_out(self, use: str) -> None:
        run = use.split(":", 2)[2] if is_own_run(use) else use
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
        self.notes.append(
            f"{what}: {counted(test, 'clip')} for the test, {store.count() - test} for fitting."
        )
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
    names = "jax", "jaxlib", "numpy", "av", "tensorflow-datasets"
    libraries = {name: version(name) for name in names if find_spec(name.replace("-", "_"))}
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return {"lava-jax": __version__, "python": platform.python_version(), **libraries, "devices": devices}
