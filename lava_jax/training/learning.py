"""Training a fusion, or some stages of the default one: the clips and the objective."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from lava_jax.data.batch import Batch, stack
from lava_jax.data.detectors import SEEN
from lava_jax.data.sets import LabelledSet
from lava_jax.data.simulate import FRAME_RATES, MINUTE, VARIED, Edits, Simulation, draw_clip, simulated
from lava_jax.errors import LavaError
from lava_jax.fusion import OFFSETS, DefaultFusion, Finding, Track, as_fusion, load_fusion, shift
from lava_jax.fusion.default.aligner import Aligner, step_of_frame
from lava_jax.fusion.own import as_finding, is_module, new_model
from lava_jax.training.loop import Task
from lava_jax.training.losses import Loss, masked_mean, nll
from lava_jax.training.settings import Training
from lava_jax.weights import is_weight

WEIGHTS = dict(frames=8.0, tracks=8.0, guess=3.0, accusation=3.0, gate=1.0, offset=0.25, path=0.25)
# Nats by which an honest track's worst frame should stay below an accusation.
MARGIN = 2.0
FIXED_COSTS = ("mark_switch", "mark_coupling")
# The tracker leans towards aligning: a joint edit left apart accuses honest frames.
MOSTLY_JOINT = replace(VARIED.edits, both=0.54, none=0.1)


def starting_fusion(config: Training, objects: dict[str, Any], home: Path) -> Any:
    """The user's model, or the default fusion with any stages of theirs, as `config.start` left it.

    Only the task "path" trains the tracker, from random weights. The others keep that of their start.
    """
    if "fusion" in objects or config.fusion:
        model = objects["fusion"] if "fusion" in objects else new_model(config.fusion, home, config.seed)
        as_fusion(model)  # it refuses what cannot be called
        parts = jax.tree.leaves(model, is_module)
        if not any(nnx.state(part, nnx.Param) if is_module(part) else is_weight(part) for part in parts):
            raise LavaError("the fusion has no weights; give an NNX module with an nnx.Param, or a pytree")
        return model if config.start in ("", "default") else load_fusion(config.start, fusion=model)
    fresh: Any = DefaultFusion.new(config.seed)
    start: Any = load_fusion(config.start or "default")
    if not isinstance(start, DefaultFusion):
        raise LavaError(f"start must be a default fusion, and {config.start} is not")
    fusion: Any = start if config.start else fresh
    network = (fresh if config.task == "aligner" else fusion).aligner.network
    tracker = (fresh if config.task == "path" else start).aligner.tracker
    stages = {name: stage for name, stage in objects.items() if name in DefaultFusion._fields}
    return fusion._replace(**{"aligner": Aligner(network, tracker), **stages})


def own_task(config: Training, model: Any, loss: Loss, real: LabelledSet | None) -> Task:
    """The user's model, on `real` clips alone or else on simulated ones."""

    def draw(rng: np.random.Generator) -> Batch:
        if real:
            return real.draw(rng, config.clips, config.frames)
        clips = [draw_clip(rng, _short(rng, config.frames, VARIED.edits)) for _ in range(config.clips)]
        return stack(clips, config.frames)

    def total(model: Any, batch: Batch, _: Array) -> tuple[Array, dict[str, Array]]:
        answer = model(batch.evidence)
        where = as_finding(answer, batch.evidence).known & batch.evidence.where
        if isinstance(answer, Finding):
            answer = jax.scipy.special.logit(jnp.where(where, answer.probability, 0.5).clip(1e-7, 1 - 1e-7))
        return loss(jnp.where(where, answer, 0.0), batch.label, where), {}

    return Task(model, draw, total)


def simulated_clips(config: Training, count: int) -> LabelledSet:
    """Clips like those of training, of which neither it nor the held-out table draws any."""
    simulation = replace(VARIED, clips=count, frames=config.frames, offset=(-3, 3), noises=SEEN)
    return simulated(simulation, config.seed)


