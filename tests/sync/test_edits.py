import numpy as np
import pytest

from lava_jax.sync.edits import EditList, Passage, without_steps


def listed(*pieces, pace=1.0):
    """Each piece is its start and its end in the file, and its start in the original."""
    return EditList.of([Passage.steady(a, b, first - pace * a, pace) for a, b, first in pieces], 0.05)


@pytest.mark.parametrize(
    ("pieces", "cuts", "inserted", "pasted"),
    [
        pytest.param([(1, 4, 7)], [], [], [], id="quoted"),
        pytest.param([(0, 2, 0), (3, 5, 3)], [], [], [], id="replaced in place"),
        pytest.param([(0, 2, 0), (2, 4, 2.2)], [2], [], [], id="cut"),
        pytest.param([(0, 2, 3), (2, 5, 0)], [2], [], [], id="reordered"),
        pytest.param([(0, 2, 0), (2.08, 4, 2)], [], [(2, 2.08)], [], id="inserted"),
        pytest.param([(0, 2, 0), (2.5, 4, 3)], [2], [], [], id="replaced by less"),
        pytest.param([(0, 2, 0), (2, 3, 8), (3, 5, 3)], [], [], [(2, 3)], id="pasted over"),
        pytest.param([(0, 5, 0), (5, 6, 1)], [], [], [(5, 6)], id="replayed"),
        pytest.param([(0, 3, 0), (3, 6.1, 0)], [3], [], [], id="looped"),
        pytest.param([(0, 2, 0), (2, 4, 2.03)], [], [], [], id="jitter"),
    ],
)
def test_edits(pieces, cuts, inserted, pasted):
    edits = listed(*pieces)
    assert (list(edits.cuts), list(edits.inserted), list(edits.pasted)) == (cuts, inserted, pasted)


def test_the_clock_runs_on_at_its_pace_and_jumps_at_a_cut():
    edits = listed((1, 2, 0), (3, 4, 10), pace=2)
    assert edits.marked_at(np.array([0, 1.5, 2.5, 3, 5])).tolist() == [-2, 1, 3, 10, 14]
    assert edits.speed == 2 and edits.passages[1].time_of(np.array([8, 11])).tolist() == [2, 3.5]


@pytest.mark.parametrize(("added", "skipped"), [(0, 0.8), (0.3, 0)])
def test_a_rough_joint_is_placed_by_the_steps(added, skipped):
    times = np.arange(50) / 10
    truth = np.select([times < 2.25, times > 2.25 + added], [times, times + skipped - added], np.nan)
    rough = listed((0, 2, 0), (2.7, 5, 2.7 + skipped - added))
    edits = rough.rejoined(times, lambda steps, marked: np.isclose(truth[steps], marked) - 0.5, 0.5)
    assert np.ravel(edits.spans) == pytest.approx([0, 2.3, 2.3 + added, 5])
    assert len(edits.inserted) == bool(added) != len(edits.cuts)


def test_a_small_step_splits_a_run_and_a_steady_drift_does_not():
    drifting = 0.05 * np.arange(20)
    assert list(without_steps(drifting, 0.06, 3)) == [slice(0, 20)]
    assert list(without_steps(drifting + 0.1 * (np.arange(20) >= 8), 0.06, 3)) == [slice(0, 8), slice(8, 20)]
