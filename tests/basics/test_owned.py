"""A run replaces and deletes only what a run wrote."""

import pytest

from lava_jax.errors import LavaError
from lava_jax.files import as_path
from lava_jax.owned import claim, is_ours, replacing
from tests.bucket import bucket  # noqa: F401

HEADER = "table,method,condition,metric,value\n"


@pytest.fixture(params=["disk", "bucket"])
def folder(request, tmp_path, bucket):  # noqa: F811
    return tmp_path if request.param == "disk" else as_path(bucket)


def run(folder, *names, text="ours"):
    claim(folder, names)
    with replacing(folder, outdated=["*.png"]) as drafts:
        for name in names:
            (drafts / name).parent.mkdir(exist_ok=True)
            (drafts / name).write_text(text)


def test_a_second_run_replaces_the_first_and_leaves_the_users_files(folder):
    (folder / "mine.png").write_text("mine")
    run(folder, "results.csv", "old.png", "edited.png", "inner/a.json")
    (folder / "edited.png").write_text("mine")
    run(folder, "results.csv", "inner/a.json", text="new")
    assert (folder / "results.csv").read_text() == (folder / "inner/a.json").read_text() == "new"
    assert sorted(file.name for file in folder.glob("*.png")) == ["edited.png", "mine.png"]


def test_a_foreign_or_edited_file_is_refused(folder):
    (folder / "results.csv").write_text(HEADER)
    with pytest.raises(LavaError, match=r"results\.csv was not written by lava"):
        claim(folder, ["*.csv"])
    run(folder, "tables.tex")
    (folder / "tables.tex").write_text("mine")
    with pytest.raises(LavaError, match=r"tables\.tex was changed"):
        claim(folder, ["tables.tex"])


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(LavaError, match="not written by lava"), replacing(tmp_path) as drafts:
        (drafts / "results.csv").write_text("ours")
        (tmp_path / "results.csv").write_text("mine")
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_run_of_the_first_version_is_recognised(tmp_path):
    (tmp_path / "config.toml").write_text("format = 1\n[cluster]\n")
    (tmp_path / "results.csv").write_text("name,grade\n")
    with pytest.raises(LavaError, match="not written by lava"):
        run(tmp_path, "results.csv")
    (tmp_path / "results.csv").write_text(HEADER)
    assert is_ours(tmp_path, "config.toml")
    run(tmp_path, "results.csv", "config.toml")
    assert (tmp_path / "results.csv").read_text() == "ours"
