"""The gradient attacks must be competent, and stay within their budgets."""

import numpy as np
import pytest

from lava_jax.attacks import gradient
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip


@pytest.fixture(scope="module")
def scene(key):
    original = synthetic_clip(4, 2.0, 144, 144)
    return Scene(original, Marker(key).mark(original, 7), Marker(key))


def test_with_the_key_a_face_is_put_back_on_the_lattice(scene):
    plain, attacked = (forge(name, scene) for name in ("face", "gradient_picture_keyed"))
    change = abs(attacked.clip.frames.astype(int) - plain.clip.frames)
    assert change.max() == gradient.LEVELS and not change[~plain.visual].any()
    assert not change[~plain.region].any()
    before, after = (scene.marker.picture.read(f.clip.picture_track()).log_ratio for f in (plain, attacked))
    assert after[plain.visual].sum() < 0 < before[plain.visual].sum()


def test_with_the_key_a_voice_is_given_the_chips(scene):
    plain, attacked = (forge(name, scene) for name in ("voice", "gradient_sound_keyed"))
    fake, change = (x.reshape(50, -1) for x in (plain.clip.sound, attacked.clip.sound - plain.clip.sound))
    assert not change[~plain.audio].any()
    assert 20 * np.log10(fake[plain.audio].std() / change[plain.audio].std()) > gradient.DECIBELS - 0.1
    before, after = (scene.marker.sound.read(f.clip.sound_track()).log_ratio for f in (plain, attacked))
    assert np.nansum(after.clip(0)) < 0.5 * np.nansum(before.clip(0))
