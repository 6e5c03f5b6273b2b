"""The docs' examples keep to the public surface, and the API reference explains what they pass."""

import ast
import inspect
import re
import textwrap
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

from docs.hooks import public_modules

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def code_of(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return "\n".join(map(textwrap.dedent, blocks))


@cache
def reference():
    """Everything that has an entry, by each of its dotted names."""
    modules = {name: import_module(name) for name in public_modules()}
    return modules | {f"{path}.{n}": getattr(each, n) for path, each in modules.items() for n in each.__all__}


def faults(code):
    nodes, names = list(ast.walk(ast.parse(code))), {"lava": "lava_jax"}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                module = getattr(node, "module", alias.name)
                if module.partition(".")[0] == "lava_jax":
                    path = f"{module}.{alias.name}" if isinstance(node, ast.ImportFrom) else module
                    names[alias.asname or alias.name] = path
                    if module.count(".") > 1:
                        yield f"{module} lies more than one level under lava_jax"
                    elif path not in reference():
                        yield f"{path} is not in the reference"

    listed = set(map(id, reference().values()))

    def dotted(node):
        if isinstance(node, ast.Attribute):
            return f"{dotted(node.value)}.{node.attr}"
        return names.get(getattr(node, "id", None), "")

    for node in nodes:
        if isinstance(node, ast.Attribute) and dotted(node.value) in public_modules():
            if dotted(node) not in reference() and not node.attr.startswith("__"):
                yield f"{dotted(node)} is not in the reference"
        elif isinstance(node, ast.Call) and dotted(node.func) in reference():
            called = reference()[dotted(node.func)]
            entries = [each for each in getattr(called, "__mro__", [called]) if id(each) in listed]
            text = " ".join(map(inspect.getdoc, entries))
            for keyword in node.keywords:
                if keyword.arg and not re.search(rf"\b{keyword.arg}\b", text):
                    yield f"the reference does not explain {keyword.arg} of {dotted(node.func)}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_need_only_the_reference(page):
    assert not sorted(set(faults(code_of(page))))


@pytest.mark.parametrize(
    "code",
    [
        "from lava_jax.fusion.paper import method",
        "import lava_jax.metrics.frames",
        "from lava_jax.metrics import frames",
        "lava.metrics.frames.ratio",
        "from lava_jax import fusion as f; f.Params(colour=1)",
    ],
)
def test_the_check_finds_each_fault(code):
    assert list(faults(code))


def test_the_sweep_takes_at_most_25_lines():
    assert len(code_of(ROOT / "docs/notebooks/sweep.md").splitlines()) <= 25