def fusion_task(
    config: Training, fusion: DefaultFusion, trained: list[str], loss: Loss, real: LabelledSet | None = None
) -> Task:
    """The parameters are the stages named in `trained`. Clips from `real` join the simulated ones."""
    count = min(max(round(config.extracted.share * config.clips), 1), config.clips) if real else 0
    stages, follows = {name: getattr(fusion, name) for name in trained}, config.task == "path"
    if isinstance(aligner := fusion.aligner, Aligner):
        stages["aligner"] = aligner._replace(**{"network" if follows else "tracker": None})  # type: ignore[arg-type]
        fusion = fusion if follows else fusion._replace(aligner=stages["aligner"])

    edits = MOSTLY_JOINT if follows else VARIED.edits

    def draw(rng: np.random.Generator) -> list[Batch]:
        clips = [draw_clip(rng, _short(rng, config.frames, edits)) for _ in range(config.clips - count)]
        if real:
            own, tracks = real.draw(rng, count, config.frames), "tracks" in real.known
            own = own._replace(visual=own.visual & tracks, audio=own.audio & tracks)
            clips += [jax.tree.map(lambda leaf, row=row: leaf[row], own) for row in range(count)]
        long = [draw_clip(rng, _long(rng, 5 * config.frames)) for _ in range(follows * -(-config.clips // 2))]
        return [stack(batch, len(batch[0].label)) for batch in (clips, long) if batch]

    def total(stages: dict[str, Any], batches: list[Batch], _: Array) -> tuple[Array, dict[str, Array]]:
        terms, *long = (objective(assembled(fusion, stages), batch, loss) for batch in batches)
        if follows:
            terms = {"gate": terms["gate"], "offset": terms["offset"], "path": long[0]["offset"]}
        return jnp.stack([WEIGHTS[name] * term for name, term in terms.items()]).sum(), terms

    return Task(stages, draw, total)


def assembled(fusion: DefaultFusion, learned: dict[str, Any]) -> DefaultFusion:
    """`fusion` with a task's parameters in place."""
    if isinstance(aligner := learned.get("aligner"), Aligner):
        parts = {name: part for name, part in aligner._asdict().items() if part is not None}
        learned = learned | {"aligner": fusion.aligner._replace(**parts)}
    return fusion._replace(**learned)


def _short(rng: np.random.Generator, frames: int, edits: Edits) -> Simulation:
    log_ratios = rng.random() < 0.15
    return replace(VARIED, frames=frames, edits=edits, offset=(-3, 3), noises=SEEN, log_ratios=log_ratios)


def _long(rng: np.random.Generator, frames: int) -> Simulation:
    """Many edits, which may be all of one length and evenly spaced, under sound that may drift and jump."""

    def around(middle: float) -> tuple[float, float]:
        spread = rng.choice([0, 0, 0.2, 0.6, 0.6])
        return middle * (1 - spread), middle * (1 + spread)

    late, drift = rng.choice([0, 0, 0.5, 1, 2.5]), rng.choice([0, 0, 0, 0, 1.5, 1.5, 1.5, 4])
    return replace(
        MINUTE,
        frames=frames,
        fps=float(rng.choice(FRAME_RATES)),
        length=(0.6, 1.0),
        edits=Edits(both=0.75, apart=0.19, visual=0.02, audio=0.04),
        edit_seconds=around(rng.uniform(0.35, 1.5)),
        every=around(np.exp(rng.uniform(0.3, 2.1))),
        strays=rng.choice([0, 0, 0.3, 0.6]),
        offset=(-late, late),
        drift=(-drift, drift),
        jumps=rng.choice([0, 1, 2, 3], p=[0.8, 0.1, 0.05, 0.05] if drift else [0.4, 0.15, 0.35, 0.1]),
        detectors="harsh" if rng.random() < 0.85 else "plain",
        noises=SEEN,
        log_ratios=rng.random() < 0.05,
    )


def objective(fusion: DefaultFusion, batch: Batch, loss: Loss) -> dict[str, Array]:
    """The terms of the loss, unweighted. A clip adds nothing to those whose truth it lacks.

    Its offset may be NaN, and its forged frames may name no track.
    """
    evidence, lost = batch.evidence, jnp.asarray(batch.lost)

    def aligner(visual: Track, audio: Track, fps: Array) -> Array:
        # The calibrator is already taught to place edges; teaching it through the FFTs too only costs time.
        return getattr(fusion.aligner, "path", fusion.aligner)(*jax.lax.stop_gradient((visual, audio)), fps)

    # The marks' log ratios are calibrated against their two costs, so no training may move those.
    fixed = {name: jax.lax.stop_gradient(getattr(fusion.costs, name)) for name in FIXED_COSTS}
    learner = fusion._replace(aligner=aligner, costs=fusion.costs._replace(**fixed))
    workings = learner.explain(evidence, guide=batch.true_path)
    assert workings.rating is not None
    score, given = (jnp.stack(pair, axis=1) for pair in zip(evidence.visual, evidence.audio, strict=True))
    known, raw = evidence.where[:, None] & ~jnp.isnan(score), jnp.isnan(given).all(-1, keepdims=True)
    unnamed = batch.label & ~batch.visual & ~batch.audio
    named = ~unnamed.any(-1)[:, None, None]

    # A forgery in a track that cannot be read is nobody's to find.
    forged, visible = _forged_and_visible(batch, workings.lag)
    judged = visible & (workings.lost <= 0)[..., None]
    honest = ~forged.any(-1) & judged.any(-1) & named[..., 0]
    worst = jnp.where(judged, workings.forged.tracks, -1e3).max(-1)

    # The first pass works on each track's own clock.
    played = jnp.stack([forged[:, 0], shift(forged[:, 1], -workings.lag) > 0], axis=1)
    labelled = jnp.stack([evidence.where, shift(evidence.where, -workings.lag) > 0], axis=1)
    timed = named[:, 0, 0] & (evidence.where & ~jnp.isnan(batch.true_path)).any(-1)
    return {
        "frames": loss(workings.forged.either, (forged & visible).any(1) | unnamed, judged.any(1)),
        "tracks": nll(workings.forged.tracks, forged, judged & named),
        "guess": nll(workings.rating.guess, played, known & labelled & raw & named),
        "accusation": masked_mean(jax.nn.softplus(worst + MARGIN), honest),
        "gate": nll(workings.lost, lost, jnp.isfinite(workings.lost)),
        "offset": masked_mean(_offset_loss(workings.offsets, batch), timed),
    }


def _forged_and_visible(
    batch: Batch, lag: Float[Array, "clips frames"]
) -> tuple[Bool[Array, "clips 2 frames"], Bool[Array, "clips 2 frames"]]:
    evidence, readable = batch.evidence, True if batch.lost is None else ~batch.lost[..., None]
    sound = shift(evidence.audio.score, lag, where=evidence.where)
    visible = ~jnp.isnan(jnp.stack([evidence.visual.score, sound], axis=1)) & evidence.where[:, None]
    return jnp.stack([batch.visual, batch.audio], axis=1) & readable, visible & readable


def shares_an_edit(batch: Batch) -> Bool[Array, "clips"]:
    """Whether a forgery that both tracks show starts or ends within a frame in both."""
    forged, visible = _forged_and_visible(batch, batch.true_path * batch.evidence.fps[:, None])
    change = jnp.diff(forged.astype(int))
    seen = jnp.cumsum(visible, axis=-1)[..., :-1]
    change *= (seen > 0) & (seen < visible.sum(-1, keepdims=True))
    sound = jnp.pad(change[:, 1], [(0, 0), (1, 1)])
    meets = change[:, 0] * (sound[:, :-2] + sound[:, 1:-1] + sound[:, 2:]) > 0
    # Among many unrelated edits, a few meet by chance.
    enough = meets.sum(-1) > 0.25 * ((change != 0).sum(-1).min(-1) - 2).clip(0)
    return enough & (forged & visible).all(1).any(-1)


def _offset_loss(log_odds: Float[Array, "clips steps offsets"], batch: Batch) -> Float[Array, "clips"]:
    """Cross-entropy at the forged frames, against a narrow peak at the true offset or against abstaining."""
    step = step_of_frame(log_odds.shape[1], batch.label.shape[1])
    counted = (batch.label + 1e-4 * batch.evidence.where).T
    weight, summed = (
        jax.ops.segment_sum(x, step, log_odds.shape[1]).T
        for x in (counted, counted * jnp.nan_to_num(batch.true_path).T)
    )
    truth = summed / (weight + 1e-9)
    belief = jax.nn.log_softmax(jnp.pad(log_odds, [(0, 0), (0, 0), (0, 1)]))
    peak = jax.nn.softmax(-0.5 * ((OFFSETS - truth[..., None]) / 0.007) ** 2)
    aligned = shares_an_edit(batch)[:, None] & (jnp.abs(truth) <= OFFSETS[-1])
    merit = jnp.where(aligned, (peak * belief[..., :-1]).sum(-1), belief[..., -1])
    return -(merit * weight).sum(-1) / (weight.sum(-1) + 1e-9)
