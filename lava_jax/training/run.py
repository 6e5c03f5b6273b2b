"""`lava train`: a config in, and a folder with a fusion and its held-out figures out."""

import re
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import jax

from lava_jax.config import Overrides, config_home, dump_config, load_config
from lava_jax.data.sets import LabelledSet
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation.extraction import extracted
from lava_jax.evaluation.harness import TRAINED_ON, Harness, OwnMetrics, checksum
from lava_jax.evaluation.mesh import Cluster, everywhere
from lava_jax.evaluation.results import Row
from lava_jax.evaluation.run import held_out, run_folder
from lava_jax.evaluation.settings import OWN, TRAINED
from lava_jax.files import PathLike, failing_as, local_path, write_text
from lava_jax.fusion import Fusion, PaperFusion, Params
from lava_jax.fusion.load import FILE_NAME, load_fusion
from lava_jax.text import as_csv
from lava_jax.training.held_out import held_out_tables, own_tables
from lava_jax.training.learning import assembled, fusion_task, starting_fusion
from lava_jax.training.loop import fit
from lava_jax.training.losses import LOSSES, Loss
from lava_jax.training.settings import Training
from lava_jax.training.tuning import tune
from lava_jax.weights import save_weights


class Trained(NamedTuple):
    """A fusion, and its held-out figures."""

    fusion: Fusion
    results: Sequence[Row]


def train(
    config_path: PathLike | LabelledSet = "fine_tune",
    out: PathLike | None = None,
    media: PathLike | None = None,
    overrides: Overrides = (),
    *,
    scores: LabelledSet | PathLike | None = None,
    loss: Loss | None = None,
    metrics: OwnMetrics | None = None,
    aligner: Any = None,
    gate: Any = None,
) -> Trained:
    """Train as the config says, or go on with the run that is already in `out`.

    Args:
        config_path: A TOML file, or the name of a shipped one. A labelled set stands for fine_tune on it.
        out: A folder, local or in a bucket, for the fusion, checkpoints and tables. Without it, none is kept.
        media: A folder of videos to extract scores from, beside the simulated ones.
        overrides: Keys of the config to change, as {"name": value} or ["name=value"].
        scores: Your own, from `labelled_set`. Its test split is held out, as in `evaluate`.
        loss: A function(log_odds, label, where) in place of the config's.
        metrics: More columns for the held-out tables, as for `evaluate`.
        aligner: A callable pytree to train in place of the default fusion's aligner.
        gate: The same for its gate.
    """
    if isinstance(config_path, LabelledSet):
        config_path, scores = "fine_tune", config_path
    if config_path == "own_scores":  # an evaluation, but who trains with it can mean only one thing
        config_path = "fine_tune"
    config = load_config(Training, config_path, overrides).sized()
    home = config_home(config_path)
    stages = {name: stage for name, stage in {"aligner": aligner, "gate": gate}.items() if stage is not None}
    if stages and config.task == "paper":
        raise LavaError("the paper's method has no stage to replace; use the aligner or the fusion task")
    on_media = config.task == "marks" or config.task.endswith("_comparison")
    if on_media and (stages or loss or metrics or scores is not None):
        raise LavaError("the marks train on media, with their own loss and stages, and so do the comparisons")
    if media is not None and not local_path(media).is_dir():
        raise LavaError(f"cannot read {media}: it is not a folder")
    if scores is not None and media is not None:
        raise LavaError("give --media or --scores, not both")
    if config.extracted.required and scores is None and media is None:
        raise LavaError(f"{config_path} trains on your own clips; give them with --scores PATH")
    config.cluster.join()
    own = held_out(scores, config.split)
    if own is not None and not own.count("fit"):
        raise LavaError("every clip is in the test split, so none is left to train on")
    notes = [f"media: {Path(media).resolve().name!a}"] if media else []
    notes += [f"scores: {own.digest}"] if own is not None else []
    notes += [f"The caller's own {name}." for name in ["loss"] * bool(loss) + list(stages)]
    start = None if on_media or config.task == "paper" else starting_fusion(config, stages)

    with run_folder(out) as folder:
        config = _claim(folder, config, notes)
        if on_media:
            fusion, rows = (_train_marks if config.task == "marks" else _train_comparison)(
                config, folder, media, home
            )
            if jax.process_index() == 0:
                write_text(folder / "results.csv", as_csv(Row._fields, rows))
            return Trained(fusion, rows)
        real, loss = _real_clips(config, folder, media, own, home), loss or LOSSES[config.loss]
        taught = real if config.extracted.share else None
        found, extra = dict[str, Params](), list[Row]()
        if start is None:
            found, figures = tune(config, taught, loss, folder)
            fusion = PaperFusion(found["tuned"])
            condition = OWN if own is not None else "extracted" if real else "simulated"
            extra = [Row("tuning", method, condition, metric, value) for method, metric, value in figures]
        else:
            names = list(start._fields) if config.task == "fusion" else sorted({"aligner", *stages})
            draw = partial(taught.draw, frames=config.frames) if taught else None
            task = fusion_task(config, start, names, loss, draw, tracks=own is None or "tracks" in own.known)
            fusion = assembled(start, fit(task, config, folder)[0])
        if jax.process_index() == 0:
            save_weights(folder / FILE_NAME, *(("default", fusion) if start else ("paper", fusion.params)))
        tables = held_out_tables(config, found, extracted=bool(real)) if own is None else own_tables(config)
        methods = {TRAINED: fusion} | {name: PaperFusion(params) for name, params in found.items()}
        results = Harness(tables, own, methods, metrics, home).run(folder, media, extra)
    assert results is not None
    return Trained(fusion, results)


