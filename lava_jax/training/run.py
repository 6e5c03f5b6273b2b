"""`lava train`: settings in, and a folder with a fusion and its held-out figures out."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import jax

from lava_jax.config import Overrides, config_home, load_config
from lava_jax.data.corpus import Replays
from lava_jax.data.sets import LabelledSet
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation.extraction import extracted
from lava_jax.evaluation.harness import TRAINED_ON, Harness, OwnMetrics, checksum
from lava_jax.evaluation.results import Row
from lava_jax.evaluation.run import held_out, run_folder
from lava_jax.evaluation.settings import OWN, TRAINED
from lava_jax.files import PathLike, local_path, write_text
from lava_jax.fusion import DefaultFusion, PaperFusion, Params
from lava_jax.fusion.load import load_fusion, save_fusion
from lava_jax.fusion.own import in_eval_mode
from lava_jax.own_code import resolve
from lava_jax.owned import replacing
from lava_jax.text import as_csv
from lava_jax.training.calibration import calibrate, corpus_parts
from lava_jax.training.folder import check_given, claim, holds_earlier_run, notes_on
from lava_jax.training.held_out import corpus_tables, held_out_tables, own_tables
from lava_jax.training.learning import assembled, fusion_task, own_task, simulated_clips, starting_fusion
from lava_jax.training.loop import Callback, fit
from lava_jax.training.losses import LOSSES, Loss
from lava_jax.training.settings import Training, Validation
from lava_jax.training.tuning import tune
from lava_jax.training.validation import set_aside, validator
from lava_jax.weights import save_weights


class Trained(NamedTuple):
    """The fusion, or a trained copy of your own model, and its held-out figures."""

    fusion: Any
    results: Sequence[Row]


def train(
    config_path: PathLike | Training | LabelledSet = "fine_tune",
    out: PathLike | None = None,
    media: PathLike | None = None,
    overrides: Overrides = (),
    *,
    scores: LabelledSet | PathLike | None = None,
    fusion: Any = None,
    settings: Training | None = None,
    callback: Callback | None = None,
    loss: Loss | None = None,
    metrics: OwnMetrics | None = None,
    aligner: Any = None,
    gate: Any = None,
) -> Trained:
    """Train a fusion, or go on with the run that is already in `out`.

    Args:
        config_path: Your labelled clips, which stand for `scores`. Or else the settings: a TOML file, the
            name of a shipped one, or a `Training`.
        out: A folder, local or in a bucket, for the fusion, checkpoints and tables. Without it, none is kept.
        media: A folder of videos to extract scores from.
        overrides: Settings to change, as {"name": value} or ["name=value"].
        scores: Your own, from `labelled_set`. Its test split is held out, as in `evaluate`.
        fusion: Your own model, in place of the default fusion: a Flax NNX module or a callable pytree that
            maps a batch of `Evidence` to log odds of shape (clips, frames), or to a `Finding`. It is copied.
        settings: A `training.Training`, in place of a config. With neither, the default fusion follows the
            config fine_tune, and your own follows `Training()`.
        callback: Called as callback(step, figures) after each step, counted from 1. `figures` has "loss",
            and after a validation also "validation_loss", "validation_ap" and "validation_iou".
        loss: A function(log_odds, label, where) in place of the one that the settings name.
        metrics: More columns for the held-out tables, as for `evaluate`.
        aligner: A callable pytree to train in place of the default fusion's aligner.
        gate: The same for its gate.

    Returns:
        The pair (fusion, results): what was trained, and its held-out figures as `evaluate` gives them.
    """
    if isinstance(config_path, LabelledSet):
        config_path, scores = "fine_tune", config_path
    # own_scores is an evaluation, but who trains with it can mean only one thing.
    if config_path in ("fine_tune", "own_scores"):
        config_path = settings or ("fine_tune" if isinstance(fusion, DefaultFusion | None) else Training())
    elif settings:
        raise LavaError("give a config or settings, not both")
    config, home = load_config(Training, config_path, overrides).sized(), config_home(config_path)
    objects = {"loss": loss, "fusion": fusion, "aligner": aligner, "gate": gate}
    objects = {name: each for name, each in objects.items() if each is not None}
    _check(config, media, scores, [*objects, *(["metrics"] if metrics else [])])
    config.cluster.join()
    own = held_out(scores, config.split)
    notes = notes_on(media, None if own is None else own.digest, list(objects))
    if not isinstance(config_path, Training):
        check_given(config_path, notes)
    if config.extracted.required and scores is None and media is None:
        raise LavaError("these settings train on your own clips; give them with --scores PATH")
    if own is not None and not own.count("fit"):
        raise LavaError("every clip is in the test split, so none is left to train on")
    if config.on_media:
        with run_folder(out) as folder:
            return _train_on_media(claim(folder, config, notes), folder, media, home, callback)
    loss = loss or LOSSES.get(config.loss) or resolve(config.loss, home)
    start = None if config.task == "paper" else starting_fusion(config, objects, home, holds_earlier_run(out))
    if config.validation is None and not isinstance(start, DefaultFusion | None):
        config = replace(config, validation=Validation()).sized()

    with run_folder(out) as folder:
        config = claim(folder, config, notes)
        if config.corpus and media is not None and isinstance(start, DefaultFusion):
            return _train_on_corpus(config, start, media, loss, list(objects), folder, callback, metrics)
        real = _real_clips(config, folder, media, own, home)
        taught = real if config.extracted.share else None
        found, extra = dict[str, Params](), list[Row]()
        if start is None:
            found, figures = tune(config, taught, loss, folder, callback)
            fusion = PaperFusion(found["tuned"])
            condition = OWN if own is not None else "extracted" if real else "simulated"
            extra = [Row("tuning", method, condition, metric, value) for method, metric, value in figures]
        else:
            fusion = _learn(config, start, taught, loss, list(objects), folder, callback)
        if jax.process_index() == 0:
            save_fusion(folder, fusion, paper=start is None)
        if own is None:
            tables = held_out_tables(config, found, extracted=bool(real))
        else:
            tables = own_tables(config, from_start=isinstance(start, DefaultFusion))
        methods = {TRAINED: fusion} | {name: PaperFusion(params) for name, params in found.items()}
        results = Harness(tables, own, methods, metrics, home).run(folder, media, extra)
    assert results is not None
    return Trained(fusion, results)


def _check(config: Training, media: PathLike | None, scores: object, given: list[str]) -> None:
    has_stages, has_model = bool({"aligner", "gate"} & {*given}), "fusion" in given or config.fusion
    if config.on_media and (given or scores is not None):
        raise LavaError("the marks train on media, with their own loss and stages, and so do the comparisons")
    if has_stages and config.task == "paper":
        raise LavaError("the paper's method has no stage to replace; use the aligner or the fusion task")
    if has_model and (has_stages or config.task != "fusion"):
        raise LavaError(
            'a fusion of your own is trained whole, by the task "fusion", with no aligner or gate'
        )
    if media is not None and not local_path(media).is_dir():
        raise LavaError(f"cannot read {media}: it is not a folder")
    if scores is not None and media is not None:
        raise LavaError("give --media or --scores, not both")


def _learn(
    config: Training,
    start: Any,
    real: LabelledSet | None,
    loss: Loss,
    given: list[str],
    folder: Path,
    callback: Callback | None,
    replays: Replays | None = None,
) -> Any:
    """The default fusion or the user's own, trained from `start` on `real` or simulated clips."""
    validated = None
    if config.validation and config.validation.every:
        if real:
            real, validated = set_aside(real, config.validation.share, config.split.seed)
        else:
            validated = simulated_clips(config, config.validation.clips)
        if not validated.count("fit"):
            warnings.warn("the training clips are all of one group, so none is validated on", LavaWarning, 3)
    if isinstance(start, DefaultFusion):
        # The marks' log ratios are calibrated against their costs, so no training on scores may move those.
        stages = ("reader", "gate", "aligner", "head")
        names = [name for name in stages if config.task == "fusion" or name in ("aligner", *given)]
        task, assemble = fusion_task(config, start, names, loss, real, replays), partial(assembled, start)
    else:
        task, assemble = own_task(config, start, loss, real), partial(in_eval_mode)
    if config.validation and validated and validated.count("fit"):
        task = task._replace(validate=validator(validated, config.validation, loss, assemble))
    task = task._replace(own_code=bool(given or config.fusion or config.loss not in LOSSES))
    return assemble(fit(task, config, folder, callback)[0])


