import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from lava_jax.chain import context
from lava_jax.fusion.default.smoothing import END_DISCOUNT, smooth
from lava_jax.scores.evidence import probability

STATES = [(0, 0), (0, 1), (1, 0), (1, 1)]
smoothed = jax.jit(smooth)


@pytest.mark.parametrize("pool", [jax.nn.logsumexp, jnp.max])
def test_the_context_completes_the_marginals_of_all_paths(pool):
    rng = np.random.default_rng(0)
    evidence, ends, moves = (5 * rng.normal(size=shape).astype(np.float32) for shape in [(6, 3), 3, (3, 3)])
    moves, where = moves + moves.T, np.array([1, 1, 0, 1, 1, 0], bool)
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    weights = evidence[where][np.arange(4), paths].sum(1) + moves[paths[:, :-1], paths[:, 1:]].sum(1)
    weights += ends[paths[:, [0, -1]]].sum(1)
    expected = pool(np.where(paths[..., None] == np.arange(3), weights[:, None, None], -np.inf), 0)
    found = (context(evidence, lambda belief: pool(belief[:, None] + moves, 0), ends, where) + evidence)[
        where
    ]
    np.testing.assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=1e-4)


def test_an_hour_keeps_its_precision():
    log_ratio, switch = 30 * np.random.default_rng(0).normal(size=(2, 90_000)), np.array([9.0, 9.0])
    whole, tail = (
        smoothed(x, np.ones(x.shape[1], bool), switch, 3.0) for x in (log_ratio, log_ratio[:, -99:])
    )
    np.testing.assert_allclose(whole.either[-50:], tail.either[-50:], atol=1e-4)


def enumerated(log_ratio, switch, coupling):
    """The log odds, from the weight of every path of states."""

    def move(old, new, discount=0.0):
        cost = sum(nats - discount for nats, a, b in zip(switch, old, new, strict=True) if a != b)
        return cost - coupling * ({old, new} == {(0, 0), (1, 1)})

    paths = list(itertools.product(STATES, repeat=log_ratio.shape[1]))
    costs = [
        sum(itertools.starmap(move, itertools.pairwise(path)))
        + sum(move((0, 0), end, END_DISCOUNT) for end in (path[0], path[-1]))
        for path in paths
    ]
    forged = np.array(paths).transpose(0, 2, 1)
    weights = (forged * log_ratio).sum((1, 2)) - costs

    def log_odds(chosen):
        return [logsumexp(weights[frame]) - logsumexp(weights[~frame]) for frame in chosen.T]

    return log_odds(forged.any(1)), [log_odds(forged[:, track] > 0) for track in range(2)]


@pytest.mark.parametrize(("scale", "coupling"), [(1, 0.0), (8, 3.0), (300, 3.0)])
def test_it_equals_the_sum_over_all_paths_whatever_the_padding(scale, coupling):
    log_ratio = scale * np.random.default_rng(scale).normal(size=(2, 7))
    where, switch = np.array([0, 1, 1, 1, 1, 1, 0], bool), np.array([9.0, 7.0])
    either, tracks = jax.device_get(smoothed(log_ratio, where, switch, coupling))
    expected = enumerated(log_ratio[:, where], switch, coupling)
    np.testing.assert_allclose(either[where], expected[0], atol=1e-3)
    np.testing.assert_allclose(tracks[:, where], expected[1], atol=1e-3)


def test_probabilities_keep_their_ranking_far_into_both_tails():
    log_odds = np.array([-5000, -900, -200, -100, -5, 0, 5, 20, 30, 100, 200, 900], np.float32)
    values = np.asarray(jax.jit(probability)(log_odds))
    assert (np.diff(values) > 0).all()
    assert values[0] > 0 and values[-1] < 1
    np.testing.assert_allclose(values[4:7], 1 / (1 + np.exp(-log_odds[4:7])), rtol=1e-5)
