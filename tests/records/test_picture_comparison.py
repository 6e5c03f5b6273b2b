from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lava_jax.channels import transmit
from lava_jax.forgery.synth import slide, synthetic_clip
from lava_jax.marks.interface import Stamp
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.media import open_media, read_clip, write_clip
from lava_jax.records.picture import compare, copy, footage, warp
from lava_jax.records.picture.clock import follow
from lava_jax.records.picture.likeness import Likeness

FPS, CODEC = 25, "h264fast26"


def copied(clip, folder):
    copy.write(clip.picture_track(), folder / "copy")
    return open_media(folder / "copy").pictures[0]


@pytest.fixture(scope="module")
def clip():
    return synthetic_clip(3, seconds=2, height=216, width=384)


@pytest.fixture(scope="module")
def read(clip, tmp_path_factory):
    original = copied(clip, tmp_path_factory.mktemp("record"))

    def read(frames, channel=CODEC, fps=FPS):
        return compare(
            transmit(replace(clip, frames=frames, fps=fps), channel).clip.picture_track(), original
        )

    return read


def is_clear(reading):
    """No run of frames gathers half of the evidence that the fusion asks for."""
    total = np.nancumsum(np.append(0, reading.log_ratio))
    return reading.found and not reading.cuts and np.max(total - np.minimum.accumulate(total)) < 7


def test_a_trimmed_graded_and_faster_repost_is_clear_and_timed(clip, read):
    reading = read(clip.frames[10:], f"graded2+vignette+fps20+{CODEC}", fps=1.25 * FPS)
    assert is_clear(reading)
    np.testing.assert_allclose(reading.marked_times, 0.4 + 1.25 * reading.times, atol=0.08)


def test_a_crop_inside_a_page_is_located_and_told(clip, read):
    page = np.pad(clip.frames[:25, :, 96:312], [(0, 0), (20, 52), (0, 0), (0, 0)], constant_values=230)
    reading = read(page)
    assert is_clear(reading)
    np.testing.assert_allclose(reading.checked.mean(1)[[1, 20, -4]], [0, 1, 0])
    assert abs(int(reading.notes[0].partition("%")[0]) - 44) <= 3 and "cropped" in reading.notes[0]


def test_a_plain_card_in_a_page_is_placed_by_its_mark(key, clip, tmp_path):
    mark, card = BuiltinPicture(key), replace(clip, frames=np.full((50, 144, 192, 3), 120, np.uint8))
    card = replace(card, frames=np.stack([each.rgb() for each in mark.embed(card.picture_track(), Stamp(1))]))
    page = np.pad(card.frames, [(0, 0), (10, 26), (50, 14), (0, 0)], constant_values=230)
    track = replace(card, frames=page).picture_track()
    reading = compare(track, copied(card, tmp_path), mark.read(track))
    assert is_clear(reading)
    centre = (np.array(ndimage.center_of_mass(reading.checked)) + 0.5) / reading.checked.shape
    np.testing.assert_allclose(centre * page.shape[1:3], (82, 146), atol=4)


def test_a_small_short_change_is_found_apart_from_a_caption(clip, read):
    frames, box = clip.frames.copy(), np.s_[70:110, 170:210]
    frames[15:31, *box] = frames[15:31, *box][:, ::-1]
    frames[:, 188:200, 100:280] = 255 * np.random.default_rng(0).integers(2, size=(6, 90, 1)).repeat(
        2, 0
    ).repeat(2, 1)
    reading = read(frames)
    beneath, rows, columns = reading.overlays.beneath, *reading.maps.shape[1:]
    assert (reading.log_ratio > 0).mean() > 0.9 and beneath[15:31].sum() > 40
    assert (beneath[:15] < 0).all() and (beneath[34:] < 0).all()
    drawn = [reading.overlays.maps[20] > 127, (reading.maps[20] > 127) & (reading.overlays.maps[20] <= 127)]
    centres = [np.array(ndimage.center_of_mass(each)) / (rows, columns) * (216, 384) for each in drawn]
    np.testing.assert_allclose(centres, [(194, 190), (90, 190)], atol=14)


def test_a_caption_that_comes_and_goes_does_not_move_the_clock(clip, tmp_path):
    quiet = replace(clip, frames=np.rint(0.85 * clip.frames[0] + 0.15 * clip.frames).astype(np.uint8))
    frames = quiet.frames.copy()
    frames[np.r_[5:25, 32:50], 170:205, 60:320] //= 3
    was = footage.Footage.of_copy(copied(quiet, tmp_path))
    seen = footage.Footage.like(was, transmit(replace(clip, frames=frames), CODEC).clip.picture_track())
    clock = follow(Likeness.under(warp.IDENTITY, seen, was, exact=True), 0.0)
    assert clock.kinship > 0.6 and abs(clock.shown - np.arange(50)).max() < 0.1 * FPS  # or it is a cut


