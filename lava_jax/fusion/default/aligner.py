"""How late the sound is, from the edits that both tracks show."""

from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.default.layers import Perceptron, by_rows, neighbours, signed_log
from lava_jax.fusion.paper.windows import correlate

if TYPE_CHECKING:
    from lava_jax.fusion.default.tracker import Tracker

OFFSETS = np.arange(-305, 306, dtype=np.float32) / 100
"""The candidate offsets in seconds: every 10 ms, to just beyond ±3 s."""

TAPS = np.arange(-3, 5)
FEATURES = 26
STEPS_AT_ONCE = 128  # of the tracker
# The signals of the picture and of the sound that are correlated at each lag.
PAIRS = [
    *((name, name) for name in ("starts", "ends", "slope", "steps", "span")),
    *(pair[::way] for pair in [("span", "known"), ("edges", "known")] for way in (1, -1)),
    *(pair[::way] for pair in [("span", "evidence"), ("span", "height")] for way in (1, -1)),
]


class Track(NamedTuple):
    """One track, judged alone and on its own clock.

    Attributes:
        probability: That the frame is forged; 0 on padding and where the mark is lost.
        log_ratio: The frame's own evidence of that, in nats: it shows an edit too faint to stand alone.
        height: The score from its floor (0) to its forged level (1): it places edges within a frame.
        known: Whether the frame has evidence.
        where: False on padding.
    """

    probability: Float[Array, "frames"]
    log_ratio: Float[Array, "frames"]
    height: Float[Array, "frames"]
    known: Bool[Array, "frames"]
    where: Bool[Array, "frames"]


class Aligner(NamedTuple):
    """Rates each candidate offset by how well the tracks' starts, ends and spans then meet.

    Cross-correlation rewards any overlap. Here the start and the end must both meet, so two edits of
    different lengths score below abstaining. With a `tracker`, the offset may change within the clip.
    """

    network: Perceptron
    tracker: "Tracker | None" = None

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        return cls(Perceptron.new(rng, FEATURES, 24, 16, 1))

    def __call__(self, visual: Track, audio: Track, fps: Float[Array, ""]) -> Float[Array, "offsets"]:
        """The log odds of each of `OFFSETS` against "there is nothing to align"."""
        return 4 * self.network(_features(visual, audio, fps))[:, 0] - np.log(len(OFFSETS))

    def path(self, visual: Track, audio: Track, fps: Float[Array, ""]) -> Float[Array, "*steps offsets"]:
        """The same for each step of the tracker, if there is one."""
        steady = self(visual, audio, fps)
        return steady if self.tracker is None else self.tracker(visual, audio, fps, steady)


def decide(log_odds: Float[Array, "*steps offsets"], visual: Track, fps: Array) -> tuple[Array, Array]:
    """The mean offset around the likeliest one, and the share of the belief that this peak holds.

    With steps, both are per frame. Between the picture's edits, the offset runs straight through the frames
    where it is in doubt, since a jump there could skip an edit of the sound alone.
    """

    def peak_of(row: Float[Array, "offsets"]) -> tuple[Array, Array]:
        top = jax.lax.stop_gradient(row.max())
        weight, likeliest = jnp.exp(row - top), jnp.asarray(OFFSETS)[row.argmax()]
        peak = weight * (jnp.abs(OFFSETS - likeliest) <= jnp.maximum(2.5 / fps, 0.065))
        return (peak * OFFSETS).sum() / peak.sum(), peak.sum() / (weight.sum() + jnp.exp(-top.clip(-60)))

    if log_odds.ndim == 1:
        return peak_of(log_odds)
    seconds, held = by_rows(peak_of, log_odds, frames=len(visual.where), at_once=STEPS_AT_ONCE)
    step = step_of_frame(len(log_odds), len(visual.where))
    held, edit = held[step] * visual.where, visual.probability
    near_edit = edit + sum(sum(neighbours(edit, reach)) for reach in (1, 2, 3)) > 0.1
    anchors = held > jnp.where(near_edit, 0.5, 0.8)
    anchors = jnp.where(anchors.any(), anchors, jnp.arange(len(held)) == held.argmax())
    return bridged(seconds[step], anchors), held


def step_of_frame(steps: int, frames: int) -> np.ndarray:
    """An aligner's step is 1, 2, 4, … frames long: the least that covers the clip."""
    return np.arange(frames) >> (-(-frames // steps) - 1).bit_length()


def bridged(values: Float[Array, "frames"], known: Bool[Array, "frames"]) -> Float[Array, "frames"]:
    """Straight from one known value to the next, and level beyond them."""
    frame, values = jnp.arange(len(known)), jnp.where(known, values, 0.0)
    before = jax.lax.cummax(jnp.where(known, frame, known.argmax()))
    after = jax.lax.cummin(jnp.where(known, frame, before[-1]), reverse=True)
    return values[before] + (values[after] - values[before]) * (frame - before) / (after - before).clip(1)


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
