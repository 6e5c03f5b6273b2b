"""Forgeries to train on: patches that are small, blended in or moving, and runs of whole frames."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, UInt8
from scipy import ndimage

from lava_jax.channels.truth import Frames, to_uint8

Change = Float[np.ndarray, "frames height width"]
Cover = Float[np.ndarray, "_frames _side _side"]
Luma = UInt8[np.ndarray, "frames side side 1"]
Part = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of a video: by times, rows and columns

# What patches hold, and how often. A record is to notice a visible change, and a mark its own absence.
_VISIBLE = {"moment": 0.25, "warp": 0.3, "elsewhere": 0.2, "colour": 0.1, "blur": 0.05, "ink": 0.1}
_UNMARKED = {"source": 0.28, "generated": 0.2, "relearnt": 0.04, "flat": 0.04, "frozen": 0.02}
_EDITED = {"moment": 0.05, "warp": 0.07, "elsewhere": 0.04, "detail": 0.12, "blur": 0.02, "ink": 0.12}
_SMALL = {"ink": 0.5, "detail": 0.1, "source": 0.15, "generated": 0.15, "warp": 0.05, "flat": 0.05}
SIDE = 144  # pixels of a cover


def cover_of(rng: np.random.Generator, count: int, side: int = SIDE, small: bool = False) -> Cover:
    """Where and when to forge: an ellipse or a box that may move and be blended in, or whole frames."""
    lengths = np.array([rng.integers(8, 26), rng.integers(min(26, count - 1), count), count])
    length = rng.choice(lengths, p=[0.25, 0.65, 0.1] if small else [0.6, 0.28, 0.12])
    during = ((np.arange(count) - rng.integers(count - length + 1)) // length == 0)[:, None, None]
    if rng.random() < 0.04 and length < count and not small:
        return during * np.ones((side, side), np.float32)
    size = rng.triangular(*np.log([0.028, 0.04, 0.14] if small else [0.03, 0.11, 0.42]))
    axes = np.exp(size + rng.normal(0, 0.15, 2) + np.array([-1, 1]) * rng.choice([0, 0, 0, 0.3, 0.9]))
    wander = ndimage.gaussian_filter1d(rng.normal(0, rng.choice([0, 0, 0.15]), (count, 2)), 8, axis=0)
    place, power = (np.arange(side) + 0.5) / side, rng.choice([2, 2, 6]).item()
    centres = rng.uniform(0.08, 0.92, 2) + wander
    y, x = ((place - centres[..., None]) / axes[:, None]).astype(np.float32).swapaxes(0, 1) ** power
    inside = 1 - (y[:, :, None] + x[:, None]) ** (1 / power)
    return during * np.clip(0.5 + inside * np.float32(rng.choice([3, 100])), 0, 1)


def patched(
    marked: Luma, source: Luma, relearnt: Part, count: int, rng: np.random.Generator, small: bool = False
) -> tuple[Luma, Cover]:
    """With up to `count` forgeries that lie apart; and the share of each place that was replaced.

    `relearnt` is the marked video as a forger would leave it who has learnt the static carrier.
    `small` ones are about the size of a word in a sign, and last longer.
    """
    fake, covers, side = marked.copy(), np.zeros((len(marked), SIDE, SIDE), np.float32), marked.shape[1]
    for _ in range(count):
        cover = cover_of(rng, len(marked), small=small)
        times, rows, columns = (np.flatnonzero(cover.any(axes)) for axes in ((1, 2), (0, 2), (0, 1)))
        if not len(times):
            continue
        near = (slice(max(0, each[0] - 16), each[-1] + 16) for each in (times, rows, columns))
        if covers[*near].any():
            continue
        y, x = (np.arange(-(-a[0] * side // SIDE), (a[-1] + 1) * side // SIDE) for a in (rows, columns))
        if min(len(y), len(x)) < 2:
            continue
        box = tuple(slice(each[0], each[-1] + 1) for each in (times, y, x))
        kind, times = (
            _drawn(_SMALL if small else _UNMARKED | _EDITED, rng),
            np.arange(times[0], times[-1] + 1),
        )
        if cover[times].min() == 1:
            kind = rng.choice(["frozen", "frozen", "source", "moment"])
        new = _content(kind, marked, source, relearnt, (times, y, x), rng)
        share, was = (
            cover[box[0]][:, y * SIDE // side][..., x * SIDE // side, None],
            np.float32(marked[box]),
        )
        fake[box] = to_uint8(was + share * (new.astype(np.float32) - was))
        if np.mean(fake[box] != marked[box]) > 0.02:  # detail from a plain ground changes nothing
            covers += cover
        else:
            fake[box] = marked[box]
    return fake, covers


def _content(
    kind: str,
    marked: Luma,
    source: Luma,
    relearnt: Part,
    where: tuple[np.ndarray, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """Unmarked content stands in for generated; the others are what editors do to the marked picture."""
    times, y, x = where
    makers: dict[str, Callable[[], np.ndarray]] = {
        "source": lambda: source[np.ix_(np.maximum(times - rng.integers(4), 0), y, x)],
        "generated": lambda: other(source, times, y, x, rng.choice(["warp", "moment"]), rng),
        "relearnt": lambda: relearnt(times, y, x),
        "flat": lambda: np.array(rng.choice([16, 235, rng.uniform(30, 220)])),
        "frozen": lambda: marked[np.ix_(times[:1], y, x)],
    }
    return makers[kind]() if kind in makers else other(marked, times, y, x, kind, rng)


def _drawn(chances: dict[str, float], rng: np.random.Generator) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def forged(frames: Frames, rng: np.random.Generator) -> tuple[Frames, Change]:
    """With a few patches changed, or a run of whole frames; and by how many levels each pixel changed."""
    (count, height, width), fake = frames.shape[:3], frames.copy()
    change = np.zeros(frames.shape[:3], np.float32)
    if rng.random() < 0.12:
        start = rng.integers(1, count // 2)
        span = slice(start, start + count // 3)
        fake[span] = frames[[start] if rng.random() < 0.7 else np.arange(count)[::-1][span]]
        change[span] = abs(fake[span, ..., 1].astype(np.float32) - frames[span, ..., 1])
        return fake, change
    small = frames[::4, ::8, ::8, 1].astype(np.float32)
    interest = ndimage.gaussian_filter(small.std(0) + 0.05 * abs(np.gradient(small[0])[0]) + 0.1, 1.5).astype(
        float
    )
    for _ in range(rng.integers(2, 5)):
        centre = 8 * np.array(
            np.unravel_index(rng.choice(interest.size, p=interest.ravel() / interest.sum()), interest.shape)
        )
        area = np.exp(rng.uniform(np.log(0.004), np.log(0.07))) * height * width
        axes = np.sqrt(area / np.pi) * np.exp(np.array([1, -1]) * rng.normal(0, 0.25))
        y, x = (
            np.arange(max(0, int(c - 1.2 * a)), min(n, int(c + 1.2 * a) + 2))
            for c, a, n in zip(centre, axes, (height, width), strict=True)
        )
        length = rng.choice([count // 3, count // 2, count])
        start = rng.integers(count - length + 1)
        box = slice(start, start + length), slice(y[0], y[-1] + 1), slice(x[0], x[-1] + 1)
        depth = 1 - np.hypot((y[:, None] - centre[0]) / axes[0], (x - centre[1]) / axes[1])
        cover = np.clip(0.5 + depth * rng.choice([2.5, 5, 30]), 0, 1).astype(np.float32)[..., None]
        was = frames[box].astype(np.float32)
        step = cover * (
            other(frames, np.arange(start, start + length), y, x, _drawn(_VISIBLE, rng), rng) - was
        )
        fake[box] = to_uint8(fake[box] + step)
        change[box] = np.sqrt(np.square(fake[box] - was).mean(-1))
    return fake, change


def other(
    frames: Frames | Luma,
    times: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    kind: str,
    rng: np.random.Generator,
) -> np.ndarray:
    """What a forger might put at these times, rows and columns."""
    count, height, width = frames.shape[:3]
    was, unit = frames[times[:, None, None], y[:, None], x].astype(np.float32), np.sqrt(height * width) / 240

    def blurred(images: np.ndarray, pixels: float) -> np.ndarray:
        return ndimage.gaussian_filter(images, pixels * unit, axes=(1, 2), truncate=2.5)

    if kind == "colour":
        return was + rng.normal(0, 16, rng.choice([1, 3, 3])).astype(np.float32)
    if kind == "blur":
        return blurred(was, rng.uniform(2, 5))
    if kind == "detail":  # multi-band blending keeps the coarse shapes, and most of a mark
        change, pixels = was[:, ::-1, :: rng.choice([1, -1])] - was, rng.uniform(1.8, 4.5)
        change -= blurred(change, pixels)
        return was + change - blurred(change, pixels)
    if kind == "ink":
        stroke = max(1, round(unit * rng.uniform(0.8, 3)))
        ink = (
            (rng.random((len(y), len(x))) < 0.35)
            .repeat(stroke, 0)
            .repeat(stroke, 1)[: len(y), : len(x), None]
        )
        colour = rng.choice([20, 235], rng.choice([1, frames.shape[-1]])) + rng.integers(-10, 10)
        panel = was + rng.choice([0, 0, 0, 0.6, 1]) * (255 - colour - was)
        return np.where(ink, colour, panel).astype(np.float32)
    flow = np.zeros((2, len(y), len(x)))
    if kind == "elsewhere":
        flow += rng.normal(0, 10 * unit, (2, 1, 1))
        y, x = y[:: rng.choice([1, -1])], x[:: rng.choice([1, -1])]
    elif kind == "warp" or rng.random() < 0.5:
        flow = ndimage.gaussian_filter(
            rng.normal(size=flow.shape), rng.uniform(0.1, 0.4) * len(y), axes=(1, 2)
        )
        flow *= unit * np.exp(rng.uniform(-0.3, 1.3)) / np.sqrt(np.square(flow).mean())
    if kind == "moment" or rng.random() < 0.3:
        times = (times + rng.integers(3, count - 2)) % count
    rows, columns = np.rint(y[:, None] + flow[0]).clip(0, height - 1), np.rint(x + flow[1]).clip(0, width - 1)
    fake = frames[times[:, None, None], rows.astype(int), columns.astype(int)].astype(np.float32)
    if rng.random() < 0.4:  # a generator's face is soft, and a little off in tone
        fake = blurred(fake, rng.uniform(0.3, 1)) + rng.normal(0, 3, was.shape[-1:]).astype(np.float32)
    if rng.random() < (0.7 if kind == "elsewhere" else 0.3):  # blending keeps the coarse shapes, and any mark
        fake -= blurred(fake - was, np.exp(rng.uniform(0, 1.8)))
    return fake
