import numpy as np
import pytest

from lava_jax.forgery.synth import LOOKS, slide


@pytest.mark.parametrize("seed", range(4))
def test_a_glide_starts_from_rest_and_eases_in(seed):
    still = slide(seed, lines=9, seconds=4).frames
    frames = LOOKS["gliding"](still, np.random.default_rng(seed))
    assert (frames.shape, frames.dtype) == (still.shape, still.dtype)
    moved = np.abs(frames - frames[0].astype(float)).mean((1, 2, 3))
    start = np.flatnonzero(moved)[0]
    assert start >= 20
    assert moved[start] < moved[-1] / 4
