import jax
import numpy as np
import pytest

from lava_jax.training.clips import simulate
from lava_jax.training.detectors import NOISES
from lava_jax.training.objective import shares_an_edit


@pytest.mark.parametrize("noise", NOISES)
def test_scores_rise_where_the_labels_and_the_offset_say(noise):
    batch = simulate(np.random.default_rng(0), 24, 200, [noise], edits={"joint": 1}, losses=0).batch
    rises = []
    for clip in (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(24)):
        heard = np.roll(clip.audio, round(clip.offset * clip.evidence.fps))
        for score, label in (clip.evidence.visual.score, clip.visual), (clip.evidence.audio.score, heard):
            known = ~np.isnan(score)
            assert ((score[known] >= 0) & (score[known] <= 1)).all()
            if (label & known).any():
                rises.append(score[label & known].mean() > score[~label & known].mean())
    assert np.mean(rises) > 0.93


def test_a_seed_repeats():
    first, second = (simulate(np.random.default_rng(1), 8, 32) for _ in range(2))
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_an_edit_is_shared_only_if_its_edges_meet_in_sight_of_both_tracks():
    def span(start, end):
        return (np.arange(30) >= start) & (np.arange(30) < end)

    forged = np.array([[span(5, 15), sound] for sound in (span(6, 15), span(9, 20), span(0, 0), span(5, 15))])
    visible = np.ones_like(forged)
    visible[3, 1, :20] = False
    assert jax.jit(shares_an_edit)(forged, visible).tolist() == [True, False, False, False]
