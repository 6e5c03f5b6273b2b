"""A user's own model through `train`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from scipy.special import expit
from sklearn.metrics import log_loss

import lava_jax as lava
from lava_jax.cli import main
from lava_jax.data.batch import stack
from lava_jax.evaluation.methods import find_method
from lava_jax.evaluation.run import held_out
from lava_jax.evaluation.settings import Variant
from lava_jax.fusion import as_fusion, load_fusion
from lava_jax.fusion.own import new_model
from lava_jax.training import Training, Validation
from lava_jax.training import held_out as tables
from lava_jax.training.validation import set_aside

SETTINGS = Training(
    steps=12, frames=96, checkpoint_every=5, learning_rate=0.1, validation=Validation(every=4)
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Scores so noisy that a frame alone says little, with gaps."""
    folder, rng = tmp_path_factory.mktemp("scores"), np.random.default_rng(0)
    for number in range(30):
        label = np.zeros(rng.integers(70, 96), int)
        label[rng.integers(10, 40) :][: 25 * (number % 3 > 0)] = 1
        visual, audio = expit(3 * label - 2 + rng.normal(0, 1.5, (2, len(label))))
        visual[rng.integers(60) :][:5] = np.nan
        table = pd.DataFrame({"visual": visual, "audio": audio, "label": label})
        table.to_csv(folder / f"{number}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def scores(folder):
    return lava.labelled_set(folder, fps=25)


@pytest.fixture(autouse=True)
def short_tables(monkeypatch):
    """Without the rows and plots that other tests check."""
    changes = {"tables.own_scores.methods": "default", "tables.own_scores.plots": "", "resamples": 0}
    changes["tables.own_scores.metrics"] = "ap"
    load = tables.load_config
    for module in "training.held_out", "evaluation.run":
        monkeypatch.setattr(
            f"lava_jax.{module}.load_config", lambda kind, name, *_: load(kind, name, changes)
        )


def features(evidence):
    return jnp.nan_to_num(jnp.stack([evidence.visual.score, evidence.audio.score], -1))


class Stateful(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.drop = nnx.BatchNorm(2, momentum=0.5, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.out = nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, evidence):
        return self.out(self.drop(self.norm(features(evidence))))[..., 0]


class Finder(NamedTuple):
    bias: float = 0.0

    def __call__(self, evidence):
        return as_fusion(lambda evidence: features(evidence).sum(-1) + self.bias)(evidence)


def test_the_example_in_the_docs_trains_a_gru_over_three_seeds(folder, tmp_path, monkeypatch):
    (code,) = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/training.md").read_text(), re.S
    )
    assert len(code.splitlines()) <= 25 and not re.search(r"lava(_jax)?\.\w+\.\w+ import", code)
    (tmp_path / "scores").symlink_to(folder)
    monkeypatch.chdir(tmp_path)
    exec(code.replace("steps=200", "steps=60, frames=96"), script := {"__name__": "example"})
    ap = pd.DataFrame(script["results"]).set_index("method").value
    each = [pd.DataFrame(run.results).set_index("method").value["trained"] for run in script["runs"]]
    assert len(set(each)) == 3 and ap["gru"] == pytest.approx(np.mean(each), abs=1e-4)
    assert ap["gru"] > 0.95 and "default" in ap


def test_a_module_with_state_is_validated_resumed_saved_and_loaded(scores, tmp_path):
    model, seen = Stateful(nnx.Rngs(0)), {}
    whole = lava.train(scores, fusion=model, settings=SETTINGS, callback=seen.__setitem__).fusion
    assert list(seen) == [*range(1, 13)] and seen[12]["loss"] < seen[1]["loss"]
    assert isinstance(whole, Stateful) and whole.drop.deterministic and not model.drop.deterministic
    assert whole.norm.mean[...].min() > 0.1 and not model.norm.mean[...].any()

    taught, validated = set_aside(held_out(scores, SETTINGS.split), 0.2, 0)
    assert (taught.count("fit"), validated.count("fit")) == (14, 4)
    assert not {*taught.splits["train"]} & {*validated.splits["train"], *validated.splits["test"]}
    batch = stack([clip.batch() for clip in validated.records("fit")])
    where, probability = batch.evidence.where, jax.nn.sigmoid(whole(batch.evidence))
    best = min(seen[step]["validation_loss"] for step in (4, 8, 12))
    assert log_loss(batch.label[where], probability[where]) == pytest.approx(best, rel=1e-3)

    def interrupt(step, figures):
        if step == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lava.train(scores, tmp_path, fusion=model, settings=SETTINGS, callback=interrupt)
    again = {}
    lava.train(scores, tmp_path, fusion=model, settings=SETTINGS, callback=again.__setitem__)
    assert again == {step: seen[step] for step in range(6, 13)}
    loaded = load_fusion(tmp_path, fusion=Stateful(nnx.Rngs(1)))
    np.testing.assert_array_equal(loaded(batch.evidence), whole(batch.evidence))
    with pytest.raises(lava.LavaError, match="lacks what its run was given: --scores, fusion= in Python"):
        lava.train(tmp_path / "config.toml")


def test_a_model_that_gives_a_finding_trains_too(scores):
    assert lava.train(scores, fusion=Finder(), settings=SETTINGS).fusion.bias < -0.3


MINE = """
import jax.numpy as jnp
from typing import NamedTuple
class Line(NamedTuple):
    slope: float = 1.0
    def __call__(self, evidence):
        return self.slope * (jnp.nan_to_num(evidence.audio.score) - {})
def squared(log_odds, label, where):
    return jnp.mean((log_odds - (2 * label - 1)) ** 2, where=where)
"""


def test_a_config_names_a_model_and_a_loss_and_runs_again(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("lines.py").write_text(MINE.format(0.5))
    Path("mine.toml").write_text('fusion = "lines:Line"\nloss = "lines:squared"\nsteps = 5\nframes = 96')

    def train(config, out):
        return main(["train", config, "--out", out, "--scores", str(folder), "--fps", "25"])

    assert train("mine.toml", "first") == 0 and "--fusion lines:Line:first" in capsys.readouterr().out
    assert train("first/config.toml", "second") == 0
    assert Path("first/curves.csv").read_text() == Path("second/curves.csv").read_text()
    assert main(["fuse", str(folder / "1.csv"), "--fps", "25", "--fusion", "lines:Line:first"]) == 1
    Path("lines.py").write_text(MINE.format(0.6))
    assert train("mine.toml", "first") == 2 and "other code" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fusion", "changes", "words"),
    [
        (features, {}, "no weights"),
        (Stateful, {}, "an object that can be called"),
        (Finder(), {"task": "aligner"}, "trained whole"),
        (jax.tree_util.Partial(lambda w, evidence: w * features(evidence), 1.0), {}, "shape of its scores"),
        (jax.tree_util.Partial(lambda w, evidence: w * evidence.audio.score, 1.0), {}, "nan_to_num"),
    ],
)
def test_a_model_that_cannot_be_trained_is_told_why(scores, fusion, changes, words):
    with pytest.raises(lava.LavaError, match=words):
        lava.train(scores, fusion=fusion, settings=replace(SETTINGS, **changes))


@pytest.mark.parametrize(("argument", "rngs"), [("seed=0", "nnx.Rngs(seed)"), ("*, rngs", "rngs")])
def test_an_nnx_class_that_is_named_gets_the_seed(tmp_path, argument, rngs):
    (tmp_path / "seeded.py").write_text(
        "from flax import nnx\n"
        "class Net(nnx.Module):\n"
        f"    def __init__(self, {argument}):\n"
        f"        self.layer = nnx.Linear(2, 1, rngs={rngs})\n"
    )
    first, again, other = (new_model("seeded:Net", tmp_path, seed).layer.kernel[...] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    with pytest.raises(lava.LavaError, match="as seeded:Net:FOLDER"):
        find_method("mine", Variant(use="seeded:Net"), {}, tmp_path)
