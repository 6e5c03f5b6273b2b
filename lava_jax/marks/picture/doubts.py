"""Where the survival model is known to err on honest footage, and how much less it is believed there."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.ndimage import uniform_filter1d

from lava_jax.marks.picture.curves import interpolate, over_blocks

ByBlock = Float[Array, "frames rows columns"]
# Each curve is its knots, then its values. Shapes are in grey levels.
# Where a change was undone inexactly, the error grows with a block's shape.
_INEXACT_TRUST = np.array([[25, 50], [1, 0.2]])
_INEXACT_DOUBT = np.array([[4, 20], [0.06, 0.3]])
# Codecs round the mark away in a smooth area, such as a sky, more abruptly than the model foresees.
_SMOOTH = np.array([[2, 4], [1, 0]])
_LASTING = np.array([[0.15, 0.25], [0, 1]])  # by how much smoother than average the block usually is
_HOPEFUL = np.array([[0.1, 0.22], [0, 1]])  # by how far it is foreseen to outdo its frame
_SKY_DOUBT = 0.25
_BORDER_DOUBT = 0.5  # codecs and scalers treat the outermost blocks worst, and those beside a bar
# On a plain card that has kept the mark, no codec has had cause to wipe one part of the same ground.
_GROUND_SHARE = np.array([[0.3, 0.5], [0, 1]])  # by the share of the frame that is smooth
_GROUND_KEPT = np.array([[0.55, 0.7], [0, 1]])  # by the mean closeness there
_GROUND_TONE = np.array([[4, 8], [1, 0]])  # by a block's distance from its mean level
# Beside black, clipping bends a smooth block's host, so the guess at it often just misses.
_DARK = np.array([[24, 40], [1, 0]])
_STARVED = np.array([[0.3, 0.4], [6, 0]])  # nats, by the mean closeness foreseen
_MOMENT = 15  # frames


class Doubts(NamedTuple):
    """Attributes:
    trust: The weight of a block's evidence.
    discount: The share of its stakes that is taken from its evidence.
    breadth: The share of a broad density, under which a near miss is no sign of absence.
    """

    trust: ByBlock
    discount: ByBlock
    breadth: ByBlock


def plain_ground(shape: ByBlock, level: ByBlock, observed: ByBlock, judged: ByBlock) -> ByBlock:
    """How surely a block is part of a plain ground that fills much of its frame and carries the mark well."""
    smooth = interpolate(shape, *_SMOOTH) * judged
    ground = smooth * interpolate(abs(level - over_blocks(level, smooth)), *_GROUND_TONE)
    share, kept = over_blocks(ground, judged), over_blocks(observed, ground)
    return ground * interpolate(share, *_GROUND_SHARE) * interpolate(kept, *_GROUND_KEPT)


def doubts(
    shape: ByBlock,
    level: ByBlock,
    hope: ByBlock,
    ground: ByBlock,
    judged: ByBlock,
    inexact: Float[Array, "frames 1 1"],
    readable: Bool[Array, "frames"],
) -> Doubts:
    """`hope` is the closeness foreseen for a block, less the mean that its frame shows."""
    smooth = interpolate(shape, *_SMOOTH)
    # A patch that turns smooth for a moment is no sky, and nor is a plain card as a whole.
    usual = jnp.tensordot(readable / (readable.sum() + 1e-3), smooth, 1)
    dark = smooth * interpolate(level, *_DARK)
    smooth *= 1 - ground
    sky = smooth * interpolate(usual - usual.mean(), *_LASTING)
    border = _BORDER_DOUBT * (_outermost(judged.max(2))[:, :, None] | _outermost(judged.max(1))[:, None])
    return Doubts(
        trust=jnp.where(inexact > 0, interpolate(shape, *_INEXACT_TRUST), 1),
        discount=jnp.where(inexact > 0, interpolate(shape, *_INEXACT_DOUBT), 0) + _SKY_DOUBT * sky + border,
        breadth=reduce(jnp.maximum, (inexact, sky, dark, smooth * interpolate(hope, *_HOPEFUL))),
    )


def starved(expected: Float[np.ndarray, "frames rows columns"]) -> Float[np.ndarray, "frames"]:
    """Nats against any patch while the mark is badly worn: a starved codec can wipe a whole area."""
    total, count = (uniform_filter1d(x.sum((1, 2), dtype=float), _MOMENT) for x in (expected, expected > 0))
    return np.interp(total / (count + 1e-3), *_STARVED)


def _outermost(judged: Float[Array, "frames lines"]) -> Bool[Array, "frames lines"]:
    """The rows, or the columns, beside one that is not judged at all."""
    blank = jnp.pad(judged, ((0, 0), (1, 1))) == 0
    return blank[:, :-2] | blank[:, 2:]
