"""Compiling long chains of small operations without a long wait."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

# On a CPU these cut the compile time to a third, and the result runs as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def quick_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, for the outermost function only. It leaves the devices alone until the first call."""
    jitted = cache(lambda: jax.jit(function, compiler_options=_options()))
    return wraps(function)(lambda *args, **kwargs: jitted()(*args, **kwargs))


@cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options
        return {}
    return CPU_OPTIONS
