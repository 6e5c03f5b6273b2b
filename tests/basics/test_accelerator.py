"""What can be checked of accelerators without one."""

import re
import shutil

import jax
import numpy as np
import pytest

from benchmarks import accelerator
from lava_jax import marks
from lava_jax.evaluation.mesh import Cluster
from tests.basics.test_compiling import compiling


def test_the_benchmark_passes_and_fails_by_the_stored_results(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(accelerator, "STORED", shutil.copyfile(accelerator.STORED, tmp_path / "stored.npz"))
    assert accelerator.main(["--only", "paper"]) == 0
    stored = dict(np.load(accelerator.STORED))
    stored["paper: probability"] = np.float32(stored["paper: probability"].astype(jax.numpy.bfloat16))
    np.savez(accelerator.STORED, **stored)
    assert accelerator.main(["--only", "paper"]) == 1
    assert "tolerance of 0.001: paper: probability\n" in capsys.readouterr().out


def precisions(function, *args):
    return set(re.findall(r"precision=\(?([\w.]+)", str(jax.make_jaxpr(function)(*args))))


@pytest.mark.parametrize(("track", "shape"), [(0, (2, 72, 72, 3)), (1, (8000,))])
def test_the_marks_multiply_in_float32(key, track, shape):
    model = marks.load_marks()[track]
    pattern = model.pattern(key, shape)
    found = precisions(
        lambda x: model.log_ratio(model.embed(x, pattern), pattern), np.zeros(shape, np.float32)
    )
    assert found == {"Precision.HIGHEST"}


def test_compiled_functions_multiply_in_float32_unless_the_user_has_chosen():
    seen = []
    note = compiling.quick_jit(lambda: seen.append(jax.default_matmul_precision.value))
    note()
    with jax.default_matmul_precision("bfloat16"):
        note()
    assert seen == ["highest", "bfloat16"]


def test_processes_on_one_host_take_a_gpu_each(monkeypatch):
    given = []
    monkeypatch.setattr(
        jax.distributed, "initialize", lambda *_, **named: given.append(named["local_device_ids"])
    )
    for name in "CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS":
        monkeypatch.delenv(name, raising=False)
    Cluster("127.0.0.1:1", 2, 1).join()
    Cluster("head:1", 2, 1).join()
    Cluster("head:1", 2, 1, devices=(2, 3)).join()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    Cluster("127.0.0.1:1", 2, 1).join()
    assert given == [(1,), None, (2, 3), None]
