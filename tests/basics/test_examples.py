"""The manual's examples run and keep to the public surface, and the reference explains what they pass."""

import ast
import inspect
import re
import shlex
import textwrap
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

from docs.hooks import parser_of, public_modules
from lava_jax.config import load_config
from lava_jax.evaluation import Evaluation
from lava_jax.training import Training

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


# How many Python examples of each page are run by the tests of its subject. The rest are run here.
RUN_ELSEWHERE = {
    "backends": 1,
    "datasets": 2,
    "evaluation": 2,
    "extending": 5,
    "publishing": 1,
    "training": 1,
}


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def code_of(page):
    return "\n".join(map(textwrap.dedent, blocks_of(page, "python")))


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fences = re.findall(r"^```(.*)", page.read_text("utf-8"), re.MULTILINE)
    assert set(fences[::2]) <= {"python", "sh", "toml", "text"}
    if page.parent.name != "notebooks":
        exec("\n".join(blocks_of(page, "python")[RUN_ELSEWHERE.get(page.stem, 0) :]), {})
    for config in blocks_of(page, "toml"):
        Path("mine.toml").write_text(config)
        assert load_config(Evaluation, "mine.toml").tables


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_parses_and_its_config_loads(page):
    for line in re.findall(r"^lava (.*)", "".join(blocks_of(page, "sh")).replace("\\\n", ""), re.MULTILINE):
        command, *arguments = shlex.split(line, comments=True)
        args = parser_of(command).parse_intermixed_args(arguments)
        if "config" in args:
            load_config(Training if command == "train" else Evaluation, args.config, args.set)
