"""Each notebook runs as it stands, and ends with its own assertions."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiler import PRELUDE

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("name", sorted(page.stem for page in DOCS.glob("notebooks/*.md")))
def test_it_runs(name, tmp_path):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", (DOCS / f"notebooks/{name}.md").read_text(), re.DOTALL)
    )
    assert "assert" in code
    command = [sys.executable, "-c", PRELUDE + code]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
