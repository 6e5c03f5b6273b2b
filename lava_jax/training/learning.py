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
from lava_jax.data.corpus import KINDS, Replays
from lava_jax.data.detectors import SEEN
from lava_jax.data.sets import LabelledSet
from lava_jax.data.simulate import FRAME_RATES, MINUTE, VARIED, Edits, Simulation, draw_clip, simulated
from lava_jax.errors import LavaError
from lava_jax.fusion import OFFSETS, DefaultFusion, Finding, Track, as_fusion, load_fusion, shift
from lava_jax.fusion.default.aligner import Aligner
from lava_jax.fusion.default.model import Costs
from lava_jax.fusion.default.paths import step_of_frame
from lava_jax.fusion.load import EARLIER
from lava_jax.fusion.own import as_finding, is_module, new_model
from lava_jax.training import earlier
from lava_jax.training.loop import Task
from lava_jax.training.losses import Loss, masked_mean, nll
from lava_jax.training.settings import Training
from lava_jax.weights import is_weight

WEIGHTS = dict(frames=6.0, tracks=4.0, alone=6.0, guess=2.0, accusation=3.5, gate=0.5, offset=0.5)
LONG_CLIPS = 0.7  # their weight beside the short ones
# The aligner leans towards aligning: a joint edit that is left apart accuses honest frames.
NOTHING_TO_ALIGN = 0.25  # the weight of such a clip
LOST_ABOVE = 0.44  # a track's mean score on honest frames
# It leans towards joint edits, which the paper is about, and has enough honest clips to learn faults from.
EDITS = Edits(both=0.44, visual=0.11, audio=0.11, apart=0.07, none=0.27)
DETECTORS = {"harsh": 0.6, "erratic": 0.28, "plain": 0.12}
REAL_EDGES = 0.4  # of the corpus's share, the clips that keep their own edit


def starting_fusion(config: Training, objects: dict[str, Any], home: Path, is_earlier: bool = False) -> Any:
    """The user's model, or the default fusion with any stages of theirs, as `config.start` left it.

    The tasks "aligner" and "path" draw a new aligner. The marks' costs are always those of the start.
    A run of version 0.1 `is_earlier`, and goes on from the fusion that this version shipped.
    """
    if "fusion" in objects or config.fusion:
        model = objects["fusion"] if "fusion" in objects else new_model(config.fusion, home, config.seed)
        as_fusion(model)  # it refuses what cannot be called
        parts = jax.tree.leaves(model, is_module)
        if not any(nnx.state(part, nnx.Param) if is_module(part) else is_weight(part) for part in parts):
            raise LavaError("the fusion has no weights; give an NNX module with an nnx.Param, or a pytree")
        return model if config.start in ("", "default") else load_fusion(config.start, fusion=model)
    fresh: Any = DefaultFusion.new(config.seed)
    source = config.start or "default"
    start: Any = load_fusion(EARLIER if is_earlier and source == "default" else source)
    if not isinstance(start, DefaultFusion):
        raise LavaError(f"start must be a default fusion, and {config.start} is not")
    stages = {name: stage for name, stage in objects.items() if name in DefaultFusion._fields}
    if start.head is None:
        return start._replace(**{"aligner": earlier.starting_aligner(config, start.aligner), **stages})
    fusion = start if config.start else fresh._replace(costs=Costs(*start.costs[:2]))
    aligner = fusion.aligner if config.task == "fusion" else fresh.aligner
    return fusion._replace(**{"aligner": aligner, **stages})


