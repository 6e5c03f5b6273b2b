"""The methods that a table can name."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp

from lava_jax.data.batch import Batch
from lava_jax.data.record import BASELINES
from lava_jax.errors import LavaError
from lava_jax.evaluation import fitting, judges
from lava_jax.evaluation.attack import attacked
from lava_jax.evaluation.clips import Clips
from lava_jax.evaluation.judges import Align, Averaging, Judgement, judge, oracle
from lava_jax.evaluation.settings import Paper, Variant
from lava_jax.files import is_remote
from lava_jax.fusion import Fusion, PaperFusion, Params, load_fusion
from lava_jax.fusion.load import is_own_run
from lava_jax.fusion.own import as_fusion, seeded_by
from lava_jax.own_code import resolve
from lava_jax.text import suggestion


class Method(NamedTuple):
    """A row of a table: a fusion, and what is done around it.

    Attributes:
        timing: Which of the extracted scores it reads.
        align: Chooses the offset in place of the fusion.
        fit: From the paper's settings and clips outside the test split to better settings.
        amend: Changes the judgement by what extraction measured besides the scores.
    """

    label: str
    fusion: Fusion
    timing: str = "corrected"
    align: Align | None = None
    fit: Callable[[Params, Iterable[Batch]], Params] | None = None
    amend: Callable[[Judgement, Clips], Judgement] | None = None
    attack: float = 0.0

    @property
    def oracle(self) -> bool:
        """Whether it reads the test clips' truth."""
        return self.align in (oracle, judges.true_offset)

    def aligned(self, batch: Batch) -> Batch:
        return judges.told(batch, self.align(self.fusion, batch)) if self.align else batch

    def fitted(self, batches: Iterable[Clips]) -> "Method":
        assert self.fit and isinstance(self.fusion, PaperFusion)
        params = self.fit(self.fusion.params, (self.aligned(clips.batch) for clips in batches))
        return self._replace(fusion=PaperFusion(params))

    def __call__(self, clips: Clips) -> Judgement:
        evidence = self.aligned(clips.batch).evidence
        if self.attack:
            evidence = attacked(self.fusion, evidence, self.attack)
        judgement = judge(self.fusion, evidence)
        judgement = judgement._replace(pixels=clips.extras.get("raw", judgement.pixels))
        return self.amend(judgement, clips) if self.amend else judgement


def recorded_verdict(judgement: Judgement, clips: Clips) -> Judgement:
    """The verdict of `lava detect` itself, which also weighs cuts and the marks' stamps."""
    return judgement._replace(verdict=clips.extras.get("verdict", judgement.verdict * jnp.nan))


def _closed_maps(judgement: Judgement, clips: Clips) -> Judgement:
    return judgement._replace(pixels=clips.extras.get("closed", judgement.pixels))


def _blaming_area(judgement: Judgement, clips: Clips) -> Judgement:
    """Blame the picture once 5% of it lacks the mark. A face never brings a map's mean to 0.5."""
    blamed = (clips.batch.evidence.visual.score > 0.05) * (1 - judgement.finding.visual_lost[..., None])
    return judgement._replace(finding=judgement.finding._replace(visual=blamed))


def _passive(name: str, _: Judgement, clips: Clips) -> Judgement:
    evidence = clips.batch.evidence
    visual = evidence.visual._replace(score=clips.extras.get(name, evidence.visual.score * jnp.nan))
    return judge(Averaging(audio=False), evidence._replace(visual=visual))


def built_in_methods(settings: Paper) -> dict[str, Method]:
    paper = PaperFusion(Params(settings.tau, settings.window, settings.temperature or 1.0))
    uncalibrated, default = PaperFusion(paper.params._replace(temperature=1.0)), load_fusion()
    calibrated = partial(Method, fusion=paper, fit=None if settings.temperature else fitting.with_temperature)
    plain = partial(Method, timing="withheld", align=judges.unaligned)
    picture, sound = Averaging(audio=False), Averaging(visual=False)
    return {
        "visual_only": plain("Visual only", picture),
        "audio_only": plain("Audio only", sound),
        "audio_corrected": plain("Audio only, stretch corrected", sound, timing="corrected"),
        "naive": plain("Naive fusion", Averaging()),
        "offset_bank": Method("+ offset bank", Averaging(), align=oracle),
        "offset_bank_gate": Method("+ gate", Averaging(tau=settings.tau), align=oracle),
        "weighted": Method("+ confidence weighting", uncalibrated, align=oracle),
        "paper_oracle": calibrated("Paper", align=oracle),
        "paper_area": Method("Paper, blaming 5% of a frame", uncalibrated, align=oracle, amend=_blaming_area),
        "paper_tuned": Method("Paper, tuned", paper, align=oracle, fit=fitting.tuned),
        "paper_tuned_xcorr": Method("Paper, tuned, cross-correlation", paper, fit=fitting.tuned),
        "paper_unaligned": calibrated("Paper, no alignment", align=judges.unaligned),
        "paper_xcorr": calibrated("Paper, cross-correlation"),
        "paper_learned": calibrated("Paper, learned aligner", align=partial(judges.learned, default)),
        "paper": Method("Paper, as --fusion paper", paper, "used"),
        "default": Method("Default fusion", default, "used"),
        "default_untimed": Method("Default fusion, time codes withheld", default, "withheld"),
        "detect": Method("lava detect", default, "used", amend=recorded_verdict),
        "raw_maps": plain("Raw maps", picture),
        "closed_maps": plain("Closed maps", picture, amend=_closed_maps),
        **{
            name: plain(name.replace("_", " ").capitalize(), picture, amend=partial(_passive, name))
            for name in BASELINES
        },
    }


def find_method(
    name: str, variant: Variant, known: Mapping[str, Sequence[Method]], folder: Path
) -> list[Method]:
    """The method that a table calls `name`, once per seed. A researcher's own code is sought in `folder`."""
    found = [method for use in variant.uses for method in known.get(use) or _loaded(use, known, folder)]
    if variant.attack and any(method.amend for method in found):
        raise LavaError(f"{name} cannot attack {variant.uses[0]}, which reads more than the evidence")
    label = variant.label or (found[0].label if name == variant.use else name)

    def varied(method: Method) -> Method:
        align = judges.OFFSETS_FROM[variant.offset] if variant.offset else method.align
        method = method._replace(timing=variant.timing or method.timing, align=align, attack=variant.attack)
        return method._replace(label=label + " (oracle)" * (method.oracle and "oracle" not in label))

    return [varied(method) for method in found]


def _loaded(use: str, known: Iterable[str], folder: Path) -> list[Method]:
    if is_own_run(use) or is_remote(use) or Path(use).exists() or ("/" in use and ":" not in use):
        return [Method(use, load_fusion(use), "used")]
    if ":" not in use:
        raise LavaError(f"unknown method {use}; {suggestion(use, known)}")
    given = resolve(use, folder)
    if (inspect.isclass(given) or inspect.isfunction(given)) and seeded_by(given):
        raise LavaError(f"{use} makes an untrained model; name its training run too, as {use}:FOLDER")
    return own_method(use, given)


def own_method(name: str, given: Any) -> list[Method]:
    """A fusion, what `train` returns, or a list of these with one for each seed."""
    seeds = given if type(given) in (list, tuple) and given else [given]
    models = (each if callable(each) else getattr(each, "fusion", each) for each in seeds)
    try:
        return [Method(name, as_fusion(model)) for model in models]
    except LavaError as error:
        raise LavaError(f"{name} is no method: {error}") from error
