"""The attacks on the picture mark must be competent, or the threat model's rows mean nothing."""

import numpy as np

from lava_jax.forgery import lattice
from lava_jax.forgery.synth import synthetic_clip


def test_carriers_are_recovered_from_a_still_and_mend_any_fake():
    rng = np.random.default_rng(0)
    carriers = np.linalg.qr(rng.normal(size=(3, 4, 9, 2))).Q
    still = rng.normal(0, 20, (3, 4, 9)) + np.einsum(
        "frck,rcwk->frcw", rng.uniform(-2.5, 2.5, (180, 3, 4, 2)), carriers
    )
    found = lattice.estimate_carriers(still)
    assert abs(found.mT @ carriers).max(-1).min() > 0.999

    gap = rng.normal(0, 5, (3, 4, 9))
    change = lattice.onto_lattice(found, 5.0, gap)
    left = np.einsum("rcw,rcwk->rck", gap - change, carriers) / 5
    assert abs(left - np.rint(left)).max() < 0.1 and np.linalg.norm(change, axis=-1).max() <= 2.5 * 2**0.5


def test_steering_copies_the_waves_and_keeps_the_level():
    marked, fake = (synthetic_clip(seed, 0.08, 144, 144).frames // 4 + seed for seed in (90, 100))
    steered = lattice.steer(fake, marked, lambda gap: gap)
    before, after = (lattice.amplitudes(each) - lattice.amplitudes(marked) for each in (fake, steered))
    assert after.std() < 0.1 * before.std()
    assert abs(steered.mean() - fake.mean()) < 1 < abs(marked.mean() - fake.mean())
