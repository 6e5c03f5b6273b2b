"""The built-in picture mark: keyed dither modulation of low frequencies. See docs/picture-mark.md."""

from collections.abc import Iterator
from dataclasses import dataclass

from lava_jax.marks.interface import Reading, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import reader, writer
from lava_jax.media import Frame, PictureTrack


@dataclass(frozen=True)
class BuiltinPicture:
    key: Key

    def embed(self, track: PictureTrack, stamp: Stamp, strength: float = 1.0) -> Iterator[Frame]:
        return writer.write(self.key, track, stamp, strength)

    def read(self, track: PictureTrack) -> Reading:
        return reader.read(self.key, track)
