"""A fusion in the form of version 0.1 gives the answers that this version gave."""

from pathlib import Path

import numpy as np
import pytest

import lava_jax as lava
from lava_jax.fusion import Channel, Evidence, load_fusion

WEIGHTS = Path(__file__).with_name("version_0_1.npz")


def clips():
    """Sound that is late by ever more, an edit that may or may not be joint, and a lost picture."""
    frame, rng = np.arange(200), np.random.default_rng(0)

    def edits(*spans):
        return np.any([(start <= frame) & (frame < end) for start, end in spans], 0)

    seen = [0.1 + 0.5 * edits((20, 36), (80, 105), (150, 162)), 0.2 + 0.2 * edits((50, 66)), 0.7 + 0 * frame]
    heard = [
        0.1 + 0.7 * edits(*spans) for spans in ([(24, 40), (88, 113), (162, 174)], [(90, 109)], [(9, 30)])
    ]
    tracks = (np.clip(x + rng.normal(0, 0.06, (3, 200)), 0, 1) for x in (np.array(seen), np.array(heard)))
    return Evidence(
        *(Channel(x, x * np.nan) for x in tracks), np.ones((3, 200), bool), 25.0, np.full(3, np.nan)
    )


def test_it_gives_its_answers():
    finding = load_fusion(WEIGHTS)(clips())
    np.testing.assert_allclose(finding.probability.sum(-1), [52.996, 30.406, 20.952], rtol=1e-3)
    np.testing.assert_allclose(finding.offset, [0.3222, np.nan, np.nan], atol=1e-3)
    np.testing.assert_allclose(finding.path[0, [28, 90, 155]], [0.1616, 0.3187, 0.4807], atol=1e-3)
    assert (finding.visual_lost > 0.5).tolist() == [False, False, True]


def test_one_without_a_tracker_loads_and_none_trains_further(tmp_path):
    np.savez(tmp_path / "fusion.npz", **{n: x for n, x in np.load(WEIGHTS).items() if "tracker" not in n})
    assert load_fusion(tmp_path).aligner.tracker is None
    with pytest.raises(lava.LavaError, match="trains no further"):
        lava.train("aligner", overrides={"start": str(tmp_path)})
