from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.channels.routes import transmit
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.fusion import load_fusion
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import BuiltinPicture, window
from lava_jax.marks.picture import format as code
from lava_jax.marks.picture.search import correlate, look, look_closer
from lava_jax.marks.picture.search.observations import Observations
from lava_jax.marks.picture.search.view import View
from lava_jax.media import Frame, read_clip
from lava_jax.media.pixels import box_filter
from lava_jax.scores.timeline import timeline

STAMP = Stamp(0xC0FFEE42, has_sound=False)
SPAN = slice(30, 46)
FACE = np.s_[40:100, 70:120]


def mark(key, clip, stamp=STAMP, strength=1.0):
    frames = BuiltinPicture(key).embed(clip.picture_track(), stamp, strength)
    return np.stack([frame.rgb() for frame in frames])


@pytest.fixture(scope="module")
def source():
    return synthetic_clip(11, seconds=3, height=144, width=192)


@pytest.fixture(scope="module")
def marked(key, source):
    return mark(key, source)


@pytest.fixture(scope="module")
def read(key, source):
    def read(frames, channel="clean", key=key):
        return BuiltinPicture(key).read(
            transmit(replace(source, frames=frames), channel).clip.picture_track()
        )

    return read


def flagged(reading):
    return np.flatnonzero(load_fusion()(timeline(reading, None).evidence).probability > 0.5).tolist()


def pasted(marked, donor, span=SPAN, region=np.s_[:, :]):
    frames = marked.copy()
    frames[span, *region] = donor[:, *region]
    return frames


@pytest.mark.parametrize(
    "channel",
    [
        "clean",
        "h264_20",
        "jpeg60",
        "scale1.5+fps30",
        "graded1.5",
        "vignette0.55",
        "fade0.6",
        "bars",
        "whitebars",
    ],
)
def test_distribution_accuses_nobody(read, marked, channel):
    reading = read(marked, channel)
    assert (reading.found, reading.stamp, reading.cuts, flagged(reading)) == (True, STAMP, (), [])
    np.testing.assert_allclose(reading.marked_times, reading.times, atol=0.02)


def test_strength_buys_back_a_channel_that_is_too_harsh_for_the_default(key, read, source, marked):
    faint, strong = (
        read(each, "graded2+vignette+h264fast23") for each in (marked, mark(key, source, strength=1.3))
    )
    assert (strong.stamp, strong.cuts, flagged(strong)) == (STAMP, (), [])
    np.testing.assert_allclose(strong.marked_times, strong.times, atol=0.02)
    assert not faint.found or not flagged(faint)


@pytest.mark.parametrize(
    ("channel", "word"),
    [("mirror", "mirrored"), ("crop0.9", "cropped"), ("crop0.97", "cropped"), ("letterbox", "padded")],
)
def test_a_changed_geometry_is_undone_and_reported(read, marked, channel, word):
    reading = read(marked, channel)
    assert (reading.stamp, flagged(reading)) == (STAMP, [])
    assert word in reading.notes[0]


@pytest.mark.parametrize("camera", ["zoom", "jump"])
def test_a_moving_camera_leaves_the_picture_unchecked_and_not_accused(key, camera):
    clip = synthetic_clip(3, seconds=3, height=216, width=384)
    clip = replace(clip, frames=mark(key, clip))
    closer = codecs.resize(clip.frames[:, 10:190, 50:370], 216, 384)
    frames = pasted(clip.frames, closer[40:], slice(40, None))
    moved = transmit(clip, "zoom1.1").clip if camera == "zoom" else replace(clip, frames=frames)
    reading = BuiltinPicture(key).read(moved.picture_track())
    assert (reading.stamp, flagged(reading), reading.footage) == (STAMP, [], ())
    assert np.ravel(reading.unregistered) == pytest.approx([0, 3])


def test_a_reframing_that_shows_in_the_first_seconds_costs_no_whole_pass_more(key, source, marked):
    track, decoded = transmit(replace(source, frames=marked), "crop0.9").clip.picture_track(), []
    reading = BuiltinPicture(key).read(replace(track, frames=lambda: (decoded.append(f) or f for f in track)))
    assert (reading.stamp, flagged(reading)) == (STAMP, []) and "cropped" in reading.notes[0]
    assert [frame.time > 2.5 for frame in decoded].count(True) == np.sum(reading.times > 2.5) > 0


