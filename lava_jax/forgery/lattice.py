"""What the source code of the built-in picture mark gives a forger: its grid, its waves and its step."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lava_jax.forgery.truth import Frames
from lava_jax.marks.picture.grid import Grid, analyse, synthesise
from lava_jax.marks.picture.paint import paint
from lava_jax.marks.picture.pattern import CARRIERS
from lava_jax.media import Frame

Waves = Float[np.ndarray, "*frames rows columns waves"]
Carriers = Float[np.ndarray, "rows columns waves carriers"]
_PASSES = 4  # clipping and rounding undo some of each
_ANGLES = np.radians(np.arange(0, 90, 0.5))


def amplitudes(frames: Frames) -> Waves:
    """Each block's waves, less its mean level, which no carrier holds."""
    grid = _grid(frames)
    return np.stack([_amplitudes(Frame.from_rgb(rgb), grid) for rgb in frames])


def steer(fake: Frames, marked: Frames, correction: Callable[[Waves], Waves]) -> Frames:
    """Add to each fake frame the `correction` of what its waves lack of the marked frame's."""
    grid, steered = _grid(marked), np.empty_like(fake)
    for target, rgb, goal in zip(steered, fake, amplitudes(marked), strict=True):
        frame = Frame.from_rgb(rgb)
        for _ in range(_PASSES):
            change = np.asarray(synthesise(correction(goal - _amplitudes(frame, grid))))
            frame = paint(frame, np.stack([change] * 3))
        target[:] = frame.rgb()
    return steered


def estimate_carriers(samples: Waves) -> Carriers:
    """The carriers, from frames whose waves differ by the mark alone.

    The mark moves a block within the plane of its two carriers, evenly over a square. The principal
    components give that plane, and the smallest box around the points gives the square's sides.
    """
    points = np.moveaxis(samples - samples.mean(0), 0, -2)
    plane = np.linalg.eigh(points.mT @ points).eigenvectors[..., -CARRIERS:]
    flat = np.ascontiguousarray((points @ plane).mT)
    turns = np.array([[np.cos(_ANGLES), np.sin(_ANGLES)], [-np.sin(_ANGLES), np.cos(_ANGLES)]], np.float32)
    turns = np.moveaxis(turns, -1, 0)
    areas = [np.ptp(turn @ flat, axis=-1).prod(-1) for turn in turns]
    return plane @ turns[np.argmin(areas, 0)].mT


def onto_lattice(carriers: Carriers, step: float, gap: Waves) -> Waves:
    """The least change that leaves each carrier a whole number of steps from the marked frame's."""
    steps = np.einsum("rcw,rcwk->rck", gap, carriers) / step
    return np.einsum("rck,rcwk->rcw", step * (steps - np.rint(steps)), carriers)


def _grid(frames: Frames) -> Grid:
    return Grid.nearest(frames.shape[2] / frames.shape[1])[0]


def _amplitudes(frame: Frame, grid: Grid) -> Waves:
    waves = np.array(analyse(frame.luma(*grid.canvas)))
    waves[..., 0] = 0
    return waves
