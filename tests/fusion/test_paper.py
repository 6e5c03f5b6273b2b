"""The paper's pipeline against plain loops, finite differences and its own limits."""

import doctest
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.metrics import average_precision_score

from lava_jax import LavaError, fusion
from lava_jax.fusion import Params, fuse
from lava_jax.fusion.blocks import by_clips
from lava_jax.fusion.paper import pipeline
from lava_jax.fusion.paper.offset import OFFSET_BANK

FRAMES = 40
NAN = math.nan


def loop_shift(scores, lag):
    return np.array([scores[t + lag] if 0 <= t + lag < len(scores) else NAN for t in range(len(scores))])


def loop_fuse(visual, audio, tau=0.1, window=3.0, temperature=1.0):
    visual, audio = np.asarray(visual, float), np.asarray(audio, float)
    seen = visual[~np.isnan(visual)]
    gate = len(seen) > 0 and seen.mean() > tau

    def confidence(scores, t):
        near = [s for k, s in enumerate(scores) if abs(k - t) <= window and not math.isnan(s)]
        return max(0.0, 1 - 4 * np.var(near))

    fused = []
    for t, (v, a) in enumerate(zip(visual, audio, strict=True)):
        if gate or math.isnan(v):
            fused.append(a)
        elif math.isnan(a):
            fused.append(v)
        else:
            cv, ca = confidence(visual, t), confidence(audio, t)
            fused.append((cv * v + ca * a) / (cv + ca) if cv + ca > 0 else (v + a) / 2)
    clipped = np.clip(fused, 1e-6, 1 - 1e-6)
    return 1 / (1 + np.exp(-np.log(clipped / (1 - clipped)) / temperature)), np.array(fused), gate


def clip(seed, frames=FRAMES, missing=0.15):
    rng = np.random.default_rng(seed)
    scores = rng.random((2, frames)).astype(np.float32) * 0.96 + 0.02
    return np.where(rng.random((2, frames)) < missing, np.float32(NAN), scores)


def assert_matches_loop(params, visual, audio):
    fused = fuse(params, visual, audio)
    probability, score, gate = loop_fuse(visual, audio, *params)
    assert fused.gate == gate
    assert_array_equal(fused.known, ~np.isnan(score))
    assert_allclose(fused.score, np.nan_to_num(score, nan=0.5), atol=1e-5)
    assert_allclose(fused.probability, np.nan_to_num(probability, nan=0.5), atol=1e-4)


@pytest.mark.parametrize("window", [0.0, 1.0, 2.7, 3.0, 3.5, 4.0, 10.0, 11.0, 25.5, 1000.0])
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_fuse_matches_a_loop(window, tau):
    assert_matches_loop(Params(tau, window, 0.7), *clip(int(window)))


levels = arrays(np.float32, FRAMES, elements=st.sampled_from([0.0, 1.0, 0.125, 0.5, 0.875, NAN]))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(levels, levels, st.sampled_from([0.25, 0.5, 1.0]), st.integers(0, 14))
def test_fuse_matches_a_loop_on_extreme_and_missing_scores(visual, audio, tau, window):
    assert_matches_loop(Params(tau, float(window), 1.0), visual, audio)


def test_the_gate_is_strict():
    tenth = np.float32(np.arange(FRAMES) % 10 == 0)
    for visual in (np.full(FRAMES, 0.1, np.float32), tenth):
        assert fuse(Params(tau=0.1), visual, tenth).gate == 0
        assert fuse(Params(tau=0.09999), visual, tenth).gate == 1


def test_two_channels_without_confidence_are_averaged():
    visual = np.float32(np.arange(FRAMES) % 2)
    assert fuse(Params(tau=1.0), visual, 1 - visual).score[0] == 0.5


def test_an_hour_of_scores_keeps_its_precision():
    visual, audio = clip(1, frames=90_000)
    tail = loop_fuse(visual[-60:], audio[-60:], tau=1.0)[1]
    assert_allclose(
        fuse(Params(tau=1.0), visual, audio).score[-50:], np.nan_to_num(tail[-50:], nan=0.5), atol=1e-6
    )


