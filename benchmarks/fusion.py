"""The speed of the researcher's path: sweeps, both fusions and `lava evaluate`. All scores are simulated.

    python benchmarks/fusion.py [--scale 0.1]

On a CPU, times are CPU time over all threads; on an accelerator, and for the million clips, they are wall
time. Compiling is left out of the figures. The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

from speed import LAVA, Row, run, show

SWEEP = "`sweep`, NLL and IoU of {} settings on {:,} clips of 256 frames"


def measure(scale: float = 1.0) -> list[Row]:
    """`scale` multiplies the numbers of clips, and the limits on whole jobs with them."""
    # The commands run before JAX is imported here, since a child starts with its parent's peak memory.
    # Their cache starts empty, and they may have to share a GPU's memory with the caller.
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, XDG_CACHE_HOME=folder, XLA_PYTHON_CLIENT_PREALLOCATE="false"),
    ):
        commands = [simulated(Path(folder), scale), own_scores(Path(folder), scale)]
    import jax

    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    rows = [*sweeps(scale), paper(scale), default(scale), *commands]
    return [row._replace(measured=f"{row.measured}; on {device}") for row in rows]


def scaled(clips: int, scale: float) -> int:
    return max(round(clips * scale), 32)


def simulated(folder: Path, scale: float) -> Row:
    clips = scaled(1_000_000, scale)
    command = *LAVA, "evaluate", "simulated", "--out", folder / "simulated", "--set", "only=scale", "--set"
    run(*command, f"conditions.many.simulate.clips={min(clips, 2000)}")  # fills the compile cache
    cost = run(*command, f"conditions.many.simulate.clips={clips}")
    measured = f"{cost.cpu_seconds:.0f} CPU s, {cost.mebibytes:.0f} MiB"
    return Row(f"`evaluate` on {clips:,} simulated clips", measured, cost.seconds, 30 * scale, " s")


def own_scores(folder: Path, scale: float) -> Row:
    clips, tables = scaled(6000, scale), folder / "tables"
    run(sys.executable, Path(__file__).with_name("own_scores.py"), tables, clips, 0)
    command = *LAVA, "evaluate", "own_scores", "--scores", tables, "--fps", 25, "--out", folder / "own"
    first, cost = run(*command), run(*command)
    name = f"`evaluate own_scores` on {clips:,} CSV files"
    return Row(name, f"{first.cpu_seconds:.0f} with an empty cache", cost.cpu_seconds, 20 * scale, " CPU s")


def timed(job: Callable[..., object], *arguments: object, repeats: int) -> tuple[float, float]:
    """The seconds of a first call, which may compile, and the least of the calls after it."""
    import jax

    clock, times = time.process_time if jax.default_backend() == "cpu" else time.perf_counter, []
    for _ in range(1 + repeats):
        start = clock()
        jax.block_until_ready(job(*arguments))
        times.append(clock() - start)
    return times[0], min(times[1:])


def drawn(clips: int, frames: int = 215) -> Any:
    import jax

    from lava_jax.data.simulate import Simulation, simulate

    return simulate(jax.random.key(0), Simulation(frames=frames, offset=(-1, 1), visual_lost=0.3), clips)


def sweeps(scale: float) -> list[Row]:
    import numpy as np

    import lava_jax as lava
    from lava_jax.fusion import Params

    batch, rng = drawn(clips := scaled(10_000, scale), frames=256), np.random.default_rng(0)
    visual, audio = (channel.score for channel in batch.evidence[:2])
    labelled = lava.labelled_set(visual=visual, audio=audio, label=batch.label, fps=25)
    axes = np.linspace(0.05, 0.95, 10), np.arange(10), np.geomspace(0.1, 4, 10)
    grids = {
        "10 × 10 × 10": Params(*np.meshgrid(*axes)),
        "1,000 scattered": Params(*(rng.uniform(axis[0], axis[-1], 1000) for axis in axes)),
    }
    rows = []
    for name, grid in grids.items():
        first, later = timed(lava.sweep, labelled, grid, ["nll", "iou"], repeats=1)
        rows.append(Row(SWEEP.format(name, clips), f"{first:.1f} s at first", later, 6 * scale, " s"))
    return rows


def paper(scale: float) -> Row:
    """The yardstick is a copy on the device. NumPy's, on the host, is given beside it."""
    import jax

    from lava_jax.fusion import Params, fuse

    def copy(scores: list) -> list:
        return [each.copy() for each in scores]

    clips = scaled(10_000, scale)
    host = [channel.score for channel in drawn(clips).evidence[:2]]
    scores = jax.device_put(host)
    jobs = (fuse, Params(), *scores), (jax.jit(copy), scores), (copy, host)
    fused, by_jax, by_numpy = (timed(*job, repeats=15)[1] for job in jobs)
    name = f"The paper's fusion of {clips:,} clips, against a copy of their scores"
    return Row(name, f"{fused * 1e3:.1f} ms; {fused / by_numpy:.1f}× a copy by NumPy", fused / by_jax, 8, "×")


def default(scale: float) -> Row:
    from lava_jax.fusion import load_fusion

    first, later = timed(load_fusion(), drawn(clips := scaled(1000, scale)).evidence, repeats=2)
    name = f"The default fusion with its aligner, per clip, on {clips:,} clips of 215 raw scores"
    return Row(name, f"{first:.1f} s for all at first", later / clips * 1e3, 2, " ms")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the clips, for a quick run")
    return show(measure(parser.parse_args().scale))


if __name__ == "__main__":
    sys.exit(main())
