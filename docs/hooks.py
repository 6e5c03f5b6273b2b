"""MkDocs hooks: the README is the home page, and each public module gets a page from its docstrings."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
_GUESTS = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "changelog.md": "CHANGELOG.md"}
_LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")


def public_modules() -> list[str]:
    """The package, and those directly in it that say what they export."""
    exporting = [path for path in ROOT.glob("lava_jax/*/__init__.py") if "__all__" in path.read_text("utf-8")]
    return sorted(["lava_jax", *(f"lava_jax.{path.parent.name}" for path in exporting)])


def on_config(config: Any) -> None:
    """Pages stand in the order of the README's table."""
    table = (ROOT / "README.md").read_text("utf-8").rpartition("## Docs")[2]
    pages = [path.relative_to(ROOT / "docs").as_posix() for path in sorted(ROOT.glob("docs/**/*.md"))]
    pages.sort(key=lambda page: f"{table}{page}".index(page))
    reference = [{name: f"reference/{name}.md"} for name in public_modules()]
    config.nav = [
        {"Home": "index.md"},
        *pages,
        "changelog.md",
        "contributing.md",
        {"API reference": reference},
    ]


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

    return _LINK.sub(moved, markdown)
