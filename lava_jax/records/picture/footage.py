"""What one pass over a track leaves in memory: a thumbnail of every frame, and some frames whole."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int, UInt8

from lava_jax.media import Frame, PictureTrack
from lava_jax.media.tracks import ahead
from lava_jax.records.picture.copy import PIXELS, shrunk, size_for
from lava_jax.spool import Spool

THUMBNAIL, BLUR = 36 * 64, 0.62  # pixels; with less blur, two grids would alias differently
PROBES = 8  # frames on which a warp is fitted
_KEPT = 384  # frames in memory
_SPOOLED = 3000  # frames on disk, half a gigabyte; a longer track is decoded again

Size = tuple[int, int]
Planes = UInt8[np.ndarray, "3 height width"]


@dataclass(frozen=True, eq=False)
class Footage:
    """`kept` holds evenly spaced frames by their number, at `size`: of a short track, all.

    Of a longer one they may all be `spooled`.
    """

    track: PictureTrack
    size: Size
    times: Float[np.ndarray, "frames"]
    thumbnails: UInt8[np.ndarray, "frames rows columns"]
    kept: dict[int, Planes]
    spooled: Spool | None

    @classmethod
    def of(cls, track: PictureTrack, size: Size) -> "Footage":
        watcher = track.frames
        if not (isinstance(watcher, _Watcher) and watcher.size == size):
            watcher = _Watcher(track, size)
        if watcher.footage is None:
            deque(watcher(), maxlen=0)
        assert watcher.footage is not None
        return watcher.footage

    @classmethod
    def of_copy(cls, track: PictureTrack) -> "Footage":
        """At its own size, unless that is far from a copy's usual one."""
        is_usual = abs(track.height * track.width / PIXELS - 1) < 0.05
        return cls.of(track, (track.height, track.width) if is_usual else size_for(track.aspect))

    @classmethod
    def like(cls, copy: "Footage", track: PictureTrack) -> "Footage":
        """At the size of `copy`, if it has that shape."""
        is_alike = abs(np.log(track.aspect / copy.track.aspect)) < 0.03
        return cls.of(track, copy.size if is_alike else size_for(track.aspect))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def period(self) -> float:
        return max(float(np.median(np.diff(self.times))), 1e-3) if len(self) > 1 else 0.04

    @cached_property
    def extent(self) -> Float[np.ndarray, "2 2"]:
        """From where to where on each axis the picture runs, within any plain bars."""
        some, spans = self.thumbnails[[*self.kept]], []
        for along in 2, 1:
            shown = np.flatnonzero(np.ptp(some, along).max(0) > 3)
            span = (shown[[0, -1]] + [0, 1]) / some.shape[3 - along] if len(shown) else np.zeros(2)
            spans.append(span - 0.5 if np.ptp(span) > 0.25 else [-0.5, 0.5])
        return np.array(spans)

    @cached_property
    def probes(self) -> Int[np.ndarray, "probes"]:
        """Kept frames from all over the track, and of each stretch the one that has most to show."""
        stretches = np.array_split(np.array([*self.kept]), min(PROBES, len(self.kept)))
        return np.array([each[self.thumbnails[each].std((1, 2)).argmax()] for each in stretches])

    def nearest(self, moments: np.ndarray) -> np.ndarray:
        """The numbers of the frames that are shown at these times, or are about to be."""
        return (np.searchsorted(self.times, moments + min(self.period, 0.04) / 2) - 1).clip(0)

    def frames(self, numbers: Iterable[int], size: Size | None = None) -> Iterator[Planes]:
        """Those frames. Going back by more than a few starts another pass."""
        size = size or self.size
        recent: dict[int, Planes] = {}
        decoded, at = enumerate(self.track), -1
        for number in numbers:
            if size == self.size and number in self.kept:
                yield self.kept[number]
                continue
            if size == self.size and self.spooled:
                yield self.spooled[number : number + 1][0]
                continue
            if number <= at and number not in recent:
                decoded, at = enumerate(self.track), -1
            while at < number:
                at, frame = next(decoded)
                if at > number - 32:
                    recent = {n: each for n, each in recent.items() if at - 32 < n < at}
                    recent[at] = shrunk(frame, *size)
            yield recent[number]


def watched(track: PictureTrack) -> PictureTrack:
    """The track, whose first whole pass also leaves its footage. Reading its mark then spares a decoding."""
    return replace(track, frames=_Watcher(track, size_for(track.aspect)))


@dataclass
class _Watcher:
    track: PictureTrack
    size: Size
    footage: Footage | None = None

    def __call__(self) -> Iterator[Frame]:
        return ahead(self._first_pass()) if self.footage is None else iter(self.track)

    def _first_pass(self) -> Iterator[Frame]:
        small, stride, spool = size_for(self.size[1] / self.size[0], THUMBNAIL), 1, None
        times, thumbnails, kept = [], bytearray(), {}
        for number, frame in enumerate(self.track):
            planes = shrunk(frame, *self.size)
            times.append(frame.time)
            thumbnails += np.rint(resized(planes[0], small, BLUR)).astype(np.uint8).tobytes()
            if number % stride == 0:
                kept[number] = planes
            if _KEPT <= number < _SPOOLED:
                spool = spool or Spool(np.uint8, *planes.shape)
                for each in kept.values() if number == _KEPT else [planes]:
                    spool.extend(each)
            else:
                spool = None
            if len(kept) > _KEPT:
                stride *= 2
                kept = {at: each for at, each in kept.items() if at % stride == 0}
            yield frame
        stacked = np.frombuffer(thumbnails, np.uint8).reshape(-1, *small)
        self.footage = Footage(self.track, self.size, np.array(times), stacked, kept, spool)


def resized(images: np.ndarray, size: tuple[int, ...], blur: float = 0.5) -> np.ndarray:
    """The last two axes at another size, under a Gaussian of `blur` pixels of the coarser of both sizes."""
    down, across = (_spread(old, new, blur) for old, new in zip(images.shape[-2:], size, strict=True))
    return down @ images.astype(np.float32) @ across.T


def centres(count: int) -> Float[np.ndarray, "{count}"]:
    """Of so many pixels, on an axis that runs from −1/2 to 1/2."""
    return ((np.arange(count) + 0.5) / count - 0.5).astype(np.float32)


def bells(places: np.ndarray, count: int, width: float) -> Float[np.ndarray, "places {count}"]:
    """The weights of so many pixels in a Gaussian mean around each place."""
    apart = np.square((places[:, None] - centres(count)) / width) / 2
    weights = np.exp((apart.min(1, keepdims=True) - apart).clip(-20))  # lower ones would be slow denormals
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@lru_cache(maxsize=64)
def _spread(old: int, new: int, blur: float) -> np.ndarray:
    return bells(centres(new), old, blur / min(old, new))
