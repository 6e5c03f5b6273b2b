import subprocess
import sys

import pytest

from lava_jax.cli import main
from lava_jax.marks.catalogue import BACKENDS


def test_the_list_names_every_backend_and_imports_nothing_heavy():
    program = (
        "import sys; from lava_jax.cli import main; status = main(['backends']);"
        "sys.exit(status or sorted({'torch', 'jax', 'av'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    entries = done.stdout.split("\n\n")
    assert [entry.split()[0] for entry in entries] == [backend.name for backend in BACKENDS]
    assert all("state" in entry and "licence" in entry for entry in entries)


def test_it_looks_at_the_files_that_are_named(tmp_path, capsys):
    arguments = ["backends", "--visual", f"videoseal:{tmp_path / 'seal.jit'}"]
    assert main(arguments) == 0
    assert "does not exist" in capsys.readouterr().out
    (tmp_path / "seal.jit").touch()
    assert main(arguments) == 0
    assert "files found" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [["--check", "--visual", "wam"], ["--clip", "a.mp4"], ["--audio", "x"]])
def test_what_cannot_be_done_is_one_line(arguments, capsys):
    assert main(["backends", *arguments]) == 2
    assert capsys.readouterr().err.count("\n") == 1
