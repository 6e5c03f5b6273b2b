"""A track that could not be aligned with the record: another one, or only a harsh copy?"""

import numpy as np
import pytest
from scipy import ndimage, signal

from lava_jax.forgery.synth import babble
from lava_jax.media import Clip, SoundTrack
from lava_jax.records.picture import keypoints
from lava_jax.records.sound import envelope

RATE = 16_000


def as_marked(times):
    return times


def scene(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(180, 320)), 2.5)
    return np.uint8((128 + 50 * noise / noise.std()).clip(0, 255))


def shown(luma):
    return Clip(
        np.tile(luma[None, :, :, None], (2, 1, 1, 3)), np.zeros(0, np.float32), 25, RATE
    ).picture_track()


def inset(luma):
    page = np.tile(scene(9), (2, 2))
    page[30:138, 50:242] = ndimage.zoom(luma, 0.6)
    return page


@pytest.mark.parametrize(
    ("change", "is_replaced"),
    [
        (lambda luma: scene(1), True),
        (lambda luma: 0 * luma, False),
        (lambda luma: luma[:, 170:270], False),
        (lambda luma: ndimage.rotate(luma[:, ::-1], 12, reshape=False), False),
        (inset, False),
    ],
    ids=["other", "blank", "cropped", "mirrored and turned", "inset"],
)
def test_only_other_footage_replaces_a_picture(change, is_replaced):
    assert keypoints.is_replaced(shown(change(scene(0))), shown(scene(0)), as_marked) == is_replaced


def test_a_plain_original_could_be_anywhere():
    assert not keypoints.is_replaced(shown(scene(1)), shown(0 * scene(0) + 90), as_marked)


def voice(seed):
    return babble(np.random.default_rng(seed), 6 * RATE, RATE)


def heard(samples):
    return SoundTrack(lambda: [np.float32(samples)[None]], RATE, 1)


def whispered(samples):
    """Noise with the same loudness, and none of the fine detail."""
    loudness = signal.convolve(np.abs(samples), np.ones(400) / 400, "same")
    return loudness * np.random.default_rng(0).normal(size=len(samples))


@pytest.mark.parametrize(
    ("change", "is_replaced"),
    [
        (lambda samples: voice(1), True),
        (lambda samples: 0.1 * np.sin(np.arange(len(samples))), True),
        (lambda samples: 0 * samples, False),
        (whispered, False),
    ],
    ids=["other", "tone", "silent", "whispered"],
)
def test_only_another_audible_sound_replaces_one(change, is_replaced):
    assert envelope.is_replaced(heard(change(voice(0))), heard(voice(0)), as_marked) == is_replaced


def test_the_pictures_clock_says_where_to_listen():
    tail = heard(whispered(voice(0))[2 * RATE :])
    assert not envelope.is_replaced(tail, heard(voice(0)), lambda times: times + 2)


def test_any_audible_sound_replaces_none():
    assert [envelope.is_replaced(heard(gain * voice(0)), None, as_marked) for gain in (1, 0)] == [True, False]
