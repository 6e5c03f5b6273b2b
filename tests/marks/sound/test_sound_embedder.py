import tracemalloc

import numpy as np
import pytest

import lava_jax
from lava_jax.errors import LavaWarning
from lava_jax.media import SoundTrack, open_media


def decibels(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)))


def decoded(path):
    return np.concatenate(list(open_media(path).sounds[0].starting_at(0.0)), axis=1)


@pytest.mark.parametrize(("rate", "volume"), [(8000, 1), (16_000, 0.003), (44_100, 1), (96_000, 1)])
def test_the_mark_is_faint_and_reads_at_any_rate_and_level(bench, rate, volume):
    speech = volume * bench.speech(1, 3, rate)
    marked = bench.embed(speech, rate=rate)
    assert decibels(speech) - decibels(marked - speech) > 26
    assert bench.read(marked, rate=rate).stamp == bench.stamp


def test_even_noise_gets_six_decibels_more_and_shows_a_replaced_word(bench):
    noise = np.random.default_rng(0).normal(0, 0.05, 6 * bench.rate)
    marked = bench.embed(noise)
    assert decibels(noise) - decibels(marked - noise) == pytest.approx(21, abs=0.4)
    marked[32_000:48_000] = noise[32_000:48_000]
    assert np.flatnonzero(bench.read(marked).score > 0.5)[[0, -1]] == pytest.approx([200, 299], abs=20)


@pytest.mark.parametrize("name", ["grid_lrwp9a.mpg", "grid_sbia1a.mpg"])
def test_delivered_speech_keeps_26_db(key, shared_media, tmp_path, name):
    source, target = shared_media / "train" / name, tmp_path / "marked.m4a"
    with pytest.warns(LavaWarning, match="does not keep"):
        lava_jax.embed(source, target, key=key)
    before = decoded(source)
    assert decibels(before) - decibels(decoded(target)[:, : before.shape[1]] - before) > 26


@pytest.mark.parametrize("strength", [0.5, 3.0])
def test_strength_scales_the_mark_and_the_reader_need_not_know(bench, speech, marked, strength):
    other = bench.embed(speech, strength=strength)
    assert decibels(other - speech) - decibels(marked - speech) == pytest.approx(
        20 * np.log10(strength), abs=0.1
    )
    other[32_000:42_240] = speech[32_000:42_240]
    assert np.flatnonzero(bench.read(other).score > 0.5)[[0, -1]] == pytest.approx([200, 263], abs=4)


@pytest.mark.parametrize("strength", [1.0, 20.0])
def test_digital_silence_stays_silent(bench, speech, strength):
    paused = speech.copy()
    paused[32_000:48_000] = 0
    assert decibels(bench.embed(paused, strength=strength)[32_800:47_200]) < -66
    silence = bench.embed(np.zeros(48_000), strength=strength)
    assert decibels(silence) < -66
    assert bench.read(silence).stamp == bench.stamp


def test_full_scale_is_never_exceeded(bench, speech):
    assert np.abs(bench.embed((20 * speech).clip(-1, 1))).max() == 1


def test_blocks_of_any_size_give_the_same_samples(bench, speech, marked):
    np.testing.assert_array_equal(bench.embed(speech, block=777), marked)


@pytest.mark.parametrize("samples", [1, 100, 8000])
def test_sound_that_cannot_carry_the_mark_warns(bench, samples):
    noise = np.random.default_rng(0).normal(0, 0.1, samples)
    with pytest.warns(LavaWarning, match="too short or too much like even noise"):
        assert not bench.read(bench.embed(noise)).found


def test_memory_holds_no_copy_of_the_sound(bench, speech, marked, monkeypatch):
    monkeypatch.setattr("lava_jax.spool._IN_MEMORY", 1)

    def peak(repeats):
        plain = SoundTrack(lambda: (speech[None] for _ in range(repeats)), bench.rate, 1)
        tracemalloc.start()
        reading = bench.mark.read(SoundTrack(lambda: bench.mark.embed(plain, bench.stamp), bench.rate, 1))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert reading.found
        return most

    bench.read(marked)  # compile first
    assert peak(45) - peak(25) < 0.3 * 20 * speech.nbytes
