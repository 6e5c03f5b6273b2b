"""The tables that end a training run, as a config for the harness."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

from lava_jax.config import load_config
from lava_jax.data.simulate import MINUTE, VARIED, Edits, Simulation
from lava_jax.evaluation.settings import OWN, TRAINED, Condition, Evaluation, Table, Variant
from lava_jax.training.settings import Training

_FRAME_METRICS = ("ap", "iou", "ece", "nll")
_FUSIONS = {
    "default": Variant(TRAINED, "Trained"),
    "shipped": Variant("default", "Shipped"),
    "paper, oracle bank": Variant("paper_tuned", "Paper, tuned, with its bank"),
    "paper, true offset": Variant("paper_tuned", "Paper, tuned, true offset", offset="true"),
}
_ALIGNERS = {
    "none": Variant(TRAINED, offset="none"),
    "cross-correlation": Variant(TRAINED, offset="xcorr"),
    "oracle bank": Variant(TRAINED, offset="bank"),
    "learned": Variant(TRAINED),
    "shipped": Variant("default"),
    "true offset": Variant(TRAINED, offset="true"),
}


def own_tables(config: Training, *, from_start: bool) -> Evaluation:
    """The config own_scores, with the trained fusion compared with its start or the shipped one."""
    shipped = load_config(Evaluation, "own_scores")
    start = "paper" if config.task == "paper" else config.start if from_start and config.start else "default"
    before = start if start in ("paper", "default") else "start"
    table = replace(shipped.tables["own_scores"], against=before).with_methods(before, TRAINED)
    methods = {"start": Variant(start, f"Fusion from {start}"), TRAINED: Variant(TRAINED, "Trained fusion")}
    return Evaluation({"own_scores": table}, {}, methods, seed=config.seed, smoke=config.smoke)


def corpus_tables(config: Training) -> Evaluation:
    """The trained fusion beside the shipped one and the mean score, on the corpus's validation clips."""
    metrics = ("ap", "iou", "ece", "nll", "accused", "caught")
    table = Table((OWN,), ("naive", "default", TRAINED), metrics, "Real detectors, on validation videos")
    methods = {TRAINED: Variant(TRAINED, "Trained fusion")}
    return Evaluation({"corpus": table}, {}, methods, seed=config.seed, smoke=config.smoke, resamples=200)


def held_out_tables(config: Training, tuned: Iterable[str], *, extracted: bool) -> Evaluation:
    """On simulated clips that training never drew, and on any extracted ones, with time codes withheld."""
    real = {"extracted": Condition(config.extracted.conditions)} if extracted else {}
    metrics: tuple[str, ...]
    if config.task == "paper":
        name, methods = "tuning", {name: Variant(name, offset="true") for name in tuned}
        conditions, metrics = real or {"simulated": Condition(simulate=config.tuning.simulation)}, ()
    elif config.task == "fusion":
        name, methods, metrics = "fusion", _FUSIONS, ("accused", "caught", "kind")
        raw = {f"{name}, scores only": replace(each, log_ratios=False) for name, each in real.items()}
        conditions = _simulated(config, _mixtures()) | real | raw
    else:
        name, methods, metrics = "aligner", _ALIGNERS, ("offset_accuracy", "path_accuracy", "abstained")
        real = {f"extracted, {each}": Condition((each,)) for each in config.extracted.conditions if extracted}
        conditions = _simulated(config, _alignments()) | real
    rows: Any = "both" if len(conditions) > 1 else "methods"
    table = Table(tuple(conditions), tuple(methods), (*_FRAME_METRICS, *metrics), "Held-out clips", rows)
    withheld = {name: replace(variant, timing="withheld") for name, variant in methods.items()}
    sizes: dict[str, Any] = {"batch": 1024 if config.task == "paper" else 64, "resamples": 200}
    return Evaluation(
        {name: table}, conditions, withheld, seed=config.seed, smoke=config.smoke, data=config.data, **sizes
    )


def _simulated(config: Training, simulations: dict[str, Simulation]) -> dict[str, Condition]:
    def sized(each: Simulation) -> Simulation:
        if each.frames == MINUTE.frames and not config.smoke:
            return replace(each, clips=max(config.test_clips // 4, 8))
        return replace(each, clips=config.test_clips, frames=config.frames)

    return {
        f"simulated, {name}": Condition(simulate=sized(each), label=name)
        for name, each in simulations.items()
    }


def _mixtures() -> dict[str, Simulation]:
    timings = {
        "in sync": VARIED,
        "joint, late": _one_kind(Edits(), -3, 3),
        "all late": replace(VARIED, offset=(-3, 3)),
    }
    paper = Simulation(
        edits=Edits(2, 1, 1, none=1), area=(0.1, 1), visual_lost=0.1, marked=(0.003, 0.05), noise=(0.3, 1)
    )
    return _by_detector(timings) | {"paper's model, in sync": paper}


def _alignments() -> dict[str, Simulation]:
    """Sets in which both tracks share an edit, sets in which none do, and sound that drifts or jumps."""
    sets = {f"joint, {lag:g} s": _one_kind(Edits(), lag, lag) for lag in (0, 0.5, 1, 2, 3)}
    sets |= {edit: _one_kind(Edits(0, **{edit: 1}), 0, 0) for edit in ("none", "visual", "audio", "apart")}
    sets |= {"drift": replace(MINUTE, drift=(-1.5, 1.5)), "two jumps": replace(MINUTE, jumps=2, jump=(-1, 1))}
    return _by_detector(sets)


def _one_kind(edits: Edits, *offset: Any) -> Simulation:
    return replace(VARIED, edits=edits, offset=offset, length=(1, 1), visual_lost=0, audio_lost=0, strays=0)


def _by_detector(sets: dict[str, Simulation]) -> dict[str, Simulation]:
    kinds: Any = ("plain", "harsh")
    return {f"{kind}, {name}": replace(sets[name], detectors=kind) for kind, name in product(kinds, sets)}
