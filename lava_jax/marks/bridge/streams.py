"""Long sound in flat memory: streams of mono samples, cut into overlapping chunks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.media import SoundTrack

Samples = Float[np.ndarray, "samples"]


class Chunk(NamedTuple):
    """`samples[own]` tile the stream; the rest is context, which neighbours own."""

    samples: Samples
    own: slice


def chunks(blocks: Iterable[Samples], size: int, context: int) -> Iterator[Chunk]:
    """Cut a stream every `size` samples, with `context` more on either side where there are any."""
    held, lead = np.zeros(0, np.float32), 0
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > lead + size + context:
            yield Chunk(held[: lead + size + context], slice(lead, lead + size))
            kept = min(context, lead + size)
            held, lead = held[lead + size - kept :], kept
    if len(held) > lead:
        yield Chunk(held, slice(lead, len(held)))


def resampled(blocks: Iterable[Samples], source: int, target: int) -> Iterator[Samples]:
    track = SoundTrack(lambda: (block[None] for block in blocks), source, channels=1)
    return (block[0] for block in track.resampled(target))


def added(
    blocks: Iterable[Float[np.ndarray, "channels samples"]], residual: Iterator[Samples]
) -> Iterator[Float[np.ndarray, "channels samples"]]:
    """Add a stream that is cut differently to every channel, without new overs."""
    held = np.zeros(0, np.float32)
    for block in blocks:
        length = block.shape[1]
        while len(held) < length:
            # Resampling there and back may lose the last sample or two.
            held = np.concatenate([held, next(residual, np.zeros(length, np.float32))])
        yield (block + held[:length]).clip(np.minimum(block, -1), np.maximum(block, 1))
        held = held[length:]
