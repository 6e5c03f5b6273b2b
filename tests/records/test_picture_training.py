import jax
import numpy as np

from lava_jax.records.picture.model import load
from lava_jax.training import picture_comparison
from lava_jax.training.settings import Comparing, Training


def test_the_shipped_weights_beat_random_ones_on_new_examples_which_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(picture_comparison.Marker, "mark_picture", lambda self, clip, file_id: clip)  # slow
    config = Training(
        "picture_comparison", clips=16, frames=32, seed=1, comparison=Comparing(2, overlays="logo")
    )
    task = picture_comparison.recipe(config, tmp_path, None).task
    batch, loss = task.draw(np.random.default_rng(0)), jax.jit(task.loss)
    assert loss(load(), batch, 0.0)[0] < loss(task.parameters, batch, 0.0)[0] / 2
    monkeypatch.delattr(picture_comparison, "_made")
    again = picture_comparison.recipe(config, tmp_path, None).task.draw(np.random.default_rng(0))
    np.testing.assert_array_equal(again.features, batch.features)
