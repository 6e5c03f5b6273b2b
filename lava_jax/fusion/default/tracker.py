"""An offset that drifts and jumps: a hidden Markov model over lags, with learned evidence and moves."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.chain import context
from lava_jax.fusion.default.aligner import OFFSETS, STEPS_AT_ONCE, Track, crispness, signals
from lava_jax.fusion.default.layers import FRAMES_AT_ONCE, Perceptron, by_rows, neighbours, signed_log

STEP = 16  # frames that share an offset
FASTEST = 30.5  # frames a second; faster tracks are pooled, so that the lags span `OFFSETS`
LAGS = np.arange(-93, 94)
# The signals of the picture and of the sound that are correlated within each step.
PAIRS = [("slope", "slope"), ("steps", "rise"), ("span", "span"), ("span", "evidence"), ("edges", "known")]


class Tracker(NamedTuple):
    """Follows the offset from edit to edit. It is dynamic time warping (Sakoe and Chiba, 1978) with
    learned costs, summed over all paths as in soft DTW (Cuturi and Blondel, 2017).

    Attributes:
        network: Rates each lag at each step, for a steady offset and for a moving one.
        moves: For each regime (slow drift, fast drift, jumps), the log odds of drifting and of jumping in
            a step, and the logs of their sizes in frames.
        prior: For each regime, its log odds, and the nats that a second of offset costs.
        trust: From the clip as a whole, how to weigh those two ratings and the one-offset aligner's.
    """

    network: Perceptron
    trust: Perceptron
    moves: Float[Array, "regimes 4"]
    prior: Float[Array, "regimes 2"]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        moves = np.array([[0, -7, 0, 3], [0.3, -7, 1.5, 3], [-4.3, -3.3, -0.4, 2.6]], np.float32)
        prior = np.array([[-1.5, 1.8]] * 3, np.float32)
        return cls._make([Perceptron.new(rng, 22, 16, 12, 2), Perceptron.new(rng, 10, 12, 6), moves, prior])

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
        real = jnp.arange(len(moving)) * STEP * stride < len(visual.where) - visual.where[::-1].argmax()
        moving = self._follow(jnp.where(allowed, weights[1] * moving, -30.0), seconds, real)

        def on_offsets(by_lag: Array) -> Array:
            left, share = jnp.divmod(OFFSETS * fps / stride - LAGS[0], 1)
            return by_lag[..., left.astype(int)] * (1 - share) + by_lag[..., left.astype(int) + 1] * share

        lean = leans[1] + weights[3] * jax.nn.softplus(aligned) + jnp.log(fps / stride / 100)
        constant = weights[2] * steady + on_offsets(weights[0] * fixed.sum(0)) + leans[0]

        def either(step: Array) -> Array:
            return jnp.logaddexp(constant, on_offsets(moving[step // stride]) + lean)

        return by_rows(either, jnp.arange(len(moving)), frames=len(visual.where), at_once=STEPS_AT_ONCE)

    def _rate(self, picture: dict, sound: dict, clip: list[Array], allowed: Array) -> tuple[Array, Array]:
        """Each step's rating of each lag, for a steady offset and for a moving one."""

        def one_step(start: Array) -> tuple[Array, Array]:
            seen, heard = _windows(picture, start + LAGS[-1], 1), _windows(sound, start, len(LAGS))
            meet = sum(seen[name] * heard[name] for name in ("starts", "ends"))
            unlike = (seen["length"] - heard["length"]) ** 2
            edges = jnp.stack([(meet / (1 + unlike / frames**2)).sum(0) for frames in (1.5, 5.0, np.inf)], -1)
            near = edges + sum(neighbours(edges, 1))
            others = [signed_log((seen[a] * heard[b]).sum(0)) for a, b in PAIRS]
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

    def _follow(
        self, evidence: Float[Array, "steps lags"], seconds: Float[Array, "lags"], real: Bool[Array, "steps"]
    ) -> Float[Array, "steps lags"]:
        """The log odds of each lag, in any regime, against one last state that has nothing to align."""
        distance = np.abs(np.arange(1 - len(LAGS), len(LAGS)))
        shapes = jax.nn.softmax(-distance / jnp.exp(self.moves[:, 2:, None]))
        shares = jax.nn.softmax(jnp.pad(self.moves[:, :2], [(0, 0), (1, 0)]))
        kernel = shares[:, :1] * (distance == 0) + (shares[:, 1:, None] * shapes).sum(1)
        moves = kernel[:, LAGS[:, None] - LAGS + len(LAGS) - 1]

        prior = self.prior[:, :1] - self.prior[:, 1:] * jnp.abs(seconds) - np.log(len(LAGS))
        evidence = jnp.pad(evidence, [(0, 0), (0, 1)])

        def one_regime(regime: tuple[Array, Array]) -> Array:
            matrix, start = regime

            def move(belief: Array) -> Array:
                top = jax.lax.stop_gradient(belief[:-1].max())  # the lags may be far behind the last state
                moved = jnp.matmul(jnp.exp((belief[:-1] - top).clip(-40)), matrix, precision="highest")
                return jnp.append(jnp.log(moved) + top, belief[-1])

            belief = context(evidence, move, jnp.append(start, 0.0) / 2, real) + evidence  # paid at both ends
            return belief[:, :-1] - belief[:, -1:]

        if STEP * len(real) <= FRAMES_AT_ONCE:
            return jax.nn.logsumexp(jax.vmap(one_regime)((moves, prior)), axis=0)

        def add_regime(total: Array, regime: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.logaddexp(total, one_regime(regime)), None

        return jax.lax.scan(add_regime, jnp.full((len(real), len(LAGS)), -jnp.inf), (moves, prior))[0]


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
