import jax
import numpy as np

from lava_jax.records.sound import load
from lava_jax.training import sound_comparison
from lava_jax.training.settings import Comparing, Training


def test_examples_are_kept_and_the_shipped_weights_fit_them(tmp_path, monkeypatch):
    config = Training(
        "sound_comparison", seed=7, clips=24, frames=128, comparison=Comparing(20, overlays="music@0.3")
    )
    task = sound_comparison.recipe(config, tmp_path, None).task
    batch = task.draw(np.random.default_rng(0))
    assert batch.changed.any() and not (batch.changed & ~batch.touched).any()
    loss = jax.jit(lambda weights: task.loss(weights, batch, np.float32(0))[0])
    assert loss(load()) < 0.3 * loss(task.parameters)

    monkeypatch.delattr(sound_comparison, "_reposted")
    again = sound_comparison.recipe(config, tmp_path, None).task.draw(np.random.default_rng(0))
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, batch, again)))
