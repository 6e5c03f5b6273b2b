from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import Batch
from lava_jax.data.simulate import VARIED, Edits, simulate
from lava_jax.fusion import Channel, Evidence, load_fusion
from lava_jax.training.learning import fusion_task, objective, shares_an_edit, starting_fusion
from lava_jax.training.losses import nll
from lava_jax.training.settings import Training


def test_an_edit_is_shared_only_if_its_edges_meet_in_sight_of_both_tracks():
    def spans(*edges):
        return np.array([(np.arange(30) >= start) & (np.arange(30) < end) for start, end in edges])

    visual, audio, score = spans(*[(5, 15)] * 4), spans((6, 15), (9, 20), (0, 0), (5, 15)), np.zeros((4, 30))
    heard = np.where(spans(*[(0, 0)] * 3, (0, 20)), np.nan, score)
    evidence = Evidence(
        Channel(score, score), Channel(heard, score), score == 0, np.full(4, 25.0), np.zeros(4)
    )
    batch = Batch(evidence, visual | audio, visual, audio, np.zeros(4))
    assert jax.jit(shares_an_edit)(batch).tolist() == [True, False, False, False]


def test_clips_without_offsets_or_track_labels_teach_through_their_labels_alone():
    fusion = load_fusion()
    plain = replace(
        VARIED, frames=64, length=(1, 1), edits=Edits(), detectors="plain", visual_lost=0, audio_lost=0
    )
    batch = simulate(jax.random.key(0), plain, 2)
    batch = batch._replace(visual=batch.visual & False, audio=batch.audio & False, path=batch.path * np.nan)

    def total(fusion, batch):
        terms = objective(fusion, batch, nll)
        return sum(terms.values()), terms

    differentiate = quick_jit(jax.grad(total, has_aux=True))
    gradients, terms = differentiate(fusion, batch)
    assert {name for name, term in terms.items() if term} == {"frames", "gate"}
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert gradients.reader.output.weight.any()
    assert differentiate(fusion, batch._replace(label=~batch.label))[1]["frames"] > 10 * terms["frames"]


def test_a_new_aligner_meets_long_clips_and_the_marks_keep_their_costs():
    shipped = load_fusion()
    for task, start, lengths in (
        ("fusion", "", [64, 320]),
        ("aligner", "default", [64, 320]),
        ("fusion", "default", [64]),
    ):
        config = Training(task, start=start, clips=2, frames=64)
        fusion = starting_fusion(config, {}, Path())
        batches = fusion_task(config, fusion, ["aligner"], nll).draw(np.random.default_rng(0))
        assert [batch.label.shape[1] for batch in batches] == lengths
        assert np.array_equal(fusion.aligner.keys.weight, shipped.aligner.keys.weight) == (lengths == [64])
        assert fusion.costs == shipped.costs
