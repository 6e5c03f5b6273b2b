"""Marking a clip in memory, with the marks that `embed` uses on files."""

from dataclasses import dataclass, replace

import numpy as np

from lava_jax.marks.interface import PictureMark, SoundMark, Stamp
from lava_jax.media import Clip


@dataclass(frozen=True)
class Marker:
    """A pair of marks under one key."""

    picture: PictureMark
    sound: SoundMark
    strength: float = 1.0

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
