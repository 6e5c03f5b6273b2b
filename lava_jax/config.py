"""Settings are nested frozen dataclasses. msgspec builds them from TOML and from `--set`."""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import tomli_w
from msgspec import inspect as types

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, as_path
from lava_jax.text import parse_setting, quoted, read_text, suggestion

FORMAT = 2
Config = TypeVar("Config")
Overrides = Iterable[str] | Mapping[str, Any]

_ASSIGNMENT = re.compile(r"(\s*[\w.-]+\s*=)\s*(.+?)(\s+#.*)?\s*")
_QUOTES = "\"'“”„‘’"
_TRUTH = {"yes": "true", "on": "true", "no": "false", "off": "false"}


def load_config(kind: type[Config], source: Config | PathLike, overrides: Overrides = ()) -> Config:
    """The dataclass `kind`, with each "a.b=value" or {"a.b": value} of `overrides` applied.

    A table changes only the keys that it names. A `ValueError` from `__post_init__` is reported as bad input.

    Args:
        source: A TOML file, the name of a shipped one, or an instance of `kind`, which is checked likewise.
    """
    given: Any = source
    try:
        table = _as_table(given) if isinstance(source, kind) else _read(given)
        for name, value in overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides):
            table = _with(table, name.split("."), value, name)
        return _convert(table, types.type_info(kind), prefix="")
    except (ValueError, OverflowError, RecursionError) as error:
        raise LavaError(f"{kind.__name__ if isinstance(source, kind) else source}: {error}") from error


def find_config(path: PathLike) -> Path:
    """`path` itself, or else the shipped config that "configs/NAME.toml" or a bare NAME stands for."""
    path = as_path(path)
    # A run's folder may well have its config's name.
    if str(path.parent) not in (".", "configs") or (path.exists() and not path.is_dir()):
        return path
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if (name := path.name.removesuffix(".toml")) not in shipped:
        raise LavaError(f"cannot read {path}: no such file or shipped config; {suggestion(name, shipped)}")
    return shipped[name]


def config_home(source: Any) -> Path:
    """The folder in which a config's "module:name" is sought first."""
    return Path() if is_dataclass(source) else find_config(source).parent


def dump_config(config: Any) -> str:
    """The TOML text that `load_config` reads back as `config`. Code is written as its "module:name"."""
    text = tomli_w.dumps({"format": FORMAT, **_as_toml(config)})
    return re.sub(r",\n +", ", ", re.sub(r"(?<=\[)\n *|,\n *(?=\])", "", text))  # one line for each list


def reference(code: Any) -> str:
    """The "module:name" of a function or a class, or of an object's class."""
    named = code if hasattr(code, "__qualname__") else type(code)
    return f"{named.__module__}:{named.__qualname__}"


