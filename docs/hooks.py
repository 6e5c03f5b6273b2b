"""MkDocs hooks: the README is the home page, and the reference is generated from the code.

Each public module gets a page of docstrings. In a page, `<!-- generated: NAME -->` becomes one of `LISTS`.
"""

import argparse
import dataclasses
import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, get_args, get_origin

ROOT = Path(__file__).resolve().parent.parent
_GUESTS = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "changelog.md": "CHANGELOG.md"}
_LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")


def public_modules() -> list[str]:
    """The package, and those directly in it that say what they export."""
    exporting = [path for path in ROOT.glob("lava_jax/*/__init__.py") if "__all__" in path.read_text("utf-8")]
    return sorted(["lava_jax", *(f"lava_jax.{path.parent.name}" for path in exporting)])


def parser_of(command: str) -> argparse.ArgumentParser:
    from lava_jax.cli import COMMANDS

    module = import_module(f"lava_jax.cli.{command}")
    parser = argparse.ArgumentParser(
        f"lava {command}",
        description=f"{COMMANDS[command].capitalize()}.",
        epilog=getattr(module, "EPILOG", None),
        formatter_class=lambda prog: argparse.HelpFormatter(prog, width=90),
        allow_abbrev=False,
    )
    module.add_arguments(parser)
    return parser


def settings() -> dict[type, list[str]]:
    """Each class of settings that a user fills in, with the tables of a config that it stands for."""
    from lava_jax.evaluation import Evaluation
    from lava_jax.training import Training

    found: dict[type, list[str]] = {Training: [], Evaluation: []}

    def visit(kind: type, prefix: str) -> None:
        for field in dataclasses.fields(kind):
            table = prefix + field.name + ".NAME" * (get_origin(field.type) is dict)
            for inner in filter(dataclasses.is_dataclass, (field.type, *get_args(field.type))):
                if field.name != "inputs" and table not in found.setdefault(inner, []):
                    found[inner].append(table)
                    visit(inner, f"{table}.")

    for kind in list(found):
        visit(kind, "")
    return found


def attributes(kind: type) -> dict[str, str]:
    """What the docstring says of each."""
    section = inspect.getdoc(kind).partition("Attributes:")[2]
    return dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.MULTILINE))


def _table(head: str, rows: Iterable[Iterable[str]]) -> str:
    cells = [head.split(", "), ["---"] * len(head.split(", ")), *rows]
    return "\n".join(f"| {' | '.join(' '.join(cell.split()) for cell in row)} |" for row in cells)


def _commands() -> Iterator[str]:
    from lava_jax.cli import COMMANDS

    for name in COMMANDS:
        yield f"## lava {name}\n\n```text\n{parser_of(name).format_help()}```"


def _configs() -> Iterator[str]:
    def opening(path: Path) -> str:
        comment = re.match(r"(#.+\n)*", path.read_text("utf-8"))[0].replace("#", "")
        return re.split(r"(?<=\.)\s", comment)[0]

    def default(field: dataclasses.Field) -> str:
        return (
            "" if field.default in (dataclasses.MISSING, None, "", ()) else f"`{json.dumps(field.default)}`"
        )

    shipped = sorted(ROOT.glob("configs/*.toml"))
    yield "## Shipped configs"
    yield _table("Name, What it is", ([f"`{path.stem}`", opening(path)] for path in shipped))
    for kind, tables in settings().items():
        said, place = attributes(kind), " or ".join(f"`[{table}]`" for table in tables) or "the top level"
        yield f"## {kind.__name__}\n\nThese keys stand in {place}. {inspect.getdoc(kind).splitlines()[0]}"
        rows = ([f"`{each.name}`", default(each), said[each.name]] for each in dataclasses.fields(kind))
        yield _table("Key, Default, Meaning", rows)


def _methods() -> Iterator[str]:
    from lava_jax.evaluation.measures import METRICS
    from lava_jax.evaluation.methods import built_in_methods
    from lava_jax.evaluation.settings import Paper

    methods = built_in_methods(Paper()).items()
    rows = ([f"`{name}`", each.label, each.timing, "yes" * each.oracle] for name, each in methods)
    yield _table("Method, Label, Time codes, Reads the test labels", rows)
    yield _table(
        "Metric, Label, Best", ([f"`{n}`", each.label, each.best or ""] for n, each in METRICS.items())
    )


