"""The default fusion on real detectors that it never met, and on videos that it never met.

    python benchmarks/held_out_detectors.py FOOTAGE OUT [--steps N] [--beside RUN]

Each fold trains the config learned_fusion without one picture detector and one sound detector, calibrates it
without them, and tests it on that pair alone. The scores are extracted once, into OUT/scores.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score

import lava_jax as lava
from lava_jax.compiling import quick_jit
from lava_jax.config import load_config
from lava_jax.data.batch import Batch
from lava_jax.data.corpus import Trace, paired, pairs
from lava_jax.data.traces import read_traces
from lava_jax.fusion import Finding, load_fusion
from lava_jax.training import Training
from lava_jax.training.calibration import clips_of, held_out_traces, in_batches

FOLDS = (("dwtdctsvd", "perth"), ("spread_spectrum", "echo_hiding"), ("dither_modulation", "direct_sequence"))
find = quick_jit(lambda fusion, evidence: fusion.explain(evidence, marks=False).finding)


def judged(fusion: Any, clips: Sequence[Batch]) -> tuple[Batch, Finding]:
    return in_batches(partial(find, fusion), clips)


def frame_figures(fusion: Any, traces: Sequence[Trace]) -> dict[str, str]:
    """Over untouched clips, and clips with an edit of the face, of the voice and of both."""
    batch, finding = judged(fusion, [clip.scores for clip in clips_of(traces)])
    label, probability = batch.label.ravel(), finding.probability.ravel()
    mean = np.nan_to_num((batch.evidence.visual.score + batch.evidence.audio.score) / 2).ravel()
    flagged, forged = finding.probability.max(-1) > 0.5, batch.label.any(-1)

    def nll(probability: Any) -> float:
        return -np.log(np.where(label, probability, 1 - probability).clip(1e-7)).mean()

    def share(frames: np.ndarray) -> str:
        return f"{label[frames].mean():.1%} of {frames.sum():,}" if frames.any() else "none"

    ours, theirs = (average_precision_score(label, each) for each in (probability, mean))
    return {
        "NLL (a constant)": f"{nll(probability):.3f} ({nll(label.mean()):.3f})",
        "AP (the mean score)": f"{ours:.3f} ({theirs:.3f})",
        "Forged, of the frames above 0.99": share(probability > 0.99),
        "Forged, of those below 0.01": share(probability < 0.01),
        "Benign clips flagged": f"{flagged[~forged].sum()} of {(~forged).sum()}",
        "Forged clips flagged": f"{flagged[forged].mean():.0%}",
    }


def cross_correlation(batch: Batch) -> np.ndarray:
    tracks = [np.nan_to_num(x.score - np.nanmean(x.score, -1, keepdims=True)) for x in batch.evidence[:2]]
    peaks = np.array(
        [np.correlate(heard, seen, "full").argmax() for seen, heard in zip(*tracks, strict=True)]
    )
    return (peaks - batch.label.shape[1] + 1) / batch.evidence.fps


def offset_figures(fusion: Any, traces: Sequence[Trace]) -> dict[str, str]:
    """Joint edits with the sound 5 to 25 frames early or late, and edits of two different videos."""
    rng, couples = np.random.default_rng(0), list(pairs(traces))
    lags = rng.choice([-1, 1], (len(couples), 3)) * rng.integers(5, 26, (len(couples), 3))
    late = [paired(*pair, (True, True), lag) for pair, own in zip(couples, lags, strict=True) for lag in own]
    batch, finding = judged(fusion, late)
    ours, plain = (abs(x - batch.offset) <= 0.1 for x in (finding.offset, cross_correlation(batch)))
    # The untouched twin says whether the channel left the picture a mark, and so something to align.
    marked = np.repeat([np.mean(picture.honest) < 0.4 for picture, _ in couples], 3)

    def placed(clips: np.ndarray) -> str:
        return f"{ours[clips].sum()} ({plain[clips].sum()}) of {clips.sum()}"

    def length(trace: Trace) -> int:
        return trace.span.stop - trace.span.start

    strangers = [
        (picture, couples[n][1]) for picture, _ in couples for n in rng.integers(len(couples), size=2)
    ]
    apart = [paired(*pair, (True, True)) for pair in strangers if abs(length(pair[0]) - length(pair[1])) > 7]
    left = abs(np.nan_to_num(judged(fusion, apart)[1].offset)) <= 0.1
    # In sync with an edit of the voice alone, any move is a mistake.
    voice, moved = judged(fusion, [paired(*pair, (False, True)) for pair in couples])
    guessed = cross_correlation(voice)
    stays = [np.mean(abs(np.nan_to_num(x)) <= 0.1) for x in (moved.offset, guessed)]
    return {
        "Late sound placed within 0.1 s (cross-correlation)": placed(np.ones_like(marked)),
        "The same, where the picture's mark is left": placed(marked),
        "Unrelated edits left in place": f"{left.mean():.0%}",
        "A voice edit in sync left in place (cross-correlation)": f"{stays[0]:.0%} ({stays[1]:.0%})",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footage", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, help="of each fold; by default the config's")
    parser.add_argument("--beside", help="another fusion to measure on the same clips")
    args = parser.parse_args()
    config, cache = load_config(Training, "learned_fusion"), args.out / "scores"
    validation = read_traces(config.corpus, args.footage, cache, config.seed)["validation"]
    for fold in FOLDS:
        changes = {"corpus.held_out": fold, "corpus.cache": str(cache), "steps": args.steps or config.steps}
        fusions = {"held out": lava.train(config, args.out / fold[0], args.footage, changes).fusion}
        if args.beside:
            fusions[args.beside] = load_fusion(args.beside)
        traces = held_out_traces(validation, fold)
        for name, fusion in fusions.items():
            print(f"{' and '.join(fold)}: {name}")
            for figure, value in (frame_figures(fusion, traces) | offset_figures(fusion, traces)).items():
                print(f"  {figure}: {value}", flush=True)


if __name__ == "__main__":
    main()