def test_padding_changes_nothing_and_vmap_matches_a_loop():
    visual, audio = clip(2)
    where = np.arange(FRAMES) < 29
    grid = Params(*np.float32([[0.9, 0.9, 0.2], [2, 17, 5], [1.0, 0.5, 2.0]]))
    fused = jax.jit(jax.vmap(lambda params: fuse(params, visual, audio, where=where, offset=-2.6)))(grid)
    for row, params in enumerate(zip(*grid, strict=True)):
        expected = loop_fuse(visual[:29], loop_shift(audio[:29], -3), *params)[0]
        assert_allclose(fused.probability[row, :29], np.nan_to_num(expected, nan=0.5), atol=1e-5)
    assert not fused.known[:, 29:].any()


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("clips", [(), (3,), (FRAMES,)])
def test_an_offset_per_frame_moves_each_frame_by_its_own(clips, soft):
    visual, audio = (np.broadcast_to(each, (*clips, FRAMES)) for each in clip(2))
    path = np.broadcast_to(np.where(np.arange(FRAMES) < 20, 2.2, -4.0), visual.shape)
    moved = fusion.shift(audio, path, sharpness=1.0 if soft else None)
    early, late = (fusion.shift(audio, lag, sharpness=1.0 if soft else None) for lag in (2.2, -4.0))
    assert_allclose(moved, np.where(path > 0, early, late), atol=1e-6)
    fused = fuse(Params(1.0), visual, audio, offset=path, soft=soft)
    assert_allclose(fused.score, fuse(Params(1.0), visual, moved, soft=soft).score, atol=1e-6)


@pytest.mark.parametrize("name", Params._fields)
def test_a_setting_per_frame_is_refused(name):
    with pytest.raises(LavaError, match=f"{name} takes one value per clip"):
        fuse(Params(**{name: np.ones(FRAMES)}), *clip(2))


@pytest.mark.parametrize("soft", [False, True])
def test_options_may_be_traced(soft):
    traced = jax.jit(fuse)(Params(0.5), *clip(2), offset=1.3, soft=soft)
    assert_allclose(traced.score, fuse(Params(0.5), *clip(2), offset=1.3, soft=soft).score, atol=1e-6)
    assert jax.jit(fusion.cross_correlation_offset)(EDIT, np.roll(EDIT, 15), 10.0, reach=2.0) == 1.5


def on_evidence(fuser):
    return lambda v, a, where: fuser()(
        fusion.Evidence(*(fusion.Channel(x, x * NAN) for x in (v, a)), where, 10.0, NAN)
    )


CALLS = {
    "fuse": lambda v, a, where: fuse(Params(), v, a, where=where, offset=a),
    "shift": lambda v, a, where: fusion.shift(v, 2, where=where),
    "gate": lambda v, a, where: fusion.reliability_gate(v, where=where),
    "confidence": lambda v, a, where: fusion.calibrate(v) * fusion.confidence(v, where=where),
    "correlation": lambda v, a, where: fusion.cross_correlation_offset(v, a, 10.0, where=where),
    "oracle": lambda v, a, where: fusion.oracle_offset(Params(), v, a, where, 10.0, where=where),
    "temperature": lambda v, a, where: fusion.fit_temperature(v, where, where=where),
    "attribute": lambda v, a, where: fusion.attribute(v, a, where=where),
    "resample": lambda v, a, where: fusion.resample(v, fusion.stretch_factor(4.4, 100, 25)),
    "samples": lambda v, a, where: fusion.audio_scores(v, 10, np.arange(4.0), where=where),
    "paper": on_evidence(fusion.PaperFusion),
    "default": on_evidence(fusion.load_fusion),
}


@pytest.mark.parametrize("name", CALLS)
def test_pandas_columns_count_as_arrays(name):
    arrays = (*clip(2), np.arange(FRAMES) < 29)
    columns = (pd.Series(each, index=np.arange(FRAMES)[::-1]).convert_dtypes() for each in arrays)
    jax.tree.map(assert_allclose, CALLS[name](*columns), CALLS[name](*arrays))


def soft_loss(settings, visual, audio, sharpness):
    fused = fuse(Params(*settings[:3]), visual, audio, offset=settings[3], soft=True, sharpness=sharpness)
    return (fused.probability * jnp.cos(jnp.arange(FRAMES))).sum(), fused


soft_step = jax.jit(jax.value_and_grad(soft_loss, argnums=(0, 1, 2), has_aux=True))


@pytest.mark.parametrize("window", [2.3, 12.4])
def test_soft_gradients_match_finite_differences(window):
    visual, audio = clip(3)
    point = np.float32([0.55, window, 0.8, 1.2])
    gradient = soft_step(point, visual, audio, 1.0)[1][0]
    for index, step in enumerate(np.float32(np.diag([2e-3, 2e-2, 2e-3, 5e-3]))):
        above, below = (soft_step(point + sign * step, visual, audio, 1.0)[0][0] for sign in (1, -1))
        assert abs(gradient[index]) > 1e-4
        assert_allclose(gradient[index], (above - below) / (2 * step[index]), rtol=0.03, atol=5e-5)


