import re
from pathlib import Path

import numpy as np
import pytest
import torch

from lava_jax.errors import LavaError
from lava_jax.forgery.marking import Marker
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Clip
from lava_jax.pipeline.selfcheck import self_check

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
CLIP = Clip(np.full((2, 4, 4, 3), 51, np.uint8), np.full(8000, 0.5, np.float32), 25.0, 16_000)


def test_the_example_in_the_docs_passes_the_self_check(tmp_path):
    page = (Path(__file__).parents[3] / "docs/backends.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "hum.py").write_text(example)
    checks = list(self_check(f"python:{tmp_path / 'hum.py'}", "sound"))
    assert len(checks) == 4 and all(check.passed for check in checks), checks


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no sound_mark"),
        ("def sound_mark(key): return 3", "int is no sound mark"),
        ("def sound_mark(", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_broken_python_file_is_one_line(tmp_path, key, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(LavaError, match=message):
        sound_mark(f"python:{tmp_path / 'mine.py'}", key)


class Level(torch.nn.Module):
    def __init__(self, high_means):
        super().__init__()
        self.rate, self.high_means = 8000, high_means

    def forward(self, batch):
        return batch.flatten(1).mean(1)

    @torch.jit.export
    def embed(self, batch):
        return batch + 0.1


@pytest.mark.parametrize(("high_means", "score"), [("marked", 0.8), ("forged", 0.2)])
def test_torchscript_as_a_picture_backend(tmp_path, key, high_means, score):
    torch.jit.script(Level(high_means)).save(tmp_path / "level.pt")
    reading = picture_mark(f"torchscript:{tmp_path / 'level.pt'}", key).read(CLIP.picture_track())
    np.testing.assert_allclose(reading.score, score, atol=0.01)


def test_torchscript_as_a_sound_backend(tmp_path, key):
    torch.jit.script(Level("marked")).save(tmp_path / "level.pt")
    mark = sound_mark(f"torchscript:{tmp_path / 'level.pt'}", key)
    assert mark.rate == 8000
    reading = mark.read(Marker(key, audio=mark).mark_sound(CLIP, 0).sound_track())
    np.testing.assert_allclose(reading.score, 0.4, atol=0.01)
