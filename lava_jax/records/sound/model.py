"""From two aligned spectra to a log ratio per step: a small convolutional network, in pure JAX."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.records.sound.spectra import BANDS

# Nats per step. So no glitch of under a tenth of a second is found.
LEAST, MOST = -1.5, 4.0
_UNFITTED = 3.0  # the threshold of weights that have none of their own
CONTEXT = 40  # steps on either side that bear on a step
_ACROSS, _ALONG = (1, 2), (1, 2, 4, 8)  # dilations over bands, and over steps
_DEPTH, _QUIETEST = 70.0, -55.0  # dB: what is heard under the loud level, and the least that this level is


class Pair(NamedTuple):
    """Spectra in dB, step against step.

    Attributes:
        width: How much of the original's power cancels in a downmix, which some codecs half make.
        inside: From 0 at either end of the received sound, where it may fade, to 1.
    """

    received: Float[Array | np.ndarray, "*clips steps bands"]
    original: Float[Array | np.ndarray, "*clips steps bands"]
    width: Float[Array | np.ndarray, "*clips steps bands"]
    inside: Float[Array | np.ndarray, "*clips steps"]


class Profile(NamedTuple):
    """What the way from the original did to the whole sound, in dB.

    Attributes:
        loud: The original's level in its loud steps.
        gain: Per band, where that band is loud.
        spread: The usual error of that gain.
        floors: The quiet level of each band, as received and in the original.
        gates: The further gain of quiet, middling and loud steps, which tells of gates and compressors.
    """

    loud: Float[Array | np.ndarray, "*clips"]
    gain: Float[Array | np.ndarray, "*clips bands"]
    spread: Float[Array | np.ndarray, "*clips bands"]
    floors: Float[Array | np.ndarray, "*clips 2 bands"]
    gates: Float[Array | np.ndarray, "*clips 3"]

    @classmethod
    def of(
        cls, received: Float[np.ndarray, "steps bands"], original: Float[np.ndarray, "steps bands"]
    ) -> Self:
        """From a sample of steps that seem unchanged."""
        level = 10 * np.log10(np.sum(10 ** (original / 10), axis=1))
        change, order = received - original, np.argsort(original, axis=0)
        upper = np.take_along_axis(change, order, axis=0)[2 * len(order) // 3 :]
        gain = np.median(upper, axis=0)
        error = (change - gain)[np.arange(len(level)), original.argmax(axis=1)][np.argsort(level)]
        gates = [np.median(third) for third in np.array_split(error.repeat(3), 3)]
        loud, spread = max(np.quantile(level, 0.9), _QUIETEST), np.median(np.abs(upper - gain), axis=0)
        floors = np.quantile([received, original], 0.1, axis=1)
        return cls._make(np.asarray(x, np.float32) for x in (loud, gain, spread, floors, gates))


class SoundComparison(NamedTuple):
    """Each layer is a matrix whose last row is its bias.

    Attributes:
        threshold: The log odds above which a step counts as altered, as fitted on validation reposts.
    """

    cells: Float[Array | np.ndarray, "_inputs _outputs"]
    across: tuple[Float[Array | np.ndarray, "_inputs _outputs"], ...]
    steps: Float[Array | np.ndarray, "_inputs _outputs"]
    along: tuple[Float[Array | np.ndarray, "_inputs _outputs"], ...]
    output: Float[Array | np.ndarray, "_inputs _classes"]
    threshold: Float[Array | np.ndarray, ""] | None = None

    @classmethod
    def new(cls, seed: int = 0, *, overlays: bool = True) -> Self:
        """With random weights. Without a class for `overlays`, it has the shape of release 0.1.0's."""
        rng = np.random.default_rng(seed)
        cell, step, depth = (20, 48, 4) if overlays else (16, 32, 3)  # units per band, and per step

        def layer(inputs: int, outputs: int, gain: float = 1.0) -> np.ndarray:
            return rng.normal(0, gain / inputs**0.5, (inputs + 1, outputs)).astype(np.float32)

        across = tuple(layer(3 * cell, cell, 0.7) for _ in _ACROSS)
        along = tuple(layer(3 * step, step, 0.5) for _ in range(depth))
        layers = layer(14, cell), across, layer(2 * cell + 10, step), along, layer(step, 1 + overlays, 0.1)
        return cls(*layers, np.zeros((), np.float32) if overlays else None)

    @property
    def bar(self) -> Any:
        return _UNFITTED if self.threshold is None else self.threshold

    def __call__(self, pair: Pair, profile: Profile) -> Float[Array, "2 steps"]:
        """The log odds, among training's, that a step was altered, and that it has a bed of music."""
        cells, steps = _features(pair, profile)
        cells = _convolved(self.across, _ACROSS, jax.nn.relu(_dense(self.cells, cells)))
        steps = jnp.concatenate([cells.mean(axis=1), cells.max(axis=1), steps], axis=-1)
        odds = 4 * _dense(self.output, _convolved(self.along, _ALONG, _dense(self.steps, steps))).T
        return jnp.stack([odds[0], odds[1] if len(odds) > 1 else jnp.full(len(steps), -30.0)])

    def log_ratio(self, pair: Pair, profile: Profile) -> Float[Array, "2 steps"]:
        """For each class, log p(step | it is there) − log p(step | it is not), which adds up over steps."""
        altered, overlaid = self(pair, profile)
        return bounded(jnp.stack([altered - self.bar, overlaid]))


