"""What the detector is told of each block. None of it is trained, and the numbers only set scales."""

from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax.marks.picture.blocks import Blocks, ByBlock, interpolate, shares
from lava_jax.marks.picture.format import CARRIERS, GROUPS, ORDERS, SAMPLES, STEP, TICK, PicturePattern, basis
from lava_jax.marks.picture.gain import Phases, correlation, distance, phases
from lava_jax.marks.picture.vignette import unshaded

CONTENT, CONDITION, LEADS = 28, 5, 3  # features of each kind
SHAPE, MOTION, LEVELS = 0, 1, 9  # among those of the content; the first nine are levels of any size
_READABLE = 4.5  # standard deviations from no mark, which one frame in 300,000 reaches by chance
_PROOF = 7.0  # the same for any of them to count. The search for the gain tries its luck a thousand times.
_TONES = np.array([0, 12, 30, 70, 130, 190, 220, 240, 255], np.float32)
_EDGES = np.log([5, 12, 25, 50], dtype=np.float32)
_USUAL = 30  # frames on each side
_FEW = 20  # blocks; a rarer kind of content borrows the frame's mean


class Features(NamedTuple):
    """Attributes:
    content: What makes the block hard for a codec.
    condition: How the mark fared in the frame: overall, how tightly, and in flat, edged and moving blocks.
    offset: Of each carrier from its lattice, in steps. It is uniform where the mark is absent.
    leads: Each carrier's lead over its next frames, over its next beats, and over zero. Embedders and
        codecs both leave a carrier short of its lattice point; where the host is still or flat it can
        be guessed, and the step from it points the rest of the way.
    stale: The correlation with the lattice of one beat before, as a codec leaves a block that it skips.
    judged: 0 for padding, bars, what grading has clipped, and corners that may never have been marked.
    readable: Whether the frame clearly carries the mark.
    pace: The frame's share of 40 ms of the file as marked, so that repeats count once.
    stir: The log of the frame's rms change since the one before, in grey levels.
    graded: Whether brightness or contrast changed after marking.
    shaded: Whether a vignette was undone.
    """

    content: Float[Array, "frames rows columns content"]
    condition: Float[Array, "frames condition"]
    offset: Float[Array, "frames rows columns 2"]
    leads: Float[Array, "frames rows columns 2 leads"]
    stale: ByBlock
    judged: ByBlock
    readable: Bool[Array, "frames"]
    pace: Float[Array, "frames"]
    stir: Float[Array, "frames"]
    graded: Bool[Array, ""]
    shaded: Bool[Array, ""]


def describe(
    blocks: Blocks, pattern: PicturePattern, real: Bool[Array, "frames"], gain: Array | float, resampled: bool
) -> Features:
    """Args:
    real: False on padding.
    gain: The lattice's step, roughly, over the format's.
    resampled: Whether a change of geometry was undone, which is never done exactly.
    """
    blocks, shaded = unshaded(blocks, pattern, gain, real)
    found = phases(blocks, pattern, gain, real)
    # The embedder marks black and white too. Only a later change of levels can honestly wipe them.
    # A block's basis functions reach halfway into its neighbours, so their clipping spoils it as well.
    clipped = jnp.maximum(blocks.clipped, 2 * over_neighbours(blocks.clipped)) > 0.3
    visible = real[:, None, None] * (1 - blocks.barred) * ~(found.graded & clipped)
    judged, near = visible * ~_contested(pattern), correlation(found.offset).mean(-1)
    readable = _readable(
        CARRIERS * jnp.sum(near * judged, (1, 2)) / jnp.sqrt(judged.sum((1, 2)) + 1), pattern
    )
    # The gain of an unreadable frame is unknown, so it says little about its neighbours' host.
    steps = blocks.coefficients / (STEP * found.gain[..., None])
    leads, unrest = _host(steps, pattern, real * (readable + 0.01))
    inexact = (found.inexact | resampled | shaded)[:, None, None]
    content = _content(
        blocks, found, jnp.asarray(pattern.age), near, judged, unrest / 2 + 0.5, _outermost(visible), inexact
    )

    overall = _over_blocks(near, judged, 1, 0)
    tight = _over_blocks(jnp.maximum(1 - distance(found.offset) / 0.15, 0).mean(-1) * 2 - 0.3, judged, 1, 0)
    kinds = content[..., SHAPE] < -0.1, content[..., SHAPE] > 0.8, content[..., MOTION] > 1.4
    condition = jnp.stack(
        [overall, tight, *(_over_blocks(near, judged * k, _FEW, overall) for k in kinds)], -1
    )
    gaps = abs(jnp.diff(pattern.times, prepend=pattern.times[1:2].sum() if len(real) > 1 else 1.0))
    pace = jnp.minimum(gaps / 0.04, 1) * real
    # The first frame may have none before it, which is no freeze.
    stir = jnp.log(jnp.mean(blocks.motion**2, (1, 2)))[np.arange(len(real)).clip(1, len(real) - 1)] / 2
    carriers = found.offset, leads, _stale(steps, pattern)
    return Features(content, condition, *carriers, judged, readable, pace, stir, found.graded, shaded)


