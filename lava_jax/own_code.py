"""A researcher's own code, named as "module:name" or "file.py:name", as it stands on disk now."""

import ast
import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import cache_from_source, resolve_name
from pathlib import Path
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.text import suggestion

_NEVER_RELOADED = ("__main__", "lava_jax")
INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_imported: dict[str, tuple[Path, bytes]] = {}  # each module's file and source, as `resolve` last met them


def resolve(reference: str, folder: Path) -> Any:
    """What `reference` names: in `folder`, here, then on Python's path.

    Python imports a module once. So if this one has changed since, or a local module that it imports,
    they are all imported again.
    """
    module_name, name, roots = _parse(reference, folder)
    path, dont_write_bytecode = list(sys.path), sys.dont_write_bytecode
    # Bytecode is matched to its source by size and whole seconds, which a quick edit can leave the same.
    sys.path[:0], sys.dont_write_bytecode = map(str, roots), True
    try:
        _forget_if_changed(_local_modules(module_name, roots))
        module = importlib.import_module(module_name)
    except Exception as error:
        raise LavaError(f"cannot load {reference}: {type(error).__name__}: {error}") from error
    finally:
        sys.path[:], sys.dont_write_bytecode = path, dont_write_bytecode
    if not hasattr(module, name):
        names = [each for each in vars(module) if not each.startswith("_")]
        place = getattr(module, "__file__", module_name)
        raise LavaError(f"{place} has no {name}; {suggestion(name, names)}")
    return getattr(module, name)


def source_files(reference: str, folder: Path) -> list[Path]:
    """The file that `reference` names, and the local files that it imports. Installed ones are left out."""
    module_name, _, roots = _parse(reference, folder)
    return sorted(_local_modules(module_name, roots).values())


def _parse(reference: str, folder: Path) -> tuple[str, str, list[Path]]:
    """The module, the name in it, and the folders to search first."""
    source, _, name = reference.rpartition(":")
    roots = [Path(folder).resolve(), Path.cwd()]
    if not source.endswith(".py"):
        return source, name, roots
    for file in (root / source for root in (*roots, *map(Path, sys.path))):
        if file.is_file():
            return file.stem, name, [file.parent.resolve()]
    raise LavaError(f"cannot load {reference}: there is no file {source}")


def _local_modules(module_name: str, roots: list[Path]) -> dict[str, Path]:
    """The files of a module, its packages and all that they import, as far as those are not installed."""
    searched = [Path(entry).resolve() for entry in sys.path]
    roots = roots + [root for root in searched if not _is_installed(root)]
    files: dict[str, Path] = {}
    waiting = [module_name]
    while waiting:
        name = waiting.pop()
        if not name or name in files or name.partition(".")[0] in _NEVER_RELOADED:
            continue
        waiting.append(name.rpartition(".")[0])
        stem = name.replace(".", "/")
        candidates = (root / file for root in roots for file in (f"{stem}/__init__.py", f"{stem}.py"))
        file = next(filter(Path.is_file, candidates), None)
        # A file with the name of a library that is already loaded does not replace it.
        if file and not _is_installed(Path(getattr(sys.modules.get(name), "__file__", None) or file)):
            files[name] = file
            waiting += _imports(name, file)
    return files


def _is_installed(path: Path) -> bool:
    return any(map(path.is_relative_to, INSTALLED))


def _imports(name: str, file: Path) -> Iterator[str]:
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    with suppress(SyntaxError, ImportError):  # the import itself will report it
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _forget_if_changed(files: dict[str, Path]) -> None:
    """A module that was imported elsewhere counts as changed, since its source at that time is unknown."""
    now = {name: (file, file.read_bytes()) for name, file in files.items()}
    if any(name in sys.modules and _imported.get(name) != now[name] for name in files):
        for file in files.values():
            with suppress(OSError):
                Path(cache_from_source(str(file))).unlink()
        # Local modules that were loaded earlier may hold parts of these, so they go too.
        for name in files.keys() | _imported.keys():
            sys.modules.pop(name, None)
        _imported.clear()
    _imported.update(now)
    importlib.invalidate_caches()
