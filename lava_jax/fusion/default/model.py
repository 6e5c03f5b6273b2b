"""The default fusion's stages, composed."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.fusion.blocks import by_clips
from lava_jax.fusion.default.aligner import Aligner, Track
from lava_jax.fusion.default.calibrator import Calibrator, Gate, Rating
from lava_jax.fusion.default.head import Head, thresholded, without_accusing
from lava_jax.fusion.default.paths import OFFSETS, bridged, decide
from lava_jax.fusion.default.sampling import Sampling
from lava_jax.fusion.default.smoothing import LogOdds, smooth
from lava_jax.fusion.finding import Finding
from lava_jax.scores.evidence import Channel, Evidence, as_arrays, probability

# Log ratios, in nats per frame. A slight lean towards "marked" ends a forgery where evidence ends.
LEAN, MISSING, LOST, LARGEST = -0.02, -0.15, -30.0, 1e4
# Beyond this many frames, a raw score must clear a bar that rises with the number of chances.
USUAL_FRAMES, MOST_CHANCES = 400, 3
# The frames on each side of an offset's peak, and the share of the belief that they must hold. Where the
# tracks' spans differ in length, the starts and the ends make two peaks, which share the belief.
PEAK, EARLIER_PEAK = (4.5, 1 / 3), (2.5, 1 / 2)
UNHEARD = -4.0  # the log odds of sound that was moved off the clip's end
BLOCK_FRAMES = 1 << 12  # whose layers fit a CPU's cache


class Costs(NamedTuple):
    """The chain's costs in nats, for marks with log ratios. With no head, it judges raw scores too."""

    mark_switch: Float[Array | np.ndarray, ""]
    mark_coupling: Float[Array | np.ndarray, ""]
    score_switch: Float[Array | np.ndarray, ""] | None = None
    score_coupling: Float[Array | np.ndarray, ""] | None = None


class Workings(NamedTuple):
    """A finding with the log odds behind it, which training needs."""

    finding: Finding
    forged: LogOdds
    lost: Float[Array, "*clips 2"]
    offsets: Float[Array, "*clips steps offsets"]
    lag: Float[Array, "*clips frames"]  # frames by which the sound was moved back
    rating: Rating | None


class DefaultFusion(NamedTuple):
    """Evidence to a finding. It is a pytree of its parameters, and so is each stage.

    `fusion._replace(aligner=mine)` swaps a stage, and `jax.grad` with respect to the fusion gives
    another one, of gradients.
    """

    reader: Calibrator
    gate: Any  # a callable pytree, like `Gate`
    aligner: Any  # like `Aligner`
    costs: Costs
    head: Head | None = None  # version 0.1 had none, and gave raw scores to the chain too

    @classmethod
    def new(cls, seed: int = 0) -> Self:
        """Untrained, with random weights from `seed`."""
        rng = np.random.default_rng(seed)
        costs = Costs(np.array(9, np.float32), np.array(3, np.float32))
        return cls(Calibrator.new(rng), Gate.new(rng), Aligner.new(rng), costs, Head.new(rng))

    def __call__(self, evidence: Evidence) -> Finding:
        """Judge one clip or a batch. Outside `jit`, clips of all lengths share a few compilations."""
        evidence = _checked(evidence)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((self, evidence))):
            return find(self, evidence)
        *clips, frames = evidence.where.shape
        raw = any(_needs_reading(channel) for channel in (evidence.visual, evidence.audio))
        marks = not raw or not np.isnan([evidence.visual.log_ratio, evidence.audio.log_ratio]).all()
        untold = np.all(np.isnan(evidence.offset), -1 if np.ndim(evidence.offset) > len(clips) else ())
        untimed = untold & _has_evidence(evidence.visual) & _has_evidence(evidence.audio)
        with jax.core.eval_context():  # constants inside a caller's jit are worked out at once
            compiled = _finder(raw, bool(untimed.any()), bool(marks))
            finding = compiled(self, _padded(evidence, 512 if raw else 4096))
        return jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[..., :frames]) if x.ndim > len(clips) else x, finding
        )

    def offset(self, evidence: Evidence) -> Float[Array, "*clips"]:
        """The aligner alone: seconds by which the sound of `evidence` is late, or NaN where it abstains."""
        unknown: Any = np.full(np.shape(evidence.where)[:-1], np.nan, np.float32)  # NumPy, so never traced
        return self(evidence._replace(offset=unknown)).offset

    def explain(
        self,
        evidence: Evidence,
        *,
        read: bool = True,
        align: bool = True,
        marks: bool = True,
        guide: Array | None = None,
    ) -> Workings:
        """All stages. False leaves out those for raw scores (`read`), an unknown offset, or log ratios.

        Training passes the true offsets as `guide`, NaN where unknown. They stand in wherever the aligner
        is a frame or more out, so that its early mistakes do not teach the calibrator wrong labels.
        """
        evidence = _broadcast(_checked(evidence))

        def one_clip(clip: Evidence, truth: Array | None) -> Workings:
            return _explain(self, clip, truth, read, align, marks)

        for _ in evidence.where.shape[:-1]:
            one_clip = jax.vmap(one_clip)
        return one_clip(evidence, guide)


