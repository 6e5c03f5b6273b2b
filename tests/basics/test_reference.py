"""What the reference is made from."""

import dataclasses
import inspect
from importlib import import_module

import pytest

from docs.hooks import ROOT, attributes, generated, public_modules, settings
from lava_jax.channels.routes import STEPS
from lava_jax.cli import COMMANDS
from lava_jax.evaluation.measures import METRICS
from lava_jax.forgery.edits import EDITS


def undocumented(module):
    for name in module.__all__:
        thing = getattr(module, name)
        if callable(thing) and getattr(thing, "__module__", "").startswith("lava_jax"):
            text = thing.__doc__ or ""
            # Dataclasses and named tuples make up a docstring of their fields.
            if not text.strip() or (inspect.isclass(thing) and text.startswith(f"{thing.__name__}(")):
                yield name


@pytest.mark.parametrize("name", public_modules())
def test_every_public_function_and_class_has_a_docstring(name):
    module = import_module(name)
    assert module.__doc__ and not list(undocumented(module))


@pytest.mark.parametrize("kind", settings())
def test_every_key_of_a_config_is_explained(kind):
    assert set(attributes(kind)) == {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("commands", [f"usage: lava {name}" for name in COMMANDS]),
        ("configs", [f"| `{name}` |" for name in (*METRICS, "fine_tune", "paper_oracle", "live_channel")]),
        ("channels", [f"| `{name}" for name in (*STEPS, *EDITS) if not name.startswith("long_")]),
    ],
)
def test_the_generated_lists_are_complete(page, names):
    text = generated((ROOT / f"docs/{page}.md").read_text("utf-8"))
    assert "<!--" not in text and not [name for name in names if name not in text]
