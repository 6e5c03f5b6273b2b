"""`lava evaluate`: from a config and the caller's own objects to a run of the harness."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lava_jax.config import Overrides, config_home, find_config, load_config
from lava_jax.data.labelled import labelled_set
from lava_jax.data.sets import LabelledSet
from lava_jax.errors import LavaError
from lava_jax.evaluation.harness import Harness, OwnMetrics
from lava_jax.evaluation.inputs import given
from lava_jax.evaluation.mesh import shared_folder
from lava_jax.evaluation.results import Results
from lava_jax.evaluation.settings import Evaluation, HoldOut, Variant
from lava_jax.files import PathLike, as_path, local_path, make_folder
from lava_jax.owned import is_ours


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
    with earlier.finding_code(home):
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
        is_list = isinstance(method, list | tuple) and len(method) > 0
        if isinstance(method, Variant):
            variants[name] = method
        elif isinstance(method, str | os.PathLike):
            variants[name] = Variant(os.fspath(method))
        elif is_list and all(isinstance(each, str | os.PathLike) for each in method):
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
