from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.scores.timeline import pool, timeline
from lava_jax.sync.edits import EditList, Passage

FORGED = (2.0, 2.4)


def reading(seconds, step, marked=lambda t: t, start=0.0, cuts=(), **fields):
    """Forged wherever the marked time lies in FORGED, with a log ratio of ±100 per second."""
    times = start + step * np.arange(round(seconds / step))
    middle = marked(times + step / 2)
    score = ((middle > FORGED[0]) & (middle < FORGED[1])).astype(float)
    knots = [np.array([a, b]) for a, b in pairwise([start, *cuts, start + seconds])]
    clocks = [(each, marked(np.add(each, [1e-9, -1e-9]))) for each in knots]
    edits = EditList(tuple(Passage(*clock, float(np.ptp(clock[1]) / np.ptp(clock[0]))) for clock in clocks))
    known = {"found": True, "stamp": Stamp(7), "edits": edits, **fields}
    return Reading(times, score, (2 * score - 1) * 100 * step, **known)


def skipping(at, seconds):
    return lambda t: t + seconds * (t >= at)


def forged_frames(channel):
    return np.flatnonzero(channel.score > 0.5).tolist()


@given(st.integers(0, 2**16), st.booleans())
def test_pool_matches_a_loop(seed, add):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.uniform(0.01, 0.1, 12))
    starts = rng.uniform(-0.1, 0.9, 15)
    ends, values = (
        starts + rng.uniform(0.005, 0.2, 15),
        np.where(rng.random(15) < 0.2, np.nan, rng.random(15)),
    )
    for frame, got in enumerate(pool(values, starts, ends, edges, add=add)):
        shared = (np.minimum(ends, edges[frame + 1]) - np.maximum(starts, edges[frame])).clip(0) * ~np.isnan(
            values
        )
        if shared.sum() > 0.004:
            weights = shared / (ends - starts) if add else shared / shared.sum()
            assert got == pytest.approx(np.nansum(weights * values), rel=1e-5)
        elif not shared.any():
            assert np.isnan(got)


@pytest.mark.parametrize(
    ("late", "stretch", "trim"), [(0, 1, 0), (0.37, 1, 0), (-0.3, 1, 0), (3, 0.9, 0), (0.5, 1.05, 1)]
)
def test_time_codes_bring_the_sound_back_to_its_frames(late, stretch, trim):
    picture = reading(4, 0.04, lambda t: t + trim)
    sound = reading(late + 4 * stretch, 0.01, lambda t: (t - late) / stretch + trim)
    evidence, facts, outside = timeline(picture, sound)
    assert forged_frames(evidence.audio) == forged_frames(evidence.visual) != []
    assert (facts.offset, facts.stretch) == pytest.approx((late, stretch), abs=1e-4)
    assert facts.original == pytest.approx((trim, trim + 4), abs=1e-3)
    assert evidence.offset == 0
    assert outside.sum() == pytest.approx(max(0, late) * 100, abs=1)
    assert np.nansum(evidence.audio.log_ratio) == pytest.approx(sound.log_ratio[~outside].sum(), abs=1.1)


def test_variable_frame_rates_are_matched_by_timestamp():
    picture = reading(4, 0.04)
    kept = np.r_[0:20, 45:100]
    arrays = {name: getattr(picture, name)[kept] for name in ("times", "score", "log_ratio")}
    evidence, facts, _ = timeline(replace(picture, **arrays), reading(4, 0.01))
    assert facts.times[forged_frames(evidence.audio)][0] == pytest.approx(2.0)
    assert evidence.audio.log_ratio[19] == pytest.approx(-104, abs=0.01)
    assert facts.cuts == ()


def test_a_cut_in_both_tracks_is_one_cut_even_with_late_sound():
    picture = reading(3, 0.04, skipping(1, 0.6), cuts=(1.0,))
    sound = reading(4, 0.01, lambda t: skipping(1, 0.6)(t - 1), cuts=(2.0,))
    evidence, facts, _ = timeline(picture, sound)
    assert facts.cuts == (1.0,)
    assert facts.offset == pytest.approx(1)
    assert forged_frames(evidence.audio) == forged_frames(evidence.visual) == list(range(35, 45))


def test_a_cut_in_the_sound_alone_is_a_cut_and_leaves_frames_without_evidence():
    evidence, facts, _ = timeline(reading(4, 0.04), reading(3.6, 0.01, skipping(1, 0.4), cuts=(1.0,)))
    assert facts.cuts == pytest.approx((1.0,))
    assert np.flatnonzero(np.isnan(evidence.audio.score)).tolist() == list(range(25, 35))
    assert forged_frames(evidence.audio) == forged_frames(evidence.visual)


def test_a_moment_shown_twice_gets_the_sound_that_plays_with_it():
    repeated = skipping(3, -2)
    evidence, _, outside = timeline(
        reading(5, 0.04, repeated, cuts=(3,)), reading(5, 0.01, repeated, cuts=(3,))
    )
    assert forged_frames(evidence.audio) == [*range(50, 60), *range(100, 110)]
    assert not outside.any()


