from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lava_jax.channels import transmit
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import slide, synthetic_clip
from lava_jax.marks.interface import Stamp
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.media import open_media, read_clip, write_clip
from lava_jax.records.picture import compare, copy, frames
from lava_jax.sync import warp
from lava_jax.sync.edits import during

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
    total = np.nancumsum(np.append(0, reading.log_ratio[~during(reading.times, reading.footage)]))
    return (
        reading.found is not False and not reading.cuts and np.max(total - np.minimum.accumulate(total)) < 7
    )


def test_a_trimmed_graded_and_faster_repost_is_clear_and_timed(clip, read):
    reading = read(clip.frames[10:], f"graded2+vignette+fps20+{CODEC}", fps=1.25 * FPS)
    assert is_clear(reading)
    np.testing.assert_allclose(reading.marked_times, 0.4 + 1.25 * reading.times, atol=0.08)


def test_a_crop_inside_a_page_is_located_and_told(clip, read):
    page = np.pad(clip.frames[:25, :, 96:312], [(0, 0), (20, 52), (0, 0), (0, 0)], constant_values=230)
    reading = read(page)
    assert is_clear(reading)
    np.testing.assert_allclose(reading.checked.mean(1)[[1, 20, -4]], [0, 1, 0])
    assert 44 <= int(reading.notes[0].removeprefix("Up to ")[:2]) <= 52 and "cropped" in reading.notes[0]
    assert not reading.overlays


@pytest.mark.parametrize(
    "camera",
    [
        "vertical+pan0.8",
        "zoom1.3",
        "stabilised",
        "perspective0.08",
        "pan0.7+letterbox0.2+grey",
        "mirror+glide",
    ],
)
def test_a_moving_camera_is_followed_and_hides_no_forgery(clip, read, camera):
    forged, box = clip.frames.copy(), np.s_[85:125, 172:212]
    forged[15:31, *box] = forged[15:31, *box][:, ::-1, ::-1]
    benign, reading = (read(frames, f"{camera}+{CODEC}") for frames in (clip.frames, forged))
    assert is_clear(benign) and np.isfinite(benign.log_ratio).all() and not benign.overlays
    assert benign.is_mirrored == ("mirror" in camera)
    np.testing.assert_allclose(benign.marked_times, benign.times, atol=0.05)
    assert reading.log_ratio[15:31].sum() > 40 and reading.log_ratio[35:].max() < 0


def test_a_cropped_inset_between_other_footage_is_told_from_it(clip, read):
    other = synthetic_clip(4, seconds=3, height=216, width=384).frames.copy()
    other[10:60, 20:164, 150:342] = clip.frames[:, 30:174, 100:292]
    reading = read(other)
    assert is_clear(reading)
    assert np.ravel(reading.footage) == pytest.approx([0, 0.4, 2.4, 3], abs=0.01)
    np.testing.assert_allclose(reading.marked_times, reading.times - 0.4, atol=0.05)
    assert [(each.start, each.box) for each in reading.overlays] == [(pytest.approx(0.4), (0, 0, 1, 1))]


def test_a_dissolve_belongs_to_the_other_footage(clip, read):
    other = synthetic_clip(4, seconds=2, height=216, width=384).frames
    share = np.interp(np.arange(50), [30, 42], [0, 1])[:, None, None, None]
    reading = read(np.uint8((1 - share) * clip.frames + share * other))
    assert is_clear(reading) and np.ravel(reading.footage) == pytest.approx([1.35, 2], abs=0.15)


def test_an_editors_jump_to_a_closer_framing_is_no_cut(clip, read):
    closer = transmit(clip, "crop0.75+scale1.3333").clip.frames
    reading = read(np.concatenate([clip.frames[:-15], closer[-15:]]))
    assert is_clear(read(np.concatenate([clip.frames[:25], closer[25:]]))) and is_clear(reading)
    assert 44 <= int(reading.notes[0].removeprefix("Up to ")[:2]) < 60  # 44% is gone, and a rim is unchecked


@pytest.mark.parametrize("is_inserted", [False, True])
def test_one_foreign_frame_is_found(clip, read, is_inserted):
    flash = synthetic_clip(4, seconds=0.04, height=216, width=384).frames
    reading = read(np.concatenate([clip.frames[:20], flash, clip.frames[21 - is_inserted :]]))
    assert np.flatnonzero(reading.log_ratio > 0).tolist() == [20] and reading.log_ratio[20] > 20


def test_frames_that_cannot_be_registered_are_unchecked(clip, read):
    """They are blurred past recognition, and the editor has reframed by the time that they clear."""
    closer = transmit(clip, "crop0.75+scale1.3333").clip.frames
    blurred = ndimage.gaussian_filter(closer[20:30], (0, 25, 25, 0))
    reading = read(np.concatenate([clip.frames[:20], blurred, closer[30:]]))
    assert is_clear(reading) and np.isnan(reading.log_ratio[20:30]).all()


