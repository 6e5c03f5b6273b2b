import numpy as np
import pytest

from lava_jax.channels import transmit
from lava_jax.forgery.synth import slide
from lava_jax.media import Clip


def look(name, frames, seed):
    return transmit(Clip(frames, np.zeros(0, np.float32), 25, 16_000), name, seed).clip.frames


@pytest.mark.parametrize("seed", range(4))
def test_a_glide_starts_from_rest_and_eases_in(seed):
    still = slide(seed, lines=9, seconds=4).frames
    frames = look("gliding", still, seed)
    assert (frames.shape, frames.dtype) == (still.shape, still.dtype)
    moved = np.abs(frames - frames[0].astype(float)).mean((1, 2, 3))
    start = np.flatnonzero(moved)[0]
    assert start >= 20
    assert moved[start] < moved[-1] / 4


@pytest.mark.parametrize("seed", range(4))
def test_shadows_come_and_go_softly_on_a_still_picture_that_is_dimmed(seed):
    still = slide(seed, lines=9, seconds=3).frames // 2 + 64
    frames = look("shadowed", still, seed)
    assert (frames.shape, frames.dtype) == (still.shape, still.dtype)
    assert (
        abs(np.diff(frames[0].astype(float), axis=1)).mean()
        < abs(np.diff(still[0].astype(float), axis=1)).mean()
    )
    change = frames - frames[0].astype(float)
    assert abs(change).max() > 2 * abs(np.diff(change, axis=2)).max() > 0
