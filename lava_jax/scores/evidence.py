"""The evidence that every fusion reads."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Channel(NamedTuple):
    """One track's evidence, per frame of the picture. NaN is missing evidence.

    Attributes:
        score: In [0, 1]; 1 means that the mark is absent.
        log_ratio: log p(frame | absent) − log p(frame | present) from a mark that knows its own
            statistics and has shown that it is readable. All NaN for any other detector.
    """

    score: Float[Array, "*clips frames"]
    log_ratio: Float[Array, "*clips frames"]


class Evidence(NamedTuple):
    """Both tracks of one clip, or of a padded batch.

    Attributes:
        visual: The picture's track; `audio` is the sound's.
        where: False on padding.
        fps: Frames per second.
        offset: Seconds by which `audio` still lags `visual`: 0 once the marks' own time codes have
            aligned them, NaN when the fusion has to estimate it. One value per clip, or per frame.
    """

    visual: Channel
    audio: Channel
    where: Bool[Array, "*clips frames"]
    fps: Float[Array, "*clips"]
    offset: Float[Array, "*clips"] | Float[Array, "*clips frames"]


def probability(log_odds: Any) -> Any:
    """The sigmoid, with slower tails above 0.999 and below 1e-13, so that float32 keeps the ranking.

    NumPy arrays stay in NumPy.
    """
    xp = log_odds.__array_namespace__()
    kept = xp.clip(log_odds, -30.0, 7.0)
    excess = log_odds - kept
    slowed = kept + xp.sign(excess) * xp.log1p(abs(excess))
    return 1 / (1 + np.exp(-slowed)) if xp is np else jax.nn.sigmoid(slowed)


def as_arrays(tree: Any) -> Any:
    """Lists and pandas columns as arrays, by position. pandas' NA becomes NaN."""

    def convert(values: Any) -> Any:
        if hasattr(values, "to_numpy"):
            return (
                values.to_numpy(float, na_value=np.nan)
                if values.to_numpy().dtype == object
                else values.to_numpy()
            )
        if not isinstance(values, list):
            return values
        return (jnp if any(isinstance(x, jax.Array) for x in values) else np).asarray(values)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, list))


def takes_columns(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply `as_arrays` to the function's arguments."""
    return wraps(function)(lambda *args, **kwargs: function(*as_arrays(args), **as_arrays(kwargs)))