def test_a_mirrored_opening_does_not_decide_the_whole_tracks_view(key, source, read):
    frames = mark(key, replace(source, frames=np.concatenate([source.frames] * 3)))
    frames[:60] = frames[:60, :, ::-1]
    reading = read(frames)
    assert reading.warps is None
    np.testing.assert_allclose(np.array(flagged(reading))[[0, -1]], [0, 59], atol=2)


def test_the_black_beyond_a_crop_reaches_no_visible_block():
    white = np.full((324, 576), 255, np.float32)
    for zoom in np.linspace(1.02, 1.3, 57):
        view = View.centred(code.Grid(18, 32), zoom, zoom)
        canvas = box_filter(white, *view.grid.canvas, view.edges)
        dark = abs(code.basis(18)) @ (255 - canvas) @ abs(code.basis(32)).T / 64
        assert dark.reshape(18, 3, 32, 3).max((1, 3))[view.visible(16 / 9) > 0].max() < 0.05


def test_another_key_or_no_mark_finds_nothing(read, marked, source):
    for reading in (read(source.frames), read(marked, key=Key(bytes(32)))):
        assert (reading.found, reading.stamp, reading.maps) == (False, None, None)


@pytest.mark.parametrize("channel", ["clean", "mirror", "vignette0.55"])
def test_a_face_is_found_to_the_frame_and_outlined(read, marked, source, channel):
    reading = read(pasted(marked, source.frames[27:43], region=FACE), channel)
    assert flagged(reading) == list(range(30, 46))
    truth = np.zeros((144, 192), bool)
    truth[FACE] = True
    found = np.kron(reading.maps[38] > 127, np.ones((4, 4), bool))[:, :: -1 if channel == "mirror" else 1]
    assert (found & truth).sum() / (found | truth).sum() > 0.75
    assert reading.maps[:28].max() < 128


@pytest.mark.parametrize("region", [np.s_[:, :], FACE], ids=["whole", "face"])
@pytest.mark.parametrize("donor", ["replayed", "borrowed", "other key", "black"])
def test_marked_material_from_elsewhere_is_absent(key, read, marked, source, donor, region):
    material = {
        "replayed": lambda: marked[8:24],
        "borrowed": lambda: mark(key, source, replace(STAMP, file_id=7))[SPAN],
        "other key": lambda: mark(Key(bytes(32)), source)[SPAN],
        "black": lambda: np.zeros_like(marked[SPAN]),
    }[donor]()
    reading = read(pasted(marked, material, region=region))
    assert (reading.stamp, reading.cuts, flagged(reading)) == (STAMP, (), list(range(30, 46)))


def test_a_borrowed_span_just_before_the_end_is_no_join(key, read, marked, source):
    other = mark(key, source, replace(STAMP, file_id=7))
    reading = read(pasted(marked, other[42:69], slice(42, 69)))
    assert (reading.stamp, reading.parts, flagged(reading)) == (STAMP, (), list(range(42, 69)))
    assert [stamp.file_id for _, stamp in read(pasted(marked, other[42:], slice(42, 75))).parts][1:] == [7]


def test_a_sky_that_jpeg_flattens_is_not_accused(key, shared_media):
    clip = read_clip(shared_media / "train/tears_of_steel_battle.webm", short_side=360, seconds=4, fps=25)
    frames = clip.frames[:, :, :640].copy()
    frames[:, :120, -130:] = (110, 140, 185)
    marked = replace(clip, frames=mark(key, replace(clip, frames=frames)))
    reading = BuiltinPicture(key).read(transmit(marked, "jpeg15").clip.picture_track())
    assert (reading.found, flagged(reading)) == (True, [])


