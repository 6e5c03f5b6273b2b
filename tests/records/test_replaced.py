"""A sound that could not be aligned with the record: another one, or only a harsh copy?"""

import numpy as np
import pytest
from scipy import signal

from lava_jax.forgery.synth import babble
from lava_jax.media import SoundTrack
from lava_jax.records.sound import envelope
from lava_jax.sync.edits import EditList, Passage

RATE = 16_000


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
    assert envelope.is_replaced(heard(change(voice(0))), heard(voice(0)), None) == is_replaced


def test_the_pictures_clock_says_where_to_listen():
    tail = heard(whispered(voice(0))[2 * RATE :])
    assert not envelope.is_replaced(tail, heard(voice(0)), EditList((Passage.steady(0, 4, 2),)))


def test_any_audible_sound_replaces_none():
    assert [envelope.is_replaced(heard(gain * voice(0)), None, None) for gain in (1, 0)] == [True, False]
