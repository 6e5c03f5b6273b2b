"""A reference names the code that is on disk now, whatever this process imported before."""

import importlib
import os
import sys

import pytest

from lava_jax.errors import LavaError
from lava_jax.own_code import resolve, source_files


def write(file, text):
    """Every version has one time, as after two edits within a second."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    os.utime(file, (1e9, 1e9))


@pytest.mark.parametrize("reference", ["idea:value", "idea.py:value"])
def test_a_changed_file_is_read_again_and_an_unchanged_one_is_not(tmp_path, reference):
    for number in 1, 2:
        write(tmp_path / "idea.py", f"value = [{number}]")
        assert resolve(reference, tmp_path) == [number]
    assert resolve(reference, tmp_path) is resolve(reference, tmp_path)


def test_a_change_in_a_helper_reaches_every_module_that_imports_it(tmp_path):
    write(tmp_path / "kit/__init__.py", "")
    write(tmp_path / "kit/first.py", "import json\nfrom .gains import GAIN")
    write(tmp_path / "second.py", "from kit import gains\nGAIN = gains.GAIN")
    for gain in 1, 2:
        write(tmp_path / "kit/gains.py", f"GAIN = {gain}")
        assert resolve("kit.first:GAIN", tmp_path) == resolve("second:GAIN", tmp_path) == gain
    assert [file.stem for file in source_files("kit.first:GAIN", tmp_path)] == ["__init__", "first", "gains"]


def test_each_folder_has_its_own_module_of_one_name(tmp_path):
    for name in "aba":
        write(tmp_path / name / "idea.py", f"value = {name!r}")
        assert resolve("idea:value", tmp_path / name) == name


def test_a_module_that_the_user_imported_before_the_change(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    write(tmp_path / "notebook_idea.py", "value = 1")
    assert importlib.import_module("notebook_idea").value == 1
    write(tmp_path / "notebook_idea.py", "value = 2")
    assert resolve("notebook_idea:value", tmp_path / "elsewhere") == 2


def test_a_library_is_never_replaced_and_a_broken_edit_is_an_error(tmp_path):
    write(tmp_path / "os.py", "")
    write(tmp_path / "idea.py", "import os")
    assert resolve("idea:os", tmp_path) is os
    write(tmp_path / "idea.py", "import (")
    with pytest.raises(LavaError, match="SyntaxError"):
        resolve("idea:os", tmp_path)