def _readable(z: Float[Array, "frames"], pattern: PicturePattern) -> Bool[Array, "frames"]:
    """`z` is each frame's distance from no mark. Those of one beat share their pattern, and so their luck."""
    shared = jnp.maximum(1 - abs(pattern.times[:, None] - pattern.times) / (GROUPS * TICK), 0)
    return (z > _READABLE) & (
        jnp.maximum(z.max(), z.sum() / jnp.sqrt((z != 0) @ shared @ (z != 0) + 1e-6)) > _PROOF
    )


def _content(
    blocks: Blocks, found: Phases, age: ByBlock, near: ByBlock, judged: ByBlock, *more: Array
) -> Float[Array, "frames rows columns content"]:
    graded, tone = found.graded, blocks.level / 128 - 1
    shape = _unexplained(blocks.shape / found.gain + 0.5, 3.5)
    detail, motion = (_unexplained(x / found.gain + 0.5, 1.5) for x in (blocks.detail, blocks.motion))
    moving, smooth = _over_frames(motion, 2), jnp.clip(2 - (blocks.shape / found.gain + 0.5) / 2, 0, 1)
    since, until = age * GROUPS * TICK, (1 - age) * GROUPS * TICK
    ground, ground_share = _peers(blocks.level, _TONES, near, judged, smooth)
    features = (
        *(shape - 2, moving, detail - 1, motion, _over_frames(motion, 6), tone),
        *(over_neighbours(x) for x in (shape - 2, moving, detail - 1)),
        *(jnp.exp(-jnp.maximum(x, 0) / 16) for x in (blocks.level, 255 - blocks.level)),
        *(jnp.exp(-x) for x in (since / 0.04, since / 0.12, until / 0.04)),
        blocks.clipped,
        graded,
        graded * jnp.sqrt(over_neighbours(blocks.clipped)),
        graded * tone,
        graded * jnp.minimum(8 * found.bend, 2),
        graded * _peers(blocks.level, _TONES, near, judged, 1)[0],
        # A slight shift or a tone curve spoils strong edges first.
        jnp.maximum(_peers(shape, _EDGES, near, judged, 1)[0], -1) * jnp.clip(shape - _EDGES[0], 0, 1),
        # Codecs round the mark away in a smooth area, such as a sky, but treat all of one ground alike.
        *(smooth, _over_frames(smooth, _USUAL), smooth * ground, smooth * ground_share),
        *more,
    )
    return jnp.stack([jnp.broadcast_to(x, shape.shape).astype(shape.dtype) for x in features], axis=-1)


def _host(
    coefficients: Float[Array, "frames rows columns 9"], pattern: PicturePattern, say: Float[Array, "frames"]
) -> tuple[Float[Array, "frames rows columns 2 leads"], ByBlock]:
    """The leads, and the log of how far the block strays over several beats. No dither is used."""

    def smoothed(values: Array, seconds: float) -> Array:
        weights = jnp.exp(-0.5 * ((pattern.times[:, None] - pattern.times) / seconds) ** 2) * say + 1e-12
        return jnp.tensordot(weights / weights.sum(1, keepdims=True), values, 1)

    def energy(values: Array) -> Array:
        return jnp.sum(values[..., 1:] ** 2, axis=-1)

    brief, long = (coefficients - smoothed(coefficients, seconds) for seconds in (0.06, 0.5))
    unrest = smoothed(energy(long), 0.12)
    doubts = smoothed(energy(brief), 0.12) / 0.4, unrest / 0.4, energy(coefficients) / 0.6
    leads = [
        jnp.stack(
            [jnp.sum(lead * each, -1) / (1 + doubt) ** 2 for each in (pattern.static, pattern.varying)], -1
        )
        for lead, doubt in zip((brief, long, coefficients), doubts, strict=True)
    ]
    return jnp.stack(leads, -1), _unexplained(unrest + 0.02, 0.25)


