import importlib.util
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from lava_jax.fusion import Finding, PaperFusion
from lava_jax.scores.evidence import Channel

# A copy, since the tests replace the module's `quick_jit`.
spec = importlib.util.find_spec("lava_jax.compiling")
spec.loader.exec_module(compiling := importlib.util.module_from_spec(spec))
traced = []


def ours(function):
    function.__module__ = "lava_jax.somewhere"
    return function


@ours
def swapped(channel, gain):
    traced.append(channel.score.shape)
    finding = Finding(*[gain] * 7)._replace(path=channel.score)
    return {"channel": Channel(gain * channel.log_ratio, channel.score), "finding": finding, "nothing": None}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LAVA_TRACES", str(tmp_path))
    traced.clear()


def in_a_new_process(count, gain):
    result = compiling.quick_jit(swapped)(Channel(np.zeros(count), np.ones(count)), gain)
    assert (result["channel"].score.tolist(), result["nothing"]) == ([gain] * count, None)
    assert (result["finding"].offset, result["finding"].path.tolist()) == (gain, [0] * count)


def test_a_function_is_traced_once_for_each_shape_and_source(monkeypatch):
    for count, gain in (3, 2.0), (3, 5.0), (4, 2.0), (3, 7.0):
        in_a_new_process(count, gain)
    assert traced == [(3,), (4,)]
    monkeypatch.setattr(compiling, "_build", lambda: "an upgrade")
    in_a_new_process(3, 2.0)
    assert traced == [(3,), (4,), (3,)]


def test_a_damaged_trace_is_made_again_and_a_missing_folder_is_no_error(tmp_path):
    in_a_new_process(3, 2.0)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    in_a_new_process(3, 2.0)
    in_a_new_process(3, 2.0)
    kept.unlink()
    tmp_path.rmdir()
    in_a_new_process(3, 2.0)
    assert len(traced) == 3


def test_the_least_recently_used_trace_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "MOST_TRACES", 2)
    for count in 3, 4, 3, 5, 3:
        in_a_new_process(count, 2.0)
    assert traced == [(3,), (4,), (5,)] and len(list(tmp_path.iterdir())) == 2


def test_nothing_is_kept_when_the_cache_is_off(tmp_path):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        in_a_new_process(3, 2.0)
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(tmp_path.iterdir())


def test_a_users_code_is_never_kept(tmp_path):
    for amount in 1.0, 2.0:

        class Method(NamedTuple):
            def __call__(self, x, amount=amount):
                return x + amount

        add = Method().__call__
        assert compiling.quick_jit(add)(0.0) == amount
        assert compiling.quick_jit(ours(lambda method: method(0.0)))(Method()) == amount
        assert compiling.quick_jit(ours(lambda methods: methods[0](0.0)))([Partial(add)]) == amount
        assert compiling.quick_jit(ours(lambda paper: paper.aligner(0.0)))(PaperFusion(aligner=add)) == amount
    assert not list(tmp_path.iterdir())


def test_closures_over_different_values_are_not_confused():
    def adding(amount):
        return compiling.quick_jit(ours(lambda x: x + amount))

    amounts = True, False, jnp.float32(2), jnp.float32(3)
    assert [float(adding(amount)(1.0)) for amount in amounts] == [2, 1, 3, 4]


SOLVING = """
import jax.numpy as jnp, numpy as np
from lava_jax.compiling import quick_jit
def solved(x):
    print("traced")
    return jnp.linalg.inv(2 * x).sum()
solved.__module__ = "lava_jax.somewhere"
print(quick_jit(solved)(np.eye(3)))
"""


def test_a_trace_that_calls_lapack_runs_in_a_new_process():
    variables = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for expected in "traced\n1.5\n", "1.5\n":
        assert subprocess.check_output([sys.executable, "-c", SOLVING], env=variables, text=True) == expected