def _as_toml(value: Any) -> Any:
    if callable(value):
        return reference(value)
    if is_dataclass(value):
        unset = [each.name for each in fields(value) if each.default is getattr(value, each.name) is None]
        return {name: _as_toml(item) for name, item in _as_table(value).items() if name not in unset}
    if isinstance(value, dict):
        return {name: _as_toml(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return "null" if value is None else value  # TOML has none


def _as_table(settings: Any) -> dict[str, Any]:
    return {each.name: getattr(settings, each.name) for each in fields(settings)}


def _read(path: PathLike) -> dict[str, Any]:
    table = _parse(read_text(find_config(path), limit=1 << 20))
    version = table.pop(_key(table, "format"), FORMAT)
    if str(version) not in ("1", "2"):
        raise ValueError(f"it has format {quoted(version)}, not 1 or 2; upgrade lava-jax to read a newer one")
    # In format 1, the record of an evaluation spelt an unset offset as "none", which is one of its choices.
    if version == 1 and "versions" in table and isinstance(table.get("methods"), dict):
        for method in table["methods"].values():
            if isinstance(method, dict) and method.get("offset") == "none":
                del method["offset"]
    if isinstance(table.get("marks"), dict):
        table["marks"].pop("holes", None)  # the records of earlier runs have it
    return table


def _parse(text: str) -> dict[str, Any]:
    """TOML, in which a value that TOML refuses (True, 0,5 or a bare word) is read as text."""
    lines, retyped = text.split("\n"), set()
    while True:
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines)
            line = _ASSIGNMENT.fullmatch(lines[index]) if index < len(lines) else None
            if not line or index in retyped or line[2][0] in "[{":
                raise ValueError(f"this is not valid TOML: {error}") from error
            retyped.add(index)
            lines[index] = line[1] + tomli_w.dumps({"_": line[2].strip(_QUOTES)}).removeprefix("_ =").rstrip()


def _split(override: str) -> tuple[str, str]:
    name, equals, text = override.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--set takes NAME=VALUE, not {quoted(override)}")
    return name.strip(), text.strip().strip(_QUOTES)


def _with(node: Any, path: list[str], value: Any, name: str) -> Any:
    """A copy of `node` that holds `value` at `path`."""
    if not path:
        return value
    if is_dataclass(node) or node is None:
        node = _as_table(node) if node else {}
    if isinstance(node, dict):
        key = _key(node, path[0])
        return node | {key: _with(node.get(key), path[1:], value, name)}
    if isinstance(node, list | tuple) and path[0].isdecimal() and (index := int(path[0])) < len(node):
        return [*node[:index], _with(node[index], path[1:], value, name), *node[index + 1 :]]
    raise ValueError(f"cannot set {name}: there is no {quoted(path[0])} in it")


def _plain(name: object) -> str:
    return str(name).strip().lower().replace("-", "_")


def _key(table: Iterable[Any], name: str) -> Any:
    return next((key for key in table if _plain(key) == _plain(name)), name)


def _convert(table: dict[str, Any], kind: Any, prefix: str, default: Any = None) -> Any:
    """msgspec takes one table at a time, since its errors do not say which key of a dict holds them."""
    known, values = {each.name: each for each in kind.fields}, {}
    for key, value in table.items():
        if (field := known.get(_plain(key))) is None:
            names = [prefix + name for name in _key_names(kind)]
            misplaced = [name for name in names if name.endswith(f".{key}")]  # likelier than a look-alike
            raise ValueError(f"unknown key {prefix}{key}; {suggestion(prefix + key, misplaced or names)}")
        if field.name in values:
            raise ValueError(f"{prefix}{field.name} is given twice")
        own = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        values[field.name] = _prepare(
            value, field.type, prefix + field.name, getattr(default, field.name, own)
        )
    unchanged = _as_table(default) if isinstance(default, kind.cls) else {}
    try:
        return msgspec.convert(unchanged | values, kind.cls, strict=False)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$.")
        place = (prefix + place).rstrip(".`")
        raise ValueError(f"in {place}, {cause}" if place else cause) from error


def _prepare(value: Any, kind: types.Type, name: str, default: Any = None) -> Any:
    """`value`, with its text respelt for msgspec and the tables in it converted."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        value = _respell(value, kind, name)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name} must be a number, not {value}")
    for option in kind.types if isinstance(kind, types.UnionType) else [kind]:
        if isinstance(option, types.DataclassType) and isinstance(value, dict | option.cls):
            return _convert(
                value if isinstance(value, dict) else _as_table(value), option, f"{name}.", default
            )
        if isinstance(option, types.DictType) and isinstance(value, dict):
            return {key: _prepare(item, option.value_type, f"{name}.{key}") for key, item in value.items()}
        if isinstance(option, types.VarTupleType) and value is not None:
            items = value if isinstance(value, list | tuple) else [value]
            return [_prepare(item, option.item_type, f"{name}.{i}") for i, item in enumerate(items)]
        if isinstance(option, types.TupleType) and isinstance(value, list | tuple):
            if len(value) != len(option.item_types):
                raise ValueError(f"{name} must have {len(option.item_types)} values, not {len(value)}")
            return [_prepare(item, option.item_types[i], f"{name}.{i}") for i, item in enumerate(value)]
    return value


def _respell(text: str, kind: types.Type, name: str) -> Any:
    """Text may stand for anything, as every value of --set is text."""
    if "\ufffd" in text:
        raise ValueError(f"{name} holds letters of an unknown encoding; save the file as UTF-8")
    options = kind.types if isinstance(kind, types.UnionType) else (kind,)
    kind = options[0]
    choices = {_plain(each): each for each in kind.values} if isinstance(kind, types.LiteralType) else {}
    if _plain(text) in choices:
        return choices[_plain(text)]
    if types.NoneType() in options and _plain(text) in ("none", "null", ""):
        return None
    if choices:
        raise ValueError(f"{name} cannot be {quoted(text)}; {suggestion(_plain(text), choices)}")
    if isinstance(kind, types.BoolType):
        return _TRUTH.get(text.lower(), text)
    if isinstance(kind, types.IntType | types.FloatType):
        try:
            return int(text) if re.fullmatch(r"[+-]?\d+(_\d+)*", text) else parse_setting(text)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
    if isinstance(kind, types.TupleType | types.VarTupleType | types.DictType | types.DataclassType):
        return _collection(text, name)
    return text


def _collection(text: str, name: str) -> Any:
    """A list or table in TOML's spelling, or a list whose quotes a shell has eaten."""
    if text.startswith(("[", "{")):
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError as error:
            if not re.fullmatch(r"\[[^][{}]*\]", text):
                raise ValueError(f"{name} is not a valid list or table: {quoted(text)}") from error
    items = re.split(r",(?![^()]*\))", text.strip("[]"))  # a channel may have commas in its brackets
    return [item.strip().strip(_QUOTES) for item in items if item.strip()]


def _key_names(kind: types.Type) -> Iterable[str]:
    for field in kind.fields if isinstance(kind, types.DataclassType) else ():
        yield field.name
        yield from (f"{field.name}.{name}" for name in _key_names(field.type))
