"""A clip together with what was done to it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, UInt8

from lava_jax.media import Clip
from lava_jax.sync.edits import runs

Frames = UInt8[np.ndarray, "_frames _height _width 3"]
Samples = Float[np.ndarray, "_samples"]
Sound = Float[np.ndarray, "... _samples"]  # of one channel or several
Box = tuple[slice, slice]
EVERYWHERE: Box = (slice(None), slice(None))


@dataclass(frozen=True, eq=False)
class Forgery:
    """A clip and its truth, on the picture's timeline. Methods return copies.

    Attributes:
        clip: Its `frames` (uint8 RGB), `sound`, `fps` and `rate`.
        visual: Frames whose picture was replaced.
        audio: Frames whose sound was replaced, before any delay or stretch.
        cover: How much of each pixel of each frame was replaced, from 0 to 255.
        cuts: Times at which material was removed.
        offset: Seconds by which the sound is late at the first frame.
        stretch: The sound's length over its marked length, at the picture's pace.
        detour: Times, and how much later drift and jumps have made the sound of each.
    """

    clip: Clip
    visual: Bool[np.ndarray, "frames"]
    audio: Bool[np.ndarray, "frames"]
    cover: UInt8[np.ndarray, "frames height width"]
    cuts: tuple[float, ...] = ()
    offset: float = 0.0
    stretch: float = 1.0
    detour: Float[np.ndarray, "2 knots"] = field(default_factory=lambda: np.zeros((2, 1)))

    @classmethod
    def untouched(cls, clip: Clip) -> Self:
        """`clip` with nothing done to it."""
        none = np.zeros(len(clip.frames), bool)
        return cls(clip, none, none, np.zeros(clip.frames.shape[:3], np.uint8))

    def with_tracks(self, **tracks: Any) -> Self:
        """Change fields of the clip, and no label."""
        return replace(self, clip=replace(self.clip, **tracks))

    def map_sound(self, change: Callable[[Samples], np.ndarray]) -> Self:
        """Pass each channel of the sound through `change`, and change no label."""
        return self.with_tracks(sound=np.apply_along_axis(change, 0, self.clip.sound).astype(np.float32))

    def showing(self, shown: np.ndarray) -> Self:
        """With the frames of these numbers and their labels, and the sound as it was."""
        labels = {name: getattr(self, name)[shown] for name in ("visual", "audio", "cover")}
        return replace(self.with_tracks(frames=self.clip.frames[shown]), **labels)

    @property
    def region(self) -> Bool[np.ndarray, "frames height width"]:
        """The pixels of which more than half was replaced."""
        return self.cover > 127

    @property
    def label(self) -> Bool[np.ndarray, "frames"]:
        """Frames forged in either track, and the first frame after each cut."""
        label = self.visual | self.audio
        label[[min(round(cut * self.clip.fps), len(label) - 1) for cut in self.cuts]] = True
        return label

    @property
    def times(self) -> Float[np.ndarray, "frames"]:
        """Seconds at which each frame is shown."""
        return np.arange(len(self.clip.frames)) / self.clip.fps

    @property
    def path(self) -> Float[np.ndarray, "frames"]:
        """Seconds by which each frame's sound is late: offset, stretch, drift and jumps together."""
        return self.offset + (self.stretch - 1) * self.times + np.interp(self.times, *self.detour)

    def spans(self) -> list[tuple[float, float, str]]:
        """Start, end and kind of each edit, in the words of a report."""
        spans, codes = [(cut, cut, "cut") for cut in self.cuts], self.visual + 2 * self.audio
        for code, kind in enumerate(("visual", "audio", "both"), 1):
            spans += [(start, end, kind) for start, end in (runs(codes == code) / self.clip.fps).tolist()]
        return sorted(spans)

    def with_picture(self, span: slice, box: Box, source: Frames) -> Self:
        """Fill `box` during the frames `span` from `source`, whole frames that cover just that span."""
        frames, visual, cover = self.clip.frames.copy(), self.visual.copy(), self.cover.copy()
        frames[span, *box] = source[:, *box]
        visual[span], cover[span, *box] = True, 255
        return replace(self.with_tracks(frames=frames), visual=visual, cover=cover)

    def with_sound(self, span: slice, source: np.ndarray) -> Self:
        """Fill the sound of the frames `span` from `source`. A clip with no sound there stays honest."""
        sound, audio = self.clip.sound.copy(), self.audio.copy()
        target = sound[samples_of(self.clip, span)]
        target.T[:] = fit_length(source.T, len(target))
        audio[span] |= self.times[span] * self.clip.rate < len(sound)
        return replace(self.with_tracks(sound=sound), audio=audio)


def samples_of(clip: Clip, span: slice) -> slice:
    """The samples that play during the frames `span`."""
    return slice(round(span.start / clip.fps * clip.rate), round(span.stop / clip.fps * clip.rate))


def fit_length(sound: Sound, length: int) -> Sound:
    """Cut short, or fill up with silence."""
    fitted = np.zeros((*sound.shape[:-1], length), np.float32)
    fitted[..., : sound.shape[-1]] = sound[..., :length]
    return fitted


def to_uint8(image: np.ndarray) -> np.ndarray:
    return image if image.dtype == np.uint8 else np.rint(image).clip(0, 255).astype(np.uint8)
