"""The built-in sound mark: keyed noise, shaped to hide under the sound. See docs/sound-mark.md."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lava_jax.marks.interface import Hint, Reading, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.sound import reader, writer
from lava_jax.marks.sound.pattern import Patterns, word_of
from lava_jax.media import SoundTrack


@dataclass(frozen=True)
class BuiltinSound:
    key: Key

    def embed(
        self, track: SoundTrack, stamp: Stamp, strength: float = 1.0
    ) -> Iterator[Float[np.ndarray, "channels samples"]]:
        return writer.write(Patterns(self.key), track, word_of(stamp), strength)

    def read(self, track: SoundTrack, hint: Hint | None = None) -> Reading:
        return reader.read(Patterns(self.key), track, hint)
