"""Several tracks, and tracks of different lengths."""

import av
import numpy as np
import pytest
from jax.tree_util import Partial

from lava_jax import fusion
from lava_jax.media import SoundTrack, open_media
from lava_jax.pipeline.tracks import unstretched
from tests.pipeline.made import copied, make, picture, sound

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")


def test_an_unmarked_second_track_is_named_and_a_removed_track_is_noticed(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mp4", picture(), sound()), tmp_path / "b.mp4")
    report = lava.detect(make(tmp_path / "c.mp4", copied(marked, "video"), copied(marked, "audio"), sound()))
    assert (report.verdict, report.audio.status) == ("partial", "lost")
    assert "Sound track 2 has no readable mark of this file." in report.notes
    assert lava.detect(make(tmp_path / "d.mp4", copied(marked, "video"))).verdict == "partial"


def spliced(marked, tail):
    """The marked file, with `tail` in place of its sound from 0.6 s on."""
    head = np.concatenate(list(open_media(marked).sounds[0]), axis=1)[:1, :9600]
    frame = av.AudioFrame.from_ndarray(np.hstack([head, tail[None]]).astype("f4"), "flt", "mono")
    frame.sample_rate, frame.pts = 16000, 0

    def add(output):
        stream = output.add_stream("flac", 16000, layout="mono")
        yield from (stream, *stream.encode(frame), *stream.encode(None))

    return add


def test_a_forgery_in_the_second_sound_track_wins(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mkv", picture(), sound("flac")), tmp_path / "b.mkv")
    tracks = copied(marked, "video"), copied(marked, "audio"), spliced(marked, np.zeros(6400))
    report = lava.detect(make(tmp_path / "c.mkv", *tracks))
    assert report.verdict == "tampered"
    assert [(segment.kind, segment.start) for segment in report.segments] == [("audio", 0.6)]
    assert report.probability[17] > 0.9
    assert report.notes[0].startswith("Sound track 2 does not match at 0:00.60")


@pytest.mark.parametrize(("level", "verdict"), [(0.05, "tampered"), (1e-4, "authentic")])
def test_sound_added_after_the_picture_counts_if_it_is_audible(lava, tmp_path, level, verdict):
    original = make(tmp_path / "a.mkv", picture(ticks=range(15)), sound("flac", seconds=0.6))
    marked = lava.embed(original, tmp_path / "b.mkv")
    speech = spliced(marked, level * np.sin(np.arange(16000) / 10))
    report = lava.detect(make(tmp_path / "c.mkv", copied(marked, "video"), speech))
    assert report.verdict == verdict
    assert [round(segment.start, 1) for segment in report.segments] == [0.6] * (verdict == "tampered")


def test_the_streaming_stretch_correction_is_the_papers():
    samples = np.random.default_rng(0).normal(size=(1, 1000)).astype(np.float32)
    track = SoundTrack(lambda: np.array_split(samples, 7, axis=1), 8000, 1)
    for factor in (0.9, 1.05):
        got = np.concatenate(list(unstretched(track, factor)), axis=1)
        assert got.shape[1] == int(999 / factor) + 1
        np.testing.assert_allclose(got, fusion.resample(samples, factor, 1200)[:, : got.shape[1]], atol=1e-3)


def test_the_papers_fusion_takes_the_stretch_from_the_lengths(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mkv", picture(), sound("flac", seconds=1.02)), tmp_path / "b.mkv")
    assert lava.detect(marked, fusion="paper").audio.stretch == pytest.approx(1.02, abs=1e-4)


def test_a_model_that_gives_log_odds_for_a_batch_judges_a_file(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mkv", picture(), sound("flac")), tmp_path / "b.mkv")
    model = Partial(lambda bias, evidence: bias * evidence.where[:, :], -3.0)
    # The pipeline adds its own small chance of a forgery that the marks cannot show.
    assert lava.detect(marked, fusion=model).probability == pytest.approx(1 / (1 + np.exp(3)), abs=5e-3)
