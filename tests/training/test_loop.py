import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.training import checkpoints
from lava_jax.training.loop import Task, fit
from lava_jax.training.settings import Training

CONFIG = Training("fusion", steps=30, checkpoint_every=10, learning_rate=0.2)


def line(fail_at=None, failure=None):
    """Fit y = 2x + 1 to noisy points. Call number `fail_at` of `draw` raises `failure`, or gives NaN."""
    calls = iter(range(1000))

    def draw(rng):
        x = rng.normal(size=(6, 1)).astype(np.float32)
        if next(calls) == fail_at:
            if failure:
                raise failure
            x[0] = np.nan
        return x, 2 * x + 1 + rng.normal(0, 0.1, x.shape).astype(np.float32), np.ones((6, 1), bool)

    def loss(parameters, batch, done):
        x, y, real = batch
        error = x @ parameters["slope"] + parameters["level"] - y
        return (error**2).mean(where=real), {"level": parameters["level"]}

    return Task({"slope": np.zeros((1, 1)), "level": 0.0}, draw, loss)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return *fit(line(), CONFIG, folder), folder


def test_it_learns_and_writes_its_curves(whole):
    parameters, curves, folder = whole
    np.testing.assert_allclose([parameters["slope"].item(), parameters["level"]], [2, 1], atol=0.3)
    written = np.genfromtxt(folder / "curves.csv", delimiter=",", names=True)
    np.testing.assert_allclose(written["loss"], curves["loss"], rtol=1e-6)


def test_a_stopped_run_resumes_to_the_same_bits(whole, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(line(17, KeyboardInterrupt), CONFIG, tmp_path)
    # What a kill in the middle of a save leaves behind.
    (tmp_path / "checkpoints" / "20.orbax-checkpoint-tmp").mkdir()
    parameters, _ = fit(line(20, AssertionError("it began again")), CONFIG, tmp_path)
    np.testing.assert_equal(parameters, whole[0])
    assert (tmp_path / "curves.csv").read_text() == (whole[2] / "curves.csv").read_text()


def test_nan_stops_the_run_and_keeps_the_last_good_step(whole, tmp_path):
    with pytest.raises(LavaError, match="NaN or infinite at step 14"):
        fit(line(13), CONFIG, tmp_path)
    assert (tmp_path / "checkpoints" / "13").is_dir()
    np.testing.assert_equal(fit(line(), CONFIG, tmp_path)[0], whole[0])


def test_newer_and_damaged_checkpoints_are_refused(tmp_path, monkeypatch):
    state = [np.ones(3, np.float32)]
    with checkpoints.Checkpoints(tmp_path) as store:
        store.save(1, state, {"loss": np.ones(1)})
        monkeypatch.setattr(checkpoints, "FORMAT", 0)
        with pytest.raises(LavaError, match="newer format"):
            store.latest(state, 1)
        for file in (tmp_path / "checkpoints" / "1").rglob("*"):
            if file.is_file():
                file.write_bytes(b"")
        with pytest.raises(LavaError, match="damaged"):
            store.latest(state, 1)


def test_four_devices_give_the_same_result_on_an_uneven_batch(whole, tmp_path):
    code = (
        "import runpy, sys, jax, pathlib; test = runpy.run_path(sys.argv[1]); "
        "found, _ = test['fit'](test['line'](), test['CONFIG'], pathlib.Path(sys.argv[2])); "
        "print([jax.device_count(), found['slope'].item(), found['level'].item()])"
    )
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code, Path(__file__), tmp_path], env=devices)
    np.testing.assert_allclose(
        json.loads(output), [4, whole[0]["slope"].item(), whole[0]["level"]], rtol=1e-4
    )