def bounded(log_odds: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
    """Neighbouring steps see the same sound, so each gets a bounded share of the evidence."""
    bound = jnp.where(log_odds > 0, MOST, LEAST)
    return bound * jnp.tanh(log_odds / bound)


def _features(
    pair: Pair, profile: Profile
) -> tuple[Float[Array, "steps bands 14"], Float[Array, "steps 10"]]:
    """Levels in units of 10 dB, from the loud level, with the received sound's equalisation undone."""
    share = jax.nn.softmax(profile.floors[1] / 20 - profile.spread)
    overall = (share * profile.gain).sum()
    gain = profile.gain.clip(overall - 20)  # what a filter removed cannot be brought back

    def heard(level: Array | np.ndarray) -> Array:
        return (jax.nn.softplus((level - profile.loud + _DEPTH) / 4) * 4 - _DEPTH) / 10

    received, original = heard(pair.received - gain), heard(pair.original)
    floors = heard(profile.floors[0] - gain), heard(profile.floors[1])
    levels = [jax.nn.logsumexp(x * np.log(10), axis=1) / np.log(10) for x in (received, original)]
    change, kept = received - original, (profile.gain - gain) / 10
    weight = jax.nn.softmax(original + kept, axis=1)
    moment = (weight * change).sum(axis=1)
    loudness = 10 ** (levels[1] / 4)
    slow = _around(moment.clip(-2, 2) * loudness) / _around(loudness)
    error = change - moment[:, None]
    # The clocks may differ by a step, so only what neither neighbour explains is surely new, or gone.
    new = received - moment[:, None] - jnp.maximum(original, jnp.maximum(*_neighbours(original, 1, 0)))
    gone = original + moment[:, None] - jnp.maximum(received, jnp.maximum(*_neighbours(received, 1, 0)))
    cells = [
        *(jnp.arcsinh(2 * x) for x in (change, error, new, gone)),
        *(x / 2 + 1 for x in (received, original, original - levels[1][:, None])),
        *(jnp.arcsinh(x - floor) for x, floor in zip((received, original), floors, strict=True)),
        jnp.tanh(pair.width / 6),
        jnp.tanh(kept),
        jnp.log(profile.spread + 0.3),
        jnp.linspace(-1, 1, BANDS),
        jnp.arcsinh(2 * (change - slow[:, None])),
    ]
    steps = [
        *(jnp.arcsinh(2 * x) for x in (moment, moment - slow, *profile.gates / 10)),
        *(x / 2 + 0.5 for x in levels),
        jnp.log((weight * jnp.abs(error)).sum(axis=1) + 0.05) + 1,
        jnp.log(jnp.median(profile.spread) + 0.3),
        pair.inside,
    ]
    return jnp.stack(jnp.broadcast_arrays(*cells), axis=-1), jnp.stack(jnp.broadcast_arrays(*steps), axis=-1)


def _around(x: Float[Array, "steps"]) -> Float[Array, "steps"]:
    return jnp.convolve(x, np.hanning(49).astype(np.float32), "same", precision="highest")


def _neighbours(x: Array, reach: int, axis: int) -> tuple[Array, Array]:
    size = x.shape[axis]
    padded = jnp.pad(x, [(reach, reach) if n == axis % x.ndim else (0, 0) for n in range(x.ndim)], "edge")
    return jax.lax.slice_in_dim(padded, 0, size, axis=axis), jax.lax.slice_in_dim(
        padded, -size, None, axis=axis
    )


def _dense(layer: Array | np.ndarray, x: Array) -> Array:
    return jnp.matmul(x, layer[:-1], precision="highest") + layer[-1]


def _convolved(layers: tuple[Array | np.ndarray, ...], reaches: tuple[int, ...], x: Array) -> Array:
    """Residual three-tap convolutions along the last axis but one."""
    for layer, reach in zip(layers, reaches, strict=False):
        x += jax.nn.relu(_dense(layer, jnp.concatenate([x, *_neighbours(x, reach, -2)], axis=-1)))
    return x
