"""The built-in picture mark: keyed dither modulation of low frequencies. See docs/method.md."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.compiling import precise
from lava_jax.errors import LavaError
from lava_jax.marks import load_marks
from lava_jax.marks.interface import Reading, Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import detection, embedding, search
from lava_jax.marks.picture.blocks import Blocks, measure
from lava_jax.marks.picture.detector import PictureDetector
from lava_jax.marks.picture.embedder import PictureEmbedder
from lava_jax.marks.picture.features import Features, describe
from lava_jax.marks.picture.format import LUMA, Grid, PicturePattern, pattern_at, shrunk
from lava_jax.media import Frame, PictureTrack

Video = Float[Array, "frames height width 3"]


class PictureModel(NamedTuple):
    """The picture mark's weights, a pytree. `embed` and `log_ratio` work under `jit`, `vmap` and `grad`."""

    embedder: PictureEmbedder
    detector: PictureDetector

    @classmethod
    def new(cls, seed: int = 0, *, overlays: bool = False) -> Self:
        """With an untrained detector."""
        return cls(PictureEmbedder.new(), PictureDetector.new(seed, overlays=overlays))

    def pattern(
        self, key: Key, shape: tuple[int, ...], fps: float = 25.0, *, file_id: int = 0
    ) -> PicturePattern:
        """What `key` decides for frames of this `shape`: a pytree of arrays, as secret as the key."""
        if len(shape) != 4 or shape[-1] != 3 or min(shape) < 1 or not fps > 0:
            raise LavaError(
                f"a pattern needs a shape (frames, height, width, 3) and a rate, not {shape} at {fps}"
            )
        return pattern_at(
            key, Grid.nearest(shape[2] / shape[1])[0], Stamp(file_id), np.arange(shape[0]) / fps
        )

    @precise
    def embed(self, frames: Array, pattern: PicturePattern, strength: float = 1.0) -> Video:
        """The marked frames. Both they and `frames` are RGB in [0, 1], and `strength` is from 0.5 to 2."""
        return self.embedder(_checked(frames, pattern), pattern, strength)

    @precise
    def log_ratio(self, frames: Array, pattern: PicturePattern) -> Float[Array, "frames"]:
        """log p(frame | mark absent somewhere in it) − log p(frame | mark present), in nats.

        It adds up over frames. The frames may have been scaled, but must be where `pattern` has them in time.
        """
        return self.detector(self.features(_checked(frames, pattern), pattern)).log_ratio

    def features(self, frames: Video, pattern: PicturePattern) -> Features:
        canvas = shrunk(frames @ (255 * np.array(LUMA, np.float32)), pattern.grid.canvas)
        blocks, real = Blocks.of(measure(canvas, canvas[0])), jnp.ones(len(frames), bool)
        return describe(blocks, pattern, real, self.embedder.gain(), False)


def _checked(frames: Array, pattern: PicturePattern) -> Array:
    frames = jnp.asarray(frames)
    if frames.ndim != 4 or (len(frames), frames.shape[-1]) != (len(pattern.times), 3):
        raise LavaError(f"this pattern is for ({len(pattern.times)}, height, width, 3), not {frames.shape}")
    if not jnp.issubdtype(frames.dtype, jnp.floating):
        raise LavaError(f"frames are floats in [0, 1], not {frames.dtype}; divide by 255")
    return frames


@dataclass(frozen=True, eq=False)
class BuiltinPicture:
    """The model under a key, on tracks of any length."""

    key: Key
    model: PictureModel = field(default_factory=lambda: load_marks()[0], repr=False)

    def embed(self, track: PictureTrack, stamp: Stamp, strength: float = 1.0) -> Iterator[Frame]:
        return embedding.embed(self.model.embedder, self.key, track, stamp, strength)

    def read(self, track: PictureTrack) -> Reading:
        return detection.read(self.model.detector, self.key, track)

    def probe(self, track: PictureTrack) -> Stamp | None:
        """The track's stamp under this key, without judging it or trying other geometries."""
        timing = search.look(self.key, track, search.View.plain(track.aspect)).timing
        return timing.stamp if timing else None
