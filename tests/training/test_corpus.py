"""Real detectors' scores: their extraction, their replay, and the calibration on them."""

import numpy as np
import pytest

from lava_jax.data.corpus import Corpus, Replays, Trace, paired
from lava_jax.data.simple_marks import SIMPLE_MARKS
from lava_jax.errors import LavaError
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
from lava_jax.training import Training
from lava_jax.training.calibration import _best_slopes, corpus_parts


def trace(track, span=slice(40, 60)):
    edited = np.zeros(128)
    edited[span] = 1
    return Trace("video", "scene", track, "ideal", 25.0, span, np.zeros(128), np.ones(128), edited)


def test_simple_marks_show_edits_and_a_held_out_detector_is_only_tested_on(tmp_path):
    for seed in range(2):
        write_clip(synthetic_clip(seed, 3, 72, 96), tmp_path / f"{seed}.mkv")
    visual, audio = (dict.fromkeys(SIMPLE_MARKS[track], 1) for track in ("visual", "audio"))
    corpus = Corpus(visual, audio, ("patchwork",), "clean", "clean", excerpts=1, lines=72, validation=0.5)
    replays, calibrating, tested = corpus_parts(Training(corpus=corpus), tmp_path, tmp_path / "run")
    assert {each.detector for each in calibrating} == {*visual, *audio} - {"patchwork"}
    for each in calibrating:
        assert each.forged.mean() > each.honest.mean() + 0.03, each.detector
        assert each.edited[each.span].mean() > each.honest[each.span].mean() + 0.03, each.detector
    trained = [each for pair in replays.pairs for each in pair]
    assert not any(each.detector == "patchwork" or each.group == calibrating[0].group for each in trained)
    assert len(tested) == 8 and all("patchwork" in clip.name for clip in tested.records())

    (tmp_path / "1.mkv").unlink()
    with pytest.raises(LavaError, match="too few videos"):
        corpus_parts(Training(corpus=corpus), tmp_path, tmp_path / "run")


def test_replayed_scores_rise_where_their_labels_and_offsets_say():
    replays, rng = Replays([trace("visual"), trace("audio")]), np.random.default_rng(0)
    for _ in range(50):
        clip = replays.clip(rng, 128, (True, True))
        seen, heard = (np.flatnonzero(x.score > np.nanmin(x.score)) for x in clip.evidence[:2])
        np.testing.assert_array_equal(seen, np.flatnonzero(clip.label))
        if len(seen) == len(heard) == 20:
            assert heard[0] - seen[0] == round(25 * clip.offset)
        cover = 1.0 * (np.arange(rng.integers(100, 500)) // 40 == 1)
        score = replays.scores(rng, 1, cover)
        assert score[60] > score.min() == score[:20].max() == score[99:].max()
    assert np.isnan(paired(trace("visual"), trace("audio"), (True, True), 5).evidence.audio.score).sum() == 5


def test_calibration_finds_a_known_temperature_and_never_sharpens():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 2, (20, 1000, 4)) * np.eye(4)[rng.integers(4, size=(20, 1000))]
    right = rng.random((20, 1000, 1)) < 1 / (1 + np.exp(-truth.sum(-1, keepdims=True)))
    stated = np.where(right, truth, -truth) / [0.5, 0.8, 2, 0.3]
    np.testing.assert_allclose(_best_slopes(stated), [0.5, 0.8, 1, 0.3], rtol=0.08)
