import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.marks.bridge import BridgedPicture, BridgedSound
from lava_jax.media import Clip, write_clip
from lava_jax.pipeline import selfcheck
from lava_jax.pipeline.selfcheck import self_check


def failures(spec, track, **clips):
    return [check.claim for check in self_check(spec, track, **clips) if not check.passed]


@pytest.mark.parametrize("track", ["picture", "sound"])
def test_the_built_in_marks_pass(track):
    checks = list(self_check("builtin", track))
    assert all(check.passed for check in checks), checks
    assert checks[-1].claim == "another key finds no mark"


def tint(batch):
    return batch + 0.02


def tinted(batch):
    return batch.mean(axis=1) > 0.51


@pytest.mark.filterwarnings("ignore:the model changes")
@pytest.mark.parametrize(
    ("detector", "embedder", "failed"),
    [
        (tinted, tint, []),
        (tinted, lambda batch: batch + 0.2, ["faint"]),
        (lambda batch: tinted(batch)[:, ::-1], tint, ["corner"]),
        (lambda batch: tinted(batch)[:, :, ::-1], tint, ["corner"]),
        (lambda batch: ~tinted(batch), tint, ["as marked", "as unmarked", "corner"]),
        (lambda batch: np.ones(len(batch)), tint, ["as unmarked"]),
        (lambda batch: np.zeros(len(batch)), tint, ["as marked"]),
    ],
)
def test_each_fault_fails_its_own_check(monkeypatch, detector, embedder, failed):
    grey = Clip(np.full((20, 16, 20, 3), 128, np.uint8), np.zeros(0), 5.0, 8000)
    monkeypatch.setattr(selfcheck, "synthetic_clip", lambda *_, **__: grey)
    claims = failures(BridgedPicture(detector, embedder), "picture")
    assert len(claims) == len(failed) and all(map(str.endswith, claims, failed)), claims


def test_a_passive_detector_is_checked_on_examples(tmp_path):
    clips = {"source": tmp_path / "quiet.wav", "forged": tmp_path / "loud.wav"}
    for path, level in zip(clips.values(), (0.1, 0.9), strict=True):
        write_clip(Clip(np.zeros((0, 2, 2, 3), np.uint8), np.full(48_000, level), 25.0, 16_000), path)
    loudness, coin = (BridgedSound(model, high_means="forged") for model in (np.abs, lambda x: 0.5 + 0 * x))
    assert not failures(loudness, "sound", **clips)
    assert len(failures(coin, "sound", **clips)) == 2
    with pytest.raises(LavaError, match="--forged"):
        failures(loudness, "sound")
    with pytest.raises(LavaError, match="2 s of picture"):
        failures(BridgedPicture(tinted, tint), "picture", source=clips["source"])
