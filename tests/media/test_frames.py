import threading

import av
import numpy as np
import pytest

from lava_jax.media import Clip, Frame, SoundTrack, ahead, pixels, read_clip, write_clip

rng = np.random.default_rng(0)


def frame_of(luma, format="yuv420p", **orientation):
    image = av.VideoFrame(luma.shape[1], luma.shape[0], format)
    planes = pixels.planes(image)
    planes[0][:] = luma
    for plane in planes[1:]:
        plane[:] = 1 << (pixels.depth(image.format) - 1)
    return Frame.from_image(image, 0.0, **orientation)


def slow_area_average(plane, height, width):
    rows, columns = plane.shape
    tall = np.repeat(plane.astype(float), height, 0).reshape(height, rows, columns).mean(1)
    return np.repeat(tall, width, 1).reshape(height, width, columns).mean(2)


def smooth_rgb(height=48, width=64):
    y, x = np.mgrid[:height, :width]
    return np.stack([40 + 2 * x, 60 + 3 * y, 200 - x - y], -1).astype(np.uint8)


@pytest.mark.parametrize("size", [(20, 36), (23, 31), (70, 100), (150, 300), (3, 5)])
@pytest.mark.parametrize(("format", "bits"), [("yuv420p", 8), ("yuv422p10le", 10), ("yuvj420p", 8)])
def test_luma_is_the_area_average_from_black_to_white(size, format, bits):
    plane = rng.integers(0, 1 << bits, (121, 161))
    black, white = (0, 255) if "j" in format else (16 << (bits - 8), 235 << (bits - 8))
    error = frame_of(plane, format).luma(*size) - (slow_area_average(plane, *size) - black) * 255 / (
        white - black
    )
    assert np.abs(error).max() < 0.3
    assert abs(error.mean()) < 0.01


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_every_view_of_a_frame_agrees_on_which_way_is_up(turns, mirrored):
    frame = frame_of(rng.integers(30, 200, (8, 12)), turns=turns, mirrored=mirrored)
    upright = (np.rot90(frame.plane, turns) - 16.0) * 255 / 219
    np.testing.assert_allclose(frame.luma(*upright.shape), upright, atol=1e-3)
    np.testing.assert_allclose(frame.rgb()[..., 1], upright, atol=1)
    np.testing.assert_array_equal(frame.with_plane(frame.plane.copy()).planes[0], frame.planes[0])
    brighter = frame.rgb()
    brighter[0] += 20
    np.testing.assert_allclose(frame.with_rgb(brighter).rgb(), brighter, atol=2)


def test_with_rgb_keeps_ten_bits_where_nothing_changed():
    frame = frame_of(rng.integers(64, 940, (8, 12)), "yuv420p10le")
    np.testing.assert_array_equal(frame.with_rgb(frame.rgb()).plane, frame.plane)


def test_with_plane_rounds_and_clips_and_leaves_the_original():
    frame = frame_of(np.full((2, 2), 100))
    assert frame.with_plane(np.array([[-3, 7.6], [300, 9.2]])).plane.tolist() == [[0, 8], [255, 9]]
    assert (frame.plane == 100).all()


def test_luma_plus_tint_is_rgb():
    rgb = smooth_rgb()
    frame = Frame.from_rgb(rgb)
    np.testing.assert_allclose(np.moveaxis(frame.luma(48, 64) + frame.tint(48, 64), 0, -1), rgb, atol=2)
    np.testing.assert_allclose(frame.luma(48, 64), rgb @ np.array(frame.luma_weights), atol=0.7)


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_resampling_has_no_delay(rate):
    def tones(rate):
        return np.sin(2 * np.pi * np.outer([440, 700, 1000], np.arange(rate) / rate)).astype(np.float32)

    track = SoundTrack(lambda: np.array_split(tones(44100), 7, axis=1), 44100, 3)
    got = np.concatenate(list(track.resampled(rate)), axis=1)
    np.testing.assert_allclose(got[:, 100:-100], tones(rate)[:, 100:-100], atol=2e-3)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".avi", ".ts", ".mpg", ".flv"])
def test_a_clip_comes_back_with_its_sound_in_step(tmp_path, suffix):
    noise = np.convolve(rng.normal(0, 0.02, 24000), np.ones(6), "same").astype(np.float32)
    clip = Clip(np.repeat(smooth_rgb()[None], 12, 0), noise[:23040], 25, 48000)
    write_clip(clip, tmp_path / f"clip{suffix}")
    back = read_clip(tmp_path / f"clip{suffix}")
    assert back.frames.shape == clip.frames.shape
    assert np.mean((back.frames - clip.frames.astype(float)) ** 2) < 4
    lag = np.correlate(back.sound[:8000], clip.sound[2000:6000]).argmax() - 2000
    assert abs(lag) <= (24 if suffix == ".flv" else 0)  # FLV counts in milliseconds


def test_read_clip_converts_rate_size_and_length(tmp_path):
    frames = np.arange(0, 200, 10, dtype=np.uint8)[:, None, None, None] + np.zeros((20, 48, 64, 3), np.uint8)
    write_clip(Clip(frames, np.zeros(8000, np.float32), 20, 8000), tmp_path / "a.mkv")
    clip = read_clip(tmp_path / "a.mkv", short_side=24, seconds=0.5, fps=40, rate=16000)
    assert clip.frames.shape == (20, 24, 32, 3)
    assert clip.sound.shape == (8000,)
    np.testing.assert_allclose(clip.frames.mean((1, 2, 3)), np.repeat(np.arange(0, 100, 10), 2), atol=1.5)


def test_ahead_keeps_order_and_raises_in_the_reader():
    def items():
        yield from range(20)
        raise KeyError("late")

    got = []
    with pytest.raises(KeyError):
        got.extend(ahead(items()))
    assert got == list(range(20))


def test_ahead_stays_close_and_stops_with_its_reader():
    made, threads = [], threading.active_count()
    stream = ahead((made.append(n) for n in range(1000)), depth=3)
    next(stream)
    stream.close()
    assert len(made) <= 5
    assert threading.active_count() == threads


def test_a_thinned_track_keeps_the_middle_frame_of_each_stretch():
    track = Clip(np.zeros((45, 2, 2, 3), np.uint8), np.zeros(0, np.float32), 10, 8000).picture_track()
    assert [frame.time for frame in track.thinned(2)] == [1, 3, 4.4]
