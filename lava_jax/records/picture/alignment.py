"""Lays the received picture on the original, in space and time, by their content."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.records.picture import warp as warps
from lava_jax.records.picture.clock import Clock, follow, spread
from lava_jax.records.picture.footage import Footage, Planes, Size
from lava_jax.records.picture.likeness import Likeness, Numbers
from lava_jax.records.picture.warp import IDENTITY, Warp

Images = TypeVar("Images", np.ndarray, Array)
CELL = 8  # pixels of the copy
TILE = 4 * CELL  # pictures are padded to whole ones, so that few shapes are compiled
# Correlations of texture: that spares the search, that spares trying turns, and that is worth comparing.
_SURE, _LIKELY, _RELATED = 0.9, 0.7, 0.55
_SEARCHED = 0.2, 400  # seconds between the original frames that the search tries, and their number at most
_PLAIN = 0.2, 0.4  # the texture of a picture that shows nothing, and of one that shows little
_SPREAD = 0.8  # of its own pixel, over which a shrunken and coded picture smears an edge
_SAME = 0.6  # pixels within which a warp is the identity


class Picture(NamedTuple):
    """`colour` is YUV at half the size."""

    luma: Float[Array | np.ndarray, "height width"]
    colour: Float[Array | np.ndarray, "3 rows columns"]

    def edges(self) -> Float[np.ndarray, "edges"]:
        """A unit vector that a change of tone turns little."""
        steps = np.concatenate([np.diff(self.colour[0], axis=axis).ravel() for axis in (0, 1)])
        return steps / (np.linalg.norm(steps) + 1)


class Pair(NamedTuple):
    """A received frame and, on the same pixels, its original and that one's neighbours in time."""

    received: Picture
    original: Picture
    before: Picture
    after: Picture


@dataclass(frozen=True, eq=False)
class Alignment:
    """Frames are compared where the received picture, at `size`, has the copy's own pixel pitch."""

    received: Footage
    original: Footage
    warp: Warp
    clock: Clock

    @cached_property
    def size(self) -> Size:
        return warps.matching(self.warp, self.original.size)

    @cached_property
    def covered(self) -> Bool[np.ndarray, "height width"]:
        """The received pixels that show the original."""
        where = warps.places(self.warp, self.size)
        inside = np.logical_and(*(abs(where) < 0.5 + 0.5 / np.array(self.original.size)[:, None, None]))
        inside = ndimage.binary_erosion(inside, iterations=warps.BLEED, border_value=1)
        if not inside.any():
            return inside
        box, frames = _box(inside), self.received.probes
        seen = np.stack([self.received.kept[n][0] for n in frames]).astype(np.float32)
        seen = seen if self.size == self.received.size else warps.resized(seen, self.size)
        read = warps.resampler(where[:, *box], self.original.size)
        was = np.stack([read @ each[0].ravel() for each in self.original.frames(self.clock.shown[frames])])
        if min(inside[box].shape) > 2:
            inside[box] &= warps.unbarred(seen[:, *box], was.reshape(-1, *inside[box].shape))
        return inside

    @cached_property
    def box(self) -> tuple[slice, slice]:
        """The pixels that are compared. They are padded to whole cells."""
        return _box(self.covered)

    @cached_property
    def inside(self) -> Bool[np.ndarray, "_height _width"]:
        return padded(self.covered[self.box], CELL, "constant")

    @cached_property
    def blur(self) -> float:
        """The width of a Gaussian that takes from both pictures the detail that a shrunken one has lost."""
        enlarged = math.prod(self.size) / (self.received.track.height * self.received.track.width)
        return _SPREAD * math.sqrt(max(enlarged - 1, 0))

    def pairs(self) -> Iterator[Pair]:
        shown, box = self.clock.shown, self.box
        wanted: list[list[int]] = (shown[:, None] + range(-2, 3)).clip(0, len(self.original) - 1).tolist()
        asked: deque[int] = deque()
        originals, read = self.original.frames(iter(asked.popleft, None)), None  # one pass, fed on demand
        if self.warp is not IDENTITY:
            where = padded(warps.places(self.warp, self.size)[:, *box], TILE)
            read = [warps.resampler(each, self.original.size) for each in (where, halved(where))]

        def laid(planes: Planes) -> Picture:
            if read is None:
                return _picture(planes[:, *box])
            luma, *chroma = planes.reshape(3, -1).astype(np.float32)
            luma = (read[0] @ luma).reshape(where.shape[1:])
            half = halved(luma)
            colour = [half, *((read[1] @ each).reshape(half.shape) for each in chroma)]
            return Picture(luma, np.stack(colour))

        def ready(picture: Picture) -> tuple[np.ndarray, Picture]:
            if blur := self.blur:
                luma = ndimage.gaussian_filter(picture.luma, blur)
                tints = ndimage.gaussian_filter(
                    picture.colour[1:], (0, blur, blur)
                )  # stored at half the size
                picture = Picture(luma, np.stack([halved(luma), *tints]))
            return picture.edges(), jax.device_put(picture)

        @lru_cache(maxsize=8)
        def original(number: int) -> tuple[np.ndarray, Picture]:
            asked.append(number)
            return ready(laid(next(originals)))

        for planes, numbers in zip(self.received.frames(range(len(shown)), self.size), wanted, strict=True):
            near = [original(number) for number in numbers]
            edges, seen = ready(_picture(planes[:, *box]))
            # Thumbnails may miss by a frame what only a mouth does.
            at = max(2, 1, 3, key=lambda at: float(np.vdot(edges, near[at][0])))
            yield Pair(seen, *(near[at + step][1] for step in (0, -1, 1)))


