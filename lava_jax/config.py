"""Nested frozen dataclasses from TOML files, and back."""

import dataclasses
import json
import math
import re
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.text import parse_setting, quoted, read_text, suggestion

FORMAT = 1
Config = TypeVar("Config")

_ASSIGNMENT = re.compile(r"(\s*[\w.-]+\s*=)\s*(.+?)(\s+#.*)?\s*")
_QUOTES = "\"'“”„‘’"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a path"}


def load_config(kind: type[Config], path: PathLike, overrides: Iterable[str] = ()) -> Config:
    """Read `path` into the dataclass `kind`, then apply each "a.b=value" of `overrides`.

    Fields may be bool, int, float, str, Path, Literal, unions, tuples, dicts and dataclasses. A table
    changes only the keys that it names. A `ValueError` from `__post_init__` is reported as bad input.
    """
    found = find_config(path)
    text = read_text(found, limit=1 << 20)
    try:
        table = _parse(text)
        for name in [name for name in table if _plain(name) == "format"]:
            if (version := _convert(int, table.pop(name), "format")) != FORMAT:
                advice = "upgrade lava-jax to read it" if version > FORMAT else f"it must be {FORMAT}"
                raise ValueError(f"it has format {version}; {advice}")
        for override in overrides:
            _override(table, override)
        return _convert(kind, table, "")
    except (ValueError, RecursionError) as error:
        raise LavaError(f"{path}: {error}") from error


def find_config(path: PathLike) -> Path:
    """`path` itself, or else the shipped config that "configs/NAME.toml" or a bare NAME stands for."""
    path = Path(path)
    if path.exists() or str(path.parent) not in (".", "configs"):
        return path
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if (name := path.name.removesuffix(".toml")) not in shipped:
        raise LavaError(f"cannot read {path}: no such file or shipped config; {suggestion(name, shipped)}")
    return shipped[name]


def dump_config(config: Any) -> str:
    """The TOML text that `load_config` reads back as `config`."""
    return f"format = {FORMAT}\n" + _dump_table(dataclasses.asdict(config), "")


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
            lines[index] = f"{line[1]} {_dump_value(line[2].strip(_QUOTES))}"


