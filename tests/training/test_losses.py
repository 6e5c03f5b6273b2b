import jax
import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import average_precision_score, brier_score_loss, log_loss

from lava_jax.training.losses import LOSSES

RNG = np.random.default_rng(0)
LOG_ODDS = RNG.normal(-1, 3, 4000).astype(np.float32)
LABEL, WHERE = RNG.random(4000) < expit(LOG_ODDS / 3), RNG.random(4000) < 0.8


def binned_error(label, probability):
    return np.abs(np.bincount((10 * probability).astype(int), probability - label)).sum() / len(label)


@pytest.mark.parametrize(
    ("name", "reference", "tolerance"),
    [
        ("nll", log_loss, 1e-4),
        ("brier", brier_score_loss, 1e-5),
        ("ece", binned_error, 0.015),
        ("ap", lambda label, probability: 1 - average_precision_score(label, probability), 0.015),
    ],
)
def test_a_loss_follows_its_metric_and_has_a_gradient_only_on_real_frames(name, reference, tolerance):
    differentiate = jax.jit(jax.value_and_grad(LOSSES[name]))
    value, gradient = jax.device_get(differentiate(LOG_ODDS, LABEL, WHERE))
    assert value == pytest.approx(
        reference(LABEL[WHERE], expit(LOG_ODDS[WHERE].astype(float))), abs=tolerance
    )
    assert gradient[WHERE].any() and not gradient[~WHERE].any()
    assert differentiate(LOG_ODDS - 30 * gradient, LABEL, WHERE)[0] < value
    assert np.isfinite(differentiate(1e3 * LOG_ODDS, LABEL, WHERE & False)[1]).all()