class _Reading(NamedTuple):
    """Both tracks, each on its own clock.

    Attributes:
        evidence: Log ratios for the chain, or for a `raw` track the calibrator's log odds.
        raw: The tracks that the head judges.
        rarity: The nats by which a long clip lowers the odds of each of its frames.
    """

    evidence: Float[Array, "2 frames"]
    known: Bool[Array, "2 frames"]
    lost: Float[Array, "2"]
    calibrated: Bool[Array, "2"]
    raw: Bool[Array, "2"]
    rarity: Float[Array, ""]
    rating: Rating | None


def _explain(
    fusion: DefaultFusion, clip: Evidence, guide: Array | None, read: bool, align: bool, marks: bool
) -> Workings:
    evidence, known, lost, calibrated, raw, rarity, rating = _read_tracks(fusion, clip, read)
    readable, head = (lost <= 0)[:, None], fusion.head if read else None
    blank, (switch, coupling) = jnp.where(readable, MISSING, LOST), _costs(fusion, calibrated, rarity)
    log_ratio, chained = jnp.where(known & readable, evidence, blank), marks or head is None

    alone = jnp.full_like(evidence, LOST)
    if chained and (align or head):
        alone = smooth(log_ratio, clip.where, switch, 0.0).tracks
    alone = jnp.where(raw[:, None], evidence, alone)

    def own(log_odds: Array) -> Array:
        """What each track shows by itself."""
        if head is None:
            return log_odds
        return jnp.where(raw[:, None], thresholded(log_odds, clip.where, head.threshold), log_odds)

    chance = jax.nn.sigmoid(own(alone) - rarity * raw[:, None]) * clip.where * readable
    height = jnp.where(calibrated[:, None], chance, rating.height) if rating else chance

    # `path` is reported and may hold NaN; the sound moves by `moved`.
    path, offsets, other = clip.offset, jnp.zeros(len(OFFSETS)), None
    told = clip.where & ~jnp.isnan(path)
    moved = bridged(path, told) if path.ndim else jnp.nan_to_num(path)
    if align:
        signals = chance, jnp.where(raw[:, None] & readable, alone, log_ratio), height, known & readable
        visual, audio = (Track._make([*(each[i] for each in signals), clip.where]) for i in range(2))
        offsets = fusion.aligner(visual, audio, clip.fps)
        radius, enough = PEAK if fusion.head else EARLIER_PEAK
        found, held = decide(offsets, visual.probability, clip.where, clip.fps, radius)
        held *= readable.all() if held.ndim or head else 1
        aligned = held.max() > enough
        path = jnp.where(told.any(), path, jnp.where(held > enough, found, jnp.nan))
        moved = jnp.where(told.any(), moved, found * aligned)
        # The choice that was not made still counts by its probability, up to a quarter: doubt of an edit's
        # place lowers its rank, and never hides it.
        other = found * ~aligned if held.ndim and guide is None else None
        doubt = ~told.any() * jnp.where(aligned, bool(head) * (1 - held.max()), held.max()).clip(max=0.25)
    if guide is not None:
        moved = jnp.where(jnp.abs(moved - guide) * clip.fps >= 1, guide, moved)

    def judge(seconds: Array) -> tuple[LogOdds, Array, Array]:
        move_back = partial(_move_back, lag=seconds * clip.fps)
        sound, heard = move_back(log_ratio[1], known[1])
        if chained:
            tracks = jnp.stack([log_ratio[0], jnp.where(heard, sound, blank[1])])
            forged = smooth(tracks, clip.where, switch, coupling)
        if head:
            sound, inside = move_back(alone[1], clip.where)
            tracks = jnp.stack([alone[0], jnp.where(inside, sound, jnp.where(raw[1], UNHEARD, LOST))])
            heights = jnp.stack([height[0], move_back(height[1], known[1])[0]])
            joint = head(tracks, heights, jnp.stack([known[0], heard]), clip.where, raw, rarity)
            if guide is None:  # the other track may confirm an edit, but blame needs a track's own evidence
                joint = joint._replace(tracks=jnp.minimum(joint.tracks, own(tracks)))
            joint = without_accusing(joint, raw & (lost > 0))
            forged = jax.tree.map(partial(jnp.where, raw.any()), joint, forged) if chained else joint
        judged = clip.where & (known[0] | heard)
        shown = jnp.concatenate([judged[None], judged & known.any(-1, keepdims=True)])
        return forged, judged, shown * probability(jnp.concatenate([forged.either[None], forged.tracks]))

    if other is None:
        forged, judged, chance = judge(moved)
    else:
        outcomes = jax.vmap(judge)(jnp.stack([moved, other]))
        forged, judged, chance = jax.tree.map(lambda both: both[0], outcomes)
        chance += doubt * judged * (outcomes[2][1] - chance)
    offset = jnp.nanmedian(jnp.where(clip.where, path, jnp.nan)) if path.ndim else path
    finding = Finding._make([*chance, judged, *jax.nn.sigmoid(lost), offset])
    path, lag, _ = jnp.broadcast_arrays(path, moved * clip.fps, judged)
    return Workings(finding._replace(path=path), forged, lost, jnp.atleast_2d(offsets), lag, rating)


