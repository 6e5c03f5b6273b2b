"""How late the sound is, from the edits that both tracks show.

It has no evidence where only the sound is forged, and such an edit is reported where it plays. Edits of one
length at even intervals fit an offset one interval away almost as well; the smaller is preferred.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.default.layers import Dense, by_rows, convolve, in_blocks, neighbours
from lava_jax.fusion.default.paths import OFFSETS, STEP, STEPS_AT_ONCE, follow, on_offsets, real_steps

WIDTH = 16
REACHES = (1, 2, 4, 8)
FASTEST = 31.0  # frames a second; faster tracks are pooled, so that the lags span `OFFSETS`
LAGS = np.arange(-6 * STEP, 6 * STEP + 1)
_LONG = 1024  # frames; more than in any clip of training
_SPACING = 2  # frames from one query to the next


class Track(NamedTuple):
    """One track, judged alone and on its own clock.

    Attributes:
        probability: That the frame is forged; 0 on padding and where the mark is lost.
        log_ratio: A mark's own evidence of that, or the log odds from raw scores. It shows a faint edit too.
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
    """Each moment of the picture attends to the sound around it, and a hidden Markov model joins those lags.

    With attention q over L lags and a weight w for each moment, a step's likelihood ratio for a lag is
    ε + (1 − ε)·∏(L·q)^w. Even attention says nothing, and an edit with no partner costs at most its chance ε.

    Attributes:
        layers: With `input`, one convolutional network that reads either track.
        queries: From the picture's features to a query, the logit of "no partner", and that of the weight w.
        stray: The logit of ε.
        gains: For each regime (steady, drifting, jumping), the log of its factor on the ratings.
        moves: Its rates and sizes of drift and jumps, as for `follow`.
        prior: Its log odds, the nats that a second of offset costs, and those that being in sync gains.
    """

    input: Dense
    layers: tuple[Dense, ...]
    queries: Dense
    keys: Dense
    stray: Float[Array | np.ndarray, ""]
    gains: Float[Array | np.ndarray, "regimes"]
    moves: Float[Array | np.ndarray, "regimes*4"]
    prior: Float[Array | np.ndarray, "regimes*3"]

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        layers = tuple(Dense.new(rng, 3 * WIDTH, WIDTH, gain=0.5) for _ in REACHES)
        heads = Dense.new(rng, WIDTH, WIDTH + 2, gain=0.2), Dense.new(rng, WIDTH, WIDTH, gain=0.2)
        moves = [-8, -12, -1, 2.5, 0, -7, 0.3, 3, -4, -3.3, -0.4, 2.6]
        prior = [1, 0.7, 2, -3, 0.7, 0.5, -3, 0.7, 0.5]
        numbers = (np.array(each, np.float32) for each in (-1.2, [0, -0.3, -0.6], moves, prior))
        return cls(Dense.new(rng, 5, WIDTH), layers, *heads, *numbers)

    def __call__(self, visual: Track, audio: Track, fps: Float[Array, ""]) -> Float[Array, "steps offsets"]:
        """The log odds of each of `OFFSETS` against "there is nothing to align", for each 16 frames."""
        stride = jnp.ceil(fps / FASTEST).astype(int)
        rate, seconds = fps / stride, LAGS * stride / fps
        allowed = jnp.abs(seconds) < OFFSETS[-1] + 1 / rate

        # Over hours, the faint moments of honest frames would outweigh an edit, so long clips ignore more.
        faint = 0.2 * jnp.log(jnp.maximum(visual.where.sum() / _LONG, 1))

        def rate_lags(picture: Array, sound: Array) -> Array:
            return self._rate(picture, sound, rate, allowed, faint)

        tracks = _pooled(visual, stride), _pooled(audio, stride)
        evidence = in_blocks(rate_lags, LAGS[-1] + STEP, *tracks, stride=STEP)
        odds, cost, bonus = self.prior.reshape(-1, 3).T[..., None]
        prior = odds - cost * jnp.abs(seconds) + bonus * np.exp(-(LAGS**2) / 2) - jnp.log(6 * rate)
        real = real_steps(len(evidence), visual.where, stride)
        by_lag = follow(evidence, jnp.exp(self.gains), jnp.reshape(self.moves, (-1, 4)), prior, real)

        def one_step(step: Array) -> Array:
            return on_offsets(by_lag[step // stride], rate) + jnp.log(rate / 100)

        return by_rows(one_step, jnp.arange(len(by_lag)), frames=len(visual.where), at_once=STEPS_AT_ONCE)

    def _rate(
        self,
        picture: Float[Array, "frames 4"],
        sound: Float[Array, "frames 4"],
        fps: Array,
        allowed: Array,
        faint: Array,
    ) -> Float[Array, "steps lags"]:
        def read(track: Array, side: Array) -> Array:
            where = track[:, 3] > 0
            clip = jnp.broadcast_to(jnp.stack([side, jnp.log(fps.clip(8) / 25)]), (len(track), 2))
            hidden = self.input(jnp.concatenate([2 * track[:, :3], clip], -1))
            return convolve(self.layers, REACHES, hidden, where) * where[:, None]

        seen, heard = jax.vmap(read)(jnp.stack([picture, sound]), jnp.array([-1.0, 1.0]))
        # Far from any edit of the picture, a moment has no weight.
        nearby = picture[:, 0]
        for reach in (1, 3):
            nearby = nearby + sum(neighbours(nearby, reach))
        nearby = jax.nn.relu(nearby - faint)
        queries = self.queries(seen[::_SPACING]).reshape(-1, STEP // _SPACING, WIDTH + 2)
        weight = jax.nn.sigmoid(queries[..., -1:] - 1.5) * jnp.tanh(nearby[::_SPACING]).reshape(
            len(queries), -1, 1
        )
        match = jnp.where(allowed, _at_lags(queries[..., :WIDTH], self.keys(heard)), -30.0)
        attention = jax.nn.log_softmax(jnp.concatenate([match, queries[..., -2:-1]], -1))[..., :-1]
        rating = (weight * (attention + jnp.log(allowed.sum()))).sum(1)
        return jnp.logaddexp(jax.nn.log_sigmoid(self.stray), jax.nn.log_sigmoid(-self.stray) + rating)


def _pooled(track: Track, stride: Array) -> Float[Array, "padded 4"]:
    """Probability, evidence, height and `where`, averaged over `stride` frames and padded to whole steps."""
    height = jnp.where(track.known, track.height, track.probability)
    signals = jnp.stack([track.probability, jnp.tanh(track.log_ratio / 5), height, jnp.ones_like(height)], -1)
    frames = len(signals)
    return jax.ops.segment_sum(
        signals * track.where[:, None] / stride, jnp.arange(frames) // stride, frames + -frames % STEP
    )


def _at_lags(
    queries: Float[Array, "steps moments width"], keys: Float[Array, "frames width"]
) -> Float[Array, "steps moments lags"]:
    """Each query's product with the key at each of `LAGS` from it."""
    steps, moments, _ = queries.shape
    blocks = jnp.pad(keys, [(LAGS[-1], LAGS[-1]), (0, 0)]).reshape(-1, STEP, WIDTH)
    windows = jnp.concatenate([blocks[first : first + steps] for first in range(len(blocks) - steps + 1)], 1)
    products = jnp.einsum("smw,skw->smk", queries, windows, precision="highest").reshape(steps, -1)
    # In rows that are longer by the spacing, each query's lags begin in the first column.
    return jnp.pad(products, [(0, 0), (0, STEP)]).reshape(steps, moments, -1)[..., : len(LAGS)]
