from dataclasses import replace

import numpy as np
import pytest

from lava_jax.forgery.scene import Scene
from lava_jax.forgery.splice import splice
from lava_jax.media import Clip

PER_FRAME, FAKE, MARK = 320, 250, 100
NOISE = np.random.default_rng(0).normal(0, 0.1, (251, PER_FRAME)).astype(np.float32)


def clip(numbers, size=16):
    """Each frame shows its number, and has its own noise."""
    frames = np.broadcast_to(np.uint8(numbers)[:, None, None, None], (len(numbers), size, size, 3))
    return Clip(frames.copy(), NOISE[numbers].ravel(), 25.0, 8000)


ORIGINAL = clip(np.arange(75))
SCENE = Scene(ORIGINAL, replace(ORIGINAL, frames=ORIGINAL.frames + MARK, sound=ORIGINAL.sound + 1))
# The first word grows from 5 frames to 15, and the second shrinks from 10 to 5.
NUMBERS = np.r_[0:10, [FAKE] * 15, 15:45, [FAKE] * 5, 55:75]
SPANS = [(0.4, 1.0), (2.2, 2.4)]
FORGED = NUMBERS == FAKE


def test_honest_stretches_come_from_their_place_in_the_marked_original():
    forgery = splice(SCENE, clip(NUMBERS, size=32), SPANS, SPANS)
    assert np.array_equal(forgery.visual, FORGED) and np.array_equal(forgery.audio, FORGED)
    assert np.array_equal(forgery.clip.frames[:, 0, 0, 0], np.where(FORGED, FAKE, NUMBERS + MARK))
    assert np.array_equal(forgery.clip.sound, (NOISE[NUMBERS] + ~FORGED[:, None]).ravel())


def test_a_track_that_the_fake_leaves_honest_stays_marked():
    forgery = splice(SCENE, clip(NUMBERS), (), SPANS)
    shown = forgery.clip.frames[:, 0, 0, 0].astype(int) - MARK
    assert not forgery.visual.any() and np.array_equal(forgery.audio, FORGED)
    assert (np.diff(shown) >= 0).all() and np.array_equal(shown[~FORGED], NUMBERS[~FORGED])


def test_without_sound_one_span_takes_the_whole_difference():
    numbers = np.r_[0:10, [FAKE] * 15, 15:75]
    original, marked, fake = (replace(c, sound=NOISE[0, :0]) for c in (ORIGINAL, SCENE.marked, clip(numbers)))
    forgery = splice(Scene(original, marked), fake, SPANS[:1], SPANS[:1])
    assert np.array_equal(forgery.clip.frames[25:, 0, 0, 0], numbers[25:] + MARK)
    assert not forgery.audio.any()


@pytest.mark.parametrize("frames", [50, 90])
def test_a_fake_throughout_lasts_as_long_as_both_files(frames):
    forgery = splice(SCENE, clip(np.full(frames, FAKE)), [(0, np.inf)], ())
    assert len(forgery.visual) == min(frames, 75) and forgery.visual.all()
    assert np.array_equal(forgery.clip.sound, SCENE.marked.sound[: len(forgery.visual) * PER_FRAME])