def align(
    seen: Footage, was: Footage, marked: np.ndarray | None = None, placed: Warp | None = None
) -> Alignment | None:
    """None if nothing fits. A mark tells each frame's `marked` time, and where it was `placed`."""
    marked = marked if marked is not None and len(marked) == len(seen) and np.isfinite(marked).all() else None
    placed = IDENTITY if placed is None else placed
    warp, fit = _located(seen, was, marked, placed)
    found = _aligned(seen, was, marked, warp, fit) if fit >= _RELATED else None
    if _is_kin(found) or _texture(was) > _PLAIN[1] or (found and found.warp is placed):
        return found
    # A plain picture fixes no warp, and an overlay can suggest a wrong one.
    told = _aligned(seen, was, marked, placed, 0.0)
    return told if _is_kin(told) else found or told


def _is_kin(found: Alignment | None) -> bool:
    return bool(found and found.clock.kinship >= _RELATED)


def _aligned(
    seen: Footage, was: Footage, marked: np.ndarray | None, warp: Warp, fit: float
) -> Alignment | None:
    probes, is_guess = seen.probes, fit < _RELATED
    offset = float(was.times[0] if marked is None else np.median(marked - seen.times) + seen.times[0])
    # Most copies are not reframed. One fit at the mark's times shows that, and spares the turns.
    told = (
        None if marked is None or is_guess else _exact(warp, seen, was, probes, was.nearest(marked[probes]))
    )
    if told and told[0] is IDENTITY:
        warp, clock = IDENTITY, follow(Likeness.under(IDENTITY, seen, was, exact=True), offset)
    else:
        warp, clock = _in_turns(seen, was, warp, fit, offset)
    is_doubtful = is_guess and _texture(seen) > _PLAIN[0] and marked is None
    if (is_doubtful or (warp is not IDENTITY and clock.cuts)) and clock.kinship < _RELATED:
        return None  # a wrong alignment explains this as well as an edit does
    found = Alignment(seen, was, warp, clock)
    return found if found.covered.sum() >= 4 * CELL**2 else None


def _in_turns(seen: Footage, was: Footage, warp: Warp, fit: float, offset: float) -> tuple[Warp, Clock]:
    """The clock under a rough warp, the warp at those times, and both once more."""
    probes, rough = seen.probes, follow(Likeness.under(warp, seen, was), offset)
    warp, fit = (warp, fit) if fit < _RELATED else _exact(warp, seen, was, probes, rough.shown[probes])
    if warp is not IDENTITY and (rough.cuts or rough.speed != 1):
        offsets = np.unique(np.quantile(rough.marked - seen.times, [0, 0.5, 1]).round(2))
        plain = [_exact(warp, seen, was, probes, was.nearest(seen.times[probes] + each)) for each in offsets]
        warp, fit = max((warp, fit), *plain, key=lambda each: each[1])
    clock = follow(Likeness.under(warp, seen, was, exact=True), offset)
    if warp is IDENTITY or (clock.shown[probes] == rough.shown[probes]).all():
        return warp, clock
    # A warp that is a little off makes jumps of a slow pan, so more jumps must fit clearly better.
    again, better = _exact(warp, seen, was, probes, clock.shown[probes])
    is_better = 1 - better < (0.8 if len(clock.cuts) > len(rough.cuts) else 1.1) * (1 - fit)
    return (again, clock) if is_better else (warp, rough)


def halved(images: Images) -> Images:
    rows = images[..., ::2, :] + images[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def padded(images: np.ndarray, side: int, mode: str = "edge") -> np.ndarray:
    """To whole squares of that side."""
    extra = [(0, -each % side) for each in images.shape[-2:]]
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + extra, mode)  # type: ignore[call-overload]