def _train_on_corpus(
    config: Training,
    start: DefaultFusion,
    media: PathLike,
    loss: Loss,
    given: list[str],
    folder: Path,
    callback: Callback | None,
    metrics: OwnMetrics | None,
) -> Trained:
    """Train on real detectors' scores, calibrate on other videos, and tabulate those."""
    replays, calibrating, tested = corpus_parts(config, media, folder)
    fusion = calibrate(_learn(config, start, None, loss, given, folder, callback, replays), calibrating)
    if jax.process_index() == 0:
        save_fusion(folder, fusion)
    results = Harness(corpus_tables(config), tested, {TRAINED: fusion}, metrics, Path()).run(folder, None, [])
    assert results is not None
    return Trained(fusion, results)


def _train_on_media(
    config: Training, folder: Path, media: PathLike | None, home: Path, callback: Callback | None
) -> Trained:
    """A comparison's training figures are from the last tenth of the steps. The fusion stays the default."""
    module = import_module(f"lava_jax.training.{config.task}")  # it needs the codecs
    if config.task == "marks":
        fusion, figures = module.train_marks(config, folder, media, home, callback)
        rows = [Row(*each) for each in figures]
    else:
        task, calibrated = module.recipe(config, folder, media, home)
        weights, curves = fit(task, config, folder, callback)
        weights, validated = calibrated(weights)
        if jax.process_index() == 0:
            save_weights(folder / f"{config.task}.npz", config.task, weights)
        last = {name: float(curve[-config.steps // 10 :].mean()) for name, curve in sorted(curves.items())}
        fusion, rows = load_fusion(), [Row("training", config.task, "trained on", *x) for x in last.items()]
        rows += [Row("training", config.task, "validation", *each) for each in validated.items()]
    if jax.process_index() == 0:
        with replacing(folder) as drafts:
            write_text(drafts / "results.csv", as_csv(Row._fields, rows))
    return Trained(fusion, rows)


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
