"""The locator's structure, with random weights."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from lava_jax.marks.picture.locator import Dense, Layer, Locator, nearby

locate = jax.jit(Locator.__call__)


def test_a_layer_blurs_each_channel_by_its_own_gaussian():
    rng = np.random.default_rng(0)
    layer, x, weight = Layer.new(rng), rng.normal(size=(32, 5, 4, 6)), rng.random((5, 4, 6))
    clock = np.cumsum(rng.random(5))
    widths = 0.3 + np.array([[8], [4], [4]]) / (1 + np.exp(-layer.width.reshape(3, -1)))
    source, blurred = np.asarray(layer.before(x)) * weight, np.zeros((16, 5, 4, 6))
    places = np.stack(np.meshgrid(clock, np.arange(4), np.arange(6), indexing="ij"), -1)
    for channel, *cell in np.ndindex(blurred.shape):
        width, shift = widths[:, channel], layer.shift.reshape(3, -1)[:, channel]
        bells = np.exp(-(((places[*cell] - places) / width - shift) ** 2) / 2) / np.sqrt(
            0.5 + 2 * np.pi * width**2
        )
        blurred[channel, *cell] = np.sum(bells.prod(-1) * source[channel])
    slow = x + layer.after(np.maximum(layer.mix(np.concatenate([x, blurred])), 0))
    assert_allclose(jax.jit(Layer.__call__)(layer, x, weight, clock), slow, atol=1e-4)


def test_frames_and_blocks_without_weight_change_nothing():
    rng = np.random.default_rng(0)
    locator, clues = Locator.new(rng, 3), rng.normal(size=(24, 7, 9, 3)).astype(np.float32)
    weight, pace = np.zeros((24, 7, 9), np.float32), np.float32(np.arange(24) < 14)
    weight[:14, 1:, :6] = 1
    padded = locate(locator, [clues], weight, pace)
    alone = locate(locator, [clues[:14, 1:, :6]], weight[:14, 1:, :6], pace[:14])
    assert_allclose(padded.belief[:4, 1:, :6], alone.belief, atol=1e-4)
    assert_allclose(padded.outline[:4, 2:, :12], alone.outline, atol=1e-4)
    assert padded.belief[4:].max() == padded.belief[:, 0].max() == -30


def test_each_of_a_blocks_outputs_draws_its_own_corner():
    locator = Locator.new(np.random.default_rng(0), 1)
    locator = locator._replace(last=Dense(np.zeros((8, 32), np.float32), np.arange(-4, 4, dtype=np.float32)))
    found = locate(locator, [np.ones((4, 2, 3, 1))], np.ones((4, 2, 3)), np.ones(4))
    assert_allclose(found.outline[0], np.tile([[0, 2], [4, 6]], (2, 3)))


def test_nearby_is_a_maximum_filter():
    belief = np.random.default_rng(0).normal(size=(5, 6, 7)).astype(np.float32)
    assert_allclose(nearby(belief, 1, 2), ndimage.maximum_filter(belief, (3, 5, 5), mode="nearest"))
