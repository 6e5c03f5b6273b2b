"""Tracks: streams that can be read again and again, in constant memory, and ahead of their use."""

import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, pairwise, takewhile
from typing import Any, Self, TypeVar

import av
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lava_jax.media.frame import Frame

T = TypeVar("T")
_END = object()
Block = Float[np.ndarray, "channels samples"]
Span = tuple[float, float]
# A conversion to a constant rate repeats a held frame while a mark's clock runs on, like a freeze.
_LONGEST_HOLD, _REPEAT_EVERY = 0.25, 0.1  # seconds; a symbol of the picture mark lasts 0.363
LONGEST_FILLED = 600  # or one wrong timestamp would cost hours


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

    def head(self, seconds: float) -> Self:
        """The first seconds alone."""
        return replace(self, frames=lambda: takewhile(lambda frame: frame.time < self.start + seconds, self))

    def between(self, start: float, end: float, origin: float = 0.0) -> Self:
        """Those seconds alone, on a clock that starts at `origin`."""

        def frames() -> Iterator[Frame]:
            shown = takewhile(lambda frame: frame.time < end, self)
            return (replace(frame, time=frame.time - origin) for frame in shown if frame.time >= start)

        damage = [(a - origin, b - origin) for a, b in self.damage]
        return replace(self, frames=frames, start=max(start, self.start) - origin, damage=damage)

    def thinned(self, seconds: float) -> Self:
        """The middle frame of each stretch of that length, or the last of a shorter one."""

        def frames() -> Iterator[Frame]:
            for number, run in groupby(self, lambda frame: (frame.time - self.start) // seconds):
                yield min(run, key=lambda frame: abs(frame.time - self.start - (number + 0.5) * seconds))

        return replace(self, frames=frames, fps=1 / seconds)

    def filled(self, holds: list[Span]) -> Self:
        """The same picture, with repeats of each frame that is shown for long. A pass lists the `holds`."""

        def frames() -> Iterator[Frame]:
            holds.clear()
            for frame, following in pairwise(chain(self, [None])):
                assert frame
                seconds = following.time - frame.time if following else frame.duration or 1 / self.fps
                if (count := int(repeats(seconds))) > 1 or seconds >= LONGEST_FILLED:
                    holds.append((frame.time, frame.time + seconds))
                step = seconds / count
                filling = (replace(frame, time=frame.time + n * step, duration=step) for n in range(count))
                yield from filling if count > 1 else [frame]

        return replace(self, frames=frames, fps=self.fps * int(repeats(1 / self.fps)))


@dataclass(frozen=True, eq=False)
class SoundTrack:
    """Gapless float32 blocks of any length. Each pass decodes afresh.

    Attributes:
        blocks: Starts a pass.
        start: The time of the first sample.
        damage: The stretches that the latest pass could not decode, and filled with silence.
        switches: When the file changed its rate or layout. Those samples are converted back.
        leaps: Gaps in its timestamps that were too long to fill. What follows one comes at once.
    """

    blocks: Callable[[], Iterable[Block]]
    rate: int
    channels: int
    start: float = 0.0
    damage: list[Span] = field(default_factory=list)
    switches: list[float] = field(default_factory=list)
    leaps: list[Span] = field(default_factory=list)

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks())

    def head(self, seconds: float) -> Self:
        """The first seconds alone."""

        def blocks() -> Iterator[Block]:
            left = seconds * self.rate
            for block in self:
                yield block[:, : round(min(left, block.shape[1]))]
                if (left := left - block.shape[1]) <= 0.5:
                    return

        return replace(self, blocks=blocks)

    def between(self, start: float, end: float, origin: float = 0.0) -> Self:
        """Those seconds alone, on a clock that starts at `origin`."""
        start, damage = max(start, self.start), [(a - origin, b - origin) for a, b in self.damage]
        return replace(self.starting_at(start).head(end - start), start=start - origin, damage=damage)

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


def repeats(seconds: ArrayLike) -> np.ndarray:
    """How many frames stand for one that is shown for this long."""
    seconds = np.asarray(seconds) - 0.002  # timestamps are rounded
    filled = (seconds > _LONGEST_HOLD) & (seconds < LONGEST_FILLED - 0.002)
    return np.where(filled, np.ceil(seconds / _REPEAT_EVERY), 1).astype(int)


def to_audio(block: Block, rate: int, layout: str | av.AudioLayout) -> av.AudioFrame:
    interleaved = np.ascontiguousarray(np.asarray(block).T, np.float32).reshape(1, -1)
    frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=layout)  # type: ignore[arg-type]
    frame.sample_rate = rate
    return frame


def to_block(frame: av.AudioFrame) -> Block:
    """The samples of an interleaved float frame."""
    return np.ascontiguousarray(frame.to_ndarray().reshape(frame.samples, -1).T)


def ahead(items: Iterable[T], depth: int = 4) -> Generator[T, None, None]:
    """Yield `items`, which a thread produces at most `depth` ahead. Its errors are raised here."""
    ready: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
    room = threading.Semaphore(depth)
    stop = threading.Event()

    def produce() -> None:
        failure = None
        try:
            source = iter(items)
            while room.acquire() and not stop.is_set() and (item := next(source, _END)) is not _END:
                ready.put((item, None))
            if isinstance(source, Generator):
                source.close()
        except BaseException as error:
            failure = error
        ready.put((_END, failure))

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        while True:
            item, failure = ready.get()
            if failure:
                raise failure
            if item is _END:
                return
            room.release()
            yield item
    finally:
        stop.set()
        room.release()
        # The garbage collector may close this in any thread, or as the interpreter ends.
        if thread is not threading.current_thread() and not sys.is_finalizing():
            thread.join()
