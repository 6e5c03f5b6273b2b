"""The aligner of the fusions that version 0.1 trained. It is kept so that they give their answers."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.fusion.default.aligner import Track
from lava_jax.fusion.default.layers import Perceptron, by_rows, neighbours, signed_log
from lava_jax.fusion.default.paths import OFFSETS, STEP, STEPS_AT_ONCE, follow, on_offsets, real_steps
from lava_jax.fusion.paper.windows import correlate

TAPS = np.arange(-3, 5)
FASTEST = 30.5  # frames a second; faster tracks are pooled, so that the lags span `OFFSETS`
LAGS = np.arange(-93, 94)
# The signals of the picture and of the sound that are correlated at each lag.
PAIRS = [
    *((name, name) for name in ("starts", "ends", "slope", "steps", "span")),
    *(pair[::way] for pair in [("span", "known"), ("edges", "known")] for way in (1, -1)),
    *(pair[::way] for pair in [("span", "evidence"), ("span", "height")] for way in (1, -1)),
]
# The same within each step of the tracker.
STEP_PAIRS = [
    ("slope", "slope"),
    ("steps", "rise"),
    ("span", "span"),
    ("span", "evidence"),
    ("edges", "known"),
]


class EarlierAligner(NamedTuple):
    """Rates one offset by how well the tracks' starts, ends and spans meet. Version 0.1 had no `tracker`."""

    network: Perceptron
    tracker: "Tracker | None"

    @classmethod
    def new(cls, rng: np.random.Generator, *, tracks: bool) -> Self:
        return cls(Perceptron.new(rng, 26, 24, 16, 1), Tracker.new(rng) if tracks else None)

    def __call__(self, visual: Track, audio: Track, fps: Float[Array, ""]) -> Float[Array, "*steps offsets"]:
        steady = 4 * self.network(_features(visual, audio, fps))[:, 0] - np.log(len(OFFSETS))
        return steady if self.tracker is None else self.tracker(visual, audio, fps, steady)


