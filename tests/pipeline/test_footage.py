"""Real files of odd kinds, with the built-in marks."""

import pytest

import lava_jax


@pytest.mark.filterwarnings("ignore::lava_jax.errors.LavaWarning")
@pytest.mark.parametrize(
    "name",
    [
        "anamorphic_sar.mp4",
        "audio_only_8khz.m4a",
        "fragmented_bad_duration.mp4",
        "fullrange_yuvj_518x488.mp4",
        "h264_ac3_subtitles.mkv",
        "iphone_dolbyvision_rot90.mov",
        "mpeg4_mp3.avi",
        "vp9_odd_161x121.webm",
    ],
)
def test_it_reads_back_authentic(key, shared_media, tmp_path, name):
    marked = lava_jax.embed(shared_media / "formats" / name, tmp_path / name, key=key)
    assert marked.report.verdict == "authentic"
    assert marked.record.is_file()