@pytest.mark.parametrize("first", [0, 4])  # of twelve keys, those whose findings start first and end last
def test_a_patch_that_turns_smooth_is_not_its_own_excuse(read, source, first):
    key = Key(bytes(range(first, first + 32)))
    card = np.full((75, 360, 480, 3), (70, 190, 150), np.uint8)
    card[:, 310:334, 300:450][
        :, np.kron(np.random.default_rng(0).random((6, 50)) < 0.4, np.ones((4, 3), bool))
    ] = 255
    forged = pasted(mark(key, replace(source, frames=card)), card[SPAN], region=np.s_[100:250, 180:300])
    # On a plain card the codec weakens the mark before the edit, and is slow to bring it back.
    assert set(range(30, 46)) <= set(flagged(read(forged, "h264_28", key))) <= set(range(23, 67))


@pytest.mark.parametrize("ground", [(70, 190, 150), (235, 235, 235)])
def test_text_painted_out_of_a_slide_for_good_is_no_sky(key, read, source, ground):
    blank = np.full((75, 288, 384, 3), ground, np.uint8)
    slide, text = blank.copy(), np.kron(np.random.default_rng(0).random((6, 30)) < 0.4, np.ones((3, 3), bool))
    slide[:, 130:148, 150:240][:, text] = 20
    marked = mark(key, replace(source, frames=slide))
    forged = pasted(marked, blank, slice(None), np.s_[96:184, 140:250])
    assert flagged(read(marked, "h264_23")) == []
    assert len(flagged(read(forged, "h264_23"))) >= 65


def test_a_black_box_that_never_leaves_is_found(read, marked):
    assert len(flagged(read(pasted(marked, 0 * marked, slice(None), FACE)))) == len(marked)


@pytest.mark.parametrize("removed", [3, 10, 25])
def test_a_cut_is_placed(read, marked, removed):
    reading = read(np.delete(marked, slice(30, 30 + removed), axis=0))
    assert reading.cuts == pytest.approx((1.2,), abs=0.05)
    assert reading.marked_times[-1] == pytest.approx(74 / 25, abs=0.005)
    assert flagged(reading) == []


def test_a_trimmed_head_is_no_cut(read, marked):
    reading = read(marked[13:60])
    assert (reading.cuts, flagged(reading)) == ((), [])
    assert reading.marked_times[0] == pytest.approx(0.52, abs=0.003)


@pytest.mark.parametrize("speed", [0.25, 0.5, 0.87, 1.04, 1.25, 2, 3.3])
def test_a_changed_speed_is_followed(key, source, marked, speed):
    reading = BuiltinPicture(key).read(replace(source, frames=marked, fps=25 * speed).picture_track())
    assert (reading.cuts, flagged(reading)) == ((), [])
    np.testing.assert_allclose(reading.marked_times, np.arange(75) / 25, atol=0.04)


@pytest.mark.parametrize("speed", [0.5, 1.25, 2])
def test_a_speed_that_drops_or_repeats_frames_is_a_fact_and_hides_no_forgery(read, marked, source, speed):
    shown = (np.arange(int(75 / speed)) * speed + 0.5).astype(int).clip(0, 74)
    reading = read(marked[shown], "h264fast18")
    assert (reading.cuts, flagged(reading)) == ((), [])
    assert timeline(reading, None).facts.speed == pytest.approx(speed, rel=0.02)
    forged = flagged(read(pasted(marked, source.frames[SPAN], region=FACE)[shown]))
    assert forged == pytest.approx(np.flatnonzero((shown >= 30) & (shown < 46)).tolist(), abs=1)


def test_a_change_of_speed_in_one_part_is_an_edit(read, marked):
    reading = read(np.concatenate([marked[:25], marked[25:50:2], marked[50:]]))
    assert reading.cuts or flagged(reading)


@pytest.mark.parametrize("ends", [(0, 25), (20, 0), (12, 100)])
def test_a_frame_held_at_an_end_is_padding(read, marked, ends):
    reading = read(np.pad(marked, [ends, (0, 0), (0, 0), (0, 0)], "edge"), "h264fast20")
    assert (reading.cuts, flagged(reading), len(reading.held)) == ((), [], np.count_nonzero(ends))