def test_a_strip_that_was_replaced_does_not_pass_for_a_crop(clip, read):
    frames = clip.frames.copy()
    frames[:, :, 290:] = synthetic_clip(4, seconds=2, height=216, width=384).frames[:, :, 140:234]
    reading = read(frames)
    assert reading.overlays or not is_clear(reading)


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
    reading = read(frames, f"captions0.08+{CODEC}")
    ratios, (caption,) = reading.log_ratio, reading.overlays
    assert ratios[15:31].sum() > 40 and (ratios[:15] < 0).all() and (ratios[34:] < 0).all()
    centre = np.array(ndimage.center_of_mass(reading.maps[20] > 127)) / reading.maps.shape[1:] * (216, 384)
    np.testing.assert_allclose(centre, (90, 190), atol=14)
    assert (caption.start, caption.end) == (0, 2) and caption.box[1] > 0.6


@pytest.mark.parametrize("overlay", ["subtitles", "logo", "banner"])
def test_what_an_editor_writes_is_an_overlay(clip, read, overlay):
    reading = read(clip.frames, f"{overlay}+{CODEC}")
    assert is_clear(reading) and reading.overlays


def test_a_figure_written_into_the_scene_is_no_overlay(clip, read):
    reading = read(forge("figure", Scene(clip, clip)).clip.frames)
    assert reading.log_ratio[-12:].sum() > 40 and not reading.overlays


def test_a_caption_that_comes_and_goes_does_not_move_the_clock(clip, tmp_path):
    quiet = replace(clip, frames=np.rint(0.85 * clip.frames[0] + 0.15 * clip.frames).astype(np.uint8))
    frames = quiet.frames.copy()
    frames[np.r_[5:25, 32:50], 170:205, 60:320] //= 3
    tracks = (
        transmit(replace(clip, frames=each), CODEC).clip.picture_track() for each in (frames, quiet.frames)
    )
    captioned, plain = (compare(track, copied(quiet, tmp_path)) for track in tracks)
    assert not captioned.cuts and np.ptp(captioned.marked_times - captioned.times) < 0.1
    np.testing.assert_allclose(captioned.marked_times, plain.marked_times, atol=0.041)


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


def test_only_footage_with_keypoints_of_its_own_replaces_a_picture(clip, tmp_path):
    def scene(seed):
        noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(180, 320)), 2.5)
        luma = np.uint8((128 + 50 * noise / noise.std()).clip(0, 255))
        return replace(clip, frames=np.tile(luma[None, :, :, None], (2, 1, 1, 3)))

    plain = replace(clip, frames=np.full((2, 180, 320, 3), 90, np.uint8))
    pairs = (scene(1), scene(0)), (plain, scene(0)), (scene(1), plain)
    readings = [compare(seen.picture_track(), copied(was, tmp_path)) for seen, was in pairs]
    assert [(each.found, each.replaced) for each in readings] == [
        (False, True),
        (False, False),
        (False, False),
    ]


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


def test_a_long_copy_keeps_few_frames_and_still_gives_any(clip, monkeypatch, tmp_path):
    monkeypatch.setattr(frames, "_BLOCK", 8)
    monkeypatch.setattr(frames, "_BLOCKS", 2)
    (track, passes), wanted = counted(copied(clip, tmp_path)), [3, 12, 20, 49, 1, 40]
    every, original = [frames.Picture.of(frame, (180, 320)).luma for frame in track], frames.Copy(track)
    np.testing.assert_array_equal([original[number].luma for number in wanted], [every[n] for n in wanted])
    assert len(passes) == 4 and len(original._blocks) == 2


def test_the_received_track_is_decoded_once(clip, tmp_path):
    track, passes = counted(clip.picture_track())
    assert is_clear(compare(track, copied(clip, tmp_path))) and len(passes) == 1


def test_a_still_warp_is_seldom_fitted_and_a_pan_from_rest_is_followed(clip, read, monkeypatch):
    fits, correction = [], warp.correction
    monkeypatch.setattr(warp, "correction", lambda *given: fits.append(1) or correction(*given))
    assert is_clear(read(clip.frames)) and len(fits) < len(clip.frames) / 2
    lefts = np.rint(np.arange(-28, 22).clip(0) ** 2 / 8).astype(int)
    reading = read(
        np.stack([frame[:, left : left + 320] for frame, left in zip(clip.frames, lefts, strict=True)])
    )
    assert is_clear(reading)
    np.testing.assert_allclose(384 * reading.warps[:, 0, 2], lefts, atol=1.5)
