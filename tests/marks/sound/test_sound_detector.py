import re
import wave
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import signal

import lava_jax
from lava_jax.channels.codecs import change_tempo, code_audio, resample
from lava_jax.marks.interface import Hint, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.sound import BuiltinSound, evidence, search
from lava_jax.marks.sound.detector import lag_at, new_slots
from lava_jax.marks.sound.signals import presence
from lava_jax.sync.edits import runs

RATE = 16_000
WORD = slice(40_000, 50_240)  # steps 250 to 314
TIME = np.arange(6 * RATE) / RATE
CODECS = {
    "none": lambda x: x,
    "mp3": lambda x: code_audio(x, RATE, "libmp3lame", "mp3", 32),
    "aac": lambda x: code_audio(0.7 * x, RATE, "aac", "mp4", 48),
    "opus": lambda x: code_audio(x, RATE, "libopus", "ogg", 48),
}
HONEST = CODECS | {
    "inverted": lambda x: -x,
    "quiet": lambda x: np.round(0.03 * x * 32768) / 32768,
    "clipped": lambda x: (4 * x / np.abs(x).max()).clip(-1, 1),
    "ducked": lambda x: x * np.where(np.abs(TIME - 3) < 0.5, 0.1, 1),
    "faded": lambda x: np.round(x * np.minimum(np.minimum(TIME, 6 - TIME) / 2, 1) ** 2 * 32768) / 32768,
    "filtered": lambda x: signal.sosfilt(signal.butter(2, [150, 3400], "band", fs=RATE, output="sos"), x),
    "padded": lambda x: np.pad(x, (3 * RATE, RATE)),
    "slipped": lambda x: np.delete(x, slice(50_000, 50_100)),
}


def forged(reading):
    """The spans, in steps, that the log ratios condemn."""
    assert reading.found
    return runs(presence(-reading.log_ratio, 9.0, 3.0) < 0).tolist()


def assert_clean(reading):
    assert (forged(reading), reading.cuts) == ([], ())


def assert_word_found(reading):
    """The word starts in a loud vowel, where the mark is faintest and an edge least sure."""
    assert forged(reading) == [pytest.approx((250, 314), abs=12)]
    assert not reading.cuts


def with_word(samples, word):
    samples = samples.copy()
    samples[..., WORD] = word
    return samples


@pytest.fixture(scope="module")
def noise():
    """Like running water: little in its spectrum stands out."""
    return signal.lfilter([0.02], [1, -0.8], np.random.default_rng(0).standard_normal(6 * RATE)).astype("f4")


@pytest.mark.parametrize("channel", HONEST)
def test_honest_sound_is_not_accused(bench, marked, channel):
    reading = bench.read(HONEST[channel](marked))
    assert reading.stamp == bench.stamp
    assert_clean(reading)


@pytest.mark.parametrize("channel", ["none", "ducked", "mp3"])
def test_honest_noise_is_not_accused(bench, noise, channel):
    assert_clean(bench.read(HONEST[channel](bench.embed(noise)), Hint(bench.stamp, 0.0)))


def test_a_faint_mark_may_move_by_a_sample_for_a_while(bench, noise):
    marked = bench.embed(noise)
    assert_clean(bench.read(with_word(marked, np.roll(marked, 1)[WORD]), Hint(bench.stamp, 0.0)))


@pytest.mark.parametrize("codec", CODECS)
def test_silence_in_the_original_is_not_accused(bench, speech, codec):
    marked = bench.embed(with_word(speech, 0))
    assert_clean(bench.read(CODECS[codec](marked)))
    assert_clean(bench.read(CODECS[codec](with_word(marked, 0))))


@pytest.mark.parametrize(("kept", "is_muted"), [(0.7, False), (0.0, True)])
def test_a_gated_lull_is_muted_only_if_its_mark_is_gone(kept, is_muted):
    """Each sum is what is expected, without noise. The flags say that the lull was audible."""
    lull = np.arange(300) < 72
    energy = np.where(lull, 0.5, 2.0)
    tag, none = np.where(lull, kept, 1) * energy, np.zeros((2, len(evidence.DELAYS), 300))
    flags = np.stack([0.3 * tag] * 2)
    sums = evidence.Correlations(tag, evidence.KNOWN_OVER_TAG * tag, flags, none, energy, none[0, :3])
    heard = evidence.Heard(sums, np.where(lull, 20, 3e4), new_slots(160 * np.arange(300)), np.ones(300))
    ratios = jax.jit(evidence.log_ratio)(heard, np.ones(300, bool), evidence.StepModel.new(), 1.0, lag_at(1))
    assert (ratios[lull].mean() > 1) == is_muted
    assert (ratios[lull].sum() < 0) != is_muted