class Tracker(NamedTuple):
    """Rates each lag at each step, for a steady offset and for a moving one, and weighs them by `trust`."""

    network: Perceptron
    trust: Perceptron
    moves: Float[Array, "regimes 4"]
    prior: Float[Array, "regimes 2"]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        networks = Perceptron.new(rng, 22, 16, 12, 2), Perceptron.new(rng, 10, 12, 6)
        return cls._make([*networks, np.zeros((3, 4)), np.zeros((3, 2))])

    def __call__(
        self, visual: Track, audio: Track, fps: Float[Array, ""], steady: Float[Array, "offsets"]
    ) -> Float[Array, "steps offsets"]:
        """The log odds of `OFFSETS` at each step, given those of one `steady` offset for the whole clip."""
        stride = jnp.ceil(fps / FASTEST).astype(int)
        seconds = stride * LAGS / fps
        allowed = jnp.abs(seconds) < OFFSETS[-1] + stride / fps
        picture, sound, aligned = _signals(visual, stride), _signals(audio, stride), jax.nn.logsumexp(steady)
        clip = [crispness(picture), crispness(sound), jnp.log((fps / stride).clip(8) / 25), _variety(picture)]
        sums = [x for each in (picture, sound) for x in (each["edges"].sum() / 2, each["span"].sum() / 20)]
        # Capped, so that hours look like the longest clips of training.
        amounts = jnp.log1p(jnp.stack(sums).clip(max=20)) - 1
        whole = [*clip, *amounts, jnp.tanh(aligned / 4), (steady.max() - aligned) / 3]
        trust = self.trust(jnp.stack(whole)) + jnp.array([-1.0, 0.4, 0.5, 0.0, 0.0, 0.0])
        weights, leans = jax.nn.softplus(trust[:4]), 2 * trust[4:]
        fixed, moving = self._rate(picture, sound, clip, allowed)
        prior = self.prior[:, :1] - self.prior[:, 1:] * jnp.abs(seconds) - np.log(len(LAGS))
        moving = jnp.where(allowed, weights[1] * moving, -30.0)
        moving = follow(moving, jnp.ones(3), self.moves, prior, real_steps(len(moving), visual.where, stride))

        lean = leans[1] + weights[3] * jax.nn.softplus(aligned) + jnp.log(fps / stride / 100)
        constant = weights[2] * steady + on_offsets(weights[0] * fixed.sum(0), fps / stride) + leans[0]

        def either(step: Array) -> Array:
            return jnp.logaddexp(constant, on_offsets(moving[step // stride], fps / stride) + lean)

        return by_rows(either, jnp.arange(len(moving)), frames=len(visual.where), at_once=STEPS_AT_ONCE)

    def _rate(self, picture: dict, sound: dict, clip: list[Array], allowed: Array) -> tuple[Array, Array]:
        """Each step's rating of each lag, for a steady offset and for a moving one."""

        def one_step(start: Array) -> tuple[Array, Array]:
            seen, heard = _windows(picture, start + LAGS[-1], 1), _windows(sound, start, len(LAGS))
            meet = sum(seen[name] * heard[name] for name in ("starts", "ends"))
            unlike = (seen["length"] - heard["length"]) ** 2
            edges = jnp.stack([(meet / (1 + unlike / frames**2)).sum(0) for frames in (1.5, 5.0, np.inf)], -1)
            near = edges + sum(neighbours(edges, 1))
            others = [signed_log((seen[a] * heard[b]).sum(0)) for a, b in STEP_PAIRS]
            own = [seen["edges"].sum(), seen["span"].sum() / 8]
            # Under the sound's edits, a picture too faint to accuse may still stand out from its own mean.
            faint = [(seen[name] * heard["span"]).mean(0) for name in ("high", "suspect")]
            heard_span = heard["span"].mean(0)
            rest = jnp.stack(jnp.broadcast_arrays(*others, *faint, heard_span, *own, *clip), -1)
            features = [2 * edges, 2 * near, near[:, :2] + sum(neighbours(near[:, :2], 2)), rest]
            # Without an edit in either track, a step rates all lags alike.
            active = jnp.tanh(2 * sum(own) + heard_span / 2)[:, None]
            rating = 8 * self.network(jnp.concatenate(features, -1)) * active + (faint[0] + faint[1])[:, None]
            # Each step's ratings average 1 over the lags. So an edit of one track says nothing, and unrelated
            # edits gain nothing on average, however long the clip.
            rating = jax.nn.log_softmax(rating.T, where=allowed) + jnp.log(allowed.sum())
            fixed, moving = jnp.where(allowed, rating, 0.0)
            return fixed, moving

        starts = np.arange(0, len(picture["span"]) - 2 * LAGS[-1], STEP)
        return jax.lax.map(one_step, starts, batch_size=STEPS_AT_ONCE)


def _signals(track: Track, stride: Array) -> dict[str, Array]:
    """Pooled over `stride` frames, and padded for every lag of every step."""
    frames = len(track.where)
    pooled = [jax.ops.segment_sum(x / stride, jnp.arange(frames) // stride, frames) for x in track]
    found = signals(Track._make([*pooled[:3], pooled[3] > 0, pooled[4] > 0]))
    evidence = found["evidence"]
    rise: Any = sum(neighbours(evidence, k)[1] - neighbours(evidence, k + 1)[0] for k in range(4))
    inside = pooled[0] + sum(neighbours(pooled[0], 1)) > 0.15
    edit = jnp.cumsum(inside & ~neighbours(inside, 1)[0])
    found |= {"rise": rise / 8, "length": jax.ops.segment_sum(pooled[0] * inside, edit, frames + 1)[edit]}
    for name, source, floor in ("high", "height", 0.03), ("suspect", "evidence", 0.2):
        share = found["known"] / (found["known"].sum() + 1e-6)
        excess = (found[source] - (share * found[source]).sum()) * found["known"]
        found[name] = (excess * jax.lax.rsqrt((share * excess**2).sum() + floor**2)).clip(-3, 3)
    return {name: jnp.pad(x, (LAGS[-1], LAGS[-1] + -frames % STEP)) for name, x in found.items()}


def _windows(track: dict[str, Array], start: Array, width: int) -> dict[str, Array]:
    """Each signal as (STEP, width): a row for each frame from `start` on, with what follows it."""
    cut = jax.vmap(lambda x, first: jax.lax.dynamic_slice_in_dim(x, first, width), (None, 0))
    return {name: cut(x, start + jnp.arange(STEP)) for name, x in track.items()}


def _variety(track: dict[str, Array]) -> Float[Array, ""]:
    """How much the edits' lengths differ: where they are all alike, a matching length says little."""
    weight = track["edges"] / (track["edges"].sum() + 0.1)
    return jnp.log1p((weight * jnp.abs(track["length"] - (weight * track["length"]).sum())).sum()).clip(max=3)


def signals(track: Track) -> dict[str, Float[Array, "frames"]]:
    inside = track.where & neighbours(track.where, 1)[0]
    steps = track.probability - neighbours(track.probability, 1)[0]  # a clip's first frame may be an edge too
    change = jnp.where(inside, steps, 0.0)
    edges = jnp.abs(change)
    near_edge = edges + sum(neighbours(edges, 1))
    paired = track.known & neighbours(track.known, 1)[0]
    return {
        "starts": jax.nn.relu(change),
        "ends": jax.nn.relu(-change),
        "steps": steps,
        "edges": edges,
        "slope": jnp.where(paired, track.height - neighbours(track.height, 1)[0], change) * near_edge,
        "span": track.probability * track.known,
        "evidence": 3 * jnp.tanh(track.log_ratio / 3) * track.known,
        "height": track.height * track.known,
        "known": track.known.astype(float),
    }


def crispness(track: dict[str, Array]) -> Float[Array, ""]:
    return (track["edges"] ** 2).sum() / (track["edges"].sum() + 0.1)


def _features(visual: Track, audio: Track, fps: Array) -> Float[Array, "offsets features"]:
    picture, sound = signals(visual), signals(audio)
    seen, heard = (jnp.stack([track[pair[i]] for pair in PAIRS]) for i, track in enumerate((picture, sound)))
    frames, lag = len(visual.where), OFFSETS * fps
    taps = jnp.floor(lag).astype(int)[:, None] + TAPS

    def at_taps(pair: tuple[Array, Array]) -> Array:
        return jnp.where(jnp.abs(taps) < frames, correlate(*pair, 2 * frames)[taps % (2 * frames)], 0.0)

    nearby = jnp.moveaxis(by_rows(at_taps, (seen, heard), frames=frames), 0, -1)

    def blurred(frames: float) -> Array:
        return (jax.nn.softmax(-0.5 * ((taps - lag[:, None]) / frames) ** 2)[..., None] * nearby).sum(1).T

    sharp, wide = blurred(0.6), blurred(1.4)
    overlap, visual_span, audio_span, visual_edges, audio_edges = jax.nn.relu(sharp[4:9])
    starts_and_ends = jax.nn.relu(jnp.concatenate([sharp[:2], 2 * wide[:2]]))
    # Per edit, so that a long clip with many edits looks like a short one with few.
    edits = jnp.maximum(jnp.minimum(visual_edges, audio_edges) / 4, 1.0)
    counts = jnp.stack([visual_edges, audio_edges, visual_span - overlap, audio_span - overlap, overlap])
    # What each track shows under the other's span, and how far that is below the best of any offset.
    under = sharp[9:] / edits.max()
    features = [
        *(jnp.log(starts_and_ends / edits + 0.01) / 2 + 1),
        *signed_log(2 * jnp.stack([sharp[2], 2 * wide[2], 2 * wide[3]]) / edits),
        *(signed_log(under[:2]) / 2),
        *(1 - jnp.log1p(under.max(-1, keepdims=True) - under)),
        *(jnp.log1p(jnp.clip(counts / edits, 0, 200)) - 1),
        2 * overlap / (jax.nn.relu(visual_span + audio_span - overlap) + 0.5),
        2 * overlap / (jnp.minimum(visual_span, audio_span) + 0.5),
        2 * jnp.sqrt(starts_and_ends[0] * starts_and_ends[1] + 1e-3) / edits,
        2 * jnp.sqrt(starts_and_ends[2] * starts_and_ends[3] + 1e-3) / edits,
        *map(crispness, (picture, sound)),
        jnp.exp(-((OFFSETS / 0.01) ** 2)),  # most files are not late at all
        jnp.log(jnp.clip(fps, 8, 64) / 25),
    ]
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1)
