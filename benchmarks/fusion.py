"""The speed of the paper's fusion and the accuracy of the aligner, each beside its yardstick.

    python benchmarks/fusion.py [fuse] [oracle] [scale] [long] [sweep] [steady] [moving]

Times are CPU time over all threads, so other work on the machine matters little and a second core is no
advantage. All scores are simulated; the timed clips have 215 frames.
"""

import argparse
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.metrics import average_precision_score

import lava_jax as lava
from lava_jax import fusion
from lava_jax.data.batch import Batch
from lava_jax.data.simulate import MINUTE, VARIED, Edits, Simulation, simulate
from lava_jax.fusion.paper.offset import OFFSET_BANK
from lava_jax.training.learning import shares_an_edit

SIMULATION = Simulation(offset=(-1.0, 1.0), visual_lost=0.3)
CONFIG = Path(__file__).parents[1] / "configs" / "simulated.toml"


def seconds(job: Callable[..., object], *arguments: object, repeats: int = 7) -> float:
    """The least CPU time, after a first call that may compile."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        jax.block_until_ready(job(*arguments))
        times.append(time.process_time() - start)
    return min(times[1:])


def fuse() -> None:
    """Small batches copy within the cache and large ones through fresh pages, so the size matters."""
    print("Paper fusion against a copy of both score arrays (target: at most 10x)")
    drawn = simulate(jax.random.key(0), SIMULATION, 1000).evidence
    for clips in (1_000, 10_000, 100_000):
        host = [np.tile(channel.score, (clips // 1000, 1)) for channel in (drawn.visual, drawn.audio)]
        device = jax.device_put(host)
        fused = seconds(fusion.fuse, fusion.Params(), *device)
        by_jax = seconds(jax.jit(lambda scores: [each.copy() for each in scores]), device)
        by_numpy = seconds(lambda scores: [each.copy() for each in scores], host)
        print(
            f"  {clips:>7,} clips: {fused * 1e3:7.1f} ms, {fused / clips * 1e6:.2f} us a clip; "
            f"{fused / by_jax:.1f}x a copy by JAX, {fused / by_numpy:.1f}x a copy by NumPy"
        )


def numpy_oracle(visual: np.ndarray, audio: np.ndarray, labels: np.ndarray, fps: float) -> float:
    def confidence(scores: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(np.pad(scores, 3, constant_values=np.nan), 7)
        weights = np.zeros_like(scores)
        weights[~np.isnan(scores)] = 1 - 4 * np.nanvar(windows[~np.isnan(scores)], -1)
        return weights

    visual_weight = confidence(visual) * (visual.mean() <= 0.1)

    def merit(offset: float) -> tuple[float, float, float]:
        lag, frames = round(offset * fps), len(audio)
        moved = np.pad(audio, frames, constant_values=np.nan)[frames + lag : 2 * frames + lag]
        audio_weight = confidence(moved)
        total = visual_weight + audio_weight
        score = (visual_weight * visual + audio_weight * np.nan_to_num(moved)) / np.maximum(total, 1e-9)
        precision = average_precision_score(labels, score) if labels.any() else -1
        return round(precision, 6), -abs(offset), -offset

    return max(OFFSET_BANK, key=merit)


def oracle(clips: int = 2000, slow_clips: int = 100) -> None:
    batch = simulate(jax.random.key(0), SIMULATION, clips)
    arrays = batch.evidence.visual.score, batch.evidence.audio.score, batch.label
    rows = list(zip(*(np.asarray(each[:slow_clips]) for each in arrays), strict=True))

    def fast() -> jax.Array:
        return fusion.oracle_offset(fusion.Params(), *arrays, SIMULATION.fps)

    def slow() -> list[float]:
        return [numpy_oracle(*row, SIMULATION.fps) for row in rows]

    agreement = np.mean(np.asarray(fast())[:slow_clips] == slow())
    ours, theirs = seconds(fast) / clips, seconds(slow, repeats=2) / slow_clips
    print("Oracle offset bank against NumPy with scikit-learn (target: at least 50x faster)")
    print(
        f"  {ours * 1e6:.0f} us a clip against {theirs * 1e6:.0f} us: {theirs / ours:.0f}x; "
        f"the same offset in {agreement:.0%} of {slow_clips} clips"
    )


def scale() -> None:
    """The whole command, in a process of its own, so that its peak memory is its own."""
    print("lava evaluate on simulated clips (target: under 4 GiB, time linear from 100,000)")
    for clips in (2_000, 2_000, 100_000, 1_000_000):  # the first fills the compile cache
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "lava_jax", "evaluate", str(CONFIG), "--out", out]
            command += ["--set", "only=scale", "--set", f"conditions.many.simulate.clips={clips}"]
            print(f"  {clips:>9,} clips: {cost_of(command)}")


def cost_of(command: list[str]) -> str:
    start = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1):
        sys.exit(f"{' '.join(command)} failed")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    cpu, elapsed = usage.ru_utime + usage.ru_stime, time.perf_counter() - start
    return f"{cpu:.1f} s of CPU in {elapsed:.1f} s, with start-up; peak {peak:.2f} GiB"


def long() -> None:
    print("lava fuse on one long clip of raw scores, with the aligner")
    for hours in (0.01, 1, 10):
        frames = np.arange(int(hours * 90_000))
        scores = 0.1 + 0.7 * ((frames[:, None] - [0, 10]) % 7000 // 25 == 20)
        scores += np.random.default_rng(0).uniform(-0.05, 0.05, scores.shape)
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(table := f"{folder}/scores.csv", scores, "%.3f", ",", header="visual,audio")
            command = [sys.executable, "-m", "lava_jax", "fuse", table, "--fps", "25", "--json"]
            print(f"  {hours:>4} hours: {cost_of(command)}")


def sweep(clips: int = 10_000) -> None:
    print(f"lava.sweep of 1,000 settings on {clips:,} clips of 256 frames (target: NLL and IoU in 6 CPU s)")
    drawn = jax.device_get(simulate(jax.random.key(0), replace(SIMULATION, frames=256), clips))
    visual, audio = (channel.score for channel in drawn.evidence[:2])
    labelled = lava.labelled_set(visual=visual, audio=audio, label=drawn.label, fps=25)
    axes = np.linspace(0.05, 0.95, 10), np.arange(10), np.geomspace(0.1, 4, 10)
    product = fusion.Params(*np.meshgrid(*axes))
    rng = np.random.default_rng(0)
    scattered = fusion.Params(*(rng.uniform(axis[0], axis[-1], 1000) for axis in axes))
    runs = [("10 x 10 x 10", product, ["nll", "iou"])] * 2 + [("10 x 10 x 10", product, ["ap"])]
    for name, grid, metrics in [*runs, ("at random", scattered, ["nll", "iou"])]:  # the first compiles
        start = time.process_time()
        lava.sweep(labelled, grid, metrics)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**30 if sys.platform == "darwin" else 2**20
        )
        print(
            f"  {name}, {' and '.join(metrics)}: {time.process_time() - start:.1f} CPU s; peak {peak:.2f} GiB"
        )


def judged(batch: Batch, offset: Any = np.nan) -> Any:
    """The shipped fusion's finding, 16 clips at a time, when it is told `offset`."""
    evidence, default = (
        batch.evidence._replace(offset=np.float32(offset + 0 * batch.path)),
        fusion.load_fusion(),
    )
    parts = [
        default(jax.tree.map(itemgetter(slice(i, i + 16)), evidence)) for i in range(0, len(batch.label), 16)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def steady(clips: int = 256, seed: int = 100) -> None:
    print("One offset, learned / cross-correlation: AP, and the share of clips within a frame")
    keys = iter(jax.random.split(jax.random.key(seed), 18))
    rows = [("both", lag) for lag in (0, 0.5, 1, 2, 3)] + [
        (kind, 0) for kind in ("none", "visual", "audio", "apart")
    ]
    for detectors, (kind, lag) in itertools.product(("plain", "harsh"), rows):
        whole = replace(VARIED, detectors=detectors, length=(1, 1), visual_lost=0, audio_lost=0, strays=0)
        batch = simulate(
            next(keys), replace(whole, edits=Edits(**{"both": 0, kind: 1}), offset=(lag, lag)), clips
        )
        (visual, _), (audio, _), _, fps, _ = batch.evidence
        chosen = np.asarray(jax.jit(shares_an_edit)(batch)) == (kind == "both")
        where = chosen[:, None] & ~(np.isnan(visual) & np.isnan(fusion.shift(audio, lag * fps)))
        figures = []
        for offset in np.nan, fusion.cross_correlation_offset(visual, audio, fps, reach=3)[:, None]:
            found = judged(batch, offset)
            near = (np.abs(np.nan_to_num(found.offset) - lag) * fps <= 1.001)[chosen].mean()
            precision = (
                average_precision_score(batch.label[where], found.probability[where])
                if kind == "both"
                else np.nan
            )
            figures.append(f"{precision:.4f} {near:4.0%}")
        print(f"  {detectors} {kind:6} {lag:3} s: {' / '.join(figures)}", flush=True)


def moving(clips: int = 128, seed: int = 101) -> None:
    """The best constant offset reads the labels, and is one of nine quantiles of the clip's true path."""
    print("A minute of edits: temporal IoU with the best constant offset / learned / the true path")
    rows: dict[str, dict[str, Any]] = {
        "drift": {"drift": (-1.5, 1.5)},
        "jumps": {"jumps": 2},
        "jumps, half the edits in one track": {"jumps": 2, "strays": 0.5},
        "in sync, half the edits in one track": {"strays": 0.5, "edit_seconds": (0.65, 0.65)},
        "in sync, all edits unrelated": {"edits": Edits(0, apart=1), "edit_seconds": (0.65, 0.65)},
    }
    keys = iter(jax.random.split(jax.random.key(seed), 2 * len(rows)))
    for detectors, (name, changes) in itertools.product(("plain", "harsh"), rows.items()):
        batch = simulate(next(keys), replace(MINUTE, detectors=detectors, **changes), clips)

        def counts(offset: Any, batch: Batch = batch) -> np.ndarray:
            found = judged(batch, offset)
            flagged, forged = found.probability > 0.5, batch.label & found.known
            return np.stack([(flagged & forged).sum(-1), (flagged | forged).sum(-1)], -1)

        quantiles = np.linspace(0.05, 0.95, 9 if batch.path.any() else 1)
        constant = np.stack([counts(x) for x in np.quantile(batch.path, quantiles, -1, keepdims=True)])
        best = constant[(constant[..., 0] / constant[..., 1].clip(1)).argmax(0), np.arange(clips)]
        low, learned, high = (np.divide(*x.sum(0)) for x in (best, counts(np.nan), counts(batch.path)))
        closed = f"; {(learned - low) / (high - low):.0%} of the gap" if high > low else ""
        print(f"  {detectors}, {name}: {low:.3f} / {learned:.3f} / {high:.3f}{closed}", flush=True)


if __name__ == "__main__":
    # A child inherits its parent's peak memory, so `scale` and `long` run while this process is still small.
    parts = {part.__name__: part for part in (scale, long, sweep, fuse, oracle, steady, moving)}
    parser = argparse.ArgumentParser(description="Measure the fusions.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    for name, part in parts.items():
        if name in chosen:
            part()
