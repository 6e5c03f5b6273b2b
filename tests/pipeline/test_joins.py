"""What editors do to whole marked files, with the built-in marks."""

from dataclasses import replace

import numpy as np
import pytest

import lava_jax as lava
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
from lava_jax.report import wording


@pytest.fixture(scope="module")
def clips(key):
    return [Marker(key).mark(synthetic_clip(n, seconds, 144, 192), n) for n, seconds in ((1, 3), (2, 2))]


@pytest.fixture
def check(key, clips, tmp_path):
    def check(frames, sound):
        write_clip(
            replace(clips[0], frames=np.concatenate(frames), sound=np.concatenate(sound)), tmp_path / "a.mkv"
        )
        return lava.detect(tmp_path / "a.mkv", key=key, records="")

    return check


@pytest.mark.parametrize(("order", "join"), [(1, 3.0), (-1, 2.0)])
def test_two_joined_files_are_two_parts_with_their_own_sound(check, clips, order, join, tmp_path):
    report = check(*zip(*((clip.frames, clip.sound) for clip in clips[::order]), strict=True))
    assert [(part.start, part.file_id) for part in report.parts] == list(
        zip([0, join], ["00000001", "00000002"][::order], strict=True)
    )
    assert [(each.start, each.kind) for each in report.segments] == [(join, "cut")]
    assert (report.verdict, report.audio.status, len(report.times), len(report.maps)) == (
        "tampered",
        "ok",
        125,
        125,
    )
    assert "another marked file joined on" in wording.summary(report)
    report.save(tmp_path / "report.json")
    assert lava.Report.load(tmp_path / "report.json").parts == report.parts


def test_another_files_picture_over_the_rest_of_the_sound_is_no_join(check, clips):
    report = check([clips[0].frames[:50], clips[1].frames[:25]], [clips[0].sound])
    assert (len(report.parts), [(each.start, each.kind) for each in report.segments]) == (
        1,
        [(2.0, "visual")],
    )


def test_a_last_frame_is_padding_over_silence_and_a_freeze_over_the_marked_sound(check, clips):
    frames, sound, rate = clips[0].frames, clips[0].sound, clips[0].rate
    assert check([frames, frames[[-1] * 25]], [sound, np.zeros(rate, np.float32)]).verdict == "authentic"
    (segment,) = check([frames[:50], frames[[49] * 25]], [sound]).segments
    assert (segment.kind, segment.start, segment.end) == ("visual", pytest.approx(2.1, abs=0.2), 3)