def _read_tracks(fusion: DefaultFusion, clip: Evidence, read: bool) -> _Reading:
    score, given = (jnp.stack(pair) for pair in zip(clip.visual, clip.audio, strict=True))
    calibrated = (clip.where & ~jnp.isnan(given)).any(-1)
    known = clip.where & ~jnp.isnan(jnp.where(calibrated[:, None], given, score))
    evidence = jnp.clip(jnp.where(jnp.isnan(given), 0.0, given), -LARGEST, LARGEST) + LEAN
    lost, rating = jnp.full(2, -jnp.inf), None
    if read:
        rating, covered = jax.vmap(partial(_read, fusion, clip))(score, jnp.arange(2))
        known = jnp.where(calibrated[:, None], known, covered)
        evidence = jnp.where(calibrated[:, None], evidence, rating.log_odds)
        lost = jnp.where(calibrated, lost, jax.vmap(fusion.gate)(rating.levels))
    lost, frames = jnp.where(known.any(-1), lost, jnp.inf), clip.where.sum()
    raw = ~calibrated & known.any(-1) & bool(read and fusion.head)
    if fusion.head is None:
        known &= (lost <= 0)[:, None]
    elif rating:
        frames = (raw * rating.levels.frames).max().clip(max=MOST_CHANCES * USUAL_FRAMES)
    rarity = jnp.log(jnp.maximum(frames / USUAL_FRAMES, 1.0))
    return _Reading(evidence, known, lost, calibrated, raw, rarity, rating)


def _read(
    fusion: DefaultFusion, clip: Evidence, score: Array, track: Array
) -> tuple[Rating, Bool[Array, "frames"]]:
    """One track's rating, and the frames that it speaks for."""
    sampling = Sampling.of(clip.where & ~jnp.isnan(score), clip.where)
    packed = sampling.packed(score, jnp.nan), sampling.packed(clip.where, False)
    log_odds, height, guess, levels = fusion.reader(*packed, clip.fps / sampling.stride, track)
    spread = sampling.held if fusion.head else sampling.shared
    return Rating(spread(log_odds), sampling.held(height), sampling.held(guess), levels), sampling.covered


