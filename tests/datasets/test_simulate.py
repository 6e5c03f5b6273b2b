from dataclasses import replace

import jax
import numpy as np
import pytest

from lava_jax.data.detectors import NOISES
from lava_jax.data.simulate import MINUTE, VARIED, Edits, Simulation, simulate, simulated
from lava_jax.evaluation.clips import batches
from lava_jax.fusion import shift

KEY = jax.random.key(0)


@pytest.mark.parametrize("noise", NOISES)
def test_scores_rise_where_the_labels_and_the_offset_say(noise):
    batch = simulate(KEY, replace(VARIED, noises=(noise,), offset=(-3, 3), edits=Edits()), 24)
    heard = shift(batch.evidence.audio.score, batch.offset * batch.evidence.fps)
    rises = []
    for track, (scores, labels) in enumerate(
        [(batch.evidence.visual.score, batch.visual), (heard, batch.audio)]
    ):
        for score, label in zip(
            np.asarray(scores)[~batch.lost[:, track]], labels[~batch.lost[:, track]], strict=True
        ):
            known = ~np.isnan(score)
            assert ((score[known] >= 0) & (score[known] <= 1)).all()
            if (label & known).any():
                rises.append(score[label & known].mean() > score[~label & known].mean())
    assert np.mean(rises) > 0.93


def test_the_sound_drifts_and_jumps_along_the_true_path():
    simulation = replace(
        MINUTE, detectors="paper", noise=(0.1, 0.1), drift=(1.5, 1.5), jumps=2, jump=(-0.4, -0.4)
    )
    batch = jax.device_get(simulate(KEY, simulation, 8))
    steps = np.diff(batch.path)
    assert ((steps < -0.3).sum(-1) == 2).all() and np.abs(steps[steps > -0.3]).max() < 0.003
    np.testing.assert_allclose(batch.path[:, [0, -1]], [[0, 0.7]] * 8, atol=0.01)
    assert (np.diff(batch.label).sum(-1) >= 20).all()

    def disagreement(seconds):
        return (
            (shift(batch.evidence.audio.score, seconds * 25) > 0.5) != batch.label
        ).sum() / batch.label.sum()

    assert disagreement(batch.path) < 0.03 < 0.5 < disagreement(batch.offset)


def test_strays_leave_out_either_track():
    batch = simulate(KEY, replace(MINUTE, strays=0.5), 16)
    shares = [(batch.visual & ~batch.audio).sum(), (batch.audio & ~batch.visual).sum()] / batch.label.sum()
    np.testing.assert_allclose(shares, 0.25, atol=0.08)


@pytest.mark.parametrize("simulation", [VARIED, Simulation(frames=32)])
def test_a_clip_depends_on_the_key_and_its_number_alone(simulation):
    some, others = (simulate(KEY, simulation, np.array(numbers)) for numbers in ([3, 5], [5, 0]))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[1], b[0]), some, others)
    assert not np.array_equal(*some.evidence.visual.score[:, :9], equal_nan=True)


@pytest.mark.parametrize("detectors", ["paper", "harsh"])
def test_batches_drawn_at_once_equal_those_read_clip_by_clip(detectors):
    edits = {"edits": Edits(1, 1, 1, 1, 1), "every": (0.2, 1), "strays": 0.5, "visual_lost": 0.3}
    timing = {"length": (0.3, 1), "offset": (-1, 1), "drift": (-1, 1), "jumps": 1}
    clips = simulated(Simulation(21, 96, detectors=detectors, log_ratios=True, **edits, **timing))
    both = (batches(each, 8, "all", most=30) for each in (clips, replace(clips, read_many=None)))
    for together, singly in zip(*both, strict=True):
        jax.tree.map(np.testing.assert_array_equal, together, singly)


@pytest.mark.parametrize(
    "changes",
    [{"noises": ("white",)}, {"jumps": -1}, {"drift": (1, 0)}, {"strays": 2}, {"irregular": True}],
    ids=str,
)
def test_a_bad_setting_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        Simulation(**changes)