def _stale(coefficients: Float[Array, "frames rows columns 9"], pattern: PicturePattern) -> ByBlock:
    apart = abs(pattern.times[:, None] - GROUPS * TICK - pattern.times)
    varying, dither = (jnp.asarray(each)[apart.argmin(1)] for each in (pattern.varying, pattern.dither))
    near = (
        correlation(jnp.sum(coefficients * vector, -1) - dither[..., carrier])
        for carrier, vector in enumerate((pattern.static, varying))
    )
    return sum(near) / CARRIERS * (apart.min(1) < 0.1)[:, None, None]


def _contested(pattern: PicturePattern) -> Bool[Array, "frames rows columns"]:
    """Corners that release 0.1.0, whose files are in use, may have left unmarked.

    The transform is not orthogonal at the edges, so the key can make the spreading vectors of a corner's
    four blocks overlap. That release's search for the lattice then diverged. This replays its eight turns.
    """
    down, across = ((basis(n) @ basis(n).T).reshape(n, ORDERS, n, ORDERS) / SAMPLES for n in pattern.grid)
    corners, one = list(product((slice(2), slice(-2, None)), repeat=2)), np.eye(12, dtype=np.float32)
    overlap = np.stack([np.einsum("aibj,ckdl->acikbdjl", down[y, :, y], across[x, :, x]) for y, x in corners])
    own = jnp.stack([pattern.vectors[:, y, x].reshape(-1, 4, 9, 3) for y, x in corners])
    gram = jnp.einsum("nfaic,naibj,nfbjd->nfacbd", own, overlap.reshape(4, 4, 9, 4, 9), own).reshape(
        4, -1, 12, 12
    )
    gram += one * (gram == 0)  # blocks that are no pilots have no third carrier
    left = jnp.linalg.matrix_power(one - 1.6 * gram, 7) @ (one - gram)
    where = np.zeros((4, *pattern.grid), np.float32)
    for index, (y, x) in enumerate(corners):
        where[index, y, x] = 1
    return jnp.tensordot((jnp.sum(left**2, (2, 3)) > 0.25).T.astype(float), where, 1) > 0


def _outermost(visible: ByBlock) -> Bool[Array, "frames rows columns"]:
    """Blocks along the border or beside a bar, which codecs and scalers treat worst."""
    down, across = (jnp.pad(visible.max(axis), ((0, 0), (1, 1))) == 0 for axis in (2, 1))
    return (down[:, :-2] | down[:, 2:])[:, :, None] | (across[:, :-2] | across[:, 2:])[:, None]


def _unexplained(values: ByBlock, faint: float) -> ByBlock:
    """The logarithm, without brief dips below `faint`.

    What is that faint is largely the mark itself, so its absence would otherwise be its own excuse.
    """
    values = jnp.log(values)
    return jnp.maximum(values, jnp.minimum(_over_frames(values, _USUAL), np.log(faint)))


def _peers(
    kind: ByBlock, knots: np.ndarray, near: ByBlock, judged: ByBlock, among: Array | int
) -> list[Array]:
    """How much better than the rest the blocks of a like `kind` fared over all frames, and their share."""
    some = slice(None, None, 4)  # neighbouring frames repeat each other
    near, weight, total = near[some].ravel(), (judged * among)[some].ravel(), judged[some].sum() + 1
    like, overall = shares(kind[some].ravel(), knots), near @ judged[some].ravel() / total
    figures = 4 * (like @ (weight * (near - overall))) / (like @ weight + _FEW), 2 * like @ weight / total
    return [interpolate(kind, knots, figure) for figure in figures]


def _over_blocks(
    values: ByBlock, weight: ByBlock, few: float, prior: Array | float
) -> Float[Array, "frames"]:
    """Each frame's weighted mean, as if `few` more blocks held `prior`."""
    return (jnp.sum(values * weight, (1, 2)) + few * prior) / (jnp.sum(weight, (1, 2)) + few)


def _over_frames(values: ByBlock, reach: int) -> ByBlock:
    return jnp.tensordot(_moving_mean(len(values), reach), values, 1)


def over_neighbours(values: ByBlock) -> ByBlock:
    down, across = (_moving_mean(size, 1) for size in values.shape[1:])
    return down @ (values @ across.T)


def _moving_mean(size: int, reach: int) -> Float[np.ndarray, "{size} {size}"]:
    """The ends repeat."""
    taken = (np.arange(size)[:, None] + np.arange(-reach, reach + 1)).clip(0, size - 1)
    matrix = np.zeros((size, size), np.float32)
    np.add.at(matrix, (np.arange(size)[:, None], taken), 1 / (2 * reach + 1))
    return matrix
