"""A user's model as a fusion, and its weights on disk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from lava_jax.errors import LavaError
from lava_jax.fusion import Channel, Evidence, as_fusion, load_fusion
from lava_jax.fusion.load import save_fusion

NAN = np.full(4, np.nan, np.float32)
VISUAL, AUDIO = np.float32([0.1, np.nan, np.nan, 0.9]), np.float32([0.2, 0.8, np.nan, 0.9])
CLIP = Evidence(Channel(VISUAL, NAN), Channel(AUDIO, NAN), np.arange(4) < 3, np.float32(25), np.float32(0))


class Mine(NamedTuple):
    gain: Any = 1.0
    order: Any = np.arange(4)
    squash: Any = jnp.tanh

    def __call__(self, evidence):
        return self.gain * self.squash(evidence.audio.score[:, self.order])


def test_log_odds_become_a_finding_for_one_clip_too():
    finding = jax.jit(lambda fusion: fusion(CLIP))(as_fusion(Mine(2.0)))
    first, second = expit(2 * np.tanh(AUDIO[:2]))
    np.testing.assert_allclose(finding.probability, [first, second, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(finding.visual, [first, 0, 0, 0], rtol=1e-5)
    assert finding.known.tolist() == [True, True, False, False]
    assert (finding.visual_lost, finding.audio_lost) == (0, 0) and np.isnan(finding.offset)


def test_code_that_has_changed_is_traced_again():
    run, sign = jax.jit(lambda fusion: fusion(CLIP).probability[0]), [1]

    def model(evidence):
        return sign[0] * evidence.audio.score

    before = run(as_fusion(model))
    sign[0] = -1
    assert run(as_fusion(model)) < 0.5 < before


def test_a_wrong_shape_is_named():
    with pytest.raises(LavaError, match=r"\(1, 4\); this one gave \(1, 4, 1\)"):
        as_fusion(lambda evidence: evidence.audio.score[..., None])(CLIP)


def test_weights_load_into_a_model_that_is_given_or_named(tmp_path):
    save_fusion(tmp_path, trained := Mine(np.float32(3), np.array([1, 0, 2, 3])))
    loaded = load_fusion(tmp_path, fusion=Mine())
    assert (loaded.gain, loaded.order.tolist(), loaded.squash) == (3, [1, 0, 2, 3], jnp.tanh)
    named = load_fusion(f"{__file__}:Mine:{tmp_path}")
    np.testing.assert_allclose(named(CLIP).probability, as_fusion(trained)(CLIP).probability)
    with pytest.raises(LavaError, match="MODULE:NAME:"):
        load_fusion(tmp_path)
    with pytest.raises(LavaError, match="give the model that it trained"):
        load_fusion(tmp_path, fusion=Mine(np.ones(2)))
