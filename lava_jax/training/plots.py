"""A run's pictures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lava_jax.files import written_whole
from lava_jax.training.loop import Curves
from lava_jax.training.tuning import Grid


def plot_curves(curves: Curves, path: Path) -> None:
    """Each curve, averaged over a fiftieth of the run."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, curve in sorted(curves.items()):
        width = max(len(curve) // 50, 1)
        axes.plot(
            np.arange(width, len(curve) + 1), np.convolve(curve, np.ones(width) / width, "valid"), label=name
        )
    axes.set(xlabel="step", yscale="log")
    figure.legend(loc="outside right upper")
    _save(figure, path)


def plot_paths(grid: Grid, curves: Curves, starts: int, loss: str, path: Path) -> None:
    """Each start's path over the exact loss, at the best value of the setting that is not shown."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    views = [("temperature", "T", 1), ("window", "W (frames)", 2)]
    for axes, (name, label, hidden) in zip(figure.subplots(1, 2), views, strict=True):
        heights = np.log10(np.maximum(grid.losses.min(hidden), 1e-9)).T
        surface = axes.contourf(grid.axes.tau, getattr(grid.axes, name), heights, 16, cmap="Greys")
        for start in range(starts):
            x, y = curves[f"tau_{start}"], curves[f"{name}_{start}"]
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
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=110)
