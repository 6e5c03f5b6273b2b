"""`embed` at a chosen quality, with a mark of fine noise that compression wears away."""

import os
import re

import numpy as np
import pytest

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import Reading
from lava_jax.pipeline.embed import embed
from tests.pipeline.made import make, picture, sound

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")
NOISE = np.random.default_rng(0).choice([-1, 1], (48, 64))


class Grain:
    def __init__(self, levels=6, skipped=()):
        self.levels, self.skipped = levels, skipped

    def embed(self, track, stamp, strength=1.0):
        self.stamp = stamp
        for number, frame in enumerate(track):
            grain = self.levels * NOISE * (number not in self.skipped)
            yield frame.with_plane((frame.plane + grain).astype(np.uint8))

    def read(self, track):
        times, left = np.transpose([(f.time, np.mean((f.plane - f.plane.mean()) * NOISE)) for f in track])
        absent = (left < 2.5).astype(float)
        return Reading(times, absent, 40 * absent - 20, bool(absent.mean() < 0.8), self.stamp, reach=0.02)


@pytest.fixture
def mark(lava, tmp_path):
    source = make(tmp_path / "a.mp4", picture(), sound())
    return lambda visual, **quality: embed(
        source, tmp_path / "b.mp4", key=lava.key, visual=visual, audio=lava.audio, **{"records": ""} | quality
    )


def test_the_file_is_read_back(mark, tmp_path):
    marked = mark(grain := Grain(), crf=12, preset="fast")
    assert (marked.report.verdict, marked.report.visual.reach) == ("authentic", 0.02)
    assert marked.report.file == str(tmp_path / "b.mp4")
    assert marked.file_id == grain.stamp.file_id


@pytest.mark.parametrize("quality", [{"crf": 51}, {"bitrate": "2k"}])
def test_a_lost_mark_is_refused_with_a_setting_that_does(mark, quality, tmp_path):
    with pytest.raises(LavaError, match="does not survive in the picture") as refusal:
        mark(Grain(), **quality)
    assert os.listdir(tmp_path) == ["a.mp4"]
    crf = re.search(r"--crf (\d+) would do, at [\d.]+ kB", str(refusal.value))[1]
    assert mark(Grain(), crf=int(crf)).report.verdict == "authentic"


def test_a_file_that_would_be_accused_is_never_handed_over(mark, tmp_path):
    with pytest.raises(LavaError, match=r"even at the default quality.* a change at 0:00.40"):
        mark(Grain(skipped=range(10, 20)), crf=12)
    assert os.listdir(tmp_path) == ["a.mp4"]


def test_a_track_that_no_quality_would_mend_is_only_a_warning(mark):
    with pytest.warns(LavaWarning, match="in the picture, and no quality would mend that"):
        assert mark(Grain(levels=0), crf=12).report.verdict == "partial"
