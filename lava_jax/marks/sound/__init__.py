"""The built-in sound mark: keyed noise, shaped to hide under the sound. See docs/method.md.

`format` gives the chips, `embedder` shapes them, and `detector` and `evidence` weigh what is left of them.
Those are pure. `stream` feeds them whole files, with the clock that `search` and `tracking` find, or `tempo`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import precise
from lava_jax.errors import LavaError
from lava_jax.marks import load_marks
from lava_jax.marks.interface import FILE_ID_BITS, Hint, Reading, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.sound import stream
from lava_jax.marks.sound.detector import SoundDetector
from lava_jax.marks.sound.embedder import SoundEmbedder
from lava_jax.marks.sound.format import RATE, STEP, Codebook, SoundPattern, word_of
from lava_jax.marks.sound.spectrum import MARGIN, steps_in
from lava_jax.media import SoundTrack

__all__ = ["BuiltinSound", "SoundModel", "SoundPattern"]


class SoundModel(NamedTuple):
    """The sound mark's weights, as a pytree. `embed` and `log_ratio` work under `jit`, `vmap` and `grad`."""

    embedder: SoundEmbedder
    detector: SoundDetector

    @classmethod
    def new(cls) -> Self:
        """Untrained."""
        return cls(SoundEmbedder.new(), SoundDetector.new())

    def pattern(
        self, key: Key, shape: tuple[int, ...], *, rate: int = RATE, file_id: int = 0
    ) -> SoundPattern:
        """The keyed chips for samples of this shape, (samples,), at `rate` samples a second."""
        if len(shape) != 1 or min(shape[0], rate) < 1 or rate % 1:
            raise LavaError(
                f"a pattern needs a shape (samples,) and a whole rate above 0, not {shape} and {rate}"
            )
        if not 0 <= file_id < 1 << FILE_ID_BITS:
            raise LavaError(f"a file id has {FILE_ID_BITS} bits, so it cannot be {file_id}")
        layers = Codebook(key).layers(word_of(Stamp(int(file_id))))
        count = steps_in(shape[0], int(rate)) * STEP
        return SoundPattern(jnp.asarray(layers(-MARGIN, count + 2 * MARGIN)), int(rate))

    @precise
    def embed(
        self, samples: Array, pattern: SoundPattern, strength: Array | float = 1.0
    ) -> Float[Array, "samples"]:
        """The samples, (samples,) with full scale at 1, plus the mark with its amplitude times `strength`."""
        return self.embedder.embed(samples, pattern, strength)

    @precise
    def log_ratio(self, samples: Array, pattern: SoundPattern) -> Float[Array, "steps"]:
        """log p(absent) − log p(present) per 10 ms, for samples that are still in step with the pattern."""
        return self.detector.log_ratio(self.embedder, samples, pattern)


@dataclass(frozen=True)
class BuiltinSound:
    """The same model over whole tracks, in flat memory, with the search for the mark's clock."""

    key: Key
    model: SoundModel = field(default_factory=lambda: load_marks()[1], repr=False, compare=False)

    def embed(
        self, track: SoundTrack, stamp: Stamp, strength: float = 1.0
    ) -> Iterator[Float[np.ndarray, "channels samples"]]:
        embedder = jax.device_get(self.model.embedder)
        return stream.embed(embedder, Codebook(self.key).layers(word_of(stamp)), track, strength)

    def read(self, track: SoundTrack, hint: Hint | Callable[[], Hint | None] | None = None) -> Reading:
        """The hint may be a call that waits for one, so that the picture can be read meanwhile."""
        embedder, detector = jax.device_get(self.model)
        return stream.read(
            embedder, detector, Codebook(self.key), track, hint if callable(hint) else lambda: hint
        )

    def probe(self, track: SoundTrack) -> Stamp | None:
        """The track's stamp under this key, without judging it or trying other speeds."""
        embedder, detector = jax.device_get(self.model)
        return stream.probe(embedder, detector, Codebook(self.key), track)
