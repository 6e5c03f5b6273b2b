"""What the source code of the built-in picture mark gives a forger: its grid, coefficients and step."""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lava_jax.channels.truth import Frames
from lava_jax.marks.picture.embedding import paint
from lava_jax.marks.picture.format import Grid, analyse, synthesise
from lava_jax.media import Frame

Coefficients = Float[np.ndarray, "... rows columns coefficients"]
Correction = Callable[[Coefficients], Coefficients]
_PASSES = 4  # clipping and rounding undo some of each


def coefficients(frames: Frames) -> Coefficients:
    """Those of each block, less its mean level, which no carrier holds."""
    return _analysed(map(Frame.from_rgb, frames), _grid(frames))


def steer(fake: Frames, marked: Frames, correction: Correction) -> Frames:
    """Add to the fake frames the `correction` of what their coefficients lack of the marked frames'."""
    goal, frames = coefficients(marked), [Frame.from_rgb(rgb) for rgb in fake]
    for _ in range(_PASSES):
        changes = correction(goal - _analysed(frames, _grid(marked)))
        frames = [
            paint(frame, np.stack([synthesise(jnp.asarray(change))] * 3))
            for frame, change in zip(frames, changes, strict=True)
        ]
    return np.stack([frame.rgb() for frame in frames])


def static_carrier(still: Coefficients) -> Coefficients:
    """The carrier that all files share: the direction in which a marked still's blocks move most."""
    points = np.moveaxis(still - still.mean(0), 0, -2)
    return np.linalg.eigh(points.mT @ points).eigenvectors[..., -1]


def varying_carrier(mark: Coefficients, static: Coefficients) -> Coefficients:
    """Each frame's other carrier, from the mark itself: all of it that is not along the static one."""
    rest = mark - _along(mark, static) * static
    return rest / (np.linalg.norm(rest, axis=-1, keepdims=True) + 1e-9)


def onto_lattice(carriers: Sequence[Coefficients], step: float, gap: Coefficients) -> Coefficients:
    """The least change that leaves each carrier a whole number of steps from the marked frame's."""
    return np.sum([((_along(gap, each) + step / 2) % step - step / 2) * each for each in carriers], 0)


def _along(values: Coefficients, carrier: Coefficients) -> Float[np.ndarray, "... rows columns 1"]:
    return np.sum(values * carrier, -1, keepdims=True)


def _grid(frames: Frames) -> Grid:
    return Grid.nearest(frames.shape[2] / frames.shape[1])[0]


def _analysed(frames: Iterable[Frame], grid: Grid) -> Coefficients:
    values = np.stack([analyse(jnp.asarray(frame.luma(*grid.canvas))) for frame in frames])
    values[..., 0] = 0
    return values
