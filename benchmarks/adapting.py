"""Fine-tuning beside a small network, and tuning by gradient beside a grid, on real detectors' scores.

    python benchmarks/adapting.py FOOTAGE OUT

It follows held_out_detectors.py with the same arguments, and starts from that run's first fold, which never
met these two detectors. Twelve of the validation videos train, and the others test.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from flax import nnx
from held_out_detectors import FOLDS

import lava_jax as lava
from lava_jax.config import load_config
from lava_jax.data import LabelledSet
from lava_jax.data.traces import read_traces
from lava_jax.fusion import Evidence
from lava_jax.training import Training
from lava_jax.training.calibration import clips_of, held_out_traces


class GRU(nnx.Module):
    """Sixteen units each way, on the scores and on their distance from the clip's median."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.rnn = nnx.Bidirectional(*(nnx.RNN(nnx.GRUCell(4, 16, rngs=rngs)) for _ in range(2)))
        self.head = nnx.Linear(32, 1, rngs=rngs)

    def __call__(self, evidence: Evidence) -> jax.Array:
        scores = jnp.stack([evidence.visual.score, evidence.audio.score], -1)
        rise = scores - jnp.nanmedian(scores, -2, keepdims=True)
        return self.head(self.rnn(jnp.nan_to_num(jnp.concatenate([scores, 5 * rise], -1))))[..., 0]


def main(footage: Path, out: Path) -> None:
    config = load_config(Training, "learned_fusion")
    traces = read_traces(config.corpus, footage, out / "scores", config.seed)["validation"]
    clips = clips_of(held_out_traces(traces, FOLDS[0]))
    groups = sorted({clip.group for clip in clips})[::2][:12]
    splits = {
        split: [n for n, clip in enumerate(clips) if (clip.group in groups) == (split == "train")]
        for split in ("train", "test")
    }
    scores = LabelledSet("the corpus", splits, clips.__getitem__, 0)
    runs = {
        "tuning": lambda: lava.train("tune_paper", scores=scores, overrides={"frames": 128}),
        "fine-tuning": lambda: lava.train(scores, overrides={"start": str(out / FOLDS[0][0])}),
        "GRU": lambda: lava.train(scores, fusion=GRU(nnx.Rngs(0)), overrides={"frames": 128}),
    }
    for name, run in runs.items():
        for row in run().results:
            is_tuned = row.method.startswith(("tuned", "grid")) and row.metric in ("fitted_loss", "tau")
            if is_tuned or (row.method in ("start", "trained") and row.metric in ("ap", "ece", "nll")):
                print(f"{name}, {row.method}: {row.metric} {row.value:.4f}", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
