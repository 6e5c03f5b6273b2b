import os
from collections import Counter
from dataclasses import replace
from inspect import signature

import numpy as np
import pytest

from lava_jax.channels import Step, codecs, drawn, grammar, reposts
from lava_jax.channels.routes import CHANNELS, STEPS, Route, transmit
from lava_jax.errors import LavaError
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import synthetic_clip

CLIP = synthetic_clip(1, 2.0, 48, 64)
FORGED = forge("both", Scene(CLIP, CLIP))


def error(a, b):
    return np.square(a.astype(float) - b).mean()


def lag(received, sent):
    spectrum = np.fft.rfft(received, 1 << 17) * np.fft.rfft(sent, 1 << 17).conj()
    return (np.fft.irfft(spectrum).argmax() + (1 << 16)) % (1 << 17) - (1 << 16)


@pytest.mark.parametrize(
    "mild, harsh",
    [
        ("jpeg90", "jpeg23"),
        ("mjpeg2", "mjpeg20"),
        ("h264_15", "h264_35"),
        ("vp9_10", "vp9_55"),
        ("hevc10", "hevc45"),
        ("h264rate400", "h264rate20"),
        ("starved", "starved10"),
    ],
)
def test_video_codecs_follow_their_quality_and_keep_odd_sizes(mild, harsh):
    clip = synthetic_clip(1, 0.4, 47, 61)
    good, bad = (transmit(clip, channel).clip.frames for channel in (mild, harsh))
    assert 0 < error(good, clip.frames) < 0.8 * error(bad, clip.frames) < 400
    assert abs(good.mean() - clip.frames.mean()) < 0.6


def test_h264_does_not_depend_on_the_processors_vector_code():
    frames = synthetic_clip(1, 1.2, 72, 88).frames
    options = {"crf": "23", "preset": "veryfast"}
    usual, plain = (
        codecs.code_video(frames, 25, "libx264", options | o) for o in ({}, {"x264opts": "asm=0"})
    )
    assert np.array_equal(usual, plain)


@pytest.mark.parametrize("rate", [16000, 44100, 96000])
@pytest.mark.parametrize("channel", ["mp3_32", "aac_48", "opus_32"])
def test_sound_codecs_keep_the_timing(channel, rate):
    clip = synthetic_clip(3, 0.6, 16, 16, rate=rate)
    sound = transmit(clip, channel).clip.sound
    assert len(sound) == len(clip.sound) and abs(lag(sound, clip.sound)) <= rate / 16000
    assert 0 < error(sound, clip.sound) < 0.2 * clip.sound.var()


@pytest.mark.parametrize(
    "channel, offset, samples",
    [("late0.5", 0.5, 32000), ("early.25", -0.25, 32000), ("delay0.5", 0.5, 40000)],
)
def test_the_stated_offset_is_the_measured_one(channel, offset, samples):
    received = transmit(CLIP, channel)
    assert received.offset == offset == lag(received.clip.sound, CLIP.sound) / CLIP.rate
    assert len(received.clip.sound) == samples


@pytest.mark.parametrize(
    "channel, last",
    [
        ("drift0.3", 0.3),
        ("drift-0.3", -0.3),
        ("jumps0.2", 0.1),
        ("jumps-0.2", -0.1),
        ("delay0.1+jumps0.2+stretch1.1+drift0.1+trim0.2", 0.5),
    ],
)
def test_the_stated_path_is_where_each_frame_is_heard(channel, last):
    """Each sample holds the time at which it was sent."""
    clock = FORGED.with_tracks(sound=np.arange(32000, dtype=np.float32) / 16000)
    received = transmit(clock, channel)
    heard = received.clip.sound[np.rint((received.times + received.path)[1:-3] * 16000).astype(int)]
    agrees = abs(heard - received.times[1:-3] - 0.2 * ("trim" in channel)) < 0.003
    skipped = 0.2 * 25 * ("jumps" in channel)
    assert (~agrees).sum() <= skipped and received.path[-1] == pytest.approx(last, abs=0.03)


def test_stretch_changes_the_pitch_and_tempo_does_not():
    tone = FORGED.with_tracks(sound=np.sin(np.arange(32000) * 2 * np.pi * 400 / 16000).astype(np.float32))
    for channel, hertz in ("stretch0.8", 500), ("tempo1.25", 400):
        received = transmit(tone, "late0.5+" + channel)
        assert (len(received.clip.sound), received.stretch, received.offset) == (25600, 0.8, 0.4)
        assert abs(np.fft.rfft(received.clip.sound)).argmax() * 16000 / 25600 == pytest.approx(hertz, abs=3)