def _catalogue(entries: Mapping[str, Any], package: str) -> str:
    """An entry is described by the comment above its name, or else by its function's docstring."""
    source = "".join(path.read_text("utf-8") for path in sorted(ROOT.glob(f"lava_jax/{package}/*.py")))
    comments = {name: text for text, name in re.findall(r'^    # (.*)\n    "(\w+)": ', source, re.MULTILINE)}

    def row(name: str, entry: Any) -> list[str]:
        if isinstance(entry, str) and re.fullmatch(r"[\w.]+:\w+", entry):
            entry = getattr(import_module(entry.partition(":")[0]), entry.partition(":")[2])
        if isinstance(entry, str):
            return [f"`{name}`", "", f"{comments.get(name, '')} `{entry.strip()}`"]
        function = inspect.unwrap(
            entry if callable(entry) else entry.picture or entry.sound or (lambda: None)
        )
        arguments = ", ".join(
            str(each.replace(annotation=each.empty))
            for each in list(inspect.signature(function).parameters.values())[2:]
        )
        limits = inspect.getclosurevars(entry.check).nonlocals if getattr(entry, "check", None) else {}
        allowed = f"{limits['low']:g} to {limits['high']:g}" if "low" in limits else limits.get("filters", "")
        about = comments.get(name) or (getattr(function, "func", function).__doc__ or "").partition("\n")[0]
        return [f"`{name}({arguments})`" if arguments else f"`{name}`", allowed, about]

    rows = (row(name, entry) for name, entry in entries.items() if not name.startswith("long_"))
    return _table("Name, First argument, Meaning", rows)


def _channels() -> Iterator[str]:
    yield _catalogue(import_module("lava_jax.channels.routes").STEPS, "channels")


def _edits() -> Iterator[str]:
    yield _catalogue(import_module("lava_jax.forgery.edits").EDITS, "forgery")


LISTS = {
    "commands": _commands,
    "configs": _configs,
    "methods": _methods,
    "channels": _channels,
    "edits": _edits,
}


def generated(markdown: str) -> str:
    return re.sub(r"<!-- generated: (\w+) -->", lambda found: "\n\n".join(LISTS[found[1]]()), markdown)


def on_config(config: Any) -> None:
    """The navigation is the README's table of pages."""
    table = (ROOT / "README.md").read_text("utf-8").rpartition("## The manual")[2]
    pages = {source: page for page, source in _GUESTS.items()}
    parts = [
        {part: [pages.get(link[3], link[3].removeprefix("docs/")) for link in _LINK.finditer(links)]}
        for part, links in re.findall(r"^\| (\w+) \| (\[.*)", table, re.MULTILINE)
    ]
    config.nav = [{"Home": "index.md"}, *parts, {"API": [{n: f"reference/{n}.md"} for n in public_modules()]}]


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    pages = {page: (ROOT / source).read_text("utf-8") for page, source in _GUESTS.items()}
    pages |= {f"reference/{name}.md": f"# {name}\n\n::: {name}\n" for name in public_modules()}
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes that file's path."""
    name = page.file.src_uri
    source = ROOT / _GUESTS.get(name, f"docs/{name}")
    pages = {ROOT / guest: page for page, guest in _GUESTS.items()}

    def moved(link: re.Match[str]) -> str:
        target = (source.parent / link[3]).resolve()
        if not target.exists():
            return link[0]  # MkDocs reports it
        if target in pages or (target.is_relative_to(ROOT / "docs") and target.suffix != ".py"):
            inside = pages.get(target) or target.relative_to(ROOT / "docs").as_posix()
            return f"{link[1]}[{link[2]}]({'../' * name.count('/')}{inside}{link[4] or ''})"
        return f"{link[2]} (`{target.relative_to(ROOT).as_posix()}`)"

    return generated(_LINK.sub(moved, markdown))