def _costs(fusion: DefaultFusion, calibrated: Bool[Array, "2"], rarity: Array) -> tuple[Array, Array]:
    """The chain's cost of a switch in each track, and its coupling."""
    mark_switch, mark_coupling, score_switch, score_coupling = fusion.costs
    if score_switch is None or score_coupling is None:
        return jnp.full(2, mark_switch), jnp.asarray(mark_coupling)
    switch = jnp.where(calibrated, mark_switch, score_switch + rarity)
    return switch, jnp.where(calibrated.any(), mark_coupling, score_coupling)


def _move_back(
    log_ratio: Float[Array, "frames"], known: Bool[Array, "frames"], lag: Float[Array, "..."]
) -> tuple[Float[Array, "frames"], Bool[Array, "frames"]]:
    """A frame takes its share of the two that it now covers, on a scale where neither drowns the other."""
    whole, part = jnp.floor(lag), jnp.atleast_1d(lag - jnp.floor(lag))
    source = jnp.arange(len(known)) + whole.astype(int) + jnp.arange(2)[:, None]
    share = jnp.stack([1 - part, part]) * ((source >= 0) & (source < len(known)) & known[source])
    return 8 * jnp.sinh((share * jnp.arcsinh(log_ratio[source] / 8)).sum(0)), share.sum(0) >= 0.5


def _checked(evidence: Evidence) -> Evidence:
    evidence = as_arrays(evidence)
    if len(shapes := {np.shape(x) for x in (*evidence.visual, *evidence.audio, evidence.where)}) > 1:
        raise LavaError(f"scores, log ratios and `where` must have one shape, not {sorted(shapes)}")
    return evidence


def _broadcast(evidence: Evidence) -> Evidence:
    """With a frame rate and an offset for each clip."""
    clips, per_frame = evidence.where.shape[:-1], np.ndim(evidence.offset) == evidence.where.ndim
    offset = jnp.broadcast_to(evidence.offset, evidence.where.shape if per_frame else clips)
    return jax.tree.map(
        jnp.asarray, evidence._replace(fps=jnp.broadcast_to(evidence.fps, clips), offset=offset)
    )


def find(fusion: DefaultFusion, evidence: Evidence, **stages: Any) -> Finding:
    """The finding of `explain` with those `stages`, block by block where that is faster."""
    return by_clips(
        lambda some: fusion.explain(some, **stages).finding, _broadcast(evidence), frames=BLOCK_FRAMES
    )


@cache
def _finder(read: bool, align: bool, marks: bool) -> Callable[[DefaultFusion, Evidence], Finding]:
    return quick_jit(lambda fusion, evidence: find(fusion, evidence, read=read, align=align, marks=marks))


def _has_evidence(channel: Channel) -> Bool[np.ndarray | np.bool, "*clips"]:
    return ~(np.isnan(channel.score) & np.isnan(channel.log_ratio)).all(-1)


def _needs_reading(channel: Channel) -> bool:
    return bool((np.isnan(channel.log_ratio).all(-1) & ~np.isnan(channel.score).all(-1)).any())


def _padded(evidence: Evidence, least: int) -> Evidence:
    """A lone clip grows to `least` frames, 4,096, a power of two, or a multiple of 65,536; a batch stays."""
    *clips, frames = evidence.where.shape
    length = min(max(4096, 1 << (frames - 1).bit_length()), frames + -frames % 65536)
    length = frames if clips else least if frames <= least else length

    def pad(values: Any, dtype: type, fill: float) -> Any:
        widths = [(0, 0)] * len(clips) + [(0, length - frames)]
        return np.pad(np.asarray(values, dtype), widths, constant_values=fill)

    visual, audio = (Channel(*(pad(x, np.float32, np.nan) for x in channel)) for channel in evidence[:2])
    fps, offset = (np.asarray(value, np.float32) for value in (evidence.fps, evidence.offset))
    offset = pad(offset, np.float32, np.nan) if offset.ndim > len(clips) else offset
    return Evidence._make([visual, audio, pad(evidence.where, bool, False), fps, offset])
