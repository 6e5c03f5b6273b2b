"""Long sound in flat memory: overlapping chunks, and resampling built on them."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
    """What `scipy.signal.resample_poly` gives for the whole stream: no delay, and no seams."""
    if source == target:
        yield from blocks
        return
    from scipy.signal import resample_poly

    common = math.gcd(source, target)
    up, down = target // common, source // common
    reach = 10 * max(up, down) // up + 1  # of its filter, in source samples
    for samples, own in chunks(blocks, source, down * math.ceil(reach / down)):
        yield resample_poly(samples, up, down)[own.start * up // down : -(-own.stop * up // down)]


def added(
    blocks: Iterable[Float[np.ndarray, "channels samples"]], residual: Iterator[Samples]
) -> Iterator[Float[np.ndarray, "channels samples"]]:
    """Add a stream that is cut differently, and no shorter, to every channel, without new overs."""
    held = np.zeros(0, np.float32)
    for block in blocks:
        length = block.shape[1]
        while len(held) < length:
            held = np.concatenate([held, next(residual)])
        yield (block + held[:length]).clip(np.minimum(block, -1), np.maximum(block, 1))
        held = held[length:]