def test_withheld_time_codes_leave_the_offset_to_the_fusion():
    sound = reading(5, 0.01, lambda t: t - 1, cuts=(0.5,))
    evidence, facts, _ = timeline(reading(4, 0.04), sound, time_codes=False)
    assert np.isnan(evidence.offset)
    assert forged_frames(evidence.audio) == list(range(75, 85))
    assert (facts.offset, facts.stretch, facts.original, facts.cuts) == (None, None, None, ())


def test_a_lost_picture_has_no_ratios_or_maps_and_the_sound_stays_in_place():
    picture = reading(4, 0.04, found=False, maps=np.zeros((100, 2, 2), np.uint8))
    evidence, facts, _ = timeline(picture, reading(4, 0.01, lambda t: t / 1.1))
    assert np.isnan(evidence.visual.log_ratio).all()
    assert (facts.maps, facts.offset, evidence.offset) == (None, None, 0)
    assert facts.stretch == pytest.approx(1.1)
    assert forged_frames(evidence.audio)[0] == 55


def test_the_sound_of_another_marked_file_is_not_accepted():
    evidence, facts, _ = timeline(reading(4, 0.04), reading(4, 0.01, stamp=Stamp(8)))
    assert (facts.file_id, facts.audio.found) == (7, False)
    assert "another file" in facts.unconfirmed[0]
    assert np.isnan(evidence.audio).all()


def test_sound_alone_has_a_step_per_40_ms_and_tells_of_the_removed_picture():
    _, facts, _ = timeline(None, reading(1.01, 0.01))
    np.testing.assert_allclose(facts.times, 0.04 * np.arange(26))
    assert (facts.visual.present, facts.visual.expected, facts.offset) == (False, True, None)


def test_picture_beyond_the_sound_is_noted():
    _, facts, _ = timeline(reading(4, 0.04), reading(2, 0.01))
    assert facts.notes == ("The picture from 0:02.00 to 0:04.00 has no sound of its own.",)


@pytest.mark.parametrize(("sound_seconds", "padding"), [(2.0, True), (2.4, False), (None, True)])
def test_a_held_last_frame_is_padding_unless_the_marked_sound_runs_on(sound_seconds, padding):
    picture = reading(2.4, 0.04, held=((2.0, 2.4),))
    sound = sound_seconds and reading(sound_seconds, 0.01)
    evidence, facts, _ = timeline(picture, sound and replace(sound, score=0 * sound.score))
    assert forged_frames(evidence.visual) == ([] if padding else list(range(50, 60)))
    assert any("held as padding" in note for note in facts.notes) == padding


@pytest.mark.parametrize(("first", "forged"), [(-0.4, []), (-0.2, [5, 6, 7, 8, 9]), (3.0, list(range(10)))])
def test_a_held_first_frame_is_padding_until_the_marked_picture_begins(first, forged):
    picture, sound = (reading(2.4, step, lambda t: t + first + 1e-3) for step in (0.04, 0.01))
    picture = replace(picture, score=1.0 * (np.arange(60) < 10), log_ratio=None, held=((0.0, 0.4),))
    assert forged_frames(timeline(picture, replace(sound, score=0 * sound.score)).evidence.visual) == forged


@pytest.mark.parametrize(("sound_seconds", "is_overlay"), [(2.0, True), (2.4, False)])
def test_other_footage_at_an_end_is_an_overlay_unless_the_marked_sound_runs_on(sound_seconds, is_overlay):
    sound = reading(2.4, 0.01)
    sound = replace(sound, score=0 * sound.score, edits=EditList((Passage.steady(0, sound_seconds),)))
    evidence, facts, _ = timeline(reading(2.4, 0.04, footage=((2.0, 2.4),)), sound)
    assert forged_frames(evidence.visual) == ([] if is_overlay else list(range(50, 60)))
    assert [each[:2] for each in facts.overlays] == [(2.0, 2.4)] * is_overlay
    assert [each[:4] for each in facts.excerpts] == [(0, 2, 0, 2) if is_overlay else (0, 2.4, 0, 2.4)]


def test_the_briefest_insertion_is_plain_evidence():
    edits = EditList.of([Passage.steady(0, 1), Passage.steady(1.02, 1.5, -0.02)], 0.01)
    evidence, facts, _ = timeline(None, reading(1.5, 0.01, edits=edits))
    assert np.flatnonzero(evidence.audio.log_ratio > 18).tolist() == [25] and not facts.cuts


def test_the_time_codes_give_the_sound_its_path_and_the_picture_its_speed():
    facts = timeline(reading(4, 0.04, lambda t: 1.25 * t), reading(5, 0.01)).facts
    assert facts.speed == pytest.approx(1.25)
    np.testing.assert_allclose(facts.path[:-1], 0.25 * facts.times[:-1], atol=0.01)


def test_under_a_lost_picture_another_sound_at_an_end_is_unconfirmed_and_one_inside_is_judged():
    sound = reading(6, 0.01)
    other = (sound.times < 1) | ((sound.times > 3) & (sound.times < 3.6))
    sound = replace(sound, score=np.float32(other), log_ratio=np.where(other, np.float32(1), np.float32(-1)))
    evidence, facts, _ = timeline(replace(reading(6, 0.04), found=False), sound)
    assert np.flatnonzero(evidence.audio.log_ratio > 0).tolist() == list(range(75, 90))
    assert facts.unconfirmed == ("The sound from 0:00.00 to 0:01.00 may be of other footage.",)
