"""The path of a received track through its original's time: a hidden Markov model over lags.

From step to step the lag stays, drifts or jumps, or the track does not match at all. `best_path` decodes the
model (Viterbi, 1967). `marginals` sums over all paths instead, which gives the learned aligner its gradient.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.ndimage import maximum_filter1d

from lava_jax.chain import context


class Moves(NamedTuple):
    """What a path pays, in the units of its gains.

    Attributes:
        jump: To go to any other lag. Half of it is paid to lose the match, and half to find one.
        drift: For each lag that it moves in one step.
        reach: The most lags by which it may drift in one step.
    """

    jump: float
    drift: float = 0.0
    reach: int = 0


class Run(NamedTuple):
    """The steps between two jumps, and the lag of each. Lags lie on a circle, and may count past its ends."""

    start: int
    lags: Int[np.ndarray, "steps"]

    @property
    def steps(self) -> slice:
        return slice(self.start, self.start + len(self.lags))


class _Step(NamedTuple):
    """How each state was best reached. Lags that are not listed were reached by a jump."""

    lags: Int[np.ndarray, "lags"]
    slips: Int[np.ndarray, "lags"]
    leader: int | None  # the lag from which a jump starts; None if the step before did not match


def best_path(gains: Iterable[Float[np.ndarray, "lags"]], moves: Moves) -> tuple[float, list[Run]]:
    """The best path's total and its runs. Each step has a gain for each lag, and 0 for not matching."""
    slips = np.array(sorted(range(-moves.reach, moves.reach + 1), key=abs), np.int8)
    steps: list[_Step] = []
    total, unmatched = np.zeros(1), 0.0
    for gain in gains:
        total = np.broadcast_to(total, len(gain))
        leader: int | None = int(total.argmax())
        if total[leader] - moves.jump / 2 >= unmatched:
            unmatched = total.max() - moves.jump / 2
        else:
            leader = None
        jumped = unmatched - moves.jump / 2
        lags = np.flatnonzero(maximum_filter1d(total, len(slips), mode="wrap") > jumped)
        ways = total[(lags[:, None] - slips) % len(gain)] - moves.drift * abs(slips)
        worthy = ways.max(1) > jumped
        lags, ways = lags[worthy], ways[worthy]
        steps.append(_Step(lags.astype(np.int32), slips[ways.argmax(1)], leader))
        total = np.full(len(gain), jumped)
        total[lags] = ways.max(1)
        total += gain
    last = int(total.argmax()) if total.max() >= unmatched else None
    return float(max(total.max(), unmatched)), _traced(steps, last, len(total))


def _traced(steps: list[_Step], lag: int | None, count: int) -> list[Run]:
    runs, lags = [], []
    for at in reversed(range(len(steps))):
        step = steps[at]
        if lag is not None:
            lags.append(lag)
            if at and len(slip := step.slips[step.lags == lag % count]):
                lag -= int(slip[0])
                continue
            runs.append(Run(at, np.array(lags[::-1])))
        lag, lags = step.leader, []
    return runs[::-1]


def handover(before: Float[np.ndarray, "steps"], after: Float[np.ndarray, "steps"], added: int = 0) -> int:
    """The step at which one clock best gives way to another, by their gains, if `added` steps lie between."""
    early, late = (np.concatenate([[0], np.cumsum(gains)]) for gains in (before, after))
    return int(np.argmax(early[: len(early) - added] - late[added:]))


def marginals(
    gains: Float[Array, "steps lags"],
    transitions: Float[Array, "lags lags"],
    prior: Float[Array, "lags"],
    where: Bool[Array, "steps"] | None = None,
) -> Float[Array, "steps lags"]:
    """The log odds of each lag at each step, against a track that matches nowhere.

    It is dynamic time warping (Sakoe and Chiba, 1978), summed over all paths (Cuturi and Blondel, 2017).

    Args:
        transitions: The probability of each move, the same in both directions of time.
        prior: The log odds of each lag. Half is paid at each end.
        where: False on padding.
    """

    def move(belief: Array) -> Array:
        top = jax.lax.stop_gradient(belief[:-1].max())  # the lags may be far behind the last state
        moved = jnp.matmul(jnp.exp((belief[:-1] - top).clip(-40)), transitions, precision="highest")
        return jnp.append(jnp.log(moved) + top, belief[-1])

    gains = jnp.pad(gains, [(0, 0), (0, 1)])  # the last state does not match
    belief = context(gains, move, jnp.append(prior, 0.0) / 2, where) + gains
    return belief[:, :-1] - belief[:, -1:]