@pytest.mark.parametrize("window", [3.0, 2.7, 12.0])
@pytest.mark.parametrize("tau", [0.3, 0.7])
def test_soft_tends_to_exact(window, tau):
    visual, audio = clip(4)
    exact = np.nan_to_num(loop_fuse(visual, loop_shift(audio, 1), tau, window, 0.8)[0], nan=0.5)
    errors = [
        np.abs(
            soft_step(np.float32([tau, window, 0.8, 1.3]), visual, audio, s)[0][1].probability - exact
        ).max()
        for s in (1.0, 10.0, 1000.0)
    ]
    assert errors[0] > errors[1] and errors[2] < 1e-5


@pytest.mark.parametrize("visual", [0.0, 1.0, NAN, np.arange(FRAMES) % 2])
@pytest.mark.parametrize("audio", [0.0, 1.0, NAN, np.arange(FRAMES) % 2])
def test_gradients_are_finite_at_the_edges(visual, audio):
    visual, audio = (np.full(FRAMES, each, np.float32) for each in (visual, audio))
    result = soft_step(np.float32([0.1, 3.0, 0.01, 0.0]), visual, audio, 1.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_the_oracle_matches_a_loop_with_its_ties():
    rng = np.random.default_rng(5)
    labels = np.abs(np.arange(FRAMES) - rng.integers(0, FRAMES, (30, 1))) < rng.integers(0, 4, (30, 1))
    # Offsets tie, and so do scores of 0. Other scores differ, or rounding would decide their order.
    levels = rng.uniform(0.2, 0.6, (2, *labels.shape))
    visual = np.float32(labels * rng.integers(0, 2, (30, 1)) * levels[0])
    heard = (labels | (rng.random(labels.shape) < 0.1)) * levels[1]
    audio = np.float32([loop_shift(row, rng.integers(-8, 9)) for row in heard])

    def loop_oracle(visual, audio, labels):
        def merit(seconds):
            score = loop_fuse(visual, loop_shift(audio, round(seconds * 10)), tau=0.06)[1]
            precision = average_precision_score(labels, np.nan_to_num(score)) if labels.any() else -1
            return round(precision, 6), -abs(seconds), -seconds

        return max(OFFSET_BANK, key=merit)

    found = jax.jit(fusion.oracle_offset)(Params(tau=0.06), visual, audio, labels, 10.0)
    assert_array_equal(found, [loop_oracle(*row) for row in zip(visual, audio, labels, strict=True)])
    assert len(set(found.tolist())) > 4


def evidence(visual, audio, offset=NAN):
    channels = (
        fusion.Channel(np.float32(each), np.full(FRAMES, NAN, np.float32)) for each in (visual, audio)
    )
    return fusion.Evidence(*channels, np.ones(FRAMES, bool), np.float32(10), np.float32(offset))


EDIT = np.float32(np.abs(np.arange(FRAMES) - 20) <= 1)


@pytest.mark.parametrize("lag", [-10, -3, 0, 7])
def test_paper_fusion_finds_late_sound_by_cross_correlation(lag):
    finding = fusion.PaperFusion()(evidence(EDIT, np.roll(EDIT, lag)))
    assert_allclose(finding.offset, lag / 10)
    for track in (finding.probability, finding.visual, finding.audio):
        assert_array_equal(track > 0.5, EDIT)


def test_paper_fusion_follows_a_given_path():
    path = np.where(np.arange(FRAMES) < 10, 0.0, 0.7)
    finding = fusion.PaperFusion()(evidence(EDIT, np.roll(EDIT, 7), offset=path))
    assert_array_equal(finding.probability > 0.5, EDIT)
    assert_allclose([finding.offset, *finding.path], [0.7, *path], rtol=1e-6)


def test_a_finding_is_seven_fields_and_its_path_follows_it_everywhere():
    plain = fusion.Finding(*np.zeros((4, 2, 3)), *np.ones((3, 2)))
    *_, offset = moving = plain._replace(path=np.eye(2, 3))
    assert len(moving) == 7 and offset is plain.offset
    assert_array_equal(
        jax.jit(jax.vmap(lambda one: one._replace(known=one.audio)))(moving).path, np.eye(2, 3)
    )
    assert_array_equal(jax.tree.map(np.add, plain, moving).path, 1 + np.eye(2, 3))
    assert_array_equal(moving._replace(offset=np.array([4, 5])).path, [[4] * 3, [5] * 3])


def test_paper_fusion_keeps_a_given_offset_and_names_lost_marks():
    paper = fusion.PaperFusion()
    assert_allclose(paper(evidence(EDIT, np.roll(EDIT, 7), offset=0.2)).offset, 0.2)
    assert paper(evidence(np.full(FRAMES, 0.03), EDIT)).offset == 0
    compressed = paper(evidence(clip(6)[0], EDIT))
    assert (compressed.visual_lost, compressed.audio_lost, compressed.offset) == (1, 0, 0)
    assert_array_equal(compressed.probability > 0.5, EDIT)
    nothing = paper(evidence(*np.full((2, FRAMES), NAN)))
    assert (nothing.visual_lost, nothing.audio_lost) == (1, 1)
    assert not nothing.known.any() and not nothing.probability.any()


@pytest.mark.parametrize(
    ("visual", "audio", "frames"), [(0, 1, 17), (1, 0, 3), (0.1, 0, 17), (1, 0, 8)], ids=str
)
@pytest.mark.parametrize("window", [3.0, 7.0])
def test_the_papers_gaps_are_kept(visual, audio, frames, window):
    forged = np.float32((np.arange(FRAMES) >= 10) & (np.arange(FRAMES) < 10 + frames))
    assert fuse(Params(0.1, window, 0.3), visual * forged, audio * forged).probability.max() <= 0.5


def test_blocks_give_what_the_whole_batch_gives():
    scores = np.random.default_rng(0).random((11, FRAMES), np.float32)
    doubled, sums = by_clips(lambda x: (2 * x, x.sum(-1)), scores, frames=2 * FRAMES)
    assert_array_equal(doubled, 2 * scores)
    assert_allclose(sums, scores.sum(-1), rtol=1e-6)


def test_the_temperature_search_undoes_a_known_miscalibration():
    rng = np.random.default_rng(7)
    logits = rng.normal(0, 2, 20_000)
    labels = rng.random(20_000) < 1 / (1 + np.exp(-logits))
    assert_allclose(fusion.fit_temperature(1 / (1 + np.exp(-0.4 * logits)), labels), 0.4, rtol=0.08)


def test_frame_scores_follow_the_timestamps():
    rng = np.random.default_rng(8)
    presence = rng.random(100)
    edges = np.array([-0.1, 0.0, 0.07, 0.14, 0.145, 0.148, 0.55, 1.2, 1.3])
    bounds = [(0, 0), (0, 7), (7, 14), (14, 15), (15, 15), (15, 55), (55, 100), (100, 100)]
    expected = [1 - presence[a:b].mean() if b > a else NAN for a, b in bounds]
    assert_allclose(fusion.audio_scores(presence, 100, edges), expected, atol=1e-6)
    maps = rng.random((3, 4, 5))
    assert_allclose(jax.jit(fusion.visual_scores)(maps), maps.mean((1, 2)), atol=1e-6)


def test_stretch_correction_restores_a_wave():
    factor = jax.jit(fusion.stretch_factor)(np.array([4.4, 4.04, 3.97, 3.6]), 100, 25)
    assert_allclose(factor, [1.1, 1, 1, 0.9], rtol=1e-6)
    stretched = np.sin(np.arange(1100) / 1.1 / 20)
    assert_allclose(fusion.resample(stretched, factor[0], 1000), np.sin(np.arange(1000) / 20), atol=1e-3)


def test_attribution_names_the_absent_mark():
    visual, audio = np.array([0, 1, 0, 1])[:, None] * EDIT, np.array([0, 0, 1, 1])[:, None] * EDIT
    assert jax.jit(fusion.attribute)(visual, audio, where=EDIT > 0).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("size", [3, 4])
def test_closing_fills_holes_and_removes_nothing(size):
    maps = np.random.default_rng(9).random((2, 24, 30)) < 0.15
    closed = np.asarray(fusion.close_maps(maps, size))
    expected = ndimage.binary_closing(maps, np.ones((1, size, size)))
    assert_array_equal(closed[:, size:-size, size:-size], expected[:, size:-size, size:-size])
    assert (closed >= maps).all() and closed.sum() > maps.sum()


def test_the_docstring_example():
    assert doctest.testmod(pipeline) == (0, 1)
