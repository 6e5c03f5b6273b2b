"""The notation in which channels and edits are named, joined and drawn at random. See docs/channels.md.

a+b      a, then b               a(1, x)   with arguments; a1 and a_1 are short for a(1)
a|b      one of them             1..9      any number between; a whole one if no point is written
a@0.3    with that chance        1~9       the same, evenly in the logarithm
a*3      so many times           1..2..9   most often near the middle one
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lava_jax import plugins
from lava_jax.errors import LavaError
from lava_jax.text import suggestion

_NUMBER = r"-?(?:\d+(?:\.\d+)?|\.\d+)"
_RANGE = re.compile(rf"{_NUMBER}(?:(?:\.\.|~){_NUMBER}){{1,2}}")
_MOST_TIMES = 100


class Call(NamedTuple):
    """One step or edit, with nothing left to chance."""

    name: str
    arguments: tuple[float | str, ...] = ()

    def __str__(self) -> str:
        plain = partial(np.format_float_positional, trim="-")  # the notation has no exponents
        written = (each if isinstance(each, str) else plain(each) for each in self.arguments)
        return f"{self.name}({','.join(written)})" if self.arguments else self.name


@dataclass(frozen=True, eq=False)
class Chain:
    """A text that has been checked, and what each name in it stands for."""

    text: str
    entries: Mapping[str, Any]

    def draw(self, rng: np.random.Generator) -> list[Call]:
        return list(_expand(self.text, self.entries, self.entries.__getitem__, rng))

    def repeated(self, times: int) -> Self:
        return replace(self, text=f"({self.text})*{times}")

    def code(self) -> dict[str, str]:
        """A digest of each plug-in in it."""
        return {name: plugins.digest(entry, name) for name, entry in self.entries.items() if ":" in name}


class Catalogue(NamedTuple):
    """Names for a `kind` of thing. An entry that is text stands for that text.

    Attributes:
        check: Takes an entry and its arguments, and raises `ValueError` if they do not suit it.
    """

    kind: str
    entries: Mapping[str, Any]
    check: Callable[..., None]

    def parse(self, source: Any, home: Path = Path()) -> Chain:
        """Refuse a text, or a user's object, if any draw could be wrong. Plug-ins are sought in `home`."""
        if isinstance(source, Chain):
            return source
        text = place = source if isinstance(source, str) else plugins.plugin(source)
        used: dict[str, Any] = {}

        def find(name: str) -> Any:
            if ":" not in name and name not in self.entries:
                advice = suggestion(name, self.entries)
                raise LavaError(f"unknown {self.kind} {name!r}; {advice} (your own is module:name)")
            if name not in used:
                used[name] = plugins.load(name, home) if ":" in name else self.entries[name]
            return used[name]

        try:
            for call in list(_expand(text, self.entries, find, None)):
                place = str(call)
                self.check(used[call.name], *call.arguments)
        except ValueError as error:
            raise LavaError(f"the {self.kind} {place!r} {error}") from error
        return Chain(text, used)


def check_arguments(function: Callable[..., Any], *arguments: float | str) -> None:
    """They follow the function's first two. Only a number may replace a default that is one."""
    signature = inspect.signature(function)
    try:
        given = signature.bind(None, None, *arguments).arguments
    except TypeError as error:
        raise ValueError(f"takes ({', '.join(list(signature.parameters)[2:])}): {error}") from error
    for name, value in given.items():
        if isinstance(value, str) and isinstance(signature.parameters[name].default, int | float):
            raise ValueError(f"needs a number for {name}")


def split(text: str, separator: str) -> list[str]:
    """At each `separator` that stands outside all brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == separator and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    if depth:
        raise ValueError("has a bracket without its partner")
    return [part.strip() for part in parts]


def _expand(
    text: str, names: Mapping[str, Any], find: Callable[[str], Any], rng: np.random.Generator | None
) -> Iterator[Call]:
    """One draw; or without `rng`, every branch, with the least and the greatest of its numbers."""
    for link in split(text, "+"):
        for option in _chosen(split(link, "|"), rng):
            atom, *times = split(option, "*")
            for _ in range(_times("*".join(times) or "1", rng)):
                if atom.startswith("(") and atom.endswith(")"):
                    yield from _expand(atom[1:-1], names, find, rng)
                    continue
                name, arguments = _named(atom, names)
                if not isinstance(entry := find(name), str):
                    for written in _settled(arguments, rng):
                        yield Call(name, tuple(map(_value, split(written, ","))) if written else ())
                elif arguments:
                    raise ValueError(f"gives a number to {name}, which takes none")
                else:
                    yield from _expand(entry, names, find, rng)


def _named(atom: str, names: Mapping[str, Any]) -> tuple[str, str]:
    built_in = "|".join(name for name in names if ":" not in name)
    if short := re.fullmatch(rf"({built_in})_?({_RANGE.pattern}|{_NUMBER})", atom):
        return short[1], short[2]
    whole = re.fullmatch(r"([^(]*)\((.*)\)", atom, re.DOTALL)
    return (whole[1].strip(), whole[2].strip()) if whole else (atom, "")


def _chosen(options: list[str], rng: np.random.Generator | None) -> list[str]:
    """Options with no chance of their own share what the others leave. If there are none, nothing happens."""
    texts, chances = [], np.full(len(options), np.nan)
    for number, option in enumerate(options):
        text, *chance = split(option, "@")
        texts.append(text)
        if chance:
            chances[number] = float(chance[0]) if re.fullmatch(_NUMBER, "@".join(chance)) else -1
    rest = 1 - np.nansum(chances)
    if rest < -1e-9 or (chances < 0).any():
        raise ValueError("needs chances from 0 to 1 after @, which add up to at most 1")
    if rng is None or (len(options) == 1 and rest == 1 and np.isnan(chances[0])):
        return texts
    chances = np.nan_to_num(chances, nan=rest / max(1, np.isnan(chances).sum()))
    return texts[chances.cumsum().searchsorted(rng.random(), "right") :][:1]


def _times(text: str, rng: np.random.Generator | None) -> int:
    counts = _settled(text, rng)
    if not all(count.isdecimal() and int(count) <= _MOST_TIMES for count in counts):
        raise ValueError(f"needs a whole number of at most {_MOST_TIMES} after *")
    return 1 if rng is None else int(counts[0])


def _settled(text: str, rng: np.random.Generator | None) -> list[str]:
    """With a number in place of each range."""
    if rng is None:
        return [_RANGE.sub(lambda found, end=end: _ends(found[0])[end], text) for end in (0, -1)]  # type: ignore[misc]
    return [_RANGE.sub(lambda found: _drawn(found[0], rng), text)]


def _ends(text: str) -> list[str]:
    ends = re.split(r"\.\.|~", text)
    values = np.array(ends, float)
    if values[0] >= values[-1] or (np.diff(values) < 0).any() or ("~" in text and values[0] <= 0):
        raise ValueError(f"has the range {text}, which must rise, and with ~ must lie above 0")
    return ends


def _drawn(text: str, rng: np.random.Generator) -> str:
    ends = np.array(_ends(text), float)
    is_whole = "." not in text.replace("..", "")
    if is_whole:  # so that the ends are as likely as the numbers between
        ends[[0, -1]] += -0.499, 0.499
    ends = np.log(ends) if "~" in text else ends
    value = rng.triangular(*ends) if len(ends) == 3 else rng.uniform(*ends)
    value = np.exp(value) if "~" in text else value
    return str(round(value)) if is_whole else np.format_float_positional(value, 4, fractional=False, trim="-")


def _value(text: str) -> float | str:
    return float(text) if re.fullmatch(_NUMBER, text) else text
