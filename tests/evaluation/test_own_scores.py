"""A user's own labelled scores, through `evaluate` and `train`."""

import gc
import json
import shutil
import weakref
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import lava_jax as lava
from lava_jax.cli import main
from lava_jax.data import LabelledSet, labelled_set
from lava_jax.evaluation.clips import batches
from lava_jax.files import as_path
from lava_jax.fusion import load_fusion
from tests.bucket import bucket  # noqa: F401

CHEAP = {"tables.own_scores.methods": "naive", "tables.own_scores.plots": "", "resamples": 50}


def clip(seed):
    """A detector that the simulator does not know: honest frames score high, and forged ones spike."""
    rng = np.random.default_rng(seed)
    label = np.zeros(rng.integers(70, 96), bool)
    label[rng.integers(10, 40) :][: 20 * (seed % 3 > 0)] = True
    visual, audio = np.where(label & (rng.random((2, len(label))) < 0.5), 0.9, 0.55) + rng.normal(
        0, 0.03, (2, len(label))
    )
    return pd.DataFrame({"visual": visual.clip(0, 1), "audio": audio.clip(0, 1), "label": label.astype(int)})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scores")
    for seed in range(30):
        clip(seed).to_csv(folder / f"{seed}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def scores(folder):
    return labelled_set(folder, fps=25)


@pytest.fixture(scope="module")
def run(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert (
        main(f"train fine_tune --scores {folder} --fps 25 --out {out} --set steps=40 --set frames=96".split())
        == 0
    )
    return out


def test_fine_tuning_beats_the_shipped_fusion_on_clips_that_it_never_met(run):
    table = pd.read_csv(run / "results.csv").set_index(["method", "metric"])
    assert table.difference_high["trained", "nll"] < 0 and table.against["trained", "nll"] == "default"
    assert table.value["trained", "iou"] > table.value["default", "iou"]
    assert table.value["paper_tuned_xcorr", "nll"] < table.value["paper", "nll"]
    assert "kind" not in table.index.levels[1], "there are no labels per track"
    assert len(pd.read_csv(run / "trained_on.csv")) + table.clips.iloc[0] == 30


def test_evaluate_holds_out_the_same_clips_and_warns_when_it_cannot(run, scores, recwarn):
    mine = pd.DataFrame(lava.evaluate(scores=scores, overrides=CHEAP | {"fusion": str(run)}))
    both = mine.merge(pd.read_csv(run / "results.csv"), on=["method", "metric"])
    assert set(both.method) == {"naive", "trained"} and not recwarn.list
    np.testing.assert_allclose(both.value_x, both.value_y, rtol=1e-4)
    with pytest.warns(lava.LavaWarning, match="trained on 18 of these test clips"):
        lava.evaluate(scores=scores, overrides=CHEAP | {"fusion": str(run), "split.test": 1})


def test_a_run_does_not_go_on_over_results_that_the_user_edited(run, scores, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    (copy / "results.csv").write_text("mine")
    (copy / "fusion.npz").unlink()
    with pytest.raises(lava.LavaError, match=r"results\.csv was changed"):
        lava.train(copy / "config.toml", copy, scores=scores)
    assert (copy / "results.csv").read_text() == "mine" and not (copy / "fusion.npz").exists()


def test_figures_of_clips_of_many_lengths_match_scikit_learn(scores):
    def reference(probability, label, where):
        return average_precision_score(label[where], probability[where])

    changes = CHEAP | {"split.test": 1, "batch": 8, "tables.own_scores.metrics": "ap"}
    ours, pooled = lava.evaluate(scores, overrides=changes, metrics={"sklearn": reference})
    frames = pd.concat(map(clip, range(30)))
    expected = average_precision_score(frames.label, frames.visual + frames.audio)
    assert (ours.value, pooled.value, ours.clips) == pytest.approx((expected, expected, 30), abs=1e-5)


def test_segments_are_scored_against_the_labelled_seconds_and_submitted(tmp_path):
    # Frames 10 to 17 are the best that 25 frames a second can do for 0.385 s to 0.735 s: an IoU of 0.91.
    perfect = [1.0 * (np.arange(64) // 2 >= 5) * (np.arange(64) < 18)] * 4
    segments = pd.DataFrame({"clip": list("0123"), "start": 0.385, "end": 0.735})
    clips = labelled_set(visual=perfect, audio=perfect, fps=25, segments=segments)
    changes = {
        "tables.own_scores.metrics": "segment_ap75,segment_ap95",
        "tables.own_scores.submission": "lavdf",
    }
    results = lava.evaluate(out=tmp_path, scores=clips, overrides=CHEAP | changes | {"split.test": 1})
    assert [row.value for row in results] == [0.75, 0]
    submitted = json.loads((tmp_path / "submissions" / "scores_naive.json").read_text())
    assert [proposals[0] for proposals in submitted.values()] == [[1, 10, 18]] * 4


def test_every_method_is_scored_on_the_same_frames():
    """The sound misses the forgery that ends each clip. An offset could shift those frames out of reach."""
    rng, frame = np.random.default_rng(0), np.arange(64)
    label, heard = (frame // 8 == 3) | (frame >= 56), frame // 8 == 3
    audio = [np.where(frame == 5, np.nan, 0.6 * heard + 0.3 * rng.random(64)) for _ in range(12)]
    with pytest.warns(lava.LavaWarning, match="no column visual"):
        clips = labelled_set(audio=audio, label=[label] * 12, fps=8)
    changes = {
        "tables.own_scores.methods": "naive,offset_bank,visual_only",
        "tables.own_scores.metrics": "ap",
    }
    counts = {"frames": lambda probability, label, where: where.sum()}
    results = lava.evaluate(clips, overrides=CHEAP | changes | {"split.test": 1}, metrics=counts)
    value = {(row.method, row.metric): row.value for row in results}
    assert {value[key] for key in value if key[1] == "frames"} == {12 * 63}
    assert value["offset_bank", "ap"] == pytest.approx(value["naive", "ap"]) and value["naive", "ap"] < 0.8
    assert value["visual_only", "ap"] == pytest.approx(16 / 63)


def test_a_run_in_a_bucket_is_written_loaded_and_claimed(bucket, scores, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    changes = {"steps": 5, "tuning.grid": [2, 2, 2], "frames": 96}
    trained = lava.train("tune_paper", f"{bucket}/run", overrides=changes, scores=scores)
    assert load_fusion(f"{bucket}/run").params == pytest.approx(trained.fusion.params)
    lava.evaluate(out=f"{bucket}/tables", scores=scores, overrides=CHEAP | {"fusion": f"{bucket}/run"})
    assert "Fusion from gs://" in as_path(f"{bucket}/tables/tables.md").read_text()
    with pytest.raises(lava.LavaError, match="its clips"):
        lava.train("tune_paper", f"{bucket}/run", overrides=changes)
    with pytest.raises(lava.LavaError, match="holds a training run"):
        lava.evaluate(out=f"{bucket}/run", scores=scores)
    with pytest.raises(lava.LavaError, match="local disk"):
        lava.evaluate("robustness", "here", media=f"{bucket}/videos")
    assert not any(tmp_path.iterdir())


def test_ten_times_the_clips_take_no_more_memory(scores):
    """It counts what is held, since a count of bytes takes in whatever else the process allocates."""
    alive = weakref.WeakValueDictionary()

    class Copy:
        def __init__(self, index):
            record = scores.records("all")[index % 30]
            self.name = self.group = str(index)
            self.spans, self.batch, self.extras = record.spans, record.batch, record.extras
            alive["record", index] = self

    class Endless(Sequence):
        def __init__(self, count):
            self.count, self.read = count, 0

        def __len__(self):
            return self.count

        def __getitem__(self, index):
            self.read += 1
            return Copy(index)

    def peak(count):
        """The most clips read but not yet given, and the most records and batches alive."""
        gc.collect()
        records, given, held = Endless(count), 0, []
        for names, clips in batches(
            LabelledSet("endless", {"test": range(count)}, records.__getitem__, 0), 32
        ):
            given += len(names)
            alive["batch", given] = clips.batch.label
            held.append((records.read - given, len(alive)))
        assert given == count
        return np.max(held, 0)

    assert (peak(3000) <= 1.3 * peak(300)).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train fine_tune", "--scores PATH"),
        ("train own_scores --scores {} --fps 25 --set split.test=1", "none is left to train on"),
        ("train fine_tune --set task=marks --scores {} --fps 25", "train on media"),
        ("evaluate own_scores", "--scores PATH"),
        ("evaluate simulated --scores {} --fps 25", "use own_scores"),
        ("evaluate simulated --fps 25", "--fps describes --scores"),
        ("evaluate own_scores --scores {} --media {}", "not allowed with"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(folder, tmp_path, capsys, arguments, words):
    assert main([*arguments.replace("{}", str(folder)).split(), "--out", str(tmp_path / "out")]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message and not any(tmp_path.iterdir())
