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
from lava_jax.fusion.default.aligner import OFFSETS, Aligner, Track, bridged, decide
from lava_jax.fusion.default.calibrator import Calibrator, Gate, Rating
from lava_jax.fusion.default.sampling import Sampling
from lava_jax.fusion.default.smoothing import LogOdds, smooth
from lava_jax.fusion.default.tracker import Tracker
from lava_jax.fusion.finding import Finding
from lava_jax.scores.evidence import Channel, Evidence, as_arrays, probability

# Log ratios, in nats per frame. A slight lean towards "marked" ends a forgery where evidence ends.
LEAN, MISSING, LOST, LARGEST = -0.02, -0.15, -30.0, 1e4
# Beyond this many frames, a raw score must clear a bar that rises with the number of chances.
USUAL_FRAMES = 400


class Costs(NamedTuple):
    """The chain's costs in nats, for marks that give their own log ratios and for raw scores."""

    mark_switch: Float[Array | np.ndarray, ""]
    mark_coupling: Float[Array | np.ndarray, ""]
    score_switch: Float[Array | np.ndarray, ""]
    score_coupling: Float[Array | np.ndarray, ""]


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

    @classmethod
    def new(cls, seed: int = 0) -> Self:
        """Untrained, with random weights from `seed`."""
        rng = np.random.default_rng(seed)
        costs = Costs(*(np.array(nats, np.float32) for nats in (9.0, 3.0, 8.5, 4.0)))
        reader, gate, aligner = Calibrator.new(rng), Gate.new(rng), Aligner.new(rng)
        return cls(reader, gate, aligner._replace(tracker=Tracker.new(rng)), costs)

    def __call__(self, evidence: Evidence) -> Finding:
        """Judge one clip or a batch. Outside `jit`, clips of all lengths share a few compilations."""
        evidence = _checked(evidence)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((self, evidence))):
            return self.explain(evidence).finding
        *clips, frames = evidence.where.shape
        raw = any(_needs_reading(channel) for channel in (evidence.visual, evidence.audio))
        untold = np.all(np.isnan(evidence.offset), -1 if np.ndim(evidence.offset) > len(clips) else ())
        untimed = untold & _has_evidence(evidence.visual) & _has_evidence(evidence.audio)
        with jax.core.eval_context():  # constants inside a caller's jit are worked out at once
            finding = _finder(raw, bool(untimed.any()))(self, _padded(evidence))
        return jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[..., :frames]) if x.ndim > len(clips) else x, finding
        )

    def offset(self, evidence: Evidence) -> Float[Array, "*clips"]:
        """The aligner alone: seconds by which the sound of `evidence` is late, or NaN where it abstains."""
        unknown: Any = np.full(np.shape(evidence.where)[:-1], np.nan, np.float32)  # NumPy, so never traced
        return self(evidence._replace(offset=unknown)).offset

    def explain(
        self, evidence: Evidence, *, read: bool = True, align: bool = True, guide: Array | None = None
    ) -> Workings:
        """All stages. `read` and `align` leave out those that the evidence is known not to need.

        Training passes the true offsets as `guide`, NaN where unknown. They stand in wherever the aligner
        is a frame or more out, so that its early mistakes do not teach the calibrator wrong labels.
        """
        evidence = _checked(evidence)
        clips, per_frame = evidence.where.shape[:-1], np.ndim(evidence.offset) == evidence.where.ndim
        offset = jnp.broadcast_to(evidence.offset, evidence.where.shape if per_frame else clips)
        evidence = evidence._replace(fps=jnp.broadcast_to(evidence.fps, clips), offset=offset)

        def one_clip(clip: Evidence, truth: Array | None) -> Workings:
            return _explain(self, clip, truth, read, align)

        for _ in clips:
            one_clip = jax.vmap(one_clip)
        return one_clip(jax.tree.map(jnp.asarray, evidence), guide)