def _train_marks(config: Training, folder: Path, media: PathLike | None, home: Path) -> tuple[Any, list[Row]]:
    from lava_jax.training.marks import train_marks  # it needs the codecs

    fusion, figures = train_marks(config, folder, media, home)
    return fusion, [Row(*each) for each in figures]


def _train_comparison(
    config: Training, folder: Path, media: PathLike | None, home: Path
) -> tuple[Any, list[Row]]:
    """The figures are those of the last tenth of the steps, and the fusion stays the default one."""
    task = import_module(f"lava_jax.training.{config.task}").task(
        config, folder, media, home
    )  # it needs the codecs
    weights, curves = fit(task, config, folder)
    if jax.process_index() == 0:
        save_weights(folder / f"{config.task}.npz", config.task, weights)
    last = {name: float(curve[-config.steps // 10 :].mean()) for name, curve in sorted(curves.items())}
    return load_fusion(), [Row("training", config.task, "trained on", *each) for each in last.items()]


def _real_clips(
    config: Training, folder: Path, media: PathLike | None, own: LabelledSet | None, home: Path
) -> LabelledSet | None:
    if own is not None:
        if jax.process_index() == 0:
            met = ((clip.name, checksum(clip)) for clip in own.records("fit"))
            write_text(folder / TRAINED_ON, as_csv(("clip", "checksum"), met))
        return own
    if media is None and not config.extracted.generated:
        return None
    if (store := extracted(config.data, config.extracted.conditions, folder, media, home)) is None:
        raise LavaError("other shards of the extraction are unfinished; run this again when they are done")
    if config.extracted.share and store.count() == store.count("test"):
        raise LavaError("no clip is left to train on; give more clips, or raise data.train")
    return store.labelled(*config.extracted.conditions)


def _claim(folder: Path, config: Training, notes: list[str]) -> Training:
    """The run's settings, as its folder records them. It must be new, empty, or hold this same run."""
    record, place = folder / "config.toml", {"shard": config.data.shard, "shards": config.data.shards}
    # Where a run takes place is no part of what it is.
    placeless = replace(config, cluster=Cluster(), data=replace(config.data, shard=0, shards=1))
    with failing_as("read", folder):
        text = record.read_bytes().decode(errors="replace") if record.exists() else None
        crowded = folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir())
    everywhere(True)  # no process may add to the folder before all have looked at it
    if text is None:
        if crowded:
            raise LavaError(f"{folder} holds other files; give --out a new or empty folder")
        if jax.process_index() == 0:
            write_text(record, "".join(f"# {note}\n" for note in notes) + dump_config(placeless))
        return config
    begun = load_config(Training, record)
    before, now, recorded = map(dict, map(_keys, (asdict(begun), asdict(placeless), tomllib.loads(text))))
    changed = [key for key in now if now[key] != before.get(key)]
    other = [key for key in changed if key in recorded]
    if other or re.findall(r"(?m)^# ([^\r\n]*)", text) != notes:
        raise LavaError(
            f"{folder} holds a run with other settings ({', '.join(other) or 'its clips or code'}); "
            f"give --out a new folder, or go on with it by its own config, {record}"
        )
    if changed:
        warnings.warn(f"{folder} is older than {', '.join(changed)}, and goes on without", LavaWarning, 3)
    return replace(begun, cluster=config.cluster, data=replace(begun.data, **place))  # type: ignore[arg-type]


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