def _texture(footage: Footage) -> float:
    return float(warps.texture(footage.thumbnails[spread(len(footage), 32)]).std())


def _located(seen: Footage, was: Footage, marked: np.ndarray | None, placed: Warp) -> tuple[Warp, float]:
    """The warp that fits the thumbnails best, and its fit on the better half: the rest may be forged."""
    probes = seen.probes
    thumbnails, every = seen.thumbnails[probes].astype(np.float32), np.arange(len(was))
    some, wider = spread(len(probes), 3), seen.track.aspect / was.track.aspect
    search = partial(warps.search, thumbnails[some], seen.track.aspect, seen.extent)

    def settled(warp: Warp) -> tuple[float, Warp, float]:
        for _ in range(2):
            distance = Likeness.under(warp, seen, was)(probes, every)
            half = np.argsort(distance.min(1))[: len(probes) // 2 + 1]
            originals = was.thumbnails[distance.argmin(1)].astype(np.float32)
            start, (warp, fit) = warp, warps.refined(warp, thumbnails[half], seen.extent, originals[half])
            if fit < _RELATED / 2 or _moved(warp, start, originals.shape[1:]) < 0.3:
                break
        # A video that shows one scene at two zooms fits itself in part at the wrong one.
        return (fit + warps.refined(warp, thumbnails, seen.extent, originals)[1]) / 2, warp, fit

    def searched() -> Iterator[Warp]:
        apart = max(round(_SEARCHED[0] / was.period), len(was) // _SEARCHED[1], 1)
        frames = (
            spread(len(was), len(was) // apart + 1) if marked is None else was.nearest(marked[probes[some]])
        )
        found = search(was.thumbnails[frames].astype(np.float32), warps.zooms(wider))
        for score, warp, frame in found[:4]:
            if score > 0.75 * found[0][0]:
                near = was.thumbnails[abs(every - frames[frame]) <= min(apart, 16)].astype(np.float32)
                yield search(near, warp[0, 0] * np.array([0.97, 1, 1.03]))[0][1]

    # The usual framings: as it is or as the mark tells, centred in another shape, and within plain bars.
    usual, stored = [placed], seen.track.width / seen.track.height / was.track.aspect
    for ratio in {round(each, 3) for each in (wider, stored) if abs(each - 1) > 0.03}:  # a tag may be wrong
        usual += [IDENTITY * [[1], [ratio]], IDENTITY * [[1 / ratio], [1]]]
    if (spans := np.ptp(seen.extent, 1)).min() < 1:
        usual.append(np.column_stack([np.eye(2), -seen.extent.mean(1)]) / spans[:, None])
    best = -1.0, IDENTITY, -1.0
    for starts, enough in (usual, _SURE), (searched(), _LIKELY), (warps.turned(), 0):
        best = max([best, *map(settled, starts)], key=itemgetter(0))
        if best[0] > enough:
            break
    return best[1:]


def _exact(warp: Warp, seen: Footage, was: Footage, probes: Numbers, shown: Numbers) -> tuple[Warp, float]:
    """Fitted on whole frames. Under a pan a shift looks like a delay, so nearby delays are tried too."""
    received, half = np.stack([seen.kept[n][0] for n in probes]), (was.size[0] // 2, was.size[1] // 2)
    received = warps.resized(received, warps.matching(warp, half))

    @cache
    def fitted(delay: int) -> tuple[Warp, float]:
        frames = was.frames((shown + delay).clip(0, len(was) - 1).tolist())
        originals = warps.resized(np.stack([each[0] for each in frames]), half)
        return warps.refined(
            warps.refined(warp, received, seen.extent, originals, 1.8)[0],
            received,
            seen.extent,
            originals,
            0.85,
        )

    def is_identity(delay: int) -> bool:
        return _moved(fitted(delay)[0], IDENTITY, was.size) < _SAME

    delay = 0
    for step in 1, 1, 3, 6, 3, 1:
        if is_identity(delay) or (delay == 0 and step == 3):
            break
        delay = max(delay, delay - step, delay + step, key=lambda n: fitted(n)[1])
    return IDENTITY if is_identity(delay) else fitted(delay)[0], fitted(delay)[1]


def _moved(warp: Warp, other: Warp, size: tuple[int, ...]) -> float:
    """The most pixels by which a corner differs."""
    return float((abs(warp - other) @ [0.5, 0.5, 1] * size).max())


def _box(mask: Bool[np.ndarray, "height width"]) -> tuple[slice, slice]:
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _picture(planes: Planes) -> Picture:
    whole = padded(planes, TILE).astype(np.float32)
    return Picture(whole[0], halved(whole))
