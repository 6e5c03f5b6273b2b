"""From a config to its tables: find the clips, measure each cell, write."""

import platform
import re
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import chain, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lava_jax import __version__
from lava_jax.config import Overrides, dump_config, find_config, load_config
from lava_jax.data.batch import sha256
from lava_jax.data.labelled import labelled_set
from lava_jax.data.sets import LabelledSet
from lava_jax.data.settings import Extraction
from lava_jax.data.simulate import simulated
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation import plots, tables
from lava_jax.evaluation.clips import Named, batches
from lava_jax.evaluation.measures import NEEDS_TRUTH, Metric, Pooled, find_metric
from lava_jax.evaluation.mesh import everywhere, gather, shared_folder
from lava_jax.evaluation.methods import Method, built_in_methods, find_method, own_method, recorded_verdict
from lava_jax.evaluation.settings import OWN, Evaluation, HoldOut
from lava_jax.evaluation.submission import write_submission
from lava_jax.evaluation.tables import Results, Row
from lava_jax.evaluation.totals import Cell, measure
from lava_jax.files import PathLike, as_path, local_path, make_folder, write_text
from lava_jax.fusion import Fusion, PaperFusion, Params
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.progress import progress
from lava_jax.text import as_csv

if TYPE_CHECKING:
    from lava_jax.data.store import Store

TRAINED_ON = "trained_on.csv"
_SMOKE_NOTE = "This is a smoke run: it tests the code, not the methods."
OwnMetrics = Mapping[str, Metric | Callable[..., Any]]


def evaluate(
    config_path: PathLike | LabelledSet = "own_scores",
    out: PathLike | None = None,
    media: PathLike | None = None,
    overrides: Overrides = (),
    *,
    scores: LabelledSet | PathLike | None = None,
    methods: Mapping[str, Fusion] | None = None,
    metrics: OwnMetrics | None = None,
) -> Results | None:
    """Score the config's methods, and yours, on held-out clips.

    Args:
        config_path: A TOML file, or the name of a shipped one. A labelled set stands for own_scores on it.
        out: A folder, local or in a bucket, for the tables and plots. Without it, nothing is kept.
        media: A folder of videos or a dataset to extract scores from. Without it, the clips are generated.
        overrides: Keys of the config to change, as {"name": value} or ["name=value"].
        scores: Your own, from `labelled_set`, for the condition "scores".
        methods: More rows for every table: fusions, or any JAX functions from `Evidence` to `Finding`.
        metrics: More columns: each a `Metric`, or a function(probability, label, where=mask) of NumPy
            arrays of shape (clips, frames).

    Returns:
        The figures, or None while other shards of the extraction are unfinished.
    """
    if isinstance(config_path, LabelledSet):
        config_path, scores = "own_scores", config_path
    config = load_config(Evaluation, config_path, overrides).resolved(methods or ())
    media, home = media and local_path(media), find_config(config_path).parent
    config.cluster.join()
    harness = Harness(config, held_out(scores, config.split), methods, metrics, home)
    if out is not None and (as_path(out) / "curves.csv").exists():
        raise LavaError(f"{out} holds a training run, which would be overwritten; give --out another folder")
    with run_folder(out, shared="extracted" in harness.origins) as folder:
        results = harness.run(folder, media)
        if results is not None and jax.process_index() == 0:
            write_text(folder / "config.toml", dump_config(results.config))
    return results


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
        methods: Mapping[str, Fusion] | None = None,
        metrics: OwnMetrics | None = None,
        home: Path = Path(),
    ) -> None:
        self.scores, self.notes = scores, [_SMOKE_NOTE] * config.smoke
        columns = {n: m if isinstance(m, Metric) else Pooled(n, m) for n, m in (metrics or {}).items()}
        self.config = config = _with_metrics(config, scores, columns)
        self.plan: dict[tuple[str, str], list[str]] = defaultdict(lambda: ["coverage"])  # each cell's metrics
        for table in config.tables.values():
            for cell in product(table.conditions, table.methods):
                self.plan[cell] += [*table.metrics, *(n for kind in table.plots for n in plots.NEEDS[kind])]
        known = built_in_methods(config.paper) | {n: own_method(n, m) for n, m in (methods or {}).items()}
        self.methods = {name: find_method(name, config.variant(name), known, home) for _, name in self.plan}
        self.metrics = {n: columns.get(n) or find_metric(n, home) for n in chain(*self.plan.values())}
        self.origins = {config.condition(name).origin for name, _ in self.plan}
        if "own" in self.origins and scores is None:
            raise LavaError("this config evaluates your own scores; give them with --scores PATH")
        if scores is not None and "own" not in self.origins:
            raise LavaError(f'no table has the condition "{OWN}", so --scores is not read; use own_scores')
        for name in self.methods:
            self._check_backends(name)
            self._check_held_out(config.variant(name).use)

    def run(self, folder: Path, media: PathLike | None, extra: Iterable[Row] = ()) -> Results | None:
        if (stores := self._extract(folder, media)) is None:
            return None
        cells = {
            cell: self._measure(*cell, stores, folder)
            for cell in progress(self.plan, total=len(self.plan), label="evaluating", unit="cell")
        }
        if self.scores is not None:
            self._describe(f"Your scores from {self.scores.name}", self.scores)
        methods, metrics = ({n: each.label for n, each in x.items()} for x in (self.methods, self.metrics))
        config = replace(self.config, versions=_versions())
        results = Results(config, methods, metrics, cells, tuple(self.notes), tuple(extra))
        if jax.process_index() == 0:
            _write(results, folder)
        return results

    def _measure(self, name: str, row: str, stores: dict[Extraction, "Store"], folder: Path) -> Cell:
        config, condition, method = self.config, self.config.condition(name), self.methods[row]
        if condition.simulate:
            clips = simulated(condition.simulate, config.seed)
        elif self.scores is not None and condition.origin == "own":
            clips = self.scores
        else:
            clips = stores[self._extraction(row)].labelled(*condition.clips)
        how: dict[str, Any] = {"timing": method.timing, "log_ratios": condition.log_ratios}
        read = partial(batches, clips, config.batch, **how, verdicts=method.amend is recorded_verdict)
        if method.fit and not clips.count("fit"):
            self._warn(f"No clip is outside the test split, so {row} keeps the paper's settings")
            method = method._replace(fit=None)
        elif method.fit:
            method = method.fitted(each for _, each in read(split="fit", most=config.fit_clips))
        for table in config.tables.values():
            if table.submission and name in table.conditions and row in table.methods:
                stem = re.sub(r"\W", "_", f"{name}_{row}")
                _submit(folder / "submissions", stem, table.submission, method, read())
        metrics = {each: self.metrics[each] for each in self.plan[name, row]}
        return measure(method, read(), clips.count("test"), metrics, config)

    def _warn(self, message: str) -> None:
        if f"{message}." not in self.notes:
            warnings.warn(message, LavaWarning, stacklevel=2)
            self.notes.append(f"{message}.")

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
        stores = {settings: extracted(settings, names, folder, media) for settings, names in wanted.items()}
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


