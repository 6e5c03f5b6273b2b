"""A sweep against `evaluate`, setting by setting."""

from importlib import import_module

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import lava_jax as lava
from lava_jax import fusion
from lava_jax.data.batch import stack
from lava_jax.evaluation.settings import Evaluation

METRICS = ["nll", "ap", "iou", "ece", "segment_ap50", "offset_accuracy"]
SETTINGS = fusion.Params(
    tau=np.array([[0.05], [0.2], [0.9]]), window=np.array([[1, 1.5], [5, 1], [0, 5]]), temperature=[0.4, 2.0]
)


@pytest.fixture(scope="module")
def clips():
    """Of several lengths and floors, so that each τ drops other pictures; with gaps and late sound."""
    rng = np.random.default_rng(0)
    labels = [np.arange(frames) // 8 == rng.integers(1, 9) for frames in rng.integers(40, 64, 90)]
    lags = rng.integers(0, 4, len(labels))

    def scores(label):
        score = rng.uniform(0, 0.3) + 0.5 * label + rng.normal(0, 0.15, len(label))
        return np.where(rng.random(len(label)) < 0.1, np.nan, score.clip(0, 1))

    audio = [scores(np.roll(label, lag)) for label, lag in zip(labels, lags, strict=True)]
    return lava.labelled_set(
        visual=[*map(scores, labels)], audio=audio, label=labels, offset=lags / 25, fps=25
    )


def evaluated(clips, fusions, metrics, **overrides):
    table = {"tables.own_scores.methods": ["naive"], "tables.own_scores.metrics": metrics}
    table |= {"tables.own_scores.against": "naive", "tables.own_scores.plots": [], "resamples": 0}
    rows = lava.evaluate(
        clips, methods=dict(zip("abcdef", fusions, strict=False)), overrides=table | overrides
    )
    return {m: [row.value for row in rows if row.metric == m and row.method != "naive"] for m in metrics}


@pytest.mark.parametrize(("exact_frames", "metrics"), [(250_000, METRICS), (0, ["ap"])])
def test_the_papers_grid_gives_the_figures_of_evaluate(clips, monkeypatch, exact_frames, metrics):
    monkeypatch.setattr(Evaluation, "exact_frames", exact_frames)
    monkeypatch.setattr(import_module("lava_jax.evaluation.sweep"), "_EXACT_AT_ONCE", 4)
    figures = lava.sweep(clips, SETTINGS, metrics, split="test")
    each = zip(*(np.ravel(x).tolist() for x in np.broadcast_arrays(*SETTINGS)), strict=True)
    fusions = [fusion.PaperFusion(fusion.Params(*setting)) for setting in each]
    for name, values in evaluated(clips, fusions, metrics, exact_frames=exact_frames).items():
        assert np.ptp(values) > 0
        assert_allclose(figures[name], np.reshape(values, (3, 2)), atol=1e-6, err_msg=name)


def test_settings_that_share_a_window_and_a_temperature_give_what_each_gives_alone(clips):
    taus, temperatures = np.array([0.05, 0.2, 0.9, 0.2, 0.3]), np.array([0.4, 0.4, 0.4, 2, 0.4])
    grid = fusion.Params(taus, np.array([1.0, 1, 1, 1, 5]), temperatures)
    expected = lava.sweep(clips, fusion.PaperFusion(grid), ["nll", "iou"])
    for name, values in lava.sweep(clips, grid, ["nll", "iou"]).items():
        assert_allclose(values, expected[name], atol=1e-6)


def mixed(share, evidence):
    visual, audio = (jnp.nan_to_num(channel.score) for channel in evidence[:2])
    zero = 0 * evidence.fps
    return fusion.Finding(
        share * visual + (1 - share) * audio, visual, audio, evidence.where, zero, zero, zero
    )


def test_any_fusion_may_be_swept(clips):
    shares = np.linspace(0, 1, 5)
    figures = lava.sweep(clips, {"share": shares}, fusion=lambda s: Partial(mixed, s["share"]), split="test")
    fusions = [Partial(mixed, share) for share in shares]
    for name, values in evaluated(clips, fusions, ["nll", "ap"]).items():
        assert_allclose(figures[name], values, atol=1e-6)


def test_all_clips_count_and_an_offset_may_be_given(clips):
    params = fusion.Params(0.2, 2.0, 0.5)
    batch = stack([clip.batch() for clip in clips.records("all")])
    visual, audio, where = batch.evidence[:3]
    fused = fusion.fuse(params, visual.score, audio.score, where=where)
    expected = lava.metrics.temporal_iou(fused.probability, batch.label, where=where)
    for grid in params, fusion.PaperFusion(params):
        assert_allclose(lava.sweep(clips, grid, ["iou"], offset=0)["iou"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("grid", "metric", "message"),
    [
        (fusion.Params(np.zeros(2), np.zeros(3)), "nll", "one shape"),
        (fusion.Params(temperature=[1, 0]), "nll", "above 0"),
        (fusion.Params(np.zeros(0)), "nll", "at least one"),
        ({"tau": 0.1}, "nll", "pass fusion="),
        (fusion.Params(), "nl", "did you mean nll"),
        (fusion.Params(), "attribution", "labels per track"),
    ],
)
def test_a_bad_sweep_names_the_cause(clips, grid, metric, message):
    with pytest.raises(lava.LavaError, match=message):
        lava.sweep(clips, grid, [metric])
