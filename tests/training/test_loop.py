import json
import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.files import as_path
from lava_jax.training import checkpoints
from lava_jax.training.loop import Task, fit
from lava_jax.training.settings import Training, Validation
from tests.bucket import bucket  # noqa: F401

ROOT = Path(__file__).parents[2]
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


def test_a_run_in_a_bucket_resumes_to_the_same_bits(whole, bucket):  # noqa: F811
    folder = as_path(f"{bucket}/run")
    with pytest.raises(KeyboardInterrupt):
        fit(line(17, KeyboardInterrupt), CONFIG, folder)
    np.testing.assert_equal(fit(line(20, AssertionError("it began again")), CONFIG, folder)[0], whole[0])
    assert sorted(each.name for each in (folder / "checkpoints").iterdir()) == ["20.zip", "30.zip"]


def test_nan_stops_the_run_and_keeps_the_last_good_step(whole, tmp_path):
    with pytest.raises(LavaError, match="NaN or infinite at step 14"):
        fit(line(13), CONFIG, tmp_path)
    assert (tmp_path / "checkpoints" / "13").is_dir()
    np.testing.assert_equal(fit(line(), CONFIG, tmp_path)[0], whole[0])


def test_early_stopping_keeps_the_best_step_and_resumes_to_it(whole, tmp_path):
    # The level climbs from 0 to 1, so it passes this target and moves away.
    def validated(task):
        return task._replace(validate=lambda found: {"validation_loss": abs(float(found["level"]) - 0.6)})

    config, seen = replace(CONFIG, checkpoint_every=3, validation=Validation(every=2, patience=2)), {}
    levels = whole[1]["level"]  # before each step
    best = 2 * (1 + np.abs(levels[2:12:2] - 0.6).argmin())
    with pytest.raises(KeyboardInterrupt):
        fit(validated(line(best + 3, KeyboardInterrupt)), config, tmp_path, seen.__setitem__)
    for task in line(), line(0, AssertionError("it went on after stopping")):
        assert fit(validated(task), config, tmp_path, seen.__setitem__)[0]["level"] == levels[best]
    assert list(seen) == [*range(1, best + 5)]
    assert [step for step in seen if "validation_loss" in seen[step]] == [*range(2, best + 5, 2)]
    assert [each["loss"] for each in seen.values()] == whole[1]["loss"][: best + 4].tolist()


def test_trained_weights_stay_the_result_if_no_step_does_better(tmp_path):
    first = float(line().parameters["level"])
    task = line()._replace(validate=lambda found: {"validation_loss": abs(float(found["level"]) - first)})
    config = replace(CONFIG, start="default", validation=Validation(every=2, patience=2))
    assert fit(task, config, tmp_path)[0]["level"] == first


@pytest.mark.parametrize("damaged", ["**/d/*", "default/**/manifest.ocdbt", "**/*"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"")])
def test_a_damaged_checkpoint_is_named_without_a_traceback(whole, tmp_path, capfd, damaged, damage):
    shutil.copytree(whole[2] / "checkpoints", tmp_path / "checkpoints")
    for file in list(filter(Path.is_file, (tmp_path / "checkpoints" / "30").glob(damaged))):
        damage(file)
    with pytest.raises(LavaError, match="checkpoints/30 is damaged"):
        fit(line(), CONFIG, tmp_path)
    assert "Traceback" not in capfd.readouterr().err


def test_a_newer_checkpoint_is_refused(whole, monkeypatch):
    monkeypatch.setattr(checkpoints, "FORMAT", 0)
    with pytest.raises(LavaError, match="newer format"):
        fit(line(), CONFIG, whole[2])


def test_four_devices_give_the_same_result_on_an_uneven_batch(whole, tmp_path):
    code = (
        "import runpy, sys, jax, pathlib; test = runpy.run_path(sys.argv[1]); "
        "found, _ = test['fit'](test['line'](), test['CONFIG'], pathlib.Path(sys.argv[2])); "
        "print([jax.device_count(), found['slope'].item(), found['level'].item()])"
    )
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code, __file__, tmp_path], env=devices, cwd=ROOT)
    np.testing.assert_allclose(
        json.loads(output), [4, whole[0]["slope"].item(), whole[0]["level"]], rtol=1e-4
    )


HOST = """
import runpy, sys
from lava_jax.evaluation.mesh import Cluster, shared_folder
file, port, rank, shared = sys.argv[1:]
Cluster(f"127.0.0.1:{port}", 2, int(rank), timeout=120).join()
test = runpy.run_path(file)
try:
    shared_folder(f"{shared}/disk{rank}")
except test["LavaError"] as error:
    print("found:", error)
folder = shared_folder(f"{shared}/run")
try:
    test["fit"](test["line"](17, KeyboardInterrupt), test["CONFIG"], folder)
except KeyboardInterrupt:
    print("found:", test["fit"](test["line"](20, AssertionError()), test["CONFIG"], folder)[0]["level"])
"""


def test_two_processes_are_refused_without_a_shared_folder_and_resume_in_one(whole, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", HOST, __file__, str(probe.getsockname()[1])]
    options = {
        "env": os.environ | {"JAX_PLATFORMS": "cpu"},
        "cwd": ROOT,
        "stdout": subprocess.PIPE,
        "text": True,
    }
    hosts = [subprocess.Popen([*command, rank, tmp_path], **options) for rank in "01"]
    try:
        outputs = [host.communicate(timeout=300)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        refusal, level = re.findall("found: (.*)", output)
        assert "do not share" in refusal and float(level) == pytest.approx(whole[0]["level"].item(), rel=1e-4)
    assert not list(tmp_path.glob("*/.*"))