def test_a_title_in_a_shrunken_copy_is_no_change(shared_media, tmp_path):
    source = shared_media / "footage/vggsound_tv_officer_interview.mp4"
    clip, small = (read_clip(source, short_side=side, seconds=2) for side in (288, 144))
    write_clip(small, tmp_path / "b.mp4", video_options={"crf": 23, "preset": "ultrafast"})
    assert is_clear(compare(open_media(tmp_path / "b.mp4").pictures[0], copied(clip, tmp_path)))


def test_a_cut_is_reported_where_it_is(clip, read):
    reading = read(np.delete(clip.frames, np.s_[22:28], 0))
    assert reading.cuts == pytest.approx([22 / FPS], abs=0.09)
    assert (reading.marked_times - reading.times)[[0, -1]] == pytest.approx([0, 6 / FPS], abs=0.041)


def test_a_freeze_is_accused_and_a_held_last_frame_is_told(clip, read):
    shown = np.arange(50).clip(max=38)
    shown[10:23] = 10
    reading = read(clip.frames[shown])
    assert reading.log_ratio[10:23].sum() > 30 and reading.log_ratio[25:38].max() < 0 and not reading.cuts
    assert np.ravel(reading.held) == pytest.approx([38 / FPS, 2], abs=0.13)


def test_another_video_is_not_found(read):
    assert read(synthetic_clip(4, seconds=0.6, height=216, width=384).frames).found is False


def test_a_still_picture_has_no_cuts_and_no_time(tmp_path):
    still = slide(1, lines=6, seconds=1.2)
    reading = compare(transmit(still, "h264fast32").clip.picture_track(), copied(still, tmp_path))
    assert is_clear(reading) and reading.marked_times is None


def counted(track):
    passes = []

    def frames():
        passes.append(1)
        yield from track

    return replace(track, frames=frames), passes


@pytest.mark.parametrize(("spooled", "decodings"), [(50, 1), (49, 3)])
def test_a_long_track_keeps_few_frames_and_still_gives_any(clip, monkeypatch, spooled, decodings):
    monkeypatch.setattr(footage, "_KEPT", 8)
    monkeypatch.setattr(footage, "_SPOOLED", spooled)
    (track, passes), wanted = counted(clip.picture_track()), [3, 4, 3, 49, 1, 40]
    seen = footage.Footage.of(track, (18, 32))
    assert len(seen) == 50 and len(seen.kept) <= 8
    every = [copy.shrunk(frame, 18, 32) for frame in clip.picture_track()]
    np.testing.assert_array_equal(list(seen.frames(wanted)), [every[number] for number in wanted])
    assert len(passes) == decodings


def test_a_watched_track_is_compared_without_another_decoding(clip, tmp_path):
    (track, passes), original = counted(clip.picture_track()), copied(clip, tmp_path)
    watched = footage.watched(track)
    next(iter(watched))  # a pass that breaks off leaves nothing
    assert len(list(watched)) == 50
    reading = compare(watched, original)
    assert len(passes) == 2
    np.testing.assert_array_equal(reading.log_ratio, compare(track, original).log_ratio)


def test_descent_recovers_a_turn_that_scipy_made(clip):
    original, true = (
        clip.frames[:2, ::3, ::3, 1].astype(np.float32),
        np.array([[0.9, 0.04, 0.01], [-0.02, 0.92, 0]]),
    )
    at = (warp.places(true, (72, 128)) + 0.5) * np.array([72, 128])[:, None, None] - 0.5
    received = np.stack([ndimage.map_coordinates(each, at, mode="nearest") for each in original])
    found, fit = warp.refined(0.92 * warp.IDENTITY, received, np.array([[-0.5, 0.5]] * 2), original, 1.5)
    np.testing.assert_allclose(found, true, atol=0.004)
    assert fit > 0.9


@pytest.mark.parametrize("aspect", [0.2, 0.46, 1, 5])
@pytest.mark.parametrize("extent", [[[-0.5, 0.5], [-0.5, 0.5]], [[-0.14, 0.14], [-0.15, 0.15]]])
def test_the_search_takes_any_shape_between_any_bars(aspect, extent):
    probes, originals = np.random.default_rng(0).uniform(0, 255, (2, 1, 36, 64)).astype(np.float32)
    found = warp.search(probes, aspect, np.array(extent), originals, warp.zooms(aspect * 9 / 16))
    assert all(np.isfinite(each).all() for _, each, _ in found) and found
