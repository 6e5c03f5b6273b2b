"""Tuning the paper's τ, W and T by gradient, beside a grid search."""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lava_jax.data.batch import Batch
from lava_jax.data.sets import LabelledSet
from lava_jax.data.simulate import simulated
from lava_jax.evaluation.clips import batches
from lava_jax.evaluation.fitting import Loss, LossGrid, aligned, losses_at, paper_loss, search_grid
from lava_jax.evaluation.judges import told
from lava_jax.evaluation.plots import save
from lava_jax.fusion import Params
from lava_jax.training.checkpoints import Curves
from lava_jax.training.loop import Callback, Task, fit
from lava_jax.training.losses import LOSSES
from lava_jax.training.settings import Training, Tuning

_TAUS = (0.02, 0.9)


def tune(
    config: Training, real: LabelledSet | None, loss: Loss, folder: Path, callback: Callback | None = None
) -> tuple[dict[str, Params], list[tuple[str, str, float]]]:
    """Each start, its end, the best end ("tuned") and the grid's best, and those as figures.

    The sound is moved back by its true offset, as by the paper's oracle, where that is known.
    """
    source = real or simulated(config.tuning.simulation, config.seed)

    def fitting() -> Iterator[Batch]:
        return (told(clips.batch, clips.batch.offset) for _, clips in batches(source, 1024, "fit"))

    began = time.perf_counter()
    logs, curves = fit(_task(config, source, loss), config, folder, callback)
    # The exact pipeline has whole windows, and no τ above 1 differs from 1.
    tau, window, temperature = np.exp(np.array(logs, float))
    tau, window = tau.clip(max=1), window.round()
    losses = losses_at(Params(tau, window, temperature[:, None]), fitting(), loss).reshape(
        len(config.tuning.starts), -1
    )
    winners = losses.argmin(1) + losses.shape[1] * np.arange(len(losses))
    between, (taus, windows, temperatures) = time.perf_counter(), config.tuning.grid
    axes = np.geomspace(*_TAUS, taus), np.arange(float(windows)), np.geomspace(0.1, 4, temperatures)
    grid = search_grid(fitting(), loss, axes)
    seconds = [("tuned", "seconds", between - began), ("grid", "seconds", time.perf_counter() - between)]
    if jax.process_index() == 0:
        _plot_paths(grid, curves, winners, config.loss, folder / "paths.png")
    ends = [Params(*end) for end in np.transpose([tau, window, temperature])[winners].tolist()]
    found = {f"start {i}": Params(*start) for i, start in enumerate(config.tuning.starts)}
    found |= {f"tuned from {i}": end for i, end in enumerate(ends)}
    found |= {"tuned": ends[losses.min(1).argmin()], "grid": grid.best()}
    figures = [(name, *pair) for name, each in found.items() for pair in each._asdict().items()]
    figures += [(f"tuned from {i}", "fitted_loss", float(least)) for i, least in enumerate(losses.min(1))]
    return found, [*figures, ("grid", "fitted_loss", float(np.nanmin(grid.losses))), *seconds]


def _starts(tuning: Tuning) -> Float[np.ndarray, "paths 3"]:
    """Each start, and then its companions, which differ from it in τ and T.

    The loss is flat in τ between the clips' mean scores. It also has a basin for each set of clips that the
    gate drops, since each suits another T, and no gradient leads from one to the next.
    """
    # Sound alone, as a low τ leaves it, gives more extreme scores than a mean of both, and needs a higher T.
    others = np.geomspace((_TAUS[0], 4.0), (_TAUS[1], 0.5), tuning.companions)
    paths = [
        [start, *((tau, start[1], temperature) for tau, temperature in others)] for start in tuning.starts
    ]
    return np.reshape(paths, (-1, 3))


def _task(config: Training, source: LabelledSet, loss: Loss) -> Task:
    """All starts at once, each on its own path. The parameters are logarithms, so they stay positive."""
    first, last = config.tuning.sharpness

    def total(logs: Params, batch: Batch, done: Array) -> tuple[Array, dict[str, Array]]:
        params, clips = jax.tree.map(jnp.exp, logs), aligned(told(batch, batch.offset))
        losses = jax.vmap(lambda each: paper_loss(each, clips, loss, first * (last / first) ** done))(params)
        paths = {f"{name}_{i}": x for name, values in params._asdict().items() for i, x in enumerate(values)}
        return losses.mean(), paths

    def draw(rng: np.random.Generator) -> Batch:
        return source.draw(rng, config.clips, config.frames)

    return Task(Params(*np.log(_starts(config.tuning)).T), draw, total, own_code=loss not in LOSSES.values())


def _plot_paths(grid: LossGrid, curves: Curves, winners: np.ndarray, loss: str, path: Path) -> None:
    """Each start's best path over the exact loss, at the best value of the setting that is not shown."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    views = [("temperature", "T", 1), ("window", "W (frames)", 2)]
    for axes, (name, label, hidden) in zip(figure.subplots(1, 2), views, strict=True):
        heights = np.log10(np.maximum(grid.losses.min(hidden), 1e-9)).T
        surface = axes.contourf(grid.axes[0], grid.axes[3 - hidden], heights, 16, cmap="Greys")
        for start, winner in enumerate(winners):
            x, y = curves[f"tau_{winner}"], curves[f"{name}_{winner}"]
            axes.plot(x, y, marker="o", markevery=[0], color=f"C{start}")
            axes.plot(x[-1], y[-1], marker="*", markersize=12, color=f"C{start}")
        axes.plot(grid.best().tau, getattr(grid.best(), name), "kx", markersize=9)
        axes.set(xlabel="τ", ylabel=label, xscale="log", yscale="log" if name == "temperature" else "linear")
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        figure.colorbar(surface, label=f"log₁₀ {loss.upper()}, exact pipeline")
    figure.suptitle("From each start (●) to its end (★); × is the grid's best")
    save(figure, path)