def extracted(settings: Extraction, conditions: Iterable[str], folder: Path, media: PathLike | None) -> Any:
    """A `Store`, or None while other shards are unfinished. Process 0 works; the others find its scores."""
    from lava_jax.data.extract import extract  # its libraries take seconds to import

    settings = replace(settings, cache=settings.cache or str(folder / "scores"))
    if jax.process_index() > 0 and not everywhere(True):
        raise LavaError("process 0 could not extract the scores")
    done = False
    try:
        store, done = extract(settings, dict.fromkeys(conditions), folder, media), True
    finally:
        if jax.process_index() == 0:
            everywhere(done)
    return store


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


def _submit(folder: Path, stem: str, dataset: str, method: Method, batches: Iterable[Named]) -> None:
    def predictions() -> Iterator[tuple[str, np.ndarray, float]]:
        for names, clips in batches:
            *_, where, fps, _ = clips.batch.evidence
            probability, where, fps = gather((method(clips).finding.probability, where, fps))
            yield from ((name, probability[i, where[i]], float(fps[i])) for i, name in enumerate(names))

    if jax.process_index() == 0:
        write_submission(make_folder(folder) / stem, dataset, predictions())
    else:
        deque(predictions(), 0)  # every process takes part in each step


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "av", "tensorflow-datasets")}
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return {"lava-jax": __version__, "python": platform.python_version(), **libraries, "devices": devices}


def _write(results: Results, folder: Path) -> None:
    fitted = [
        (method, condition, *cell.method.fusion.params)
        for (condition, method), cell in results.cells.items()
        if cell.method.fit and isinstance(cell.method.fusion, PaperFusion)
    ]
    write_text(folder / "results.csv", as_csv(Row._fields, results))
    write_text(folder / "fitted.csv", as_csv(("method", "condition", *Params._fields), fitted))
    write_text(folder / "tables.md", tables.markdown(results))
    write_text(folder / "tables.tex", tables.latex(results))
    for name, table in results.config.tables.items():
        for kind in table.plots:
            plots.save(plots.plot(results, name, kind), folder / f"{name}_{kind}.png")
