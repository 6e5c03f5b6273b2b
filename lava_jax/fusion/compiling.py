"""Compiling long chains of small operations without a long wait."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# On a CPU these cut the default fusion's compile time to a third, and it runs as fast.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for the outermost function only."""
    return jax.jit(function, compiler_options=_options())


@cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options
        return {}
    return CPU_OPTIONS
