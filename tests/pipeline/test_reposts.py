"""What reposting does to a marked picture: reframing, a logo, captions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import lava_jax as lava
from lava_jax.channels import transmit
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
from lava_jax.report import wording

WORD, FACE = slice(30, 46), np.s_[45:95, 70:120]


@pytest.fixture(scope="module")
def source():
    clip = synthetic_clip(11, seconds=3, height=144, width=192)
    return replace(clip, sound=clip.sound[:0])


@pytest.fixture(scope="module")
def marked(key, source):
    return Marker(key).mark(source, 1).frames


@pytest.fixture
def check(key, source, tmp_path):
    def check(frames):
        clip = replace(source, frames=np.ascontiguousarray(frames))
        write_clip(clip, tmp_path / "a.nut", video_options={"pix_fmt": "yuv444p"})
        return lava.detect(tmp_path / "a.nut", key=key, records="")

    return check


def blurred_sides(frames):
    wide = ndimage.uniform_filter(
        np.pad(frames, [(0, 0), (0, 0), (32, 32), (0, 0)], "reflect"), (1, 15, 15, 1)
    )
    wide[:, :, 32:-32] = frames
    return wide


REFRAMED = {
    "vertical": (lambda frames: frames[:, :, 56:136], "cropped"),
    "off centre": (lambda frames: frames[:, :, 23:103], "cropped"),
    "blurred sides": (blurred_sides, "padded"),
    "turned": (
        lambda frames: ndimage.rotate(frames, 2.4, (1, 2), reshape=False, order=1)[:, 6:-6, 8:-8],
        "turned by 2.4° and cropped",
    ),
}


@pytest.mark.parametrize("way", REFRAMED)
def test_a_reframed_copy_is_authentic_and_says_how(check, marked, way):
    reframe, words = REFRAMED[way]
    report = check(reframe(marked))
    assert (report.verdict, report.notes[0]) == ("authentic", f"The picture was {words} after marking.")
    outside = ~report.checked.any(0)
    assert outside[:6].all() == outside[-6:].all() == (way == "blurred sides")


def swapped(frames, source, place=FACE):
    frames = frames.copy()
    frames[WORD, *place] = source.frames[27:43, *place]
    return frames


def test_a_face_in_a_vertical_crop_is_boxed_where_the_copy_shows_it(check, marked, source):
    (segment,) = check(swapped(marked, source)[:, :, 56:136]).segments
    assert (segment.start, segment.end) == pytest.approx((1.2, 1.84), abs=0.09)
    assert segment.box == pytest.approx((14 / 80, 45 / 144, 64 / 80, 95 / 144), abs=0.12)


def lettered(frames, top):
    frames, ink = (
        frames.copy(),
        np.kron(np.random.default_rng(0).random((6, 50)) < 0.4, np.ones((2, 2), bool)),
    )
    frames[:, top : top + 12, 46:146] = np.where(ink, 255, 20)[..., None]
    return frames


def test_captions_alone_are_called_overlays(check, marked):
    report = check(lettered(marked, 124))
    assert [(each.start, each.end, each.overlay) for each in report.segments] == [(0, 3, True)]
    assert report.verdict == "repackaged"
    assert "Captions or a logo were added" in wording.headline(report)


def test_a_mirror_image_is_repackaged(check, marked):
    report = check(marked[:, :, ::-1])
    assert (report.verdict, report.visual.mirrored, report.segments) == ("repackaged", True, [])


@pytest.mark.parametrize("top", [124, 84], ids=["margin", "middle"])
def test_lettering_does_not_hide_a_swapped_face(check, marked, source, top, tmp_path):
    report = check(lettered(swapped(marked, source, np.s_[8:56, 70:120]), top))
    letters, face = report.segments
    assert (letters.start, letters.end, letters.overlay, face.overlay) == (0, 3, True, False)
    assert (face.start, face.end) == pytest.approx((1.2, 1.84), abs=0.05)
    assert face.box == pytest.approx((70 / 192, 8 / 144, 120 / 192, 56 / 144), abs=0.1)
    assert report.verdict == "tampered"
    report.save(tmp_path / "report.json")
    assert lava.Report.load(tmp_path / "report.json").segments == report.segments


@pytest.mark.parametrize(("top", "left", "overlay"), [(8, 8, True), (60, 30, False)], ids=["corner", "scene"])
def test_a_still_thing_is_a_logo_in_a_corner_and_an_alteration_in_the_scene(
    check, marked, top, left, overlay
):
    frames = marked.copy()
    frames[:, top : top + 20, left : left + 32] = lettered(marked, 0)[0, :10, 46:62].repeat(2, 0).repeat(2, 1)
    assert [each.overlay for each in check(frames).segments] == [overlay]


def test_something_that_moves_at_the_top_is_no_overlay(check, marked, source):
    texture = ndimage.uniform_filter(
        np.random.default_rng(0).integers(256, size=(144, 192, 3), dtype="u1"), 2
    )
    panned = np.stack([np.roll(texture, n, 1) for n in range(75)])
    (segment,) = check(swapped(marked, replace(source, frames=panned), np.s_[:36, 8:58])).segments
    assert not segment.overlay


def test_the_reach_grows_with_damage_and_a_change_that_large_is_found(check, marked, source):
    def received(frames, channel):
        return check(transmit(replace(source, frames=frames), channel).clip.frames)

    reaches = {channel: received(marked, channel).visual.reach for channel in ("clean", "h264_18", "h264_23")}
    assert 0.002 < reaches["clean"] < reaches["h264_18"] < reaches["h264_23"] < 0.5
    for channel, reach in reaches.items():
        half = round((reach * 144 * 192) ** 0.5 / 2)
        report = received(
            swapped(marked, source, np.s_[70 - half : 70 + half, 96 - half : 96 + half]), channel
        )
        assert report.verdict == "tampered"
