"""A user's channel steps, edits and datasets: their names in a config, and digests of their code."""

import dis
import hashlib
import importlib
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import PicklingError
from types import CodeType, FunctionType, ModuleType
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.files import file_sha256
from lava_jax.own_code import INSTALLED, resolve

_OBJECT = "object:"
_BOOKKEEPING = {"__builtins__", "__cached__", "__dict__", "__file__", "__loader__", "__path__", "__spec__"}
_BOOKKEEPING |= {"__slotnames__", "__warningregistry__", "__weakref__"}
_objects: dict[str, Any] = {}
_library_digest = cache(file_sha256)


def plugin(thing: Any) -> str:
    """A name for your channel step, edit or dataset, to use wherever a config takes `module:name`.

    The name holds in this process only. A config that is to run elsewhere names the file instead.

    Args:
        thing: A `channels.Step`, an edit or a dataset's reader.
    """
    title = re.sub(r"\W", "", getattr(thing, "__name__", type(thing).__name__))
    name = f"{_OBJECT}{title}_{digest(thing)[:8]}"
    _objects[name] = thing
    return name


def load(reference: str, home: Path) -> Any:
    """What "module:name", "file.py:name" or a name from `plugin` stands for. `home` is searched first."""
    if not reference.startswith(_OBJECT):
        return resolve(reference, home)
    if reference not in _objects:
        raise LavaError(
            f"cannot load {reference}: it was given as a Python object; pass that to `lava.plugin` again, "
            "or put it in a file and write file.py:name in its place"
        )
    return _objects[reference]


def digest(thing: Any, reference: str = "") -> str:
    """Changes with the code that `thing` can reach, and with the values that this code holds.

    It reads the loaded code, since a notebook has no file, and a file may have changed since its import.
    An installed library counts by its version and the file in use, unless `reference` names that library.
    """
    whole = hashlib.sha256()
    for part in _parts(thing, re.split(r"[.:]", reference)[0], {}):
        whole.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
    return whole.hexdigest()[:16]


def _parts(thing: Any, package: str, seen: dict[int, tuple[int, Any]]) -> Iterator[object]:
    if thing is None or thing is ... or type(thing) in (bool, int, float, complex, str, bytes):
        yield thing
        return
    if id(thing) in seen:
        yield "again", seen[id(thing)][0]
        return
    if type(thing) is not tuple:  # whether equal constants are one object is the compiler's choice
        seen[id(thing)] = len(seen), thing  # held, so that no other object takes its id
    if library := _library(thing, package):
        # A decorator's wrapper holds the user's function.
        contents = [library, getattr(thing, "__qualname__", ""), *_closure(thing)]
    else:
        contents = _contents(thing)
    yield type(thing).__name__, len(contents)
    for each in contents:
        yield from _parts(each, package, seen)


def _contents(thing: Any) -> list[Any]:
    if type(thing) in (list, tuple):
        return list(thing)
    if type(thing) is dict:
        return list(thing.items())
    if isinstance(thing, set | frozenset):  # whose order differs from process to process
        return sorted(thing, key=repr)
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_exceptiontable, thing.co_names, thing.co_consts]
    if isinstance(thing, FunctionType):
        held = thing.__defaults__, thing.__kwdefaults__, vars(thing), *_closure(thing)
        return [thing.__code__, *held, *_reached(thing.__code__, thing.__globals__)]
    if isinstance(thing, type | ModuleType):
        members = [item for item in vars(thing).items() if item[0] not in _BOOKKEEPING]
        return [*getattr(thing, "__bases__", ()), *members]
    if type(thing).__module__.startswith("torch") and hasattr(thing, "detach"):  # its pickle holds addresses
        return [thing.detach().cpu().double().numpy()]
    # What pickle would keep, and what a decorator or a property hides from it.
    contents = [type(thing), *(getattr(thing, name, None) for name in ("__wrapped__", "fget", "func"))]
    with suppress(TypeError, ValueError, RuntimeError, PicklingError):  # a lock or an open file has no value
        contents += [list(each) if isinstance(each, Iterator) else each for each in thing.__reduce_ex__(4)]
    return contents


def _closure(thing: Any) -> Iterator[Any]:
    for cell in thing.__closure__ or () if isinstance(thing, FunctionType) else ():
        with suppress(ValueError):  # a variable that was never set
            yield cell.cell_contents


def _reached(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that `code` names, and the modules that it imports as it runs."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _reached(step.argval, namespace)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield namespace.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            for name in step.argval, f".{step.argval}":
                with suppress(ImportError, TypeError, ValueError):
                    yield importlib.import_module(name, namespace.get("__package__"))


def _library(thing: Any, package: str) -> str | None:
    """The state of the library that defines this module, class or function; None for the user's own."""
    if isinstance(thing, FunctionType):
        name = thing.__globals__.get("__name__", "")
    elif isinstance(thing, type | ModuleType):
        name = thing.__module__ if isinstance(thing, type) else thing.__name__
    else:
        return None
    top = name.partition(".")[0]
    if top in ("lava_jax", *sys.stdlib_module_names):
        return name
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    if top in (package, "__main__") or not file.startswith(INSTALLED):
        return None
    return f"{name} {getattr(sys.modules.get(top), '__version__', '')} {_library_digest(Path(file))}"
