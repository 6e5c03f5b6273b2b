"""Joining a record's comparison with a mark's reading."""

import numpy as np
import pytest

from lava_jax.marks.interface import Overlay, Reading
from lava_jax.scores.layers import joined, unmatched
from lava_jax.sync.edits import EditList, Passage

NAN = np.nan


def reading(log_ratio, step=0.04, **more):
    log_ratio = np.array(log_ratio, np.float32)
    return Reading(step * np.arange(len(log_ratio)), (log_ratio > 0) * 1.0, log_ratio, True, **more)


@pytest.mark.parametrize(
    ("record", "mark", "changed"),
    [
        pytest.param(3, -500, True, id="a mark kept under a fake"),
        pytest.param(-1, 3, False, id="a worn mark"),
        pytest.param(-5, 60, True, id="a paste that looks alike"),
        pytest.param(NAN, 3, True, id="only the mark accuses"),
        pytest.param(NAN, -3, False, id="only the mark clears"),
        pytest.param(-2, NAN, False, id="only the record clears"),
    ],
)
def test_who_prevails(record, mark, changed):
    together = joined(reading([record] * 3), reading([mark] * 3)).log_ratio
    assert (together > 0 if changed else together < 0).all()


def test_finer_steps_add_up():
    together = joined(reading([NAN, NAN], 0.02), reading([1, 2, 3, 4], 0.01))
    assert together.log_ratio == pytest.approx([3, 7])


def test_the_mark_brings_its_map_only_where_it_accuses():
    maps = np.zeros((2, 2, 2), np.uint8)
    maps[:, 0, 1] = 255
    together = joined(reading([-5, -5], maps=np.zeros((2, 4, 6), np.uint8)), reading([1, 90], maps=maps))
    assert not together.maps[0].any()
    assert np.argwhere(together.maps[1]).tolist() == [[row, column] for row in (0, 1) for column in (3, 4, 5)]


def test_an_overlay_and_padding_explain_a_missing_mark():
    record = reading([-5, NAN, -5], overlays=(Overlay(0, 0.04, 1.0),))
    together = joined(record, reading([90, 90, 90], held=((0.04, 0.08),)))
    np.testing.assert_equal(np.sign(together.log_ratio), [-1, NAN, 1])


def test_a_mark_cannot_accuse_a_frame_whose_warp_is_unknown():
    together = joined(reading([-5, NAN], warps=np.ones((2, 3, 3))), reading([-5, 90]))
    np.testing.assert_equal(np.sign(together.log_ratio), [-1, NAN])


def test_a_mark_that_alone_placed_a_reframed_picture_accuses_nothing():
    marks = (reading([-5, 90], warps=warps) for warps in (None, np.ones((2, 3, 3))))
    np.testing.assert_equal([unmatched(mark).log_ratio for mark in marks], [[-5, 90], [-5, NAN]])


def test_a_still_picture_keeps_the_marks_clock():
    edits = EditList((Passage.steady(0, 0.04, 3), Passage.steady(0.04, 0.08, 8.96)))
    together = joined(reading([-1, -1]), reading([-1, -1], edits=edits))
    assert (together.marked_times.tolist(), together.cuts) == ([3, 9], (0.04,))