@pytest.mark.parametrize("speeds", [(0.5, 0.5), (0.9,), (1.005,), (1.01,), (1.05,), (1.25,), (2, 2)])
def test_a_change_of_tempo_accuses_nobody(bench, marked, speeds):
    for speed in speeds:
        marked = change_tempo(marked, RATE, speed)
    reading = bench.read(marked[: 6 * RATE], Hint(bench.stamp, 0.0))
    assert not reading.found or (not forged(reading) and not reading.cuts)


def test_a_faster_playback_is_read_whole_or_not_at_all(bench, speech, marked, monkeypatch):
    monkeypatch.setattr(search, "_STRETCHED", 0)  # the slowest stage, which finds nothing here

    def faster(samples):
        return bench.read(change_tempo(samples, RATE, 1.25), Hint(bench.stamp, 0.02))

    assert_clean(reading := faster(marked))
    np.testing.assert_allclose(reading.marked_times, 1.25 * reading.times, atol=0.04)
    sibling = bench.embed(speech, replace(bench.stamp, file_id=bench.stamp.file_id ^ 1))
    for other in (with_word(marked, speech[WORD]), with_word(marked, 0), sibling):
        assert faster(other).stamp != bench.stamp


@pytest.mark.parametrize("stretch", [0.25, 0.8, 2.0])
def test_a_speed_beyond_the_search_loses_the_mark(bench, marked, stretch):
    assert not bench.read(resample(marked[: 2 * RATE], stretch), Hint(bench.stamp, 0.0)).found


def test_a_slip_amid_a_frayed_mark_is_a_slight_tempo(bench, speech, marked):
    frayed = np.where((TIME % 1 > 0.8) & (TIME < 5), speech, marked)
    assert "tempo" in bench.read(np.delete(frayed, slice(45_000, 45_150))).notes[0]


def test_a_tempo_that_catches_up_in_one_second_is_no_cut_but_a_shorter_word_is(bench, marked):
    def with_second(middle):
        return np.concatenate([marked[:32_000], middle, marked[48_000:]])

    hurried = bench.read(with_second(marked[32_000:48_000].reshape(-1, 1600)[:, :1400].ravel()))
    assert not hurried.found and "tempo" in hurried.notes[0]
    assert forged(bench.read(with_second(bench.speech(2)[32_000:46_000])))


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("edit", ["unmarked", "dub", "mute", "replay", "borrow"])
def test_a_replaced_word_is_found(bench, speech, marked, edit, codec):
    word = {
        "unmarked": lambda: speech[WORD],
        "dub": lambda: bench.speech(2)[WORD],
        "mute": lambda: 0,
        "replay": lambda: np.roll(marked, 8 * 4096)[WORD],  # the pilot and the word stay in step
        "borrow": lambda: bench.embed(speech, replace(bench.stamp, file_id=bench.stamp.file_id ^ 1))[WORD],
    }[edit]()
    assert_word_found(bench.read(CODECS[codec](with_word(marked, word))))


def test_a_voice_replaced_over_the_room_s_sound_is_found(bench, speech, noise):
    marked = bench.embed(speech + 0.1 * noise)
    cells = signal.stft(marked, nperseg=512)[2]
    room = 2 * np.quantile(np.abs(cells), 0.3, axis=1, keepdims=True)
    background = signal.istft(cells * np.minimum(1, room / np.abs(cells)), nperseg=512)[1]
    assert_clean(bench.read(marked))
    dubbed = np.where(np.abs(TIME - 1.5) < 0.5, background[: len(TIME)] + 3 * bench.speech(2), marked)
    ((start, stop),) = forged(bench.read(dubbed))
    assert 90 < start < stop < 210


def test_a_span_as_long_as_the_reach_is_found_and_one_of_half_less_surely(bench, speech, marked):
    def share_found(seconds):
        samples, starts = marked.copy(), np.arange(8000, 88_000, 11_111)
        for start in starts:
            span = slice(start, start + round(seconds * RATE))
            samples[span] = speech[span]
        return len(forged(bench.read(CODECS["mp3"](samples)))) / len(starts)

    reach = bench.read(CODECS["mp3"](marked)).reach
    assert share_found(reach) >= 7 / 8 > share_found(reach / 2)
    assert bench.read(bench.embed(speech, strength=0.4)).reach > 1.5 * reach


def test_edges_are_found_to_the_frame(bench):
    samples, starts = bench.embed(bench.speech(5, 30)), np.arange(100, 2900, 190)
    other = bench.speech(6, 30)
    for start in starts * 160:
        samples[start : start + 10_240] = other[start : start + 10_240]
    errors = np.abs(forged(bench.read(CODECS["mp3"](samples))) - np.stack([starts, starts + 64], axis=1))
    assert np.mean(errors <= 2) >= 0.85


