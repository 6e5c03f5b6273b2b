"""Generated speech, through real filters and codecs, against its real copy, with the shipped weights."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from lava_jax.channels.codecs import code_audio, filter_audio
from lava_jax.channels.sound import room, tune
from lava_jax.forgery.synth import babble
from lava_jax.fusion.load import load_fusion
from lava_jax.marks.interface import Reading
from lava_jax.media import open_media
from lava_jax.records.sound import compare, copy, load
from lava_jax.records.sound.align import _anywhere
from lava_jax.records.sound.pairing import paired
from lava_jax.scores.timeline import timeline
from lava_jax.sync.edits import EditList, Passage
from lava_jax.training.sound_comparison import RATE, samples_of, track_of


def voice(seed, seconds=5.0):
    slow = babble(np.random.default_rng([99, seed]), round(seconds * 16_000), 16_000)
    return samples_of(track_of(slow[None], 16_000))


def during(start, end):
    return np.s_[:, round(start * RATE) : round(end * RATE)]


SPEECH, OTHER = voice(0), voice(1)
WORD = during(2.0, 2.6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sound")


@pytest.fixture(scope="module")
def recorded(folder):
    def record(sound):
        copy.write(track_of(sound), folder / "copy")
        return track_of(samples_of(open_media(folder / "copy").sounds[0]))

    return record


@pytest.fixture(scope="module")
def original(recorded):
    return recorded(SPEECH)


@pytest.fixture(scope="module")
def sent():
    return lambda sound: track_of(code_audio(sound, RATE, "libmp3lame", "mp3", 48))


def accused(reading):
    """The times that the default fusion calls forged."""
    evidence, facts, _ = timeline(None, reading, time_codes=False)
    return facts.times[np.asarray(load_fusion()(evidence).probability) > 0.5]


@pytest.mark.parametrize(
    ("chain", "start", "pace"),
    [
        ("volume=0.05", 0, 1),
        ("adelay=730", -0.73, 1),
        ("atrim=1.237:4.2", 1.237, 1),
        ("acompressor=threshold=0.02:ratio=8,equalizer=f=900:w=1:g=9", 0, 1),
        ("highpass=f=300,aresample=8000", 0, 1),
        ("agate=threshold=0.02,afade=d=1,afade=out:st=4:d=1", 0, 1),
        ("aecho=1:0.8:31|58:0.3|0.15,atrim=0:5", 0, 1),
        ("asetrate=50040", 0, 50_040 / RATE),
        ("atrim=0.5,atempo=1.5", 0.5, 1.5),
        ("atempo=0.8", 0, 0.8),
    ],
)
def test_an_honest_repost_is_placed_and_not_accused(chain, start, pace, original, sent):
    reading = compare(sent(filter_audio(SPEECH, RATE, filter(None, chain.split(",")))), original)
    assert reading.found and not reading.cuts and not reading.unconfirmed
    assert not len(accused(reading)) and not reading.overlays
    error = np.abs(reading.marked_times - (start + pace * reading.times))
    assert error.max() < (0.05 if "tempo" in chain else 0.01)


@pytest.mark.parametrize(
    "edit",
    [
        lambda: OTHER[WORD],
        lambda: 0,
        lambda: SPEECH[WORD] + 0.7 * OTHER[WORD],
        lambda: room(SPEECH, RATE, 0.3, 2)[WORD] + OTHER[WORD],
        lambda: SPEECH[during(0.3, 0.9)],
    ],
    ids=["replaced", "muted", "overdubbed", "over the room", "replayed"],
)
def test_a_changed_word_is_found_where_it_is(edit, original, sent):
    sound = SPEECH.copy()
    sound[WORD] = edit()
    reading = compare(sent(sound), original)
    times = accused(reading)
    assert len(times) >= 6 and times.min() > 1.9 and times.max() < 2.7
    assert reading.found and not reading.cuts


@pytest.mark.parametrize(
    ("pieces", "cuts"),
    [
        ([(0, 2.2), (2.28, 5)], [2.2]),
        ([(0, 1.5), (3.5, 5)], [1.5]),
        ([(2.4, 5), (0, 2.4)], [2.6]),
    ],
    ids=["two frames", "two seconds", "reordered"],
)
def test_a_cut_is_found_where_it_is(pieces, cuts, original, sent):
    sound = np.hstack([SPEECH[during(*piece)] for piece in pieces])
    reading = compare(sent(sound), original)
    assert reading.cuts == pytest.approx(cuts, abs=0.15)
    assert reading.marked_times[-1] == pytest.approx(pieces[-1][1] - 0.02, abs=0.03)


def test_an_insertion_is_found_where_it_is(original, sent):
    reading = compare(
        sent(np.hstack([SPEECH[during(0, 2.2)], OTHER[WORD], SPEECH[during(2.2, 5)]])), original
    )
    assert not reading.cuts and np.ravel(reading.edits.inserted) == pytest.approx([2.2, 2.8], abs=0.15)


@pytest.mark.parametrize("decibels", [6, 15])
def test_music_is_an_overlay_and_hides_no_word(decibels, original, sent):
    bed = tune(np.random.default_rng(decibels), SPEECH.shape[1], RATE) * SPEECH.std() / 10 ** (decibels / 20)
    reading, sound = compare(sent(SPEECH + bed), original), SPEECH + bed
    assert not len(accused(reading)) and sum(each.end - each.start for each in reading.overlays) > 3
    sound[WORD] += OTHER[WORD]
    times = accused(compare(sent(sound), original))
    assert len(times) >= 6 and times.min() > 1.9 and times.max() < 2.7


def test_a_second_voice_throughout_is_no_overlay(original, sent):
    reading = compare(sent(SPEECH + 0.5 * OTHER), original)
    assert len(accused(reading)) > 50 and not reading.overlays


def test_a_replay_near_the_start_is_a_change_and_no_cut(original, sent):
    sound = SPEECH.copy()
    sound[during(0.3, 1.5)] = SPEECH[during(3, 4.2)]
    reading = compare(sent(sound), original)
    times = accused(reading)
    assert not reading.cuts and len(times) > 15 and times.max() < 1.6


def test_sound_that_the_original_lacks_is_a_change(original, sent):
    times = accused(compare(sent(np.hstack([SPEECH, OTHER[during(0, 1)]])), original))
    assert len(times) > 12 and times.min() > 4.9


def test_a_long_pause_and_a_loop_are_no_cuts(recorded, sent):
    sound = np.hstack([*[SPEECH[during(0.2, 1.21)]] * 4, np.zeros((1, 8 * RATE)), OTHER[during(0, 2)]])
    reading = compare(sent(sound[during(1.5, 99)]), recorded(sound))
    assert not reading.cuts and not len(accused(reading))
    assert np.abs(reading.marked_times - reading.times - 1.5).max() < 0.01


@pytest.mark.parametrize("sound", [OTHER, 0 * SPEECH, SPEECH[:, :0], SPEECH[:, ::-1]])
def test_another_sound_is_not_found(sound, original):
    assert compare(track_of(sound), original).found is False


def test_silence_confirms_nothing_but_shows_what_is_added(recorded, sent):
    sound = np.zeros_like(SPEECH)
    silence = recorded(sound)
    reading = compare(sent(sound), silence)
    assert reading.found is None and reading.marked_times is None and not len(accused(reading))
    mark = Reading(reading.times, reading.score, found=True, edits=EditList((Passage.steady(0, 5, 0.25),)))
    assert compare(sent(sound), silence, mark).marked_times == pytest.approx(mark.marked_times)
    sound[WORD] = OTHER[WORD]
    assert len(accused(compare(sent(sound), silence)))


def test_a_wrong_mark_does_not_mislead_and_times_follow_the_tracks(original):
    times = np.arange(500) / 100
    mark = Reading(times, 0 * times, found=True, edits=EditList((Passage.steady(0, 5, 2, 1.1),)))
    reading = compare(replace(track_of(SPEECH), start=3.0), replace(original, start=-0.5), mark)
    assert reading.marked_times == pytest.approx(reading.times - 3.5, abs=0.005)


def test_stereo_may_be_mixed_down_but_nothing_hides_in_it(recorded):
    stereo = np.vstack([SPEECH, OTHER])
    original = recorded(stereo)
    for honest in (stereo, stereo[::-1], stereo.mean(axis=0, keepdims=True)):
        reading = compare(track_of(honest), original)
        assert reading.found and not reading.unconfirmed and not len(accused(reading))
    assert "left channel" in compare(track_of(SPEECH), original).unconfirmed[0]
    stereo[WORD] += voice(2)[WORD] * [[1], [-1]]  # it cancels in the mix
    assert len(accused(compare(track_of(stereo), original)))


def test_damage_is_no_evidence(original):
    sound = SPEECH.copy()
    sound[WORD] = 0
    reading = compare(replace(track_of(sound), damage=[(2.0, 2.6)]), original)
    assert np.isnan(reading.log_ratio[100:130]).all() and not len(accused(reading))


def test_words_as_long_as_the_reach_are_found(original, sent):
    reach = compare(sent(SPEECH), original).reach
    assert 0.1 < reach < 0.5
    sound, starts = SPEECH.copy(), np.arange(0.5, 4.5, 0.9)
    word = OTHER[:, np.abs(OTHER).argmax() - round(reach * RATE / 2) :][:, : round(reach * RATE)]
    for start in starts:
        sound[:, round(start * RATE) :][:, : word.shape[1]] = word * SPEECH.std() / word.std()
    times = accused(compare(sent(sound), original))
    assert all(((times > start - 0.05) & (times < start + reach)).any() for start in starts)


def test_blocks_give_what_one_pass_would(recorded):
    sound = np.hstack([SPEECH, OTHER, voice(2, 2)])
    received, original = track_of(np.hstack([SPEECH, OTHER[during(0, 3.8)], voice(3, 3.2)])), recorded(sound)
    with paired(received, original) as pairing:
        whole = jax.jit(load().log_ratio)(pairing.pair(np.arange(pairing.count)), pairing.channel[1])
    assert compare(received, original).log_ratio[40:-40] == pytest.approx(
        np.asarray(whole)[0, 40:-40], abs=0.01
    )


def test_the_search_equals_a_plain_loop():
    rng = np.random.default_rng(0)
    known, excerpts = (rng.integers(-30, 30, shape, np.int8) for shape in [(700, 48), (3, 9, 48)])
    padded = np.pad(known, [(9, 9), (0, 0)]).astype(int)
    sums = np.array([[np.sum(each * padded[at : at + 9]) for at in range(709)] for each in excerpts])
    fits, firsts = _anywhere(excerpts, known)
    assert firsts.tolist() == (sums.argmax(axis=1) - 9).tolist()
    assert fits == pytest.approx(sums.max(axis=1) / 9 / 127**2)