def test_a_freeze_or_another_still_at_the_end_is_no_padding(read, marked, source):
    assert set(range(36, 46)) <= set(flagged(read(pasted(marked, marked[[30] * 16]))))
    reading = read(pasted(marked, source.frames[[0] * 20, ::-1], slice(55, None)))
    assert not reading.held and (reading.log_ratio[55:] > 0).all()
    assert np.ravel(reading.footage) == pytest.approx([55 / 25, 75 / 25])


@pytest.mark.parametrize("channel", ["clean", "h264fast20"])
def test_half_a_second_frozen_is_found_but_a_low_frame_rate_is_no_freeze(read, marked, channel):
    found = flagged(read(pasted(marked, marked[[30] * 12], slice(30, 42)), channel))
    assert {38, 39} <= set(found) <= set(range(30, 43))
    assert flagged(read(marked, f"fps6+fps25+{channel}")) == []


def test_an_excerpt_from_the_fifth_hour_across_a_cycle_tells_its_place(key, read, source):
    start = round(code.to_seconds(key, STAMP, np.array([170.0 * code.CYCLE])).item() - 1, 2)
    frames = [Frame.from_rgb(rgb, start + i / 25) for i, rgb in enumerate(source.frames[:50])]
    track = replace(source.picture_track(), frames=lambda: frames)
    reading = read(np.stack([frame.rgb() for frame in BuiltinPicture(key).embed(track, STAMP)]))
    assert start > 4 * 3600
    assert (reading.stamp, flagged(reading)) == (STAMP, [])
    assert reading.marked_times[0] == pytest.approx(start, abs=0.003)


def test_a_forgery_longer_than_a_window_is_found_whole(key, read, source):
    long = replace(source, frames=np.concatenate([source.frames, source.frames[::-1]] * 3)[:400])
    reading = read(pasted(mark(key, long), long.frames[40:370], slice(40, 370)))
    assert (reading.cuts, flagged(reading)) == ((), list(range(40, 370)))
    assert reading.score[40:370].min() == 1


@pytest.mark.parametrize("count", [1, 159, 160, 161, 1000])
def test_windows_answer_for_every_frame_once(count):
    spans = list(window.spans(count))
    assert [i for _, own in spans for i in range(own.start, own.stop)] == list(range(count))
    assert all(w.start <= own.start and own.stop <= w.stop <= w.start + window.FRAMES for w, own in spans)


@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 255, 255), (255, 0, 0), (0, 0, 255)])
def test_colours_at_the_edge_of_the_gamut_carry_the_mark(key, read, source, colour):
    flat = replace(source, frames=np.broadcast_to(np.uint8(colour), source.frames[:40].shape))
    reading = read(mark(key, flat))
    assert (reading.stamp, flagged(reading)) == (STAMP, [])
    assert np.nanmax(reading.log_ratio) < 0


@pytest.mark.parametrize(("strength", "gain"), [(0.5, 0.5), (1.0, correlate.DEFAULT_GAINS[0]), (2.0, 2.0)])
def test_strength_scales_the_change_and_needs_no_flag_to_read(key, read, source, strength, gain):
    frames = mark(key, source, strength=strength)
    error = np.mean((frames - source.frames.astype(float)) ** 2)
    floor = np.mean((np.stack([f.rgb() for f in source.picture_track()]) - source.frames.astype(float)) ** 2)
    assert 3 < (error - floor) / gain**2 < 6.5  # rounding adds to a faint mark
    reading = read(frames)
    assert (reading.stamp, flagged(reading)) == (STAMP, [])


def test_what_cannot_work_is_named(key, source):
    with pytest.raises(LavaError, match="strength must lie between"):
        mark(key, source, strength=5)
    with pytest.warns(LavaWarning, match=r"lasts only 0\.20 s"):
        mark(key, replace(source, frames=source.frames[:5]))


def test_every_damaged_payload_is_refused(key):
    payload = code.seal(key, STAMP, 1234)
    assert code.unseal(key, payload) == (STAMP, 1234)
    for bit in range(8 * len(payload)):
        assert code.unseal(key, (int.from_bytes(payload) ^ 1 << bit).to_bytes(len(payload))) is None


