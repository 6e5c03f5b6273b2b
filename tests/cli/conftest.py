from typing import NamedTuple

import pytest

from lava_jax.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, cause):
        return (self.status, self.out, self.err.count("\n")) == (2, "", 1) and cause in self.err


@pytest.fixture
def lava(capfd, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: Result(main(list(map(str, arguments))), *capfd.readouterr())
