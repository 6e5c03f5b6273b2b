"""Marking a clip in memory, with the marks that `embed` uses on files."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lava_jax.marks.interface import PictureMark, SoundMark, Stamp
from lava_jax.marks.key import Key, derive
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Clip


@dataclass(frozen=True)
class Marker:
    """A pair of marks under one key, named as for `embed`. Each loads at its first use."""

    key: Key
    visual: str | PictureMark = "builtin"
    audio: str | SoundMark = "builtin"
    strength: float = 1.0

    @cached_property
    def picture(self) -> PictureMark:
        return picture_mark(self.visual, self.key)

    @cached_property
    def sound(self) -> SoundMark:
        return sound_mark(self.audio, self.key)

    @cached_property
    def stranger(self) -> Self:
        """The same marks under an unrelated key."""
        return replace(self, key=Key(derive(self.key, "stranger", 32)))

    def mark(self, clip: Clip, file_id: int) -> Clip:
        return self.mark_sound(self.mark_picture(clip, file_id), file_id)

    def mark_picture(self, clip: Clip, file_id: int) -> Clip:
        frames = np.empty_like(clip.frames)
        marked = self.picture.embed(clip.picture_track(), _stamp(clip, file_id), self.strength)
        for target, frame in zip(frames, marked, strict=True):
            target[:] = frame.rgb()
        return replace(clip, frames=frames)

    def mark_sound(self, clip: Clip, file_id: int) -> Clip:
        if not len(clip.sound):
            return clip
        blocks = self.sound.embed(clip.sound_track(), _stamp(clip, file_id), self.strength)
        return replace(clip, sound=np.concatenate([block[0] for block in blocks]).astype(np.float32))


def _stamp(clip: Clip, file_id: int) -> Stamp:
    return Stamp(file_id, has_sound=len(clip.sound) > 0)