def _explain(fusion: DefaultFusion, clip: Evidence, guide: Array | None, read: bool, align: bool) -> Workings:
    score, given = (jnp.stack(pair) for pair in zip(clip.visual, clip.audio, strict=True))
    calibrated = (clip.where & ~jnp.isnan(given)).any(-1)
    known = clip.where & ~jnp.isnan(jnp.where(calibrated[:, None], given, score))
    log_ratio = jnp.clip(jnp.where(jnp.isnan(given), 0.0, given), -LARGEST, LARGEST) + LEAN
    lost, rating = jnp.full(2, -jnp.inf), None
    if read:
        rating, covered = jax.vmap(partial(_read, fusion.reader, clip))(score)
        known = jnp.where(calibrated[:, None], known, covered)
        log_ratio = jnp.where(calibrated[:, None], log_ratio, rating.log_ratio)
        lost = jnp.where(calibrated, lost, jax.vmap(fusion.gate)(rating.levels))
    lost = jnp.where(known.any(-1), lost, jnp.inf)
    readable = (lost <= 0)[:, None]
    known &= readable
    log_ratio = jnp.where(known, log_ratio, jnp.where(readable, MISSING, LOST))

    costs = fusion.costs
    chances = jnp.log(jnp.maximum(clip.where.sum() / USUAL_FRAMES, 1.0))
    switch = jnp.where(calibrated, costs.mark_switch, costs.score_switch + chances)
    coupling = jnp.where(calibrated.any(), costs.mark_coupling, costs.score_coupling)

    # `path` is reported and may hold NaN; the sound moves by `moved`.
    path, offsets, other = clip.offset, jnp.zeros(len(OFFSETS)), None
    told = clip.where & ~jnp.isnan(path)
    moved = bridged(path, told) if path.ndim else jnp.nan_to_num(path)
    if align:
        alone = jax.nn.sigmoid(smooth(log_ratio, clip.where, switch, 0.0).tracks) * clip.where
        height = jnp.where(calibrated[:, None], alone, rating.height) if rating else alone
        visual, audio = (Track(alone[i], log_ratio[i], height[i], known[i], clip.where) for i in range(2))
        offsets = getattr(fusion.aligner, "path", fusion.aligner)(visual, audio, clip.fps)
        found, held = decide(offsets, visual, clip.fps)
        held *= known.any(-1).all() if held.ndim else 1
        path = jnp.where(told.any(), path, jnp.where(held > 0.5, found, jnp.nan))
        moved = jnp.where(told.any(), moved, found * (held.max() > 0.5))
        other = found if held.ndim and guide is None else None
    if guide is not None:
        moved = jnp.where(jnp.abs(moved - guide) * clip.fps >= 1, guide, moved)

    def judge(seconds: Array) -> tuple[LogOdds, Array, Array]:
        sound, heard = _move_back(log_ratio[1], known[1], seconds * clip.fps)
        sound = jnp.where(heard, sound, jnp.where(readable[1], MISSING, LOST))
        forged = smooth(jnp.stack([log_ratio[0], sound]), clip.where, switch, coupling)
        judged = clip.where & (known[0] | heard)
        shown = jnp.concatenate([judged[None], judged & readable])
        return forged, judged, shown * probability(jnp.concatenate([forged.either[None], forged.tracks]))

    if other is None:
        forged, judged, chance = judge(moved)
    else:
        # Where the aligner abstains, its best path still counts by its probability, up to a quarter: doubt
        # of an edit's place lowers its rank, and never hides it.
        outcomes = jax.vmap(judge)(jnp.stack([moved, other]))
        forged, judged, chance = jax.tree.map(lambda both: both[0], outcomes)
        doubt = jnp.isnan(path).all() * held.max().clip(max=0.25)
        chance += doubt * judged * (outcomes[2][1] - chance)
    offset = jnp.nanmedian(jnp.where(clip.where, path, jnp.nan)) if path.ndim else path
    finding = Finding._make([*chance, judged, *jax.nn.sigmoid(lost), offset])
    path, lag, _ = jnp.broadcast_arrays(path, moved * clip.fps, judged)
    return Workings(finding._replace(path=path), forged, lost, jnp.atleast_2d(offsets), lag, rating)


def _read(reader: Calibrator, clip: Evidence, score: Array) -> tuple[Rating, Bool[Array, "frames"]]:
    """One track's rating, and the frames that it speaks for."""
    sampling = Sampling.of(clip.where & ~jnp.isnan(score), clip.where)
    packed = sampling.packed(score, jnp.nan), sampling.packed(clip.where, False)
    log_ratio, height, guess, levels = reader(*packed, clip.fps / sampling.stride)
    rating = Rating(sampling.shared(log_ratio), sampling.held(height), sampling.held(guess), levels)
    return rating, sampling.covered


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


@cache
def _finder(read: bool, align: bool) -> Callable[[DefaultFusion, Evidence], Finding]:
    return quick_jit(lambda fusion, evidence: fusion.explain(evidence, read=read, align=align).finding)


def _has_evidence(channel: Channel) -> Bool[np.ndarray | np.bool, "*clips"]:
    return ~(np.isnan(channel.score) & np.isnan(channel.log_ratio)).all(-1)


def _needs_reading(channel: Channel) -> bool:
    return bool((np.isnan(channel.log_ratio).all(-1) & ~np.isnan(channel.score).all(-1)).any())


def _padded(evidence: Evidence) -> Evidence:
    """A lone clip grows to 4,096 frames, the next power of two, or a multiple of 65,536; a batch stays."""
    *clips, frames = evidence.where.shape
    length = frames if clips else min(max(4096, 1 << (frames - 1).bit_length()), frames + -frames % 65536)

    def pad(values: Any, dtype: type, fill: float) -> Any:
        widths = [(0, 0)] * len(clips) + [(0, length - frames)]
        return np.pad(np.asarray(values, dtype), widths, constant_values=fill)

    visual, audio = (Channel(*(pad(x, np.float32, np.nan) for x in channel)) for channel in evidence[:2])
    fps, offset = (np.asarray(value, np.float32) for value in (evidence.fps, evidence.offset))
    offset = pad(offset, np.float32, np.nan) if offset.ndim > len(clips) else offset
    return Evidence._make([visual, audio, pad(evidence.where, bool, False), fps, offset])
