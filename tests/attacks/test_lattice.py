"""The attacks on the picture mark must be competent, or the threat model's rows mean nothing."""

import numpy as np

from lava_jax.attacks import lattice
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.picture.format import Grid, dither_book
from lava_jax.media import Clip


def test_the_real_carriers_are_learnt_and_mend_any_fake(key):
    card = Clip(np.full((180, 144, 144, 3), 128, np.uint8), np.zeros(0, np.float32), 3, 16000)
    published = lattice.coefficients(Marker(key).mark_picture(card, 1).frames)
    static, truth = lattice.static_carrier(published), dither_book(key, Grid(18, 18)).static
    assert np.median(abs((static * truth).sum(-1))) > 0.98

    varying = lattice.varying_carrier(published[0], static)
    gap = np.random.default_rng(0).normal(0, 5, static.shape)
    change = lattice.onto_lattice([static, varying], 5.0, gap)
    for carrier in static, varying:
        left = ((gap - change) * carrier).sum(-1) / 5
        assert np.quantile(abs(left - np.rint(left)), 0.99) < 1e-3
    assert np.linalg.norm(change, axis=-1).max() <= 2.5 * 2**0.5


def test_steering_copies_the_coefficients_and_keeps_the_level():
    marked, fake = (synthetic_clip(seed, 0.08, 144, 144).frames // 4 + seed for seed in (90, 100))
    steered = lattice.steer(fake, marked, lambda gap: gap)
    before, after = (lattice.coefficients(each) - lattice.coefficients(marked) for each in (fake, steered))
    assert after.std() < 0.1 * before.std()
    assert abs(steered.mean() - fake.mean()) < 1 < abs(marked.mean() - fake.mean())
