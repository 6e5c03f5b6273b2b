"""The evaluation on simulated scores: its figures, its files, its scale, and a researcher's own code."""

import csv
import os
import re
import socket
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn import metrics as reference

from lava_jax import fusion
from lava_jax.cli import main
from lava_jax.config import load_config
from lava_jax.data import simulated
from lava_jax.data.measure import Treatment
from lava_jax.errors import LavaError
from lava_jax.evaluation import judges
from lava_jax.evaluation.attack import attacked
from lava_jax.evaluation.clips import batches
from lava_jax.evaluation.fitting import _nll_sums, search_grid
from lava_jax.evaluation.measures import METRICS
from lava_jax.evaluation.methods import built_in_methods
from lava_jax.evaluation.run import evaluate
from lava_jax.evaluation.settings import Evaluation
from lava_jax.evaluation.totals import figure
from lava_jax.metrics import Histogram, Mean, nll
from tests.compiler import PRELUDE

ROOT = Path(__file__).parents[2]
CONFIG = """
batch = 16
resamples = 100
[conditions.mixed]
label = "=50% | <b>_"
[conditions.mixed.simulate]
clips = 37
frames = 48
fps = 8
length = [0.7, 1]
edit_seconds = [0.2, 0.4]
edits = { both = 2, audio = 1, none = 1 }
offset = [-1, 1]
visual_lost = 0.3
noise = [1, 2]
[tables.main]
conditions = "mixed"
methods = ["naive", "paper_oracle"]
metrics = ["ap", "auc", "iou", "ece"]
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("evaluation") / "config.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def results(config):
    return evaluate(
        config, config.parent / "out", overrides=["tables.main.plots=precision_recall,reliability"]
    )


@pytest.fixture(scope="module")
def source(results):
    return simulated(results.config.conditions["mixed"].simulate, 0)


def joined(source, split="test"):
    return jax.tree.map(lambda *x: np.concatenate(x), *(clips for _, clips in batches(source, 16, split)))


def figures(folder):
    with (folder / "results.csv").open() as file:
        return {
            (row["method"], row["metric"]): [float(row[name]) for name in ("value", "low", "high")]
            for row in csv.DictReader(file)
        }


def test_figures_match_scikit_learn_and_lie_in_their_intervals(config, source):
    batch = joined(source).batch
    where = batch.evidence.where
    assert where.any(-1).sum() == 37
    score = np.nanmean([channel.score[where] for channel in batch.evidence[:2]], 0)
    labels, found = batch.label[where], figures(config.parent / "out")
    assert_allclose(found["naive", "ap"][0], reference.average_precision_score(labels, score), atol=1e-5)
    assert_allclose(found["naive", "auc"][0], reference.roc_auc_score(labels, score), atol=1e-5)
    assert_allclose(found["naive", "iou"][0], reference.jaccard_score(labels, score > 0.5), atol=1e-5)
    assert all(low < value < high for value, low, high in found.values())
    assert found["paper_oracle", "ap"][0] > found["naive", "ap"][2]


def test_the_simulator_delays_the_sound_and_keeps_its_splits_apart(source):
    test, validation = joined(source).batch, joined(source, "fit").batch
    assert (test.offset != validation.offset).mean() > 0.5
    lag = np.round(test.offset * 8).astype(int)
    moved = np.array([np.roll(row, -k) for row, k in zip(test.evidence.audio.score, lag, strict=True)])
    assert np.nanmean(moved[test.audio]) > 0.8 > 0.1 > np.nanmean(moved[~test.audio])


def test_drifting_sound_is_followed_by_its_true_path_and_missed_by_no_offset(config):
    changes = {
        "conditions.mixed.simulate": {
            "clips": 16,
            "frames": 48,
            "fps": 8,
            "drift": [1, 1],
            "edit_seconds": [1, 1],
        },
        "methods.told": {"use": "naive", "offset": "true"},
        "tables.main.methods": "naive,told",
        "tables.main.metrics": "offset_accuracy,path_accuracy",
    }
    found = {(row.method, row.metric): row.value for row in evaluate(config, overrides=changes)}
    assert found["told", "offset_accuracy"] == found["told", "path_accuracy"] == 1
    assert found["naive", "offset_accuracy"] == 0 and found["naive", "path_accuracy"] < 0.5


def test_binned_figures_are_near_the_exact_ones(config, results, tmp_path):
    evaluate(config, tmp_path, overrides=["exact_frames=0"])
    exact = figures(config.parent / "out")
    for name, binned in figures(tmp_path).items():
        assert_allclose(binned, exact[name], atol=5e-3)
    assert "binned" in (tmp_path / "tables.md").read_text()


def test_the_bootstrap_matches_the_standard_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=200)
    low, high = figure(METRICS["nll"], Mean(values, np.ones(200)), resamples=2000, seed=0).interval()
    assert_allclose(high - low, 2 * 1.96 * values.std() / 200**0.5, rtol=0.07)


def test_a_paired_interval_covers_the_true_gain_and_sees_what_two_intervals_cannot():
    """Two methods on 24 clips whose difficulty varies far more than the methods differ."""
    rng, edges = np.random.default_rng(0), np.linspace(4, -4, 33)

    def difference(clips, resamples):
        skill = rng.normal(1.5, 0.7, (clips, 1))
        chances = [
            [np.diff(special.ndtr(mean - edges), prepend=0, append=1) for mean in (skill + gain, 0 * skill)]
            for gain in (0.15, 0)
        ]
        a, b = (
            figure(METRICS["ap"], Histogram(rng.multinomial(50, f), rng.multinomial(200, h)), resamples, 0)
            for f, h in chances
        )
        return a.minus(b), a, b

    truth = difference(50_000, 0)[0].value
    trials = np.array([[each.interval() for each in difference(24, 400)] for _ in range(300)])
    paired, a, b = trials.transpose(1, 2, 0)
    assert 0.92 <= np.mean((paired[0] < truth) & (truth < paired[1])) <= 0.98
    assert np.mean(paired[0] > 0) > 0.7 and np.mean(a[0] > b[1]) < 0.05


def test_methods_are_paired_only_on_the_same_clips(results):
    (row,) = (row for row in results.compare("paper_oracle", "naive") if row.metric == "ap")
    naive = results.figure("mixed", "naive", "ap").value
    assert 0 < row.difference_low < row.difference == pytest.approx(row.value - naive)
    other = results.cells | {("mixed", "naive"): results.cells["mixed", "naive"]._replace(sample=0)}
    assert np.isnan(replace(results, cells=other).compare("paper_oracle", "naive")[0].difference)
    with pytest.raises(LavaError, match="did you mean naive"):
        results.compare("paper_oracle", "nave")


def test_the_grid_search_matches_a_loop_over_the_whole_set(source):
    def brier(log_odds, label, where):
        return ((jax.nn.sigmoid(log_odds) - label) ** 2).mean(where=where)

    axes = (0.1, 0.6), (0.0, 3.0), (0.3, 1.0, 2.0)
    told = (judges.told(clips.batch, clips.batch.offset) for _, clips in batches(source, 16))
    grid, batch = search_grid(told, brier, axes), joined(source).batch
    visual, audio, where, fps, _ = batch.evidence
    sound = fusion.shift(audio.score, batch.offset * fps, where=where)
    expected = {}
    for point in product(*axes):
        probability = fusion.fuse(fusion.Params(*point), visual.score, sound, where=where).probability
        expected[point] = np.mean((np.asarray(probability) - batch.label)[where] ** 2)
    assert_allclose(grid.losses.ravel(), list(expected.values()), rtol=1e-3)
    assert grid.best() == min(expected, key=expected.get)


def test_tuning_gives_the_nll_of_fusing_anew_for_each_tau(source):
    batch = next(batches(source, 16))[1].batch
    grid = search_grid([batch], lambda odds, label, where: nll(jax.nn.sigmoid(odds), label, where=where))
    sums, frames = _nll_sums(batch)
    assert np.ptp(grid.losses, axis=0).max() > 0
    assert_allclose(sums / frames, grid.losses, rtol=1e-4)


def test_the_files_say_simulated_and_keep_labels_as_text(config, results):
    out = config.parent / "out"
    assert r"=50% \| \<b>_ (simulated)" in (out / "tables.md").read_text()
    assert r"=50\% $|$ $<$b$>$\_ (simulated)" in (out / "tables.tex").read_text()
    assert all(",simulated," in line for line in (out / "results.csv").read_text().splitlines()[1:])
    assert (out / "main_reliability.png").read_bytes().startswith(b"\x89PNG")
    assert load_config(Evaluation, out / "config.toml") == results.config
    assert results.config.versions["jax"] == jax.__version__


def test_the_manuals_own_method_and_metric_run(config, source, tmp_path):
    manual = (ROOT / "docs" / "evaluation.md").read_text()
    (config.parent / "my_ideas.py").write_text(
        re.search(r"```python\n(# my_ideas.py.*?)```", manual, re.S)[1]
    )
    changes = ["tables.main.methods=my_ideas:louder", "tables.main.metrics=my_ideas.py:any_alarm"]
    evaluate(config, tmp_path, overrides=changes)
    evidence = joined(source).batch.evidence
    alarms = (np.fmax(evidence.visual.score, evidence.audio.score) > 0.5).any(-1)[:37]
    assert_allclose(
        figures(tmp_path)["my_ideas:louder", "my_ideas.py:any_alarm"][0], alarms.mean(), atol=1e-5
    )


def test_an_attack_stays_in_its_budget_and_lowers_the_alarm(source):
    def spread(evidence):  # to lower it, some scores must rise
        score = jax.numpy.nan_to_num(evidence.visual.score, nan=0.5)
        return fusion.Finding(0.01 + (score - 0.5) ** 2, *[None] * 6)

    evidence = next(batches(source, 16))[1].batch.evidence
    change = np.asarray(
        attacked(jax.tree_util.Partial(spread), evidence, 0.1).visual.score - evidence.visual.score
    )
    assert np.nanmax(np.abs(change)) <= 0.1 + 1e-6
    assert_allclose(change[evidence.visual.score < 0.01], 0.1, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("tables.main.methods=nave", "did you mean naive"),
        ("tables.main.metrics=ioo", "did you mean iou"),
        ("tables.main.conditions=mixd", "did you mean mixed"),
        ("tables.main.metrics=nowhere:f", "cannot load nowhere:f"),
        ("tables.main.conditions=scores", "give them with --scores"),
        ("tables.main.submission=lavdf", "pooled or simulated"),
        ("only=man", "did you mean main"),
        ("fusion=runs/none", "no fusion"),
        ("conditions.mixed.simulate.offset=[1, 0]", "lowest, highest"),
        ("cluster.processes=2", "coordinator"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(config, tmp_path, change, message):
    with pytest.raises(LavaError, match=message):
        evaluate(config, tmp_path / "out", overrides=[change])
    assert not (tmp_path / "out").exists()


def test_eight_devices_and_two_processes_give_the_same_figures(config, results, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        pair = [f"coordinator=127.0.0.1:{probe.getsockname()[1]}", "processes=2", "timeout=120"]
    runs = [("eight", ["cpu_devices=8"]), ("two", [*pair, "process=0"]), ("two", [*pair, "process=1"])]
    recipe = PRELUDE + "runpy.run_module('evaluate', run_name='__main__')"
    command = [sys.executable, "-c", recipe, config, "--set=tables.main.methods=paper_oracle"]
    children = [
        subprocess.Popen(
            [*command, "--out", tmp_path / name, *(f"--set=cluster.{each}" for each in settings)],
            cwd=ROOT,
            env={**os.environ, "JAX_PLATFORMS": "cpu"},
        )
        for name, settings in runs
    ]
    try:
        assert [child.wait(600) for child in children] == [0, 0, 0]
    finally:
        for child in children:
            child.kill()
    expected = [
        row for (method, _), row in figures(config.parent / "out").items() if method == "paper_oracle"
    ]
    for name, devices in [("eight", 8), ("two", 2)]:
        assert f'"{devices} x cpu"' in (tmp_path / name / "config.toml").read_text()
        assert_allclose(list(figures(tmp_path / name).values()), expected, atol=1e-5)


def test_the_step_lowers_for_tpu_and_cuda(source):
    def step(clips):
        judgement = judges.judgement_of(fusion.PaperFusion(), clips.batch.evidence)
        return jax.tree.leaves([jax.vmap(METRICS[m].tally)(judgement, clips) for m in ("ap", "ece")])

    leaves, tree = jax.tree.flatten(next(batches(source, 16))[1])
    exported = jax.export.export(jax.jit(lambda *x: step(tree.unflatten(x))), platforms=("tpu", "cuda"))(
        *leaves
    )
    assert jax.export.deserialize(exported.serialize()).platforms == ("tpu", "cuda")


@pytest.mark.parametrize(
    "name", ["paper_tables", "robustness", "threats", "simulated", "external", "own_scores"]
)
def test_shipped_configs_name_only_what_exists(name):
    config = load_config(Evaluation, name)
    methods = built_in_methods(config.paper)
    for table in config.tables.values():
        assert {config.variant(method).use for method in table.methods} <= set(methods)
        assert set(table.metrics) <= set(METRICS)
        for condition in table.conditions:
            for clips in set(config.condition(condition).clips) - {"scores"}:
                Treatment.parse(clips)


def test_the_papers_tables_run_at_smoke_size_on_generated_clips(tmp_path):
    tables = "ablation,stretch,spatial,attribution,passive,quality"
    changes = ["smoke=true", "data.clips=2", "data.seconds=2.5", f"only={tables}"]
    changes += ["tables.ablation.conditions=clean,jpeg"]
    changes += ["tables.stretch.conditions=dataset/stretch0.95", "tables.attribution.conditions=clean"]
    assert main(["evaluate", "paper_tables", "--out", str(tmp_path), *(f"--set={c}" for c in changes)]) == 0
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["table"] for row in rows} == set(tables.split(","))
    value = {(row["method"], row["condition"], row["metric"]): float(row["value"]) for row in rows}
    assert value["default", "clean", "ap"] > 0.9 and value["paper_oracle", "clean", "ap"] > 0.9
    assert value["default", "clean", "attribution"] == value["paper_area", "clean", "attribution"] == 1
    assert value["default", "untouched", "fpr"] == 0 and value["default", "untouched", "psnr"] > 30
