import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lava_jax.config import find_config
from lava_jax.data.measure import Treatment
from lava_jax.errors import LavaError
from lava_jax.forgery.edits import EDITS, Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.key import Key


class Noise:
    """A stand-in for both marks: noise that depends on the file id."""

    read = None

    def embed(self, track, stamp, strength):
        rng = np.random.default_rng(stamp.file_id)
        if hasattr(track, "rate"):
            return (block + rng.normal(0, 0.003, block.shape) for block in track)
        return (frame.with_plane(frame.plane + rng.normal(0, 3, frame.plane.shape)) for frame in track)


ORIGINAL = synthetic_clip(0, 3.0, 32, 48)
MARKER = Marker(Key(bytes(32)), Noise(), Noise())
SCENE = Scene(ORIGINAL, MARKER.mark(ORIGINAL, 7), MARKER)


def test_generated_clips_repeat_differ_move_and_pause():
    again, other = synthetic_clip(0, 3.0, 32, 48), synthetic_clip(1, 3.0, 32, 48)
    assert np.array_equal(again.frames, ORIGINAL.frames) and np.array_equal(again.sound, ORIGINAL.sound)
    assert abs(other.frames.astype(int) - ORIGINAL.frames).mean() > 10
    assert np.diff(ORIGINAL.frames, axis=0).any((1, 2, 3)).all()
    loudness = ORIGINAL.sound.reshape(75, -1).std(1)
    assert 0 < 10 * loudness.min() < loudness.max() and abs(ORIGINAL.sound).max() < 1


@pytest.mark.parametrize(
    "name",
    sorted(
        {e for e in EDITS if "gradient" not in e and not e.startswith("long_")}
        - {"cut", "detail_picture", "hide_picture", "hide_sound", "lengthened"}
    ),
)
def test_the_labels_say_exactly_what_changed(name):
    before = SCENE.marked.frames.copy(), SCENE.marked.sound.copy()
    forgery = forge(name, SCENE, seed=3)
    changed = (forgery.clip.frames != before[0]).any(-1)
    # A frozen patch starts with the frame that it holds.
    assert (changed.any((1, 2)) != forgery.visual).sum() <= (name == "frozen_patch")
    assert not changed[forgery.cover == 0].any() and np.array_equal(forgery.cover.any((1, 2)), forgery.visual)
    assert np.array_equal((forgery.clip.sound != before[1]).reshape(75, -1).any(1), forgery.audio)
    assert forgery.label.any() == (name != "none")
    assert np.array_equal(SCENE.marked.frames, before[0]) and np.array_equal(SCENE.marked.sound, before[1])


@pytest.mark.parametrize("name, track", [("hide_picture", "frames"), ("hide_sound", "sound")])
def test_hiding_an_edit_spoils_the_whole_track(name, track):
    forgery = forge(name, SCENE)
    assert (getattr(forgery.clip, track) != getattr(SCENE.marked, track)).mean() > 0.9
    assert forgery.label.sum() == 16


@pytest.mark.parametrize("seed", range(8))
def test_edits_together_and_apart(seed):
    ((start, end, kind),) = forge("both", SCENE, seed).spans()
    assert kind == "both" and end - start == pytest.approx(0.64)
    apart = forge("apart_blur", SCENE, seed)
    assert sorted(kind for _, _, kind in apart.spans()) == ["audio", "visual"]
    assert apart.visual.sum() == apart.audio.sum() == 16
    assert apart.region[apart.visual].mean() == pytest.approx(0.1, abs=0.015)


def test_detail_is_changed_where_a_picture_a_quarter_the_size_shows_nothing():
    clip = synthetic_clip(0, 0.4, 360, 640)
    change = forge("detail_picture", Scene(clip, clip)).clip.frames.astype(float) - clip.frames
    assert abs(change.reshape(10, 180, 2, 320, 2, 3).mean((2, 4))).mean() < 0.3 * abs(change).mean()


