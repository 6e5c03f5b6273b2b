"""The shipped fusion, on scores made here rather than by the simulator that trained it."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from lava_jax import LavaError
from lava_jax.compiling import quick_jit
from lava_jax.fusion import OFFSETS, Channel, Evidence
from lava_jax.fusion.default.layers import Dense, convolve
from lava_jax.fusion.default.smoothing import smooth
from lava_jax.fusion.load import load_fusion
from lava_jax.scores.evidence import probability

FUSION = load_fusion()
FRAMES = 300
MARK_SWITCH, MARK_COUPLING = 8.926472, 3.007436


def span(start=0, end=0, frames=FRAMES):
    return (np.arange(frames) >= start) & (np.arange(frames) < end)


def raw(score):
    return Channel(np.clip(score, 0, 1).astype(np.float32), np.full(len(score), np.nan, np.float32))


def mark(log_ratio):
    return Channel((log_ratio > 0).astype(np.float32), log_ratio.astype(np.float32))


def clip(visual, audio, fps=25.0, offset=np.nan):
    return Evidence(visual, audio, np.ones(len(visual.score), bool), np.float32(fps), np.float32(offset))


def judge(*arguments, **keywords):
    return jax.device_get(FUSION(clip(*arguments, **keywords)))


DETECTORS = {
    "ideal": lambda rng, y: 1.0 * y,
    "small face": lambda rng, y: 0.1 * y,
    "weak": lambda rng, y: 0.3 + 0.3 * y + rng.normal(0, 0.05, len(y)),
    "beta": lambda rng, y: np.where(y, rng.beta(9, 2, len(y)), rng.beta(2, 12, len(y))),
    "heavy tails": lambda rng, y: 0.2 + 0.5 * y + 0.04 * rng.standard_t(3, len(y)),
    "slow noise": lambda rng, y: 0.2 + 0.5 * y + signal.lfilter([0.04], [1, -0.8], rng.normal(size=len(y))),
    "spikes": lambda rng, y: np.where(rng.random(len(y)) < 0.02, 1, 0.05 + 0.8 * y),
    "blurred": lambda rng, y: 0.1 + 0.7 * ndimage.uniform_filter1d(1.0 * y, 5) + rng.normal(0, 0.03, len(y)),
    "gaps": lambda rng, y: np.where(rng.random(len(y)) < 0.1, np.nan, 0.1 + 0.7 * y),
}


@pytest.fixture(params=DETECTORS)
def detector(request):
    rng = np.random.default_rng(0)
    return lambda forged: raw(DETECTORS[request.param](rng, forged))


def errors(finding, truth):
    return (((finding.probability > 0.5) != truth) & finding.known).sum()


def test_an_untouched_clip_is_not_accused(detector):
    for frames in (40, 300, 300, 4000):
        finding = judge(detector(span(frames=frames)), detector(span(frames=frames)))
        assert finding.probability.max() < 0.5
        assert max(finding.visual_lost, finding.audio_lost) < 0.5
        assert np.isnan(finding.offset)


@pytest.mark.parametrize(
    "forged", [span(100, 116), span(40, 250), span(0, 60)], ids=["short", "long", "first"]
)
def test_a_forgery_of_one_track_is_found_and_blamed_on_it(detector, forged):
    picture, sound = judge(detector(forged), detector(span())), judge(detector(span()), detector(forged))
    assert max(errors(picture, forged), errors(sound, forged)) <= 2
    assert max(picture.audio.max(), sound.visual.max(), picture.visual_lost, sound.audio_lost) < 0.5
    assert np.isnan([picture.offset, sound.offset]).all()


@pytest.mark.parametrize(("fps", "lag"), [(25, 0), (25, 9), (25, -75), (30, 90), (50, -37), (15, 20)])
def test_a_joint_forgery_gives_the_offset(detector, fps, lag):
    finding = judge(detector(span(120, 145)), detector(span(120 + lag, 145 + lag)), fps)
    assert abs(finding.offset * fps - lag) <= 1
    assert errors(finding, span(120, 145)) <= 2
    assert min(finding.visual[132], finding.audio[132]) > 0.5


def test_unrelated_edits_stay_apart(detector):
    finding = judge(detector(span(100, 116)), detector(span(140, 166)))
    assert np.isnan(finding.offset)
    assert errors(finding, span(100, 116) | span(140, 166)) <= 3


def test_an_offset_between_two_frames_is_resolved():
    def cover(start):
        return np.clip(np.minimum(np.arange(FRAMES) + 1 - start, start + 20 - np.arange(FRAMES)), 0, 1)

    assert judge(raw(cover(100)), raw(cover(110.4))).offset * 25 == pytest.approx(10.4, abs=0.25)


@pytest.mark.parametrize(("level", "noise"), [(1, 0), (0.9, 0.05), (0.6, 0.1), (np.nan, 0)])
def test_a_track_that_is_high_throughout_is_lost_and_the_other_still_speaks(level, noise):
    lost, forged = raw(level + np.random.default_rng(0).normal(0, noise, FRAMES)), span(50, 70)
    picture, sound, both = judge(lost, raw(forged)), judge(raw(forged), lost), judge(lost, lost)
    assert picture.visual_lost > 0.5 > picture.audio_lost and sound.audio_lost > 0.5 > sound.visual_lost
    assert errors(picture, forged) == errors(sound, forged) == 0
    assert both.probability.max() < 0.5
    if np.isnan(level):
        assert not both.known.any() and not both.probability.any()
    else:  # an unreadable mark clears nothing either
        assert min(both.probability[30:-30].mean(), picture.probability[120:-30].mean()) > 0.01


def test_an_edit_counts_for_less_where_its_detector_keeps_failing_and_the_other_track_then_decides():
    rng, edit = np.random.default_rng(0), span(175, 200)
    failures = (ndimage.gaussian_filter1d(rng.normal(size=FRAMES), 3) > 0.05) & ~span(170, 205)

    def sound(high):
        return raw(1.3 * ndimage.gaussian_filter1d(high * rng.uniform(0.7, 1, FRAMES), 1) - 0.05)

    def picture(forged):
        return raw(0.02 + 0.1 * forged + rng.normal(0, 0.003, FRAMES))

    assert errors(judge(picture(span()), sound(edit)), edit) <= 2
    assert judge(picture(span()), sound(failures)).probability.max() < 0.5
    assert errors(judge(picture(edit), sound(failures | edit)), edit) <= 2


def test_one_short_forgery_is_found_in_an_hour():
    rng, forged = np.random.default_rng(0), span(50_000, 50_016, 90_000)
    visual, audio = (raw(DETECTORS["beta"](rng, y)) for y in (forged, np.roll(forged, 30)))
    finding = judge(visual, audio)
    assert errors(finding, forged) <= 1
    assert finding.offset == pytest.approx(1.2, abs=0.04)


@pytest.mark.parametrize("forged", [span(), span(100, 101), span(0, 9), span(20, 290), span(0, FRAMES)])
@pytest.mark.parametrize(("absent", "present"), [(25, -900), (900, -25), (np.inf, -np.inf)])
def test_log_ratios_give_exact_edges_and_a_whole_clip_may_be_forged(forged, absent, present):
    finding = judge(mark(np.where(forged, absent, present)), mark(np.full(FRAMES, -2.0)), offset=0)
    assert errors(finding, forged) == 0
    assert finding.visual_lost == 0 and finding.audio.max() < 0.01


def test_weak_or_absent_evidence_from_a_mark_accuses_nobody():
    bump, silent = np.where(span(100, 104), 3.0, -3.0), np.where(span(0, 5), -9.0, np.nan)
    assert judge(mark(bump), mark(silent), offset=0).probability.max() < 0.01
    assert judge(mark(np.zeros(4000)), mark(np.zeros(4000)), offset=0).probability.max() < 0.01


def test_a_sharp_picture_edge_sharpens_a_vague_sound_edge():
    forged = span(100, 130)
    vague = mark(4 * ndimage.uniform_filter1d(forged - 0.5, 15))
    alone = judge(mark(np.full(FRAMES, -50.0)), vague, offset=0).audio
    helped = judge(mark(np.where(forged, 50.0, -50.0)), vague, offset=0).audio
    assert np.abs(helped - forged).sum() < 0.6 * np.abs(alone - forged).sum()


def test_the_marks_probabilities_are_those_of_the_chain_alone_at_the_costs_they_were_calibrated_for():
    log_ratio = np.random.default_rng(0).normal(-1, 3, (2, FRAMES)) + 4 * span(100, 110) + 2 * span(200, 230)
    chain = smooth(log_ratio - 0.02, np.ones(FRAMES, bool), np.full(2, MARK_SWITCH), MARK_COUPLING)
    finding = judge(*map(mark, log_ratio), offset=0)
    np.testing.assert_allclose(finding.probability, probability(chain.either), rtol=1e-3)
    np.testing.assert_allclose([finding.visual, finding.audio], probability(chain.tracks), rtol=1e-3)


def test_a_given_offset_moves_the_sound_back():
    finding = judge(mark(np.full(FRAMES, -9.0)), mark(np.where(span(110, 130), 20.0, -300.0)), offset=0.41)
    assert errors(finding, span(100, 120)) == 0


MINUTE = np.arange(1500)
PATHS = {
    "drift": MINUTE / 40,
    "wander": 15 * np.sin(MINUTE / 240),
    "jumps": 22 * (MINUTE > 480) - 17 * (MINUTE > 1010),
}


def edits(starts, sizes):
    return np.any([span(start, start + size, 1500) for start, size in zip(starts, sizes, strict=False)], 0)


JOINT = edits(range(40, 1400, 100), [16, 25, 12, 20, 31] * 3)


def played(forged, lag):
    return np.isin(MINUTE, (MINUTE + np.round(lag))[forged])


@pytest.mark.parametrize("name", PATHS)
def test_sound_that_drifts_or_jumps_is_followed(detector, name):
    heard = ndimage.binary_closing(played(JOINT, PATHS[name]))
    finding = judge(detector(JOINT), detector(heard))
    assert errors(finding, JOINT) < 0.1 * JOINT.sum()
    assert np.nanmean(np.abs(finding.path * 25 - PATHS[name])[JOINT]) < 1
    assert finding.offset == pytest.approx(np.nanmedian(finding.path))


@pytest.mark.parametrize("start", range(482, 530, 12))
def test_a_jump_does_not_swallow_an_edit_of_the_sound_alone(start):
    heard = played(JOINT, 25 * (MINUTE > 530)) | span(start, start + 10, 1500)
    finding = judge(raw(0.1 + 0.7 * JOINT), raw(0.1 + 0.7 * heard))
    assert ((finding.audio > 0.5) & (finding.visual < 0.5))[460:540].sum() >= 6


@pytest.mark.parametrize("seed", range(3))
def test_edits_of_one_track_among_joint_ones_are_not_pulled_together(seed):
    rng, starts = np.random.default_rng(seed), np.arange(40, 1400, 200)
    joint, picture = edits(starts, [16] * 7), edits(starts + 100, [16] * 7)
    sound = edits(starts + 100 + rng.choice([-1, 1], 7) * rng.integers(20, 60, 7), [16] * 7)
    finding = judge(*(raw(DETECTORS["beta"](rng, joint | own)) for own in (picture, sound)))
    assert errors(finding, joint | picture | sound) <= 6
    assert finding.audio[picture].max() < 0.5


def test_the_path_abstains_far_from_any_edit():
    seen, heard = (np.pad(forged, (0, 2500)) for forged in (JOINT, played(JOINT, PATHS["drift"])))
    path = judge(raw(0.1 + 0.7 * seen), raw(0.1 + 0.7 * ndimage.binary_closing(heard))).path
    assert np.isfinite(path[seen]).all() and np.isnan(path[-500:]).all()


def test_a_path_may_be_given_or_come_from_an_aligner_of_ones_own():
    seconds = PATHS["jumps"] / 25
    tracks = [mark(np.where(y, 20.0, -20.0)) for y in (JOINT, played(JOINT, PATHS["jumps"]))]
    told = judge(*tracks, offset=np.where(JOINT, seconds, np.nan))

    def aligner(seconds, *_):
        return 20 - 1e4 * (OFFSETS - seconds[:, None]) ** 2

    own = FUSION._replace(aligner=jax.tree_util.Partial(aligner, np.pad(seconds, (0, 4096 - 1500))))
    for finding in told, own(clip(*tracks)):
        assert errors(finding, JOINT) == 0
        np.testing.assert_allclose(finding.path[JOINT], seconds[JOINT], atol=1e-3)


def test_a_clip_in_parts_gives_the_answers_of_the_whole(monkeypatch):
    rng, heard = np.random.default_rng(0), played(JOINT, PATHS["jumps"])
    evidence = clip(raw(DETECTORS["weak"](rng, JOINT)), raw(DETECTORS["gaps"](rng, heard)))
    whole = FUSION(evidence)
    for name in (
        "fusion.default.layers.FRAMES_AT_ONCE",
        "fusion.default.paths.FRAMES_AT_ONCE",
        "chain._LARGE",
    ):
        monkeypatch.setattr(f"lava_jax.{name}", 256)
    parts = quick_jit(lambda evidence: FUSION.explain(evidence).finding)(evidence)
    for found, expected in zip(jax.tree.leaves(parts), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_batch_in_blocks_gives_each_clips_answer(monkeypatch):
    monkeypatch.setattr("lava_jax.fusion.default.model.BLOCK_FRAMES", 2 * FRAMES)
    rng = np.random.default_rng(0)
    clips = [
        clip(*(raw(DETECTORS["weak"](rng, span(90 + k, 120 + k))) for k in (0, lag))) for lag in range(9)
    ]
    found = FUSION(jax.tree.map(lambda *x: np.stack(x), *clips)._replace(fps=np.float32(25)))
    expected = jax.tree.map(lambda *x: np.stack(x), *map(FUSION, clips))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), found, expected)


def test_a_convolution_multiplies_each_frame_and_its_neighbours():
    rng = np.random.default_rng(0)
    layer, x = Dense.new(rng, 12, 4), rng.normal(size=(20, 4)).astype(np.float32)
    padded = np.pad(x, [(3, 3), (0, 0)])
    expected = x + np.maximum(layer(np.hstack([x, padded[:-6], padded[6:]])), 0)
    np.testing.assert_allclose(convolve((layer,), (3,), x, np.ones(20, bool)), expected, atol=1e-5)


def test_tracks_of_unequal_length_are_refused():
    with pytest.raises(LavaError, match="one shape"):
        judge(raw(span()), raw(span(frames=200)))


def test_the_gradient_reaches_both_marks_log_ratios():
    def total(log_ratio):
        evidence = Evidence(*(Channel(x, x) for x in log_ratio), np.ones(24, bool), 25.0, 0.0)
        return FUSION.explain(evidence, read=False, align=False).finding.probability.sum()

    points = np.random.default_rng(0).normal(0, 1, (2, 2, 24)) + 5 * span(8, 16, 24) - 2
    direction = np.random.default_rng(1).random((2, 24))
    differentiate = quick_jit(jax.vmap(jax.value_and_grad(total)))
    (above, gradients), (below, _) = (differentiate(points + step * direction) for step in (0.005, -0.005))
    assert gradients.all()
    np.testing.assert_allclose((gradients * direction).sum((1, 2)), (above - below) / 0.01, rtol=0.03)


def test_a_padded_batch_equals_single_clips_and_has_true_gradients():
    rng, lengths = np.random.default_rng(0), (64, 45, 1)
    weak = DETECTORS["weak"]
    clips = [clip(raw(weak(rng, span(10, 25, n))), raw(weak(rng, span(14, 29, n)))) for n in lengths]
    clips[0].visual.score[[3, 17]] = np.nan
    padded = [jax.tree.map(lambda x: np.pad(x, (0, 64 - len(x))) if x.ndim else x, each) for each in clips]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)

    def total(fusion):
        finding = fusion(batch)
        return finding.probability.sum(), finding

    differentiate = quick_jit(jax.value_and_grad(total, has_aux=True))
    (_, together), gradients = jax.device_get(differentiate(FUSION))
    for row, (single, frames) in enumerate(zip(clips, lengths, strict=True)):
        alone = FUSION(single)
        np.testing.assert_allclose(together.probability[row, :frames], alone.probability, atol=1e-3)
        np.testing.assert_allclose(together.offset[row], alone.offset, atol=1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert gradients.aligner.keys.weight.any() and gradients.head.output.weight.any()

    def nudged(step):
        output = FUSION.reader.output._replace(bias=FUSION.reader.output.bias + step)
        return differentiate(FUSION._replace(reader=FUSION.reader._replace(output=output)))[0][0]

    slope = float(nudged(0.05) - nudged(-0.05)) / 0.1
    assert gradients.reader.output.bias[0] == pytest.approx(slope, rel=0.05, abs=2e-4)


def test_loading_imports_no_training_library():
    code = "import sys; from lava_jax.fusion.load import load_fusion; load_fusion(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"flax", "orbax", "optax", "av", "torch"} & set(modules.split())