def _plain(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _override(table: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--set takes NAME=VALUE, not {quoted(override)}")
    *parents, last = name.strip().split(".")
    node: Any = table
    for part in parents:
        slot = _slot(node, part, name)
        node = node[slot] if isinstance(node, list) else node.setdefault(slot, {})
    node[_slot(node, last, name)] = text.strip().strip(_QUOTES)


def _slot(node: Any, part: str, name: str) -> Any:
    """The key or index under which `node` holds `part`."""
    if isinstance(node, dict):
        return next((key for key in node if _plain(key) == _plain(part)), part)
    if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
        return int(part)
    raise ValueError(f"cannot set {name}: there is no {quoted(part)} in it")


def _convert(kind: Any, value: Any, name: str, default: Any = None) -> Any:
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _convert_union(arguments, value, name, default)
    if origin is Literal:
        choices = {_plain(str(choice)): choice for choice in arguments}
        if (choice := _plain(str(value))) not in choices:
            raise ValueError(f"{name} cannot be {quoted(value)}; {suggestion(choice, map(str, arguments))}")
        return choices[choice]
    if origin in _EXPECTED:
        return _convert_scalar(origin, value, name)
    if isinstance(value, str) and value[:1] in ("[", "{"):
        value = _parse_inline(value, name)
    if kind is Any:
        return value
    if dataclasses.is_dataclass(origin) or issubclass(origin, Mapping):
        if not isinstance(value, dict):
            raise ValueError(f"{name} must be a table, not {quoted(value)}")
        if dataclasses.is_dataclass(origin):
            return _convert_fields(origin, value, f"{name}." if name else "", default)
        inner = arguments[1] if arguments else Any
        return {key: _convert(inner, item, f"{name}.{key}") for key, item in value.items()}
    if isinstance(value, str):
        value = [item.strip() for item in value.split(",") if item.strip()]
    items = value if isinstance(value, list) else [value]
    fixed = origin is tuple and arguments and arguments[-1] is not ...
    kinds = arguments if fixed else (arguments[:1] or (Any,)) * len(items)
    if len(kinds) != len(items):
        raise ValueError(f"{name} must have {len(kinds)} values, not {len(items)}")
    converted = [_convert(kinds[i], item, f"{name}.{i}") for i, item in enumerate(items)]
    return converted if origin is list else tuple(converted)


def _parse_inline(text: str, name: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if re.fullmatch(r"\[[^][{}]*\]", text):  # a shell has eaten the quotes
            return [item.strip().strip(_QUOTES) for item in text[1:-1].split(",")]
        raise ValueError(f"{name} is not a valid list or table: {quoted(text)}") from error


def _convert_union(kinds: tuple[Any, ...], value: Any, name: str, default: Any) -> Any:
    if types.NoneType in kinds and isinstance(value, str) and value.lower() in ("none", "null", ""):
        return None
    errors = []
    # Text comes last, because every --set value is text.
    for kind in sorted((k for k in kinds if k is not types.NoneType), key=lambda k: k in (str, Path)):
        try:
            return _convert(kind, value, name, default)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _convert_scalar(kind: type, value: Any, name: str) -> Any:
    if isinstance(value, str):
        if "\ufffd" in value:
            raise ValueError(f"{name} holds letters of an unknown encoding; save the file as UTF-8")
        if kind in (str, Path):
            return Path(value).expanduser() if kind is Path else value
        if kind is bool:
            value = _TRUTH.get(value.lower(), value)
        elif re.fullmatch(r"[+-]?\d+(_\d+)*", value):
            value = int(value)
        else:
            try:
                value = parse_setting(value)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from error
    if kind is not float and type(value) is kind:
        return value
    is_number = type(value) in (int, float) and abs(value) < 1e308
    if is_number and (kind is float or (kind is int and value == math.floor(value))):
        return kind(value)
    raise ValueError(f"{name} must be {_EXPECTED[kind]}, not {quoted(value)}")


def _convert_fields(kind: Any, table: dict[str, Any], prefix: str, default: Any) -> Any:
    fields = {_plain(field.name): field for field in dataclasses.fields(kind) if field.init}
    hints, values = typing.get_type_hints(kind), {}
    for key, value in table.items():
        if (field := fields.get(_plain(key))) is None:
            names = [prefix + name for name in _key_names(kind)]
            raise ValueError(f"unknown key {prefix}{key}; {_nearest_key(prefix + key, names)}")
        if field.name in values:
            raise ValueError(f"{prefix}{field.name} is given twice")
        inherited = getattr(default, field.name, _default(field))
        values[field.name] = _convert(hints[field.name], value, prefix + field.name, inherited)
    if isinstance(default, kind):
        return dataclasses.replace(default, **values)
    for field in fields.values():
        if field.name not in values and _default(field) is dataclasses.MISSING:
            raise ValueError(f"{prefix}{field.name} is missing")
    return kind(**values)


def _default(field: dataclasses.Field) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _key_names(kind: Any) -> Iterable[str]:
    hints = typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        yield field.name
        if dataclasses.is_dataclass(hints[field.name]):
            yield from (f"{field.name}.{name}" for name in _key_names(hints[field.name]))


def _nearest_key(key: str, names: list[str]) -> str:
    """A right name in the wrong table comes before a look-alike."""
    misplaced = [name for name in names if name.rpartition(".")[2] == key.rpartition(".")[2]]
    return f"did you mean {misplaced[0]}?" if misplaced else suggestion(key, names)


def _dump_table(table: Mapping[str, Any], prefix: str) -> str:
    values, tables = "", ""
    for key, value in table.items():
        if isinstance(value, Mapping):
            name = prefix + _dump_key(key)
            tables += f"\n[{name}]\n{_dump_table(value, name + '.')}"
        else:
            values += f"{_dump_key(key)} = {_dump_value(value)}\n"
    return values + tables


def _dump_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _dump_value(key)


def _dump_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_dump_key(k)} = {_dump_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_dump_value, value)) + "]"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    return json.dumps("none" if value is None else str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
