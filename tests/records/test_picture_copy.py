import numpy as np
import pytest

from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import Clip, Frame, PictureTrack, open_media
from lava_jax.records.picture import copy


def written(track, folder):
    copy.write(track, path := folder / "copy")
    return open_media(path).pictures[0], path.stat().st_size


def test_the_copy_is_upright_in_colour_and_keeps_uneven_times(tmp_path):
    rgb = synthetic_clip(0, seconds=0.04, height=240, width=400).frames[0]
    times, stored = [3.0, 3.04, 3.5, 3.53, 80_000.0], Frame.from_rgb(np.rot90(rgb, -1)[:, ::-1])
    frames = [Frame.from_image(stored.image, time, turns=1, mirrored=True) for time in times]
    small, _ = written(PictureTrack(lambda: frames, 240, 400, 400 / 240, 25, start=3.0), tmp_path)
    assert (small.height, small.width) == (186, 310)
    np.testing.assert_allclose([frame.time for frame in small], np.array(times) - 3, atol=1e-4)
    assert abs(next(iter(small)).rgb() - frames[0].rgb(186, 310).astype(float)).mean() < 3


@pytest.mark.parametrize("fps", [5, 120])
def test_noise_at_any_frame_rate_stays_within_the_bit_rate(tmp_path, fps):
    frames = np.random.default_rng(0).integers(0, 256, (4 * fps, 72, 128, 3), np.uint8)
    small, size = written(Clip(frames, np.zeros(0, np.float32), fps, 8000).picture_track(), tmp_path)
    assert 8 * size < 4 * 160_000 + 150_000  # the encoder starts with some in hand
    assert len(list(small)) == 4 * min(fps, 60)