@pytest.mark.parametrize(
    "channel",
    [
        *[
            "mirror",
            "flip",
            "crop0.8",
            "letterbox",
            "scale2",
            "lines24",
            "vertical",
            "rotate30",
            "perspective0.3",
        ],
        *[
            "pan0.8",
            "zoom2",
            "glide",
            "shaken",
            "fps15",
            "fps60",
            "trim0.2",
            "speed1.5",
            "speed0.6+pan+trim0.1",
        ],
        "reframe(transpose, rotate=t/2, crop=40:40:4*t:0, pad=60:50:3:5:green)",
    ],
)
def test_the_truth_moves_with_the_picture(channel):
    dark = FORGED.with_tracks(frames=np.zeros_like(CLIP.frames)).clip
    received = transmit(forge("white+voice", Scene(dark, dark), seed=3), channel)
    bright = received.clip.frames[..., 0] > 127
    assert received.region.any() and abs(received.clip.frames[..., 0] - received.cover.astype(int)).max() <= 2
    assert np.array_equal(received.visual, received.audio) and not bright[~received.visual].any()
    assert (
        abs(received.path).max() < 0.021
    )  # a trim is to the frame in one track, and the sample in the other


def test_a_pan_moves_the_region_from_frame_to_frame():
    region = transmit(forge("long_face", Scene(CLIP, CLIP)), "pan0.7").region
    assert len({each.tobytes() for each in region if each.any()}) > 5


def test_a_new_speed_keeps_the_tracks_together_and_moves_cuts():
    cut = forge("cut", Scene(CLIP, CLIP))
    received = transmit(cut, "late0.25+speed1.25")
    assert received.cuts == pytest.approx([cut.cuts[0] / 1.25]) and received.path == pytest.approx(0.2)
    assert received.clip.seconds == pytest.approx(len(received.clip.sound) / 16000, abs=0.04)


def test_a_trim_moves_cuts_and_keeps_the_tracks_together():
    cut = forge("cut", Scene(CLIP, CLIP))
    received = transmit(cut, "trim0.2")
    assert received.cuts == pytest.approx([cut.cuts[0] - 0.2])
    assert np.array_equal(received.clip.sound, cut.clip.sound[3200:-3200])


NUMBERS = {"trim": 0.1, "scale": 0.5, "crop": 0.5, "drift": 0.05, "jumps": 0.1, "lines": 16, "limiter": -20}
NUMBERS |= dict.fromkeys(["stretch", "tempo", "speed", "contrast", "saturation", "capped"], 1.5)
NUMBERS |= dict.fromkeys(["late", "early", "delay"], 0.1) | dict.fromkeys(["median", "bits", "compressor"], 4)
NUMBERS |= {"lowpass": 900, "highpass": 900, "resampled": 8000, "mp3": 32, "vf": "negate", "reframe": "vflip"}
NUMBERS |= {"af": "afftdn", "expander": 9}


@pytest.mark.parametrize("name", [name for name, step in STEPS.items() if isinstance(step, Step)])
def test_each_step_changes_just_the_tracks_it_names_and_repeats(name):
    step, clip = STEPS[name], synthetic_clip(1, 0.4, 64, 64)
    needs_number = (change := step.picture or step.sound) and [
        each for each in list(signature(change).parameters.values())[2:3] if each.default is each.empty
    ]
    channel = f"{name}({NUMBERS.get(name, 20)})" if needs_number or name == "trim" else name
    stereo = replace(clip, sound=np.stack([clip.sound, 0.5 * clip.sound[::-1]], 1))
    received, again = (transmit(stereo, channel).clip for _ in range(2))
    assert np.array_equal(received.frames, clip.frames) == (step.picture is None)
    assert np.array_equal(received.sound, stereo.sound) == (step.sound is None)
    assert np.array_equal(received.frames, again.frames) and np.array_equal(received.sound, again.sound)
    assert (received.frames.dtype, received.sound.dtype) == (np.uint8, np.float32)
    assert received.sound.shape[1:] == (2,) * (name != "mono")
    if not step.moves:
        assert (received.frames.shape, len(received.sound)) == (clip.frames.shape, len(clip.sound))
    if step.sound and not step.moves and name not in ("polarity", "scrambled"):
        assert abs(lag(transmit(clip, channel).clip.sound, clip.sound)) <= 1


@pytest.mark.parametrize("name", ["afftdn", "alimiter", "anlmdn", "firequalizer", "superequalizer"])
def test_a_filters_latency_is_undone(name):
    assert lag(transmit(CLIP, f"af({name}, volume=0.5)").clip.sound, CLIP.sound) == 0


