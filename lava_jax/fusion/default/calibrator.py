"""From an unknown detector's scores to log odds of forgery, or to a lost mark, with no labels."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.fusion.default.layers import Dense, Perceptron, convolve, in_blocks, neighbours, signed_log

GUESS_REACHES = (1, 3, 9)
RATE_REACHES = (1, 2, 5, 14, 1)
# Differences below this are rounding, however clean the detector.
LEAST_NOISE = 0.004


class Levels(NamedTuple):
    """What a clip shows of its own detector, in units of score.

    Attributes:
        floor: The mean where the mark seems present.
        noise: The mean absolute deviation there.
        drift: The same after averaging nine frames: near `noise` if the noise is slow.
        jitter: The mean step between neighbouring frames there.
        forged: The mean where the mark seems absent.
        forged_noise: The mean absolute deviation there.
        share: The share of frames where it seems absent.
        frames: How many frames have a score.
    """

    floor: Float[Array, ""]
    noise: Float[Array, ""]
    drift: Float[Array, ""]
    jitter: Float[Array, ""]
    forged: Float[Array, ""]
    forged_noise: Float[Array, ""]
    share: Float[Array, ""]
    frames: Float[Array, ""]

    def features(self) -> Float[Array, "9"]:
        """The levels on scales that suit a network."""
        gap = self.forged - self.floor
        spreads = jnp.stack([self.drift, self.jitter, self.forged_noise]) / self.noise
        others = [4 * self.floor - 1, 2 * gap, signed_log(gap / self.noise), jnp.log(20 * self.noise) / 2]
        # Capped, so that hours look like the longest clips of training.
        length = jnp.log(jnp.clip(self.frames, 8, 300) / 150)
        return jnp.concatenate([jnp.log(spreads), jnp.stack([*others, 2 * self.share, length])])


class Rating(NamedTuple):
    """One track's scores, calibrated.

    Attributes:
        log_odds: That the frame is forged. A calibrator without a head after it gives log-likelihood ratios.
        height: The score on a scale from the floor (0) to the forged level (1).
        guess: The log odds of the first pass, from which `levels` were measured.
    """

    log_odds: Float[Array, "frames"]
    height: Float[Array, "frames"]
    guess: Float[Array, "frames"]
    levels: Levels


class Calibrator(NamedTuple):
    """Two passes of a small convolutional network, like two rounds of expectation-maximisation.

    The first guesses the forged frames from the clip's quantiles. The detector's levels and noise are
    measured under that guess, and the second pass rates each frame against them. The first pass also
    gives a few summaries, such as how often the detector fails, whose means the second pass sees.

    Attributes:
        tracks: What the picture and the sound each add to the input, so that it can tell them apart.
    """

    first_input: Dense
    first: tuple[Dense, ...]
    guess: Dense
    context: Perceptron
    second_input: Dense
    second: tuple[Dense, ...]
    output: Dense
    tracks: Float[Array | np.ndarray, "2*width"] | None

    @classmethod
    def new(cls, rng: np.random.Generator, width: int = 24, summaries: int = 6) -> Self:
        def layers(reaches: tuple[int, ...]) -> tuple[Dense, ...]:
            return tuple(Dense.new(rng, 3 * width, width, gain=0.5) for _ in reaches)

        return cls(
            first_input=Dense.new(rng, 9, width),
            first=layers(GUESS_REACHES),
            guess=Dense.new(rng, width, 1 + summaries, gain=0.1),
            context=Perceptron.new(rng, 9 + summaries, 2 * width, width),
            second_input=Dense.new(rng, 4, width),
            second=layers(RATE_REACHES),
            output=Dense.new(rng, width, 1, gain=0.1),
            tracks=np.zeros(2 * width, np.float32),
        )

    def __call__(
        self, score: Float[Array, "frames"], where: Bool[Array, "frames"], fps: Float[Array, ""], track: Array
    ) -> Rating:
        """`track` is 0 for the picture, and 1 for the sound."""
        side = 0.0 if self.tracks is None else jnp.reshape(self.tracks, (2, -1))[track]
        known = where & ~jnp.isnan(score)
        score = jnp.clip(jnp.where(known, score, 0.0), 0.0, 1.0)

        # A missing cell takes its neighbours' mean, or every gap would look like two edges.
        beside = known | jnp.logical_or(*neighbours(known, 1))
        score = jnp.where(known, score, _local_mean(score, known.astype(float), (1,)))
        jitter, quantiles = _spread(score, known)

        def stacked(features: list[Array], beside: Array) -> Array:
            return jnp.where(beside[:, None], jnp.stack(jnp.broadcast_arrays(*features), axis=-1), 0.0)

        def first_pass(score: Array, known: Array, beside: Array, where: Array) -> Array:
            features = stacked(_raw_features(score, known, jitter, quantiles, fps), beside)
            return convolve(self.first, GUESS_REACHES, self.first_input(features) + side, where)

        hidden = in_blocks(first_pass, sum(GUESS_REACHES), score, known, beside, where)
        outputs = self.guess(hidden)
        guess, summaries = outputs[:, 0], jax.vmap(_mean, (1, None))(jax.nn.softplus(outputs[:, 1:]), known)
        levels = _measure(score, known, guess)
        context = self.context(jnp.concatenate([levels.features(), jnp.log(summaries + 0.02)]))
        gap = jnp.maximum(levels.forged - levels.floor, 0.03)

        def second_pass(score: Array, hidden: Array, beside: Array, where: Array) -> Array:
            rise = score - levels.floor
            surprise = [signed_log(rise / levels.noise), signed_log(rise / levels.drift)]
            features = stacked([*surprise, jnp.clip(rise / gap, -1, 2), jnp.tanh(4 * rise / gap - 2)], beside)
            hidden = hidden + self.second_input(features) + context
            return self.output(convolve(self.second, RATE_REACHES, hidden, where))[:, 0]

        log_odds = in_blocks(second_pass, sum(RATE_REACHES), score, hidden, beside, where)
        height = (score - levels.floor) / gap
        return Rating(log_odds, jnp.where(known, jnp.clip(height, 0, 1), 0.0), guess, levels)


class Gate(NamedTuple):
    """Judges by the floor, not the mean: a long forgery raises the mean and leaves the floor alone."""

    correction: Perceptron

    @classmethod
    def new(cls, rng: np.random.Generator) -> Self:
        return cls(Perceptron.new(rng, 9, 16, 1))

    def __call__(self, levels: Levels) -> Float[Array, ""]:
        """The log odds that the mark is lost."""
        return 40 * (levels.floor - 0.44) + self.correction(levels.features())[0]


def _mean(x: Array, weight: Array) -> Array:
    return (x * weight).sum() / (weight.sum() + 1e-6)


def _steps(score: Array, known: Array) -> tuple[Array, Array]:
    """The size of each step from the previous frame, and whether both frames have a score."""
    return jnp.abs(score - neighbours(score, 1)[0]), known & neighbours(known, 1)[0]


def _local_mean(x: Array, weight: Array, reaches: tuple[int, ...]) -> Array:
    """The weighted mean over 3 frames for reaches (1,), and over 9 for (1, 3)."""
    sums = jnp.stack([x * weight, weight], axis=-1)
    for reach in reaches:
        sums = sums + sum(neighbours(sums, reach))
    return sums[:, 0] / (sums[:, 1] + 1e-6)


def _spread(score: Array, known: Array) -> tuple[Array, Array]:
    """A jitter that edges and spikes barely move, and a low, a middle and a high quantile."""
    steps, paired = _steps(score, known)
    jitter = _mean(jnp.sqrt(steps + LEAST_NOISE), paired) ** 2 + 1e-3
    ranked = jnp.sort(jnp.where(known, _local_mean(score, known.astype(float), (1,)), 1.0))
    return jitter, ranked[(known.sum() * jnp.array([8, 40, 90])) // 100]


def _raw_features(score: Array, known: Array, jitter: Array, quantiles: Array, fps: Array) -> list[Array]:
    """Each score against the clip's quantiles, in units of the jitter."""
    low, middle, high = quantiles
    against = [signed_log((score - level) / jitter) for level in (low, middle, high)]
    clip = [4 * low - 1, jnp.log(20 * jitter) / 2, jnp.log(jnp.clip(fps, 8, 64) / 25)]
    return [*against, 4 * score - 1, jnp.tanh(8 * (score - low)), known.astype(float), *clip]


def _measure(score: Array, known: Array, guess: Array) -> Levels:
    # Sharpened, or faint doubt over hours of honest frames would outweigh a short forgery.
    forged = known * jax.nn.sigmoid(2 * guess - 2)
    marked = known * (jax.nn.sigmoid(-2 * guess) + 1e-4)
    floor, high = _mean(score, marked), _mean(score, forged)
    steps, paired = _steps(score, known)
    return Levels(
        floor=floor,
        noise=_mean(jnp.abs(score - floor), marked) + LEAST_NOISE,
        drift=_mean(jnp.abs(_local_mean(score - floor, marked, (1, 3))), marked) + LEAST_NOISE,
        jitter=_mean(steps, paired * marked * neighbours(marked, 1)[0]) + LEAST_NOISE,
        forged=floor + (high - floor) * forged.sum() / (forged.sum() + 0.1),
        forged_noise=_mean(jnp.abs(score - high), forged) + LEAST_NOISE,
        share=_mean(forged, known),
        frames=known.sum().astype(float),
    )
