"""Check this machine's default JAX device against stored results of a CPU, and time it.

    python benchmarks/accelerator.py                           # exits 1 if any result differs
    JAX_PLATFORMS=cpu python benchmarks/accelerator.py --store  # after a change of the models or the weights

It covers both fusions, the metrics, four steps of the training loop and both marks, with the shipped weights
on generated inputs. It has only ever run on a CPU, so no GPU or TPU has tried its tolerance.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, signal, special

from lava_jax import Key, fusion, marks, metrics
from lava_jax.compiling import quick_jit
from lava_jax.data.batch import Batch
from lava_jax.training import Training
from lava_jax.training.learning import fusion_task
from lava_jax.training.loop import fit
from lava_jax.training.losses import nll

STORED = Path(__file__).with_suffix(".npz")
TOLERANCE = 1e-3  # a quarter of bfloat16's relative step
KEPT = 4096  # values of each result
KEY = Key(bytes(range(32)))
RUNS = 4
Results = dict[str, Any]
Timed = tuple[Results, list[float]]  # with the seconds of each run, of which the first compiles


def timed(function: Callable[..., Results], *args: Any) -> Timed:
    compiled, args, seconds = quick_jit(function), jax.device_put(args), []
    for _ in range(RUNS):
        began = time.perf_counter()
        results = jax.block_until_ready(compiled(*args))
        seconds.append(time.perf_counter() - began)
    return results, seconds


def scores(clips: int, frames: int = 192) -> Batch:
    """One edit in both tracks of each clip, with the sound up to 10 frames late."""
    rng = np.random.default_rng(0)
    start, late = rng.integers(20, frames - 60, (clips, 1)), rng.integers(11, size=(clips, 1))
    label, heard = (abs(np.arange(frames) - start - 12 - lag) <= 12 for lag in (0, late))
    unknown, fps = np.full((clips, frames), np.nan, np.float32), np.full(clips, 25, np.float32)
    visual, audio = (
        fusion.Channel(np.float32(special.expit(4 * forged - 4 + rng.normal(size=label.shape))), unknown)
        for forged in (label, heard)
    )
    evidence = fusion.Evidence(visual, audio, np.ones_like(label), fps, unknown[:, 0])
    return Batch(evidence, label, label, label, np.float32(late[:, 0] / 25), lost=np.zeros((clips, 2), bool))


def check_fusion(name: str) -> Timed:
    def judge(model: fusion.Fusion, evidence: fusion.Evidence) -> Results:
        finding = model(evidence)
        return {"probability": finding.probability, "offset": jnp.nan_to_num(finding.offset)}

    return timed(judge, fusion.load_fusion(name), scores(128).evidence)


def check_metrics() -> Timed:
    def measure(probability: jax.Array, label: jax.Array) -> Results:
        names = "average_precision", "roc_auc", "temporal_iou", "ece", "nll"
        return {name: getattr(metrics, name)(probability, label) for name in names}

    batch = scores(1024)
    return timed(measure, batch.evidence.visual.score, batch.label)


def check_training() -> Timed:
    config, batch = Training(steps=RUNS, learning_rate=0.002), scores(16)
    start: Any = fusion.load_fusion()
    task = fusion_task(config, start, list(start._fields), nll)
    starts, ends = [], []

    def draw(_: np.random.Generator) -> list[Batch]:
        starts.append(time.perf_counter())
        return [batch]

    with TemporaryDirectory() as folder:
        _, curves = fit(
            task._replace(draw=draw), config, Path(folder), lambda *_: ends.append(time.perf_counter())
        )
    return {"loss": curves["loss"]}, list(np.subtract(ends, starts))


def check_picture() -> Timed:
    """The last 12 of 24 frames of 180 × 240 have a patch of the unmarked picture."""

    def mark(model: Any, frames: jax.Array, pattern: Any) -> Results:
        marked = model.embed(frames, pattern)
        forged = marked.at[12:, 60:110, 90:140].set(frames[12:, 60:110, 90:140])
        return {"mark": marked - frames, "log ratio": model.log_ratio(forged, pattern)}

    coarse = np.random.default_rng(0).uniform(0.25, 0.75, (24, 18, 24, 3))
    frames = np.float32(ndimage.zoom(coarse, (1, 10, 10, 1), order=1))
    model = marks.load_marks()[0]
    return timed(mark, model, frames, model.pattern(KEY, frames.shape, fps=25.0))


def check_sound() -> Timed:
    """The third of 4 s is the unmarked sound."""

    def mark(model: Any, samples: jax.Array, pattern: Any) -> Results:
        marked = model.embed(samples, pattern)
        forged = marked.at[32_000:48_000].set(samples[32_000:48_000])
        return {"mark": marked - samples, "log ratio": model.log_ratio(forged, pattern)}

    noise = signal.lfilter([0.02], [1, -0.9], np.random.default_rng(0).normal(size=64_000))
    samples = np.float32(noise * (1.2 + np.sin(np.arange(64_000) / 700)))
    model = marks.load_marks()[1]
    return timed(mark, model, samples, model.pattern(KEY, samples.shape, rate=16_000))


CHECKS: dict[str, Callable[[], Timed]] = {
    "default": lambda: check_fusion("default"),
    "paper": lambda: check_fusion("paper"),
    "metrics": check_metrics,
    "training": check_training,
    "picture": check_picture,
    "sound": check_sound,
}


def sampled(check: str, results: Results) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in results.items():
        values = np.asarray(values, np.float32).ravel()
        yield f"{check}: {name}", values[np.random.default_rng(0).permutation(len(values))[:KEPT]]


def error(found: np.ndarray, stored: np.ndarray) -> float:
    """The 99th percentile of the differences over the stored RMS, since rounding may flip a rare choice."""
    if found.shape != stored.shape or not np.isfinite(found).all():
        return np.inf
    return float(np.quantile(abs(found - stored), 0.99) / (np.sqrt(np.mean(stored**2)) or 1))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--store", action="store_true", help="replace the stored results; only on a CPU")
    args = parser.parse_args(argv)
    if args.store and jax.default_backend() != "cpu":
        parser.error("the stored results are a CPU's; set JAX_PLATFORMS=cpu")
    stored, failed = dict(np.load(STORED)) if STORED.exists() else {}, []
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(f"{'Result':<30}{'Error':>9}{'First run, s':>14}{'Later, ms':>11}")
    for check in args.only:
        results, (first, *later) = CHECKS[check]()
        for name, values in sampled(check, results):
            if args.store:
                stored[name] = values
            difference = error(values, stored.get(name, np.empty(0)))
            if not difference <= TOLERANCE:
                failed.append(name)
            print(f"{name:<30}{difference:>9.1e}{first:>14.1f}{1000 * min(later):>11.1f}", flush=True)
    if args.store:
        np.savez_compressed(STORED, **stored)
    print(f"Over the tolerance of {TOLERANCE:g}: {', '.join(failed)}" if failed else "All agree.")
    if jax.default_backend() == "cpu":
        print("This was a CPU. JAX finds a GPU only with its plug-in, as from: pip install 'jax[cuda12]'")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