@pytest.mark.parametrize("count", [1, 7, 50])
def test_the_list_of_payloads_is_that_of_trying_all(count):
    scores = np.random.default_rng(count).normal(size=(4, 6))
    every = sorted(np.ndindex(6, 6, 6, 6), key=lambda word: -scores[range(4), word].sum())
    assert list(map(tuple, correlate._likeliest(scores, count).tolist())) == every[:count]


def test_a_payload_with_a_wrong_byte_is_found_on_the_list(read, marked, monkeypatch):
    def misled(scores, count, likeliest=correlate._likeliest):
        scores[3, scores[3].argmin()] = scores[3].max() + 1
        return likeliest(scores, count)

    monkeypatch.setattr(correlate, "_likeliest", misled)
    assert read(marked).stamp == STAMP


def test_a_newer_format_asks_for_an_upgrade(key, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(code, "VERSION", 2)
        payload = code.seal(key, STAMP, 0)
    with pytest.raises(LavaError, match="format 2; upgrade"):
        code.unseal(key, payload)


@pytest.mark.parametrize("share", [0.4, 0.7])
def test_a_large_part_replaced_throughout_is_no_worn_mark(read, marked, source, share):
    reading = read(pasted(marked, source.frames, slice(None), np.s_[:, : int(192 * share)]))
    assert len(flagged(reading)) > 0.75 * len(marked)


def test_a_worn_mark_says_so(read, marked):
    assert "worn" in " ".join(read(marked, "h264_27").notes)
    assert read(marked).notes == ()


@pytest.mark.parametrize("channel", ["clean", "h264_20"])
@pytest.mark.parametrize("width", [8, 24, 72])
def test_a_small_logo_on_a_flat_card_accuses_nobody(key, read, source, width, channel):
    card = np.full((60, 216, 288, 3), (200, 120, 60), np.uint8)
    logo = np.kron(np.random.default_rng(0).random((4, width // 4)) < 0.5, np.ones((4, 4), bool))
    card[:, 180:196, 200 : 200 + width][:, logo] = 255
    reading = read(mark(key, replace(source, frames=card)), channel)
    assert (reading.stamp, flagged(reading)) == (STAMP, [])


def test_a_closer_look_sets_a_crops_edges_exactly(key, source, marked):
    track = replace(source, frames=marked[:, :, 48:144]).picture_track()
    block = 2 / 24
    nearly = look(key, track, View(code.Grid(18, 24), (-0.5 + 0.07 * block, 1.5 - 0.05 * block, 0, 1)))
    np.testing.assert_allclose(
        look_closer(key, track, nearly).view.edges, (-0.5, 1.5, 0, 1), atol=0.02 * block
    )


def test_a_still_picture_that_kept_a_tenth_of_its_mark_is_read_once_restored(key, source, monkeypatch):
    rng = np.random.default_rng(0)
    host = np.tile(rng.uniform(100, 140, (144, 192, 1)), (len(source.frames), 1, 1, 3)).astype(np.uint8)
    worn = host + 0.1 * (mark(key, replace(source, frames=host)) - host.astype(float))
    track = replace(source, frames=np.rint(worn + rng.random(worn.shape) - 0.5).astype(np.uint8))
    timing = look(key, track.picture_track()).timing
    assert timing.stamp == STAMP
    np.testing.assert_allclose(timing.marked_times, np.arange(len(host)) / source.fps, atol=0.01)
    monkeypatch.setattr(Observations, "restored", lambda seen, gain: seen)
    assert look(key, track.picture_track()).timing is None


def test_a_views_warp_maps_a_spot_to_where_its_canvas_shows_it(source):
    frames = np.zeros((1, 288, 384, 3), np.uint8)
    frames[:, 70:74, 290:294] = 255
    track, view = (
        replace(source, frames=frames).picture_track(),
        View(code.Grid(18, 24), (0.9, -0.2, 0.1, 1), 4),
    )
    canvas = view.canvas(next(iter(track)), track).clip(0)
    centre = (np.array(ndimage.center_of_mass(canvas)) + 0.5) / canvas.shape
    np.testing.assert_allclose(view.warp(4 / 3) @ [292 / 384, 72 / 288, 1], [*centre[::-1], 1], atol=0.002)