def own_task(config: Training, model: Any, loss: Loss, real: LabelledSet | None) -> Task:
    """The user's model, on `real` clips alone or else on simulated ones."""

    def draw(rng: np.random.Generator) -> Batch:
        if real:
            return real.draw(rng, config.clips, config.frames)
        kinds = (
            replace(_short(rng, config.frames), log_ratios=rng.random() < 0.15) for _ in range(config.clips)
        )
        return stack([draw_clip(rng, kind) for kind in kinds], config.frames)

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
    config: Training,
    fusion: DefaultFusion,
    trained: list[str],
    loss: Loss,
    real: LabelledSet | None = None,
    replays: Replays | None = None,
) -> Task:
    """The parameters are the stages named in `trained`. `real` and `replays` join the simulated clips."""
    count = min(max(round(config.extracted.share * config.clips), 1), config.clips) if real else 0
    share = config.corpus.share if config.corpus and replays else 0.0
    # A new aligner has to meet drift and jumps. Those clips are long, and cost a second compilation.
    is_new = isinstance(fusion.aligner, Aligner) and not (config.task == "fusion" and config.start)
    long = -(-config.clips // 6) if config.task == "path" or (is_new and not config.smoke) else 0

    def replay(rng: np.random.Generator, track: int, cover: np.ndarray) -> np.ndarray | None:
        return replays.scores(rng, track, cover) if replays and rng.random() < 0.8 * share else None

    def short_clip(rng: np.random.Generator) -> Batch:
        if replays and rng.random() < REAL_EDGES * share:
            return replays.clip(rng, config.frames, KINDS[rng.choice([*KINDS], p=(0.3, 0.15, 0.15, 0.4))])
        return draw_clip(rng, _short(rng, config.frames), replay)

    def long_clip(rng: np.random.Generator) -> Batch:
        return draw_clip(rng, (_long if rng.random() < 0.7 else _short)(rng, 5 * config.frames), replay)

    def draw(rng: np.random.Generator) -> list[Batch]:
        clips = [short_clip(rng) for _ in range(config.clips - count)]
        if real:
            own, tracks = real.draw(rng, count, config.frames), "tracks" in real.known
            own = own._replace(visual=own.visual & tracks, audio=own.audio & tracks)
            clips += [jax.tree.map(lambda leaf, row=row: leaf[row], own) for row in range(count)]
        batches = [stack(clips, config.frames)]
        if long:
            batches.append(stack([long_clip(rng) for _ in range(long)], 5 * config.frames))
        return batches

    def total(stages: dict[str, Any], batches: list[Batch], _: Array) -> tuple[Array, dict[str, Array]]:
        terms, *others = (objective(assembled(fusion, stages), batch, loss) for batch in batches)
        for more in others:
            terms["long"] = LONG_CLIPS * jnp.asarray(sum(WEIGHTS[name] * term for name, term in more.items()))
        return jnp.stack([WEIGHTS.get(name, 1.0) * term for name, term in terms.items()]).sum(), terms

    if fusion.head is None:
        return Task(earlier.parameters(config, fusion, trained), draw, total)
    stages = {name: getattr(fusion, name) for name in trained}
    if "head" in stages:
        stages["head"] = stages["head"]._replace(threshold=None)
    return Task(stages, draw, total)


def assembled(fusion: DefaultFusion, learned: dict[str, Any]) -> DefaultFusion:
    """`fusion` with a task's parameters in place. The final calibration is no part of those."""
    if fusion.head is None:
        return earlier.assembled(fusion, learned)
    if "head" in learned:
        head = learned["head"]._replace(slopes=fusion.head.slopes, threshold=fusion.head.threshold)
        learned = learned | {"head": head}
    return fusion._replace(**learned)


def _detectors(rng: np.random.Generator) -> Any:
    return str(rng.choice([*DETECTORS], p=[*DETECTORS.values()]))


def _short(rng: np.random.Generator, frames: int) -> Simulation:
    offset = (-3, 3) if rng.random() < 0.4 else (-1, 1)  # and a fifth of these are in sync
    return replace(VARIED, frames=frames, edits=EDITS, offset=offset, noises=SEEN, detectors=_detectors(rng))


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
        strays=rng.choice([0, 0.3, 0.6]),
        offset=(-late, late),
        drift=(-drift, drift),
        jumps=rng.choice([0, 1, 2, 3], p=[0.8, 0.1, 0.05, 0.05] if drift else [0.4, 0.15, 0.35, 0.1]),
        detectors=_detectors(rng),
        noises=SEEN,
    )


def objective(fusion: DefaultFusion, batch: Batch, loss: Loss) -> dict[str, Array]:
    """The terms of the loss, unweighted. A clip adds nothing to those whose truth it lacks.

    Its offset may be NaN, and its forged frames may name no track. Only its bare scores are read.
    """
    visual, audio = (track._replace(log_ratio=jnp.nan * track.score) for track in batch.evidence[:2])
    evidence = batch.evidence._replace(visual=visual, audio=audio)

    def aligner(visual: Track, audio: Track, fps: Array) -> Array:
        # The calibrator's odds must stay odds, whatever else the aligner could use them for.
        return fusion.aligner(*jax.lax.stop_gradient((visual, audio)), fps)

    workings = fusion._replace(aligner=aligner).explain(evidence, marks=False, guide=batch.true_path)
    assert workings.rating is not None
    score = jnp.stack([visual.score, audio.score], axis=1)
    known, judged = evidence.where[:, None] & ~jnp.isnan(score), workings.finding.known
    unnamed = batch.label & ~batch.visual & ~batch.audio
    named = ~unnamed.any(-1)[:, None, None] & known.any(-1, keepdims=True)
    forged = jnp.stack([batch.visual, batch.audio], axis=1)
    worst = jnp.where(judged, workings.forged.either, -1e3).max(-1)

    # The calibrator and the gate work on each track's own clock.
    suspect = forged | unnamed[:, None]
    played = jnp.stack([suspect[:, 0], shift(suspect[:, 1], -workings.lag) > 0], axis=1)
    labelled = known & jnp.stack([evidence.where, shift(evidence.where, -workings.lag) > 0], axis=1)
    # A high floor is a lost mark, unless an edit stands out from it all the same.
    mean = jax.vmap(jax.vmap(masked_mean))
    shows = mean(jax.nn.sigmoid(workings.rating.log_odds), labelled & played) > 0.5
    lost = (mean(score, labelled & ~played) > LOST_ABOVE) & ~shows
    timed = ~unnamed.any(-1) & (evidence.where & ~jnp.isnan(batch.true_path)).any(-1)
    return {
        "frames": loss(workings.forged.either, batch.label, judged),
        "tracks": nll(workings.forged.tracks, forged, judged[:, None] & named),
        "alone": nll(workings.rating.log_odds, played, labelled & named),
        "guess": nll(workings.rating.guess, played, labelled & named),
        "accusation": masked_mean(jax.nn.softplus(worst), ~batch.label.any(-1)),
        "gate": nll(workings.lost, lost, (labelled & ~played).any(-1)),
        "offset": masked_mean(_offset_loss(workings.offsets, batch), timed),
    }


def shares_an_edit(batch: Batch) -> Bool[Array, "clips"]:
    """Whether a forgery that both tracks show starts or ends within a frame in both."""
    evidence, forged = batch.evidence, jnp.stack([batch.visual, batch.audio], axis=1)
    heard = shift(evidence.audio.score, batch.true_path * evidence.fps[:, None], where=evidence.where)
    visible = ~jnp.isnan(jnp.stack([evidence.visual.score, heard], axis=1)) & evidence.where[:, None]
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
    merit = jnp.where(aligned, (peak * belief[..., :-1]).sum(-1), NOTHING_TO_ALIGN * belief[..., -1])
    return -(merit * weight).sum(-1) / (weight.sum(-1) + 1e-9)
