import jax
import numpy as np

from lava_jax.forgery.synth import synthetic_clip
from lava_jax.records.picture.model import shipped
from lava_jax.training import fakes, picture_comparison
from lava_jax.training.settings import Comparing, Training


def test_a_forgery_reports_every_pixel_that_it_changed():
    frames = synthetic_clip(0, seconds=0.5, height=72, width=96).frames
    for seed in range(12):
        fake, change = fakes.forged(frames, np.random.default_rng(seed))
        assert change.any()
        np.testing.assert_array_equal(fake[change == 0][:, 1], frames[change == 0][:, 1])


def test_the_shipped_weights_beat_random_ones_on_new_examples_which_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(picture_comparison.Marker, "mark_picture", lambda self, clip, file_id: clip)  # slow
    config = Training("picture_comparison", clips=16, frames=32, seed=1, comparison=Comparing(2))
    task = picture_comparison.task(config, tmp_path, None)
    batch, loss = task.draw(np.random.default_rng(0)), jax.jit(task.loss)
    assert loss(shipped(), batch, 0.0)[0] < loss(task.parameters, batch, 0.0)[0] / 2
    monkeypatch.delattr(picture_comparison, "_made")
    again = picture_comparison.task(config, tmp_path, None).draw(np.random.default_rng(0))
    np.testing.assert_array_equal(again.features, batch.features)