@pytest.mark.parametrize("seed", range(4))
def test_many_patches_lie_apart_and_the_cover_holds_every_changed_pixel(seed):
    marked, original = np.random.default_rng(seed).integers(256, size=(2, 32, 144, 200, 3), dtype=np.uint8)
    scene = Scene(replace(ORIGINAL, frames=original), replace(ORIGINAL, frames=marked), MARKER)
    forgery = forge("(any_patch | small_patch | visible_patch) * 20", scene, seed)
    changed = (forgery.clip.frames != marked).any(-1)
    assert not changed[forgery.cover == 0].any() and changed[forgery.region].mean() > 0.3
    assert ndimage.label(forgery.cover)[1] == ndimage.label(ndimage.maximum_filter(forgery.cover, 7))[1] > 1


def test_a_patch_has_the_size_and_length_that_it_is_given():
    forgeries = [forge("flat_patch(0.1, 0.4)", SCENE, seed) for seed in range(20)]
    assert {each.visual.sum() for each in forgeries} == {10}
    assert np.median([each.region[each.visual].mean() for each in forgeries]) == pytest.approx(0.032, rel=0.3)


def test_a_word_is_changed_in_both_channels_of_stereo():
    stereo = replace(ORIGINAL, sound=np.stack([ORIGINAL.sound, ORIGINAL.sound[::-1]], 1))
    for seed in range(6):
        forgery = forge("word_replaced0.4", Scene(stereo, stereo, donor=ORIGINAL), seed)
        changed = (forgery.clip.sound != stereo.sound).reshape(75, -1, 2).any(1)
        assert forgery.audio.sum() == 10 and (changed == forgery.audio[:, None]).all()


def test_the_threats_config_loads_each_attack_as_a_plug_in():
    conditions = tomllib.loads(find_config("threats").read_text())["conditions"].values()
    edits = [Treatment.parse(each["clips"]).edit for each in conditions]
    assert sum(bool(edit.code()) for edit in edits) == len(edits) - 3  # all but the controls


def test_a_long_fake_takes_half_the_clip():
    assert forge("long", SCENE).label.sum() == forge("long_voice", SCENE).label.sum() == 37


@pytest.mark.parametrize("edit", ["face | long_voice", "long_voice | face", "face | long"])
def test_only_the_draws_that_are_long_take_half_the_clip(edit):
    drawn = [forge(edit, SCENE, seed) for seed in range(8)]
    assert {(each.audio.any(), each.label.sum()) for each in drawn} == {(False, 16), (True, 37)}


def test_a_donor_without_sound_is_passed_over():
    scene = replace(SCENE, donor=replace(ORIGINAL, sound=ORIGINAL.sound[:0]))
    assert all(forge("word_replaced", scene, seed).audio.any() for seed in range(12))


def test_a_cut_removes_the_same_moment_from_both_tracks():
    forgery = forge("cut", SCENE)
    (at,) = np.flatnonzero(forgery.label)
    assert forgery.spans() == [(at / 25, at / 25, "cut")]
    assert np.array_equal(forgery.clip.frames[at:], SCENE.marked.frames[at + 16 :])
    assert np.array_equal(forgery.clip.sound[at * 640 :], SCENE.marked.sound[(at + 16) * 640 :])


def test_sound_that_is_not_there_is_not_labelled_forged():
    silent = replace(ORIGINAL, sound=np.zeros(0, np.float32))
    for name in (
        "voice",
        "mute",
        "overdub",
        "any_word",
        "hide_sound",
        "transplant_sound",
        "rekey_sound",
        "average_sound",
    ):
        assert not forge(name, replace(SCENE, original=silent, marked=silent)).label.any()


def test_bad_requests_are_refused():
    with pytest.raises(LavaError, match="unknown edit 'fase'"):
        forge("fase", SCENE)
    with pytest.raises(LavaError, match="needs a marker"):
        forge("borrow", Scene(ORIGINAL, ORIGINAL))
    with pytest.raises(LavaError, match="needs the built-in marks"):
        forge("gradient_sound", SCENE)
    with pytest.raises(LavaError, match="too short"):
        forge("face", Scene(*[synthetic_clip(0, 0.1, 16, 16)] * 2))
