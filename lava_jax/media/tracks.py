"""Tracks: streams that can be read again and again, in constant memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Self

import av
import numpy as np
from jaxtyping import Float

from lava_jax.media.frame import Frame

Block = Float[np.ndarray, "channels samples"]
Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class PictureTrack:
    """Frames of one size, at rising times. Each pass decodes afresh.

    Attributes:
        frames: Starts a pass.
        height: Of the upright picture, in pixels; `width` likewise.
        aspect: Its width over its height as displayed, pixel aspect included.
        fps: The nominal rate. Only `Frame.time` says when a frame is shown.
        start: The time of the first frame: 0, except in a file's further picture tracks.
        damage: The stretches that the latest pass could not decode.
        switches: When the file left its first size or format. Those frames are converted back to it.
    """

    frames: Callable[[], Iterable[Frame]]
    height: int
    width: int
    aspect: float
    fps: float
    start: float = 0.0
    damage: list[Span] = field(default_factory=list)
    switches: list[float] = field(default_factory=list)

    def __iter__(self) -> Iterator[Frame]:
        return iter(self.frames())


@dataclass(frozen=True, eq=False)
class SoundTrack:
    """Gapless float32 blocks of any length. Each pass decodes afresh.

    Attributes:
        blocks: Starts a pass.
        start: The time of the first sample.
        damage: The stretches that the latest pass could not decode, and filled with silence.
        switches: When the file changed its rate or layout. Those samples are converted back.
    """

    blocks: Callable[[], Iterable[Block]]
    rate: int
    channels: int
    start: float = 0.0
    damage: list[Span] = field(default_factory=list)
    switches: list[float] = field(default_factory=list)

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks())

    def resampled(self, rate: int) -> Self:
        """The same sound at another rate, with no delay."""
        if rate == self.rate:
            return self

        def blocks() -> Iterator[Block]:
            resampler = av.AudioResampler("flt", rate=rate, threads=1)
            frames = (to_audio(block, self.rate, f"{self.channels}c") for block in self if block.size)
            for frame in chain(frames, [None]):
                yield from map(to_block, resampler.resample(frame))

        return replace(self, blocks=blocks, rate=rate)

    def starting_at(self, time: float) -> Self:
        """The same sound, padded with silence or trimmed so that its first sample is at `time`."""
        lead = round((self.start - time) * self.rate)

        def blocks() -> Iterator[Block]:
            for done in range(0, lead, self.rate):
                yield np.zeros((self.channels, min(self.rate, lead - done)), np.float32)
            skip = max(0, -lead)
            for block in self:
                if skip < block.shape[1]:
                    yield block[:, skip:]
                skip = max(0, skip - block.shape[1])

        return replace(self, blocks=blocks, start=time)


def to_audio(block: Block, rate: int, layout: str | av.AudioLayout) -> av.AudioFrame:
    interleaved = np.ascontiguousarray(np.asarray(block).T, np.float32).reshape(1, -1)
    frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=layout)  # type: ignore[arg-type]
    frame.sample_rate = rate
    return frame


def to_block(frame: av.AudioFrame) -> Block:
    """The samples of an interleaved float frame."""
    return np.ascontiguousarray(frame.to_ndarray().reshape(frame.samples, -1).T)
