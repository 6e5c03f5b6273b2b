"""A fusion in the form of version 0.1 gives the answers that this version gave."""

import jax
import numpy as np
import pytest

from lava_jax.fusion import Channel, Evidence, load_fusion
from lava_jax.fusion.load import EARLIER as WEIGHTS
from lava_jax.training.folder import holds_earlier_run
from lava_jax.training.learning import assembled, fusion_task, starting_fusion
from lava_jax.training.losses import nll
from lava_jax.training.settings import Training


def clips():
    """Sound that is late by ever more, an edit that may or may not be joint, and a lost picture."""
    frame, rng = np.arange(200), np.random.default_rng(0)

    def edits(*spans):
        return np.any([(start <= frame) & (frame < end) for start, end in spans], 0)

    seen = [0.1 + 0.5 * edits((20, 36), (80, 105), (150, 162)), 0.2 + 0.2 * edits((50, 66)), 0.7 + 0 * frame]
    heard = [
        0.1 + 0.7 * edits(*spans) for spans in ([(24, 40), (88, 113), (162, 174)], [(90, 109)], [(9, 30)])
    ]
    tracks = (np.clip(x + rng.normal(0, 0.06, (3, 200)), 0, 1) for x in (np.array(seen), np.array(heard)))
    return Evidence(
        *(Channel(x, x * np.nan) for x in tracks), np.ones((3, 200), bool), 25.0, np.full(3, np.nan)
    )


def test_it_gives_its_answers():
    finding = load_fusion(WEIGHTS)(clips())
    np.testing.assert_allclose(finding.probability.sum(-1), [52.996, 30.406, 20.952], rtol=1e-3)
    np.testing.assert_allclose(finding.offset, [0.3222, np.nan, np.nan], atol=1e-3)
    np.testing.assert_allclose(finding.path[0, [28, 90, 155]], [0.1616, 0.3187, 0.4807], atol=1e-3)
    assert (finding.visual_lost > 0.5).tolist() == [False, False, True]


def test_one_without_a_tracker_loads_and_trains_further(tmp_path):
    np.savez(tmp_path / "fusion.npz", **{n: x for n, x in np.load(WEIGHTS).items() if "tracker" not in n})
    start = load_fusion(tmp_path)
    assert start.aligner.tracker is None
    config = Training(start=str(tmp_path), clips=2, frames=32)
    fusion = starting_fusion(config, {}, tmp_path)
    task = fusion_task(config, fusion, ["reader", "gate", "aligner", "head"], nll)
    batches = task.draw(np.random.default_rng(0))
    assert jax.eval_shape(lambda stages: task.loss(stages, batches, 0.0)[0], task.parameters).shape == ()
    moved = assembled(fusion, jax.tree.map(lambda x: x + 1, task.parameters))
    for new, old in zip(jax.tree.leaves(moved), jax.tree.leaves(start), strict=True):
        np.testing.assert_allclose(new, old + 1)


@pytest.mark.parametrize(
    ("task", "trained"), [("fusion", ""), ("aligner", "aligner.network"), ("path", "aligner.tracker")]
)
def test_its_runs_go_on_with_the_parameters_that_their_checkpoints_hold(tmp_path, task, trained):
    (tmp_path / "config.toml").write_text(f'format = 1\ntask = "{task}"\n')
    config = Training(task=task, start="default")
    fusion = starting_fusion(config, {}, tmp_path, holds_earlier_run(tmp_path))
    names = ["reader", "gate", "aligner", "head"] if task == "fusion" else ["aligner"]
    stored = [
        x.size
        for name, x in np.load(WEIGHTS).items()
        if name.startswith(trained) and "." in name and (task == "path" or "tracker" not in name)
    ]
    assert sum(x.size for x in jax.tree.leaves(fusion_task(config, fusion, names, nll).parameters)) == sum(
        stored
    )
