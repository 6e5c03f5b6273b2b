"""The time path against every path of a tiny model."""

from itertools import pairwise, product

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from lava_jax.sync.path import Moves, best_path, handover, marginals


def cost(before, after, moves, count):
    """None is the state that does not match."""
    if before is None or after is None:
        return moves.jump / 2 * ((before is None) != (after is None))
    slip = min((after - before) % count, (before - after) % count)
    return min(moves.drift * slip if slip <= moves.reach else np.inf, moves.jump)


def total(path, gains, moves):
    gained = sum(row[lag] for row, lag in zip(gains, path, strict=True) if lag is not None)
    return gained - sum(cost(*pair, moves, gains.shape[1]) for pair in pairwise(path))


@pytest.mark.parametrize("seed", range(12))
def test_the_best_path_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    gains, moves = rng.normal(-0.7, 2, (5, 5)), Moves(rng.uniform(0.5, 4), rng.uniform(0, 1.5), seed % 3)
    best = max(total(path, gains, moves) for path in product([None, *range(5)], repeat=5))
    score, runs = best_path(gains, moves)
    path = [None] * 5
    for run in runs:
        path[run.steps] = (run.lags % 5).tolist()
    assert score == pytest.approx(best) == total(path, gains, moves)


def test_a_path_drifts_past_the_last_lag_and_leaves_other_footage_out():
    gains = np.full((10, 6), -3.0)
    gains[range(2, 8), [4, 4, 5, 5, 0, 0]] = 3
    (run,) = best_path(gains, Moves(4, 1, 1))[1]
    assert (run.start, np.diff(run.lags).tolist()) == (2, [0, 1, 0, 1, 0])


def test_the_marginals_sum_over_the_paths_of_the_same_model():
    rng, moves = np.random.default_rng(0), Moves(3, 1, 1)
    gains = rng.normal(0, 1, (4, 4))
    transitions = np.exp([[-cost(a, b, moves, 4) for a in range(4)] for b in range(4)])
    paths = np.array(list(product(range(4), repeat=4)))
    totals = np.array([total(path, gains, moves) for path in paths])
    expected = [[logsumexp(totals[paths[:, step] == lag]) for lag in range(4)] for step in range(4)]
    np.testing.assert_allclose(marginals(gains, transitions, np.zeros(4)), expected, atol=1e-4)


def test_sharp_marginals_give_the_best_path_and_a_gradient():
    gains, moves = np.random.default_rng(1).uniform(0, 3, (12, 6)), Moves(2.5, 0.7, 1)
    transitions = np.exp([[-12 * cost(a, b, moves, 6) for a in range(6)] for b in range(6)])
    hard = np.concatenate([run.lags % 6 for run in best_path(gains, moves)[1]])
    assert marginals(12 * gains, transitions, np.zeros(6)).argmax(1).tolist() == hard.tolist()
    slopes = jax.grad(lambda gains: jax.nn.logsumexp(marginals(gains, transitions, np.zeros(6))[0]))(
        12 * gains
    )
    assert slopes.argmax(1).tolist() == hard.tolist()


def test_a_handover_leaves_room_for_what_was_inserted():
    before, after = np.array([1.0, 1, -1, -1, -1, -1]), np.array([-1.0, -1, -1, -1, 1, 1])
    assert handover(before, after, 2) == 2