def test_the_sounds_steps_have_their_stated_strengths():
    def response(channel):
        return transmit(replace(CLIP, sound=np.eye(1, 32000, dtype=np.float32)[0]), channel).clip.sound

    def decibels(part, whole):
        return 10 * np.log10(np.square(part).sum() / np.square(whole).sum())

    echo, reverb = response("echo(0.25, 0.5)"), response("reverb(0.6, 10)")
    assert np.flatnonzero(echo).tolist() == [0, 4000] and echo[4000] == 0.5
    assert decibels(reverb[1:], 1) == pytest.approx(-10, abs=0.1)
    assert decibels(reverb[4801:6401], reverb[1:1601]) == pytest.approx(-30, abs=1)
    assert 3 < abs(20 * np.log10(abs(np.fft.rfft(response("equalised6"))))).max() < 9
    for channel in "music12", "noise12", "noise(12, 0.9)":
        assert decibels(transmit(CLIP, channel).clip.sound - CLIP.sound, CLIP.sound) == pytest.approx(
            -12, abs=0.5
        )
    # Jitter of deviation σ on a tone of frequency f leaves an error of 2πfσ.
    tone = replace(CLIP, sound=np.sin(np.arange(32000, dtype=np.float32) * np.pi / 8))
    assert decibels(transmit(tone, "jitter16").clip.sound - tone.sound, tone.sound) == pytest.approx(
        -20, abs=0.5
    )
    assert abs(transmit(tone, "limiter-12").clip.sound).max() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("name", [name for name in reposts.CHANNELS if name.startswith("any_")])
def test_ffmpeg_takes_every_branch_of_the_reposts_at_both_ends_of_its_ranges(name):
    clip, policy = synthetic_clip(1, 0.4, 64, 96), os.sched_getscheduler(0)
    for call in set(grammar._expand(name, STEPS, STEPS.get, None)):
        received = transmit(clip, str(call)).clip
        assert len(received.frames) and received.sound.any(), call
    assert os.sched_getscheduler(0) == policy  # the AV1 encoder raises it


@pytest.mark.parametrize("name", ["upload", "repost", "harsh_repost"])
def test_a_drawn_channel_has_a_name_that_repeats_it(name):
    clip = synthetic_clip(1, 0.4, 64, 96)
    assert len({drawn(name, seed) for seed in range(20)}) > 8
    for seed in range(3):
        one, other = (transmit(clip, channel, seed).clip for channel in (name, drawn(name, seed)))
        assert np.array_equal(one.frames, other.frames) and np.array_equal(one.sound, other.sound)


def test_a_drawn_name_holds_small_numbers_too():
    name = drawn("echo(0.1, 0.00001~0.00009)")
    assert name.startswith("echo(0.1,0.0000") and drawn(name) == name


def test_draws_follow_their_distribution():
    chain = CHANNELS.parse(
        "mirror@0.2 | flip | grey + jpeg1..4 + (gain0.1~10) * 1..3 + noise0..0..30.0 + dark@0.7"
    )
    draws = [chain.draw(np.random.default_rng(seed)) for seed in range(2000)]
    counts = Counter(call.name for draw in draws for call in draw)
    shares = {"mirror": 0.2, "flip": 0.4, "saturation": 0.4, "jpeg": 1, "gain": 2, "noise": 1, "dark": 0.7}
    assert {name: count / 2000 for name, count in counts.items()} == pytest.approx(shares, abs=0.04)
    jpeg, gain, noise = (
        np.array([call.arguments[0] for draw in draws for call in draw if call.name == name])
        for name in ("jpeg", "gain", "noise")
    )
    assert np.bincount(jpeg.astype(int)) / 2000 == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], abs=0.03)
    assert np.quantile(np.log10(gain), [0, 0.25, 0.5, 1]) == pytest.approx([-1, -0.5, 0, 1], abs=0.05)
    assert noise.mean() == pytest.approx(10, abs=0.5)


def test_spellings_of_a_channel_are_one_route():
    assert Route.draw("jpeg23+mp3_32+gain-6") == Route.draw("mp3_32 + clean + (jpeg_23.0 + gain(-6))")


@pytest.mark.parametrize(
    "channel, message",
    [
        ("jpg23", "unknown channel"),
        ("", "unknown"),
        ("h264", "missing a required argument"),
        ("stretch0", "0.5 to 2"),
        ("h264(high)", "0 to 51"),
        ("jpeg20 | h264_30..60@0.001", "0 to 51"),
        ("h264_30..20", "must rise"),
        ("noise0~9", "above 0"),
        ("mirror2", "too many"),
        ("repost2", "takes none"),
        ("echo(0.1, loud)", "needs a number for strength"),
        ("mirror@0.6|flip@0.6", "at most 1"),
        ("mirror@x", "chances"),
        ("mirror*1000", "at most 100"),
        ("(mirror", "bracket"),
        ("vf(hflip)", "move nothing"),
        ("vf(hue=x=1)", "FFmpeg refuses"),
        ("af(atempo=2)", "keep the pace"),
        ("reframe(deshake)", "move pixels"),
        ("h264(23, presett=fast)", "no option presett"),
        ("aac(64, coder_=fast)", "no option coder_"),
        ("trim5", "leaves nothing"),
    ],
)
def test_bad_channels_are_refused(channel, message):
    with pytest.raises(LavaError, match=message):
        transmit(CLIP, channel)
