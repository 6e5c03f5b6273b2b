import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from lava_jax.fusion.default.chain import END_DISCOUNT, probability, smooth

STATES = [(0, 0), (0, 1), (1, 0), (1, 1)]
smoothed = jax.jit(smooth)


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
