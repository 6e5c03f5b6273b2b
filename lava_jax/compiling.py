"""Compiling long chains of small operations without a long wait, and tracing them only once.

JAX's cache finds a compiled program by its lowered text, so every process would trace and lower it again,
which takes longer than checking a short clip. If LAVA_PROGRAMS names a folder, as the command sees to, the
compiled program is kept there, under the source and the arguments' types.
"""

import hashlib
import os
import pickle
import secrets
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from lava_jax.errors import LavaError
from lava_jax.files import written_whole

Result = TypeVar("Result")

# On a CPU these cut the compile time to a third, and the result runs as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def quick_jit(function: Callable[..., Result], *, optimised: bool = False) -> Callable[..., Result]:
    """`jax.jit`, for the outermost function only. It leaves the devices alone until the first call.

    Args:
        optimised: Leave the compiler its full effort, for the few functions that run slower without.
    """
    name, programs = _name(function), {}

    def jit(function: Callable[..., Result]) -> Any:
        return jax.jit(function, compiler_options={} if optimised else _options())

    plain = cache(lambda: jit(function))

    @wraps(function)
    def run(*args: Any) -> Result:
        if not (name and (folder := os.environ.get("LAVA_PROGRAMS")) and _is_one_cpu()):
            return plain()(*args)
        leaves, tree = jax.tree.flatten(args)
        if (types := (tree, *map(jax.typeof, leaves))) not in programs:
            digest = hashlib.sha256(repr((_build(), name, types)).encode()).hexdigest()
            programs[types] = _program(Path(folder, f"program-{digest}"), jit(_renamed(function)), args)
        return programs[types](*args)

    return run


def _name(function: Any) -> tuple[Any, ...] | None:
    """None unless this package's source and a few flags say all that the function does."""
    flags = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    is_ours = hasattr(function, "__code__") and function.__module__.startswith("lava_jax.")
    if not is_ours or not all(isinstance(flag, bool) for flag in flags):
        return None
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, *flags


def _renamed(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under a name that JAX's cache cannot know. A program from there has lost its code when stored again."""

    def renamed(*args: Any) -> Result:
        return function(*args)

    renamed.__name__ = f"{function.__name__}_{secrets.token_hex(8)}"
    return renamed


def _program(path: Path, function: Any, args: tuple[Any, ...]) -> jax.stages.Compiled:
    with suppress(Exception):  # missing, or damaged in whatever way
        solves, *stored = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib has a checksum
        if solves:  # JAX loads LAPACK only when it lowers a call to it
            jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))
        return deserialize_and_load(*stored)
    program = (lowered := function.lower(*args)).compile()
    with suppress(LavaError), written_whole(path) as draft:
        draft.write_bytes(
            zlib.compress(pickle.dumps(("lapack" in lowered.as_text(), *serialize(program))), 1)
        )
    return program


@cache
def _is_one_cpu() -> bool:
    """A stored program is tied to its devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


@cache
def _build() -> tuple[Any, ...]:
    """What else a compiled program depends on."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py")))))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor = np.show_config(mode="dicts")["SIMD Extensions"]  # a home folder may serve several machines
    return source.hexdigest(), jax.__version__, processor, settings


@cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options
        return {}
    return CPU_OPTIONS
