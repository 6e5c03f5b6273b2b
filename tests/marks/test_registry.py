import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lava_jax.config import load_config
from lava_jax.errors import LavaError
from lava_jax.evaluation.settings import Evaluation
from lava_jax.marks.bridge import BridgedPicture
from lava_jax.marks.catalogue import BACKENDS, parse
from lava_jax.marks.registry import picture_mark, sound_mark


@pytest.mark.parametrize(
    ("resolve", "spec", "message"),
    [
        (picture_mark, "wamm", "did you mean wam"),
        (picture_mark, "", "choose from builtin"),
        (picture_mark, "audioseal", "--audio"),
        (sound_mark, "wam:x.pth", "--visual"),
        (sound_mark, "builtin:x.pth", "lava train marks`, but x.pth does not exist"),
        (sound_mark, "audioseal:", "is empty"),
        (sound_mark, "audioseal:missing", "missing does not exist"),
        (sound_mark, "wavmark:default", "default does not exist"),
        (sound_mark, "wavmark:.", "is no file"),
        (picture_mark, r"videoseal:C:\weights.jit", r"C:\\weights.jit does not exist"),
        (picture_mark, "wam", "wam_mit.pth, given as wam:PATH"),
        (picture_mark, "dwtdctsvd:x.pth", "no weights"),
        (sound_mark, "perth:missing", "missing does not exist"),
        (picture_mark, np.mean, "BridgedPicture"),
        (sound_mark, BridgedPicture(np.mean), "picture mark was given for the sound"),
    ],
)
def test_what_cannot_be_had_is_named(key, resolve, spec, message):
    with pytest.raises(LavaError, match=message):
        resolve(spec, key)


def test_a_mark_is_returned_as_it_is(key):
    mark = BridgedPicture(np.mean)
    assert picture_mark(mark, key) is mark


def test_without_torch_the_install_command_is_named(key, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(LavaError, match=r"torch \(pip install 'lava-jax\[audioseal\]'\)"):
        sound_mark("audioseal", key)


def test_every_extra_that_is_named_exists():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    named = {backend.extra for backend in BACKENDS if backend.modules}
    assert named <= set(project["project"]["optional-dependencies"])


def test_the_external_table_names_the_papers_models_and_downloads_none():
    config = load_config(Evaluation, Path(__file__).parents[2] / "configs/external.toml", ())
    rows = [config.variant(name) for name in config.tables["external"].methods]
    named = [parse(row.visual, "picture") for row in rows if row.visual]
    named += [parse(row.audio, "sound") for row in rows if row.audio]
    assert all(source.weights for _, source in named)
    papers = {"editguard", "wavmark", "wam", "audioseal", "xception", "efficientnet"}
    assert {backend.name for backend, _ in named} == papers
