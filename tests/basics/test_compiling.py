import importlib.util
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from lava_jax.scores.evidence import Channel

# A copy, since the tests replace the module's `quick_jit`.
spec = importlib.util.find_spec("lava_jax.compiling")
spec.loader.exec_module(compiling := importlib.util.module_from_spec(spec))
traced = []


def swapped(channel, gain):
    traced.append(channel.score.shape)
    return {"channel": Channel(gain * channel.log_ratio, channel.score), "nothing": None}


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    monkeypatch.setenv("LAVA_PROGRAMS", str(tmp_path))
    monkeypatch.setattr(swapped, "__module__", "lava_jax.somewhere")
    traced.clear()

    def run(count, gain):
        result = compiling.quick_jit(swapped)(Channel(np.zeros(count), np.ones(count)), gain)
        assert (result["channel"].score.tolist(), result["nothing"]) == ([gain] * count, None)

    return run


def test_a_program_is_traced_once_for_each_shape_and_source(in_a_new_process, monkeypatch):
    for count, gain in (3, 2.0), (3, 5.0), (4, 2.0), (3, 7.0):
        in_a_new_process(count, gain)
    assert traced == [(3,), (4,)]
    monkeypatch.setattr(compiling, "_build", lambda: "an upgrade")
    in_a_new_process(3, 2.0)
    assert traced == [(3,), (4,), (3,)]


def test_a_damaged_program_is_made_again_and_a_missing_folder_is_no_error(in_a_new_process, tmp_path):
    in_a_new_process(3, 2.0)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    in_a_new_process(3, 2.0)
    in_a_new_process(3, 2.0)
    kept.unlink()
    tmp_path.rmdir()
    in_a_new_process(3, 2.0)
    assert len(traced) == 3


def test_closures_over_different_values_are_not_confused(in_a_new_process):
    def adding(amount):
        def add(x):
            return x + amount

        add.__module__ = "lava_jax.somewhere"
        return compiling.quick_jit(add)

    amounts = True, False, jnp.float32(2), jnp.float32(3)
    assert [float(adding(amount)(1.0)) for amount in amounts] == [2, 1, 3, 4]


SOLVING = """
import jax.numpy as jnp, numpy as np
from lava_jax.compiling import quick_jit
def solved(x):
    return jnp.linalg.inv(jnp.where(x > 0, 2 * x, 0)).sum()
solved.__module__ = "lava_jax.somewhere"
print(quick_jit(solved)(np.eye(3)))
"""


def test_a_program_runs_in_a_new_process_even_if_jax_had_cached_it(tmp_path):
    folders = dict.fromkeys(["LAVA_PROGRAMS", "JAX_COMPILATION_CACHE_DIR"], str(tmp_path))
    variables = os.environ | folders | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for turn in range(3):
        assert float(subprocess.check_output([sys.executable, "-c", SOLVING], env=variables)) == 1.5
        (kept,) = tmp_path.glob("program-*")
        if not turn:
            kept.unlink()
