"""Perth, a trained sound mark whose weights come in a wheel, through the bridge and the whole pipeline."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

import lava_jax as lava
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.registry import sound_mark
from lava_jax.media import read_clip, write_clip
from lava_jax.pipeline.selfcheck import self_check


@pytest.fixture(scope="module")
def perth():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LAVA_TORCH_DEVICE", "cpu")
        return sound_mark("perth", lava.Key.generate())


def spliced(clip, other, start, end):
    span = slice(round(start * clip.rate), round(end * clip.rate))
    sound = clip.sound.copy()
    sound[span] = other[span]
    return replace(clip, sound=sound)


@pytest.mark.filterwarnings("ignore:.*does not keep the picture")
def test_a_replaced_span_of_real_speech_is_found(perth, shared_media, key, tmp_path):
    lava.embed(shared_media / "clips/grid_bbaf2n.mpg", tmp_path / "marked.wav", key=key, audio=perth)
    marked = read_clip(tmp_path / "marked.wav")
    other = read_clip(shared_media / "clips/grid_lbax4n.mpg", short_side=16, rate=marked.rate)
    write_clip(spliced(marked, other.sound, 1.2, 1.84), tmp_path / "forged.m4a")

    report = lava.detect(tmp_path / "forged.m4a", key=key, audio=perth)
    (segment,) = report.segments
    assert report.verdict == "tampered" and segment.kind == "audio"
    assert (segment.start, segment.end) == pytest.approx((1.2, 1.84), abs=0.15)
    times = np.array(report.times)
    assert average_precision_score((times >= 1.2) & (times < 1.84), report.probability) > 0.85
    assert lava.detect(tmp_path / "marked.wav", key=key, audio=perth).verdict == "authentic"
    write_clip(replace(marked, sound=other.sound), tmp_path / "unmarked.wav")
    assert lava.detect(tmp_path / "unmarked.wav", key=key, audio=perth).verdict == "unverifiable"


def test_it_passes_the_self_check(perth):
    checks = list(self_check(perth, "sound"))
    assert all(check.passed for check in checks), checks


@pytest.mark.parametrize("gain", [1, 0], ids=["unmarked", "muted"])
def test_a_replaced_span_of_generated_speech_scores_high(perth, key, gain):
    clip = synthetic_clip(1, 3.0, height=16, width=16, fps=1)
    forged = spliced(Marker(key, audio=perth).mark_sound(clip, 0), gain * clip.sound, 1, 2)
    score = perth.read(forged.sound_track()).score
    assert score[110:190].mean() > 0.7 and np.r_[score[:90], score[210:]].mean() < 0.3