def test_a_long_dub_is_found(bench, marked):
    reading = bench.read(np.concatenate([marked[:32_000], bench.speech(3)[32_000:]]))
    assert forged(reading) == [pytest.approx((200, 600), abs=4)]


@pytest.mark.parametrize("removed", [640, 4096, 6400, 30_000])
def test_a_cut_is_placed(bench, marked, removed):
    reading = bench.read(CODECS["mp3"](np.delete(marked, slice(40_000, 40_000 + removed))))
    assert reading.cuts == pytest.approx((2.5,), abs=0.04)
    assert reading.marked_times[-1] - reading.times[-1] == pytest.approx(removed / RATE, abs=1e-3)


def test_an_inserted_word_is_found(bench, marked):
    reading = bench.read(np.insert(marked, WORD.start, bench.speech(2)[WORD]))
    assert forged(reading) == [pytest.approx((250, 314), abs=4)]


@pytest.mark.parametrize("stretch", [0.85, 0.937, 1.0, 1.001, 1.15])
def test_offset_and_stretch_are_found_by_search(bench, marked, stretch):
    reading = bench.read(np.pad(resample(marked, stretch), (5921, 0)))
    np.testing.assert_allclose(reading.marked_times, (reading.times - 5921 / RATE) / stretch, atol=1e-3)
    assert_clean(reading)


def test_an_excerpt_from_deep_in_a_long_track_says_where_it_stood(bench, speech):
    start = 280 * RATE + 123  # past the first turn of both counters
    reading = bench.read(CODECS["mp3"](bench.embed(np.tile(speech, 48))[start : start + 2 * RATE]))
    assert reading.marked_times[0] == pytest.approx(start / RATE, abs=1e-3)
    assert_clean(reading)


def test_channels_may_be_mixed_but_not_forged(bench, speech):
    left, right = marked = bench.embed(np.stack([speech, bench.speech(4)]))
    for honest in (marked, left + right, [right, left], [left, -right], [left, 0 * right]):
        assert_clean(bench.read(honest))
    assert_word_found(bench.read([left, with_word(right, bench.speech(2)[WORD])]))
    assert forged(bench.read([left, bench.speech(2)]))


def test_a_stretch_is_found_though_the_channels_cancel(bench, marked):
    slow = resample(marked, 1.1)
    reading = bench.read([slow, -slow])
    np.testing.assert_allclose(reading.marked_times, reading.times / 1.1, atol=1e-3)


def test_a_channel_that_is_silenced_throughout_is_named(bench, speech):
    left, right = bench.embed(np.stack([speech, bench.speech(4)]))
    for silenced, words in [(0 * right, "was muted, or added empty"), (1e-3 * right, "was audible when")]:
        (sentence,) = bench.read([left, silenced]).unconfirmed
        assert sentence.startswith("Channel 2") and words in sentence
    (note,) = bench.read([left, 0.02 * bench.speech(2)]).notes
    assert note.startswith("Channel 2 of the sound shows no mark")
    empty = 0 * left
    assert bench.read([left, right, empty, empty, left, right]).unconfirmed[0].startswith("Channel 3")
    for honest in ([left, right], left + right, [left + right] * 2, [left, right, left, empty, left, right]):
        reading = bench.read(honest)
        assert (reading.unconfirmed, reading.notes) == ((), ())
    assert not bench.read([left, right, *[empty] * 4]).unconfirmed


@pytest.mark.parametrize("codec", CODECS)
def test_a_channel_that_was_silent_when_marked_passes(bench, speech, codec):
    reading = bench.read(list(map(CODECS[codec], bench.embed(np.stack([speech, 0 * speech])))))
    assert_clean(reading)
    assert not reading.unconfirmed


def test_a_file_with_a_muted_channel_is_partial(key, bench, speech, tmp_path):
    left, _ = bench.embed(np.stack([speech, bench.speech(4)]))
    with wave.open(str(tmp_path / "muted.wav"), "wb") as file:
        file.setparams((2, 2, RATE, 0, "NONE", ""))
        file.writeframes((32767 * np.stack([left, 0 * left], axis=1)).astype("<i2").tobytes())
    report = lava_jax.detect(tmp_path / "muted.wav", key=key, records="")
    assert report.verdict == "partial" and any("Channel 2" in note for note in report.notes)


def test_joined_files_are_parts_and_a_borrowed_span_is_not(bench, marked):
    stamps = [bench.stamp, Stamp(2), Stamp(3)]
    second, third = (bench.embed(bench.speech(each.file_id, 2), each) for each in stamps[1:])
    starts, found = zip(
        *bench.read(CODECS["mp3"](np.concatenate([marked, second, third]))).parts, strict=True
    )
    assert starts == pytest.approx((0, 6, 8), abs=0.05) and list(found) == stamps
    assert bench.read(np.concatenate([second, marked])).parts[1] == (pytest.approx(2, abs=0.05), bench.stamp)
    for pieces in ([marked[:32_000], second, marked[64_000:]], [marked[:-10_240], second[:10_240]]):
        reading = bench.read(np.concatenate(pieces))
        assert reading.parts == () and len(forged(reading)) == 1


