"""A researcher's own methods, the results of each clip, and runs that follow one another in one folder."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import average_precision_score

import lava_jax as lava
from lava_jax import progress
from lava_jax.channels import Step
from lava_jax.cli import main
from lava_jax.config import dump_config
from lava_jax.evaluation import Evaluation, HoldOut, Metric, Table, Variant
from lava_jax.metrics import Mean, mean
from lava_jax.training.run import Trained
from tests.datasets.test_extract import Bench

ROOT = Path(__file__).parents[2]
RNG = np.random.default_rng(0)
LABELS = [(np.arange(40 + n) // 10 == 2) & (n % 4 > 0) for n in range(24)]
VISUAL, AUDIO = ([(0.3 * label + 0.6 * RNG.random(len(label))).round(2) for label in LABELS] for _ in "va")
MINE = "def method(evidence):\n    return {} * (evidence.audio.score - 0.45)\n"
CONFIG = "split.test = 1\n[tables.t]\nconditions = 'scores'\nmethods = 'mine:method'\nmetrics = 'ap'\n"


def settings(*metrics, **changes):
    table = Table(["scores"], ["audio_only"], metrics or ["ap"])
    return Evaluation({"t": table}, split=HoldOut(test=1), resamples=50, **changes)


def values(results):
    return {row.method: row.value for row in results}


def ap(scores):
    return average_precision_score(np.concatenate(LABELS), np.concatenate(scores))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("open") / "scores.parquet"
    groups = [f"speaker {n // 2}" for n in range(24)]
    pd.DataFrame({"visual": VISUAL, "audio": AUDIO, "label": LABELS, "group": groups}).to_parquet(path)
    return path


@pytest.fixture(scope="module")
def clips(table):
    return lava.labelled_set(table, fps=25)


class Linear(nnx.Module):
    def __init__(self, weight):
        self.weight, self.dropout = nnx.Param(jnp.array(weight)), nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self, evidence):
        mixed = self.weight * evidence.visual.score + evidence.audio.score
        return self.dropout(jnp.nan_to_num(mixed)) - 1


def test_seeds_make_one_row_with_their_spread(clips, tmp_path):
    weights = 0.0031, 0.5031, 1.0031
    models = [Linear(weights[0]), Linear(weights[1]), Trained(Linear(weights[2]), None)]
    results = lava.evaluate(clips, tmp_path, settings=settings(), methods={"mine": models})
    each = [ap([weight * v + a for v, a in zip(VISUAL, AUDIO, strict=True)]) for weight in weights]
    plain, mine = results
    assert_allclose([mine.value, mine.spread], [np.mean(each), np.std(each, ddof=1)], atol=1e-5)
    assert (
        (mine.seeds, plain.seeds) == (3, 1) and np.isnan(plain.spread) and mine.low < mine.value < mine.high
    )
    assert results.clips.to_pandas().groupby(["method", "seed"]).size().tolist() == [24] * 4
    text = (tmp_path / "tables.md").read_text()
    assert f"{mine.value:.3f} ± {mine.spread:.3f}" in text and "3 seeds" in text
    assert "24 in 12 groups" in text and mine.groups == 12


@pytest.mark.parametrize("exact_frames", [0, 10_000])
def test_each_clip_has_its_figures_and_its_probabilities(clips, tmp_path, exact_frames):
    config = settings("ap", "iou", probabilities=True, exact_frames=exact_frames)
    results = lava.evaluate(clips, tmp_path, settings=config)
    rows = pd.read_parquet(tmp_path / "clips.parquet")
    pd.testing.assert_frame_equal(rows, results.clips.to_pandas())
    assert sorted(map(int, rows["clip"])) == list(range(24)) and set(rows.condition) == {"scores"}
    for row in rows.itertuples():
        label, score = LABELS[int(row.clip)], AUDIO[int(row.clip)]
        assert_allclose([row.probability, row.label], [score, label], atol=1e-6)
        assert_allclose(row.ap, average_precision_score(label, score) if row.forged else np.nan)
        assert_allclose(row.iou, (label & (score > 0.5)).sum() / (label | (score > 0.5)).sum())


def test_the_manual_lists_the_ten_worst_clips(capsys):
    manual = (ROOT / "docs" / "evaluation.md").read_text()
    code = re.search(r"## Results per clip.*?```python\n(.*?)```", manual, re.S)[1]
    assert len(code.splitlines()) <= 25 and not re.search(r"lava(_jax)?\.\w+\.\w+\.", code)
    exec(code, names := {})
    worst, rows = names["worst"], names["results"].clips.to_pandas()
    assert worst.nll.tolist() == sorted(rows.nll[rows.method == worst.method.iloc[0]])[:-11:-1]
    assert len(capsys.readouterr().out.splitlines()) > 10


def test_changed_globals_and_attributes_reach_the_next_run(clips):
    class Plain:
        def __call__(self, evidence):
            return self.sign * evidence.audio.score

    def function(evidence):
        return plain(evidence)

    plain = Plain()
    metric = Metric("Sign", lambda judgement, clip: mean(plain.sign + 0 * judgement.verdict), Mean.value)
    for plain.sign in 1, -1:
        methods = {"object": plain, "function": function}
        found = pd.DataFrame(
            lava.evaluate(clips, settings=settings(), methods=methods, metrics={"sign": metric})
        )
        found = found.pivot(index="method", columns="metric", values="value").loc[list(methods)]
        assert_allclose(found, [[ap([plain.sign * each for each in AUDIO]), plain.sign]] * 2, atol=1e-5)


def test_a_method_that_answers_nan_gains_nothing(clips):
    def shy(evidence):
        return jnp.where(evidence.audio.score > 0.605, evidence.audio.score, jnp.nan)

    found = values(lava.evaluate(clips, settings=settings(), methods={"shy": shy}))
    assert found["shy"] == pytest.approx(ap([each > 0.605 for each in AUDIO]), abs=1e-5)


def test_changed_code_and_scores_are_run_again_from_the_runs_own_config(table, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    pd.read_parquet(table).to_parquet("scores.parquet")
    Path("run.toml").write_text(CONFIG + "plots = 'precision_recall'\n")
    Path("mine.py").write_text(MINE.format("+9"))
    assert main(["evaluate", "run.toml", "--scores", "scores.parquet", "--fps", "25", "--out", "../out"]) == 0
    assert pd.read_csv("../out/results.csv").value[0] == pytest.approx(ap(AUDIO), abs=1e-5)

    Path("mine.py").write_text(MINE.format("-9"))
    pd.read_parquet(table).assign(audio=VISUAL).to_parquet("scores.parquet")
    monkeypatch.chdir(tmp_path)
    assert main(["evaluate", "out/config.toml", "--out", "out", "--set", "tables.t.plots=[]"]) == 0
    assert pd.read_csv("out/results.csv").value[0] == pytest.approx(ap([-each for each in VISUAL]), abs=1e-5)
    assert not list(Path("out").glob("t_*")) and str(home) not in sys.path

    (home / "scores.parquet").unlink()
    with pytest.raises(lava.LavaError, match="the config names these scores"):
        lava.evaluate("out/config.toml")


def test_a_runs_config_names_the_objects_that_it_lacks(clips, tmp_path):
    def factory(gain):
        return lambda evidence: gain * (evidence.audio.score - 0.45)

    methods = {"default": factory(9), "late": Variant("audio_only", offset="xcorr"), "both": "naive"}
    first = lava.evaluate(clips, tmp_path, settings=settings("nll"), methods=methods)
    p, label = expit(9 * (np.concatenate(AUDIO) - 0.45)), np.concatenate(LABELS)
    assert values(first)["default"] == pytest.approx(-np.log(np.where(label, p, 1 - p)).mean(), rel=1e-4)
    with pytest.raises(lava.LavaError, match="lacks default, which"):
        lava.evaluate(tmp_path / "config.toml")
    assert values(lava.evaluate(tmp_path / "config.toml", methods={"default": factory(9)})) == values(first)


@pytest.mark.parametrize(
    "name",
    [
        "results.csv",
        "clips.parquet",
        "tables.tex",
        "config.toml",
        "t_reliability.png",
        "submissions/scores_audio_only.json",
    ],
)
def test_a_file_of_the_user_is_refused_before_any_work(clips, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before, changes = (
        set(tmp_path.rglob("*")),
        {"tables.t.plots": "reliability", "tables.t.submission": "lavdf"},
    )
    with pytest.raises(lava.LavaError, match=f"{name} was not written by lava"):
        lava.evaluate(clips, tmp_path, None, changes, settings=settings(), methods={"fails": lambda _: 1 / 0})
    assert (tmp_path / name).read_text() == "mine" and set(tmp_path.rglob("*")) == before


def test_a_wrong_method_is_refused_before_the_extraction(tmp_path):
    with pytest.raises(lava.LavaError, match="log odds of the shape"):
        lava.evaluate("robustness", tmp_path, methods={"mine": lambda evidence: evidence.fps})
    assert not any(tmp_path.iterdir())


def test_the_config_that_is_run_stays_and_a_file_gets_the_progress(clips, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    (config := tmp_path / "config.toml").write_text(text := CONFIG.replace("mine:method", "audio_only"))
    lava.evaluate(config, tmp_path, scores=clips)
    assert config.read_text() == text and "[versions]" in (tmp_path / "config.resolved.toml").read_text()
    assert "evaluating: 1 of 24" in capsys.readouterr().err


def test_offset_none_leaves_the_sound_where_it_is_also_in_a_second_run(tmp_path):
    (tmp_path / "run.toml").write_text(
        "paper.tau = 0.9\nconditions.late.simulate = { clips = 32, frames = 64, offset = [0.5, 0.9] }\n"
        "methods.unaligned = { use = 'paper', offset = 'none' }\n"
        "tables.t = { conditions = ['late'], methods = ['unaligned', 'paper'], metrics = ['ap'] }"
    )
    first = values(lava.evaluate(tmp_path / "run.toml", tmp_path / "out"))
    assert first["unaligned"] < first["paper"] - 0.1
    assert values(lava.evaluate(tmp_path / "out/config.toml")) == first


def test_conditions_of_ones_own_follow_their_code(tmp_path):
    def recall(condition):
        table = Table([condition], ["audio_only"], ["recall"])
        (tmp_path / "run.toml").write_text(dump_config(Evaluation({"t": table}, data=data)))
        return lava.evaluate(tmp_path / "run.toml", tmp_path / "out")[0].value

    # The stand-in mark is a grid of sample values, so the second step marks the forgery anew.
    data, step = replace(Bench(tmp_path).settings, clips=1), "Step.on_sound(lambda clip, rng: {})"
    for sound, expected in [("clip.sound", 1), ("(clip.sound * 512 // 1 + 0.5) / 512", 0)]:
        (tmp_path / "steps.py").write_text(f"from lava_jax.channels import Step\nmine = {step.format(sound)}")
        assert recall("voice/steps:mine") == pytest.approx(expected, abs=0.15)
    assert recall(f"voice/{lava.plugin(Step.on_sound(lambda clip, rng: clip.sound))}") > 0.85
