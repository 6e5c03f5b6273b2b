"""Each shipped config at its smoke size."""

import csv
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from sklearn.metrics import average_precision_score

from lava_jax.cli import main
from lava_jax.config import load_config
from lava_jax.data import simulated
from lava_jax.errors import LavaWarning
from lava_jax.evaluation.clips import batches
from lava_jax.fusion import DefaultFusion, load_fusion
from lava_jax.training.held_out import held_out_tables
from lava_jax.training.run import train
from lava_jax.training.settings import Training

ROOT = Path(__file__).parents[2]


def figures(folder):
    with (folder / "results.csv").open() as file:
        return {
            (row["method"], row["condition"], row["metric"]): float(row["value"])
            for row in csv.DictReader(file)
        }


def test_tuning_improves_on_every_start_and_its_result_loads(tmp_path, capsys):
    arguments = [
        "train",
        str(ROOT / "configs/tune_paper.toml"),
        "--out",
        str(tmp_path),
        "--set",
        "smoke=true",
    ]
    assert main(arguments) == 0
    found = figures(tmp_path)
    for start in range(4):
        assert found[f"tuned from {start}", "simulated", "nll"] < found[f"start {start}", "simulated", "nll"]
    best = min(range(4), key=lambda start: found[f"tuned from {start}", "simulated", "fitted_loss"])
    assert found["tuned", "simulated", "tau"] == found[f"tuned from {best}", "simulated", "tau"]
    first_step = np.genfromtxt(tmp_path / "curves.csv", delimiter=",", names=True)[0]
    assert [first_step[f"tau_{n}"] for n in (0, 1, 4, 5)] == pytest.approx([0.1, 0.02, 0.9, 0.03], rel=1e-4)
    assert load_fusion(tmp_path).params.tau == pytest.approx(found["tuned", "simulated", "tau"], rel=1e-4)
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")

    assert main([*arguments, "--set", "seed=1"]) == 2
    assert "other settings (seed)" in capsys.readouterr().err

    # A run from before a key existed goes on, however its config was laid out.
    record = tmp_path / "config.toml"
    record.write_text(
        re.sub(r"\[(marks|split)\].*?\n\n", "", record.read_text(), flags=re.S).replace(" = ", "=", 9)
    )
    with pytest.warns(LavaWarning, match="older than split.seed"):
        again = train("tune_paper", tmp_path, overrides={"smoke": True, "split.seed": 1})
    assert again.fusion.params.tau == pytest.approx(found["tuned", "simulated", "tau"], rel=1e-4)


def test_the_fusion_trains_every_stage(tmp_path):
    train("learned_fusion", tmp_path, overrides=["smoke=true"])
    for stage in "reader", "gate", "aligner", "head":
        before, after = (
            ravel_pytree(getattr(x, stage))[0] for x in (DefaultFusion.new(), load_fusion(tmp_path))
        )
        assert not np.array_equal(before, after)
    assert load_fusion(tmp_path).costs == load_fusion().costs, "the marks' costs must stay fixed"
    loss = np.genfromtxt(tmp_path / "curves.csv", delimiter=",", names=True)["loss"]
    assert loss[-5:].mean() < loss[:5].mean()

    # The table's figures are those of the saved weights.
    table = held_out_tables(load_config(Training, tmp_path / "config.toml"), (), extracted=False)
    condition = "simulated, plain, in sync"
    batch, scored = next(batches(simulated(table.conditions[condition].simulate), 64))[1][:2]
    for method, weights in [("default", tmp_path), ("shipped", "default")]:
        finding = load_fusion(weights)(batch.evidence)
        expected = average_precision_score(batch.label[scored], finding.probability[scored])
        assert figures(tmp_path)[method, condition, "ap"] == pytest.approx(expected, abs=1e-3)


def test_the_examples_in_the_docs_train_stages_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = {"__name__": "examples"}
    page = (ROOT / "docs/extending.md").read_text().partition("## A loss")[2]
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), script)
    mine = script["mine"]
    assert mine.gate.limit != pytest.approx(0.4, abs=1e-4)
    assert mine.aligner.gain[...] != pytest.approx(20, abs=1e-4)
    jax.tree.map(np.testing.assert_array_equal, mine.reader, load_fusion().reader)
    assert figures(tmp_path / "mine")["true offset", "simulated, plain, joint, 0.5 s", "recall"] > 0.8


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["--set", "learning_rat=1"], "learning_rate"),
        (["--set", "steps=0"], "at least 1"),
        (["--set", "start=paper"], "default fusion"),
        (["--media", "nowhere"], "not a folder"),
        ([], "holds other files"),
    ],
)
def test_bad_input_gets_one_line_and_touches_nothing(tmp_path, capsys, changes, words):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["train", "aligner", "--out", str(tmp_path), *changes]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]
