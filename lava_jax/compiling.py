"""Compiling long chains of small operations without a long wait, and tracing them only once.

JAX's cache finds a compiled program by its lowered text, so every process would trace it again, which takes
longer than checking a short clip. If LAVA_TRACES names a folder, as the commands that run no user's JAX code
see to, what `jax.export` makes of this package's own functions is kept there. JAX compiles and caches that.
"""

import hashlib
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jaxlib
from jax import export

from lava_jax.errors import LavaError
from lava_jax.files import written_whole

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# On a CPU these cut the compile time to a third, and the result runs as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
MOST_TRACES = 500  # the least recently used go


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """With its products in float32, unless the user has chosen. A GPU's default is TF32, a TPU's bfloat16."""

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return run


def quick_jit(function: Callable[..., Result], *, optimised: bool = False) -> Callable[..., Result]:
    """`jax.jit`, `precise`, for the outermost function only. It leaves the devices alone until called.

    Args:
        optimised: Leave the compiler its full effort, for the few functions that run slower without.
    """
    name, programs = _name(function), {}
    function = precise(function)

    def jit(function: Callable[..., Result]) -> Any:
        return jax.jit(function, compiler_options={} if optimised else _options())

    plain = cache(lambda: jit(function))

    @wraps(function)
    def run(*args: Any) -> Result:
        folder = os.environ.get("LAVA_TRACES")
        if not (name and folder and _cache_is_on()):
            return plain()(*args)
        leaves, tree = jax.tree.flatten(args)
        if (types := (tree, *map(jax.typeof, leaves))) not in programs:
            digest = hashlib.sha256(repr((_build(), name, types)).encode()).hexdigest()
            traced = _traced(function, args, Path(folder, digest)) if _holds_no_code(tree) else None
            programs[types] = jit(traced.call) if traced else None
        program = programs[types]
        return program(*leaves) if program else plain()(*args)

    return run


def _cache_is_on() -> bool:
    return jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]


def _is_ours(code: Any) -> bool:
    return code.__module__.startswith("lava_jax.")


def _name(function: Any) -> tuple[Any, ...] | None:
    """None unless this package's source and a few flags say all that the function does."""
    flags = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    if not (hasattr(function, "__code__") and _is_ours(function) and all(type(x) is bool for x in flags)):
        return None
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, *flags


def _holds_no_code(tree: Any) -> bool:
    """Whether the arguments are arrays in plain containers and in this package's, with no functions."""
    if tree.node_data() is None:
        return True
    kind, static = tree.node_data()
    known = kind in (tuple, list, dict, type(None)) or _is_ours(kind)
    return known and _is_plain(static) and all(map(_holds_no_code, tree.children()))


def _is_plain(value: Any) -> bool:
    if type(value) in (tuple, list) or (isinstance(value, tuple) and _is_ours(type(value))):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _traced(function: Callable[..., Any], args: tuple[Any, ...], path: Path) -> export.Exported | None:
    """`function` of the leaves of `args`: from `path`, or else traced and kept there."""
    for kind in tuple.__subclasses__():  # a stored result names its types
        if _is_ours(kind):
            _register(kind)
    with suppress(OSError, zlib.error):  # missing, or damaged by zlib's checksum
        traced = export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
        path.touch()
        return traced
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
    try:
        stored = export.export(flat)(*leaves).serialize()
    except ValueError:  # not every operation and result can be exported
        return None
    with suppress(LavaError, OSError):
        with written_whole(path) as draft:
            draft.write_bytes(zlib.compress(stored, 1))
        for old in sorted(path.parent.glob("?" * len(path.name)), key=os.path.getmtime)[:-MOST_TRACES]:
            old.unlink()
    return export.deserialize(stored)  # as later runs will have it, so that JAX's cache knows it then


@cache
def _register(kind: type) -> None:
    with suppress(ValueError):  # another thread was first
        export.register_namedtuple_serialization(
            kind, serialized_name=f"{kind.__module__}:{kind.__qualname__}"
        )


@cache
def _build() -> tuple[Any, ...]:
    """What else a trace depends on."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py")))))
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return source.hexdigest(), jax.__version__, jaxlib.__version__, jax.default_backend(), settings


@cache
def _options() -> dict[str, Any]:
    """Those that this XLA knows: it does not promise to keep them."""
    if jax.default_backend() != "cpu":
        return {}
    if _compiles_with(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