@pytest.mark.parametrize("start", [-9.0, -0.5, -0.033, 0.033, 0.5])
def test_chip_0_falls_on_the_file_s_time_0(bench, speech, start):
    track = replace(bench.track(speech), start=start)
    samples = np.concatenate(list(bench.mark.embed(track, bench.stamp)), axis=1)
    reading = bench.mark.read(replace(bench.track(with_word(samples, 0)), start=start))
    np.testing.assert_allclose(reading.marked_times, reading.times, atol=1e-3)
    assert_word_found(reading)  # so the flags are on that clock too


def test_a_probe_tells_marked_sound_from_other(bench, speech, marked):
    stamps = [bench.mark.probe(bench.track(each)) for each in (marked, speech, speech[:0])]
    assert stamps == [bench.mark.read(bench.track(marked)).stamp, None, None] and stamps[0]


def test_a_track_of_several_blocks_has_no_seams(bench, speech):
    samples = bench.embed(np.tile(speech, 16))
    samples[7140 * 160 : 7204 * 160] = 0  # across the first seam
    samples[80 * RATE :] = 1e-4 * np.random.default_rng(0).standard_normal(16 * RATE)
    assert forged(bench.read(samples)) == [pytest.approx((7140, 7204), abs=4)]


def test_the_picture_s_hint_confirms_a_mark_too_faint_to_decode(bench, noise):
    with pytest.warns(UserWarning, match="even noise"):
        faint = bench.embed(noise, strength=0.33)
    assert not bench.read(faint).found
    assert not bench.read(faint, Hint(Stamp(7), 0.0)).found
    reading = bench.read(faint, Hint(bench.stamp, 0.0))
    assert reading.stamp == bench.stamp
    assert "could go unnoticed" in reading.notes[0]


def test_one_word_that_noise_hides_is_named_as_unchecked(bench, marked):
    assert bench.read(marked).notes == ()
    drowned = marked.copy()
    drowned[WORD] += np.random.default_rng(0).normal(0, 2 * marked.std(), len(drowned[WORD]))
    reading = bench.read(drowned)
    assert_clean(reading)
    seconds, first = map(float, re.findall(r"(\d\.\d) s", reading.notes[0]))
    assert 2.2 <= first <= 2.5 and 3.1 <= first + seconds <= 3.5  # the word, and at most half a word around


@pytest.mark.parametrize("content", ["speech", "marked", "tone", "silence", "broken", "empty"])
def test_nothing_is_found_without_the_key(bench, speech, marked, content):
    samples = {
        "speech": speech,
        "marked": marked,
        "tone": np.sin(2 * np.pi * 1000 * TIME),  # repeats with the pilot
        "silence": 0 * speech,
        "broken": with_word(speech, np.resize([np.nan, np.inf, -1e30], 10_240)),
        "empty": speech[:0],
    }[content]
    reading = BuiltinSound(Key(bytes(32))).read(bench.track(samples), Hint(bench.stamp, 0.0))
    assert (reading.found, reading.stamp, reading.log_ratio) == (False, None, None)


def test_the_whole_search_bounds_a_false_find_for_a_file_of_many_tracks():
    assert 16 * search.TESTS * 2 * np.exp(-(search.PROOF**2) / 2) < 5e-7


def test_presence_is_the_best_path_with_the_mark_against_the_best_without():
    evidence, cost = np.random.default_rng(0).normal(0, 2, 9), 2.5
    paths = np.arange(2**9)[:, None] >> np.arange(9) & 1
    worth = paths @ evidence - cost * np.abs(np.diff(paths)).sum(axis=1)
    expected = [worth[has == 1].max() - worth[has == 0].max() for has in paths.T]
    np.testing.assert_allclose(presence(evidence, cost, 0.0), expected, atol=1e-5)


@pytest.mark.parametrize("delay", [-1, 1])
def test_a_start_that_a_codec_delayed_and_starved_is_honest_but_a_borrowed_one_is_not(bench, speech, delay):
    noisy = speech + 0.02 * np.random.default_rng(0).standard_normal(len(speech))
    marked = bench.embed(noisy)

    def opening_with(donor):
        return bench.read(np.concatenate([np.roll(donor, delay)[:12_000], marked[12_000:]]))

    assert np.cumsum(opening_with((noisy + marked) / 2).log_ratio).max() < 6
    assert len(forged(opening_with(bench.embed(noisy, Stamp(2))))) == 1
