"""Frames on the pixels of a record's copy: the copy's own, and received ones pulled back through a warp."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple, Self

import cv2
import numpy as np
from jaxtyping import Bool, UInt8

from lava_jax.media import Frame, PictureTrack
from lava_jax.records.picture.copy import PIXELS, shrunk, size_for
from lava_jax.records.picture.similarity import described
from lava_jax.sync import warp as warps
from lava_jax.sync.warp import CORNERS, IDENTITY, Keypoints, Size, Warp

_BLOCK, _BLOCKS = 128, 6  # frames of the copy that are decoded together, and such blocks in memory
_KEYFRAMES = 0.5, 48  # seconds between the frames in which keypoints are sought, and their number at most
_KEYPOINTS = 300, 1200  # in a frame of the copy, and in a received one
# FFmpeg's bicubic filter, which made the copy, for half the size.
_HALVING = np.array([-0.0141, -0.0422, 0.1359, 0.4204, 0.4204, 0.1359, -0.0422, -0.0141], np.float32)


class Picture(NamedTuple):
    luma: UInt8[np.ndarray, "height width"]
    chroma: UInt8[np.ndarray, "rows columns 2"]  # at half the size

    @classmethod
    def of(cls, frame: Frame, size: Size) -> Self:
        luma, *chroma = shrunk(frame, *size, "yuv420p")
        return cls(luma.copy(), np.dstack(chroma))


class Copy:
    """A record's copy, with a description of every frame. Frames are decoded again when they are needed."""

    def __init__(self, track: PictureTrack) -> None:
        self.track, self.size = track, size_for(track.aspect)
        if abs(track.height * track.width / PIXELS - 1) < 0.05:
            self.size = track.height // 2 * 2, track.width // 2 * 2
        self._blocks: dict[int, list[Picture]] = {}
        self._pass: Iterator[Frame] = iter(())
        self._next = math.inf
        self._keyframes: dict[int, np.ndarray] = {}
        times, cells, apart, due = [], [], _KEYFRAMES[0], -math.inf
        for number, frame in enumerate(track):
            picture = Picture.of(frame, self.size)
            times.append(frame.time)
            cells.append(described(picture.luma))
            if number < _BLOCK * _BLOCKS:
                self._blocks.setdefault(number // _BLOCK, []).append(picture)
            if frame.time >= due:
                self._keyframes[number], due = picture.luma, frame.time + apart
            if len(self._keyframes) > _KEYFRAMES[1]:
                self._keyframes, apart = dict(list(self._keyframes.items())[::2]), 2 * apart
        self.times, self.cells = np.array(times), np.stack(cells)
        self.period = max(float(np.median(np.diff(times))), 1e-3) if len(times) > 1 else 0.04
        self.texture = lru_cache(16)(lambda number: warps.texture(self[number].luma))
        self.keypoints = lru_cache(2 * _KEYFRAMES[1] + 8)(self._keypoints)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, number: int) -> Picture:
        block, at = divmod(min(max(number, 0), len(self) - 1), _BLOCK)
        self._blocks[block] = self._blocks.pop(block, []) or self._decoded(block)
        if len(self._blocks) > _BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        return self._blocks[block][at]

    @property
    def keyframes(self) -> list[int]:
        return list(self._keyframes)

    def nearest(self, moments: np.ndarray | float) -> np.ndarray:
        """The numbers of the frames that are shown at these times, or are about to be."""
        return (np.searchsorted(self.times, moments + min(self.period, 0.04) / 2) - 1).clip(0)

    def _decoded(self, block: int) -> list[Picture]:
        if block < self._next:
            self._pass, self._next = iter(self.track), 0
        skipped, self._next = int(block - self._next) * _BLOCK, block + 1
        return [Picture.of(frame, self.size) for frame in islice(self._pass, skipped, skipped + _BLOCK)]

    def _keypoints(self, number: int, mirrored: bool) -> Keypoints:
        luma = self._keyframes[number] if number in self._keyframes else self[number].luma
        return Keypoints.of(luma, _KEYPOINTS[0], mirrored=mirrored)


class Received:
    """A received frame, which is scaled once for each size that a warp needs."""

    def __init__(self, frame: Frame, track: PictureTrack) -> None:
        self.frame = frame
        self.time = frame.time
        self.size = (track.height, track.width)
        self.aspect = track.aspect
        self._scaled: dict[Size, Picture] = {}

    def at(self, size: Size) -> Picture:
        if size not in self._scaled:
            self._scaled[size] = Picture.of(self.frame, size)
        return self._scaled[size]

    def release(self) -> None:
        """Keep only a `small` picture, since a window's frames at full size would fill the memory."""
        self.small = self.at(size_for(self.aspect))
        self._scaled.clear()
        del self.frame

    @cached_property
    def keypoints(self) -> Keypoints:
        """With more pixels than the copy has, so that a small inset keeps its detail."""
        size = size_for(self.aspect, min(3 * PIXELS, max(math.prod(self.size), PIXELS)))
        return Keypoints.of(self.at(size).luma, _KEYPOINTS[1])

    def pulled_back(self, warp: Warp, size: Size) -> Picture:
        """Warped at twice the copy's size and then halved, so that it aliases as the copy did."""
        if warp is IDENTITY:
            return self.at(size)
        needed = 2 * math.sqrt(abs(warps.area(warp)) * math.prod(size) / math.prod(self.size))
        scale = min(1, 2 ** (round(2 * math.log2(needed)) / 2))  # few sizes, since each needs its own scaler
        height, width = (max(2, 2 * round(scale * side / 2)) for side in self.size)
        luma, chroma = self.at((height, width))
        double = warps.warped(luma, warp, (2 * size[0], 2 * size[1]))
        halved = cv2.sepFilter2D(
            double, -1, _HALVING, _HALVING, anchor=(3, 3), borderType=cv2.BORDER_REPLICATE
        )
        tints = cv2.resize(warps.warped(chroma, warp, size), None, None, 0.5, 0.5, cv2.INTER_AREA)
        return Picture(np.ascontiguousarray(halved[::2, ::2]), tints)


def covered(warp: Warp, size: Size) -> Bool[np.ndarray, "height width"]:
    """The pixels of the copy that the received frame reaches."""
    return warps.filled(warps.applied(warp, CORNERS), size)
