"""Which of the record and the marks judges a track."""

from dataclasses import replace

import numpy as np
import pytest

from lava_jax import detect, embed
from lava_jax.channels import transmit
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.interface import Reading
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.marks.sound import BuiltinSound
from lava_jax.media import read_clip, write_clip
from lava_jax.pipeline.compare import unmatched
from lava_jax.records.archive import Archive

NAN = np.nan


def reading(log_ratio, **more):
    log_ratio = np.array(log_ratio, np.float32)
    return Reading(0.04 * np.arange(len(log_ratio)), (log_ratio > 0) * 1.0, log_ratio, True, **more)


def test_a_mark_that_alone_placed_a_reframed_picture_accuses_nothing():
    marks = (reading([-5, 90], warps=warps) for warps in (None, np.ones((2, 3, 3))))
    np.testing.assert_equal([unmatched(mark).log_ratio for mark in marks], [[-5, 90], [-5, NAN]])


@pytest.fixture(scope="module")
def published(key, tmp_path_factory):
    """Two marked clips and a marked slide, with their records."""
    folder = tmp_path_factory.mktemp("published")
    clips = [synthetic_clip(seed, seconds=2.4, height=144, width=256) for seed in (0, 1)]
    clips.append(replace(clips[0], frames=clips[0].frames[:1].repeat(60, 0), sound=clips[0].sound[:0]))
    for number, clip in enumerate(clips):
        write_clip(clip, folder / "source.mkv")
        embed(folder / "source.mkv", folder / f"{number}.mkv", key=key, records=folder / "records")

    def check(clip):
        write_clip(clip, folder / "received.mkv")
        return detect(folder / "received.mkv", key=key, records=folder / "records")

    return [read_clip(folder / f"{number}.mkv") for number in range(3)], check


@pytest.mark.parametrize("channel", ["clean", "crop0.8"])
def test_a_plain_copy_needs_only_a_stamp_of_its_marks(published, monkeypatch, channel):
    (clip, *_), check = published
    for mark in BuiltinPicture, BuiltinSound:
        monkeypatch.setattr(mark, "read", None)
    monkeypatch.delattr(Archive, "shortlists")
    report = check(transmit(clip, channel).clip)
    assert (report.verdict, report.visual.layers) == ("authentic", ("record",))


def test_joined_files_are_each_compared_with_their_own_record(published):
    (one, other, _), check = published
    frames, sound = (np.concatenate([getattr(one, x), getattr(other, x)]) for x in ("frames", "sound"))
    report = check(replace(one, frames=frames, sound=sound))
    assert len({part.file_id for part in report.parts}) == 2
    assert [each.kind for each in report.segments] == ["cut"]


def test_a_still_picture_keeps_the_marks_clock(published):
    (*_, still), check = published
    report = check(replace(still, frames=still.frames[15:]))
    assert report.marked_times == pytest.approx(report.times + 0.6, abs=0.04)
