import gc
import os
import signal
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

from tests import compiler, shapes

compiler.set_environment()
if sys.version_info < (3, 15):  # where the import hook of jaxtyping 0.3.11 fails
    shapes.check("lava_jax")
compiler.optimise_only_the_marks()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A worker takes whole files. With the longest first, none is left working alone at the end.
LONGEST = (
    "training/test_marks.py",
    "training/test_run.py",
    "evaluation/test_evaluate.py",
    "basics/test_notebooks.py",
    "marks/picture/",
    "marks/sound/",
    "evaluation/",
    "training/",
    "pipeline/",
    "fusion/",
    "datasets/",
    "marks/",
    "cli/",
)


def pytest_collection_modifyitems(config, items):
    def rank(item):
        return next((n for n, part in enumerate(LONGEST) if f"tests/{part}" in item.nodeid), len(LONGEST))

    if hasattr(config, "workerinput"):
        items.sort(key=rank)
    gc.freeze()  # or each full collection walks through all that was imported


@pytest.fixture(scope="session")
def key():
    from lava_jax import Key

    return Key(bytes(range(32)))


@pytest.fixture(scope="session")
def shared_media():
    """Real footage, in the folders clips, train, footage and formats."""
    if not (folder := os.environ.get("LAVA_TEST_MEDIA")):
        pytest.skip("LAVA_TEST_MEDIA names no folder of real footage")
    return Path(folder)


@pytest.fixture
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session", autouse=True)
def private_settings(tmp_path_factory):
    """Tests neither read the user's key and records, nor write to the user's folders."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("LAVA_KEY", raising=False)
        patch.setattr(
            "lava_jax.progress.FIRST_LINE_SECONDS", float("inf")
        )  # else stderr varies with the load
        patch.delenv("LAVA_RECORDS", raising=False)
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield


@pytest.fixture(autouse=True)
def data_home(monkeypatch, tmp_path_factory):
    """No test finds another's records."""
    folder = tmp_path_factory.getbasetemp() / f"data-{uuid.uuid4().hex}"
    monkeypatch.setenv("XDG_DATA_HOME", str(folder))
    return folder
