"""WavMark (Chen et al., 2023): a fixed pattern and 16 bits in each second of a 1.1 s block.

It has no presence score. Here a sample is present if a window that decodes to the pattern covers it.

Part of a block at either end gives no evidence. A block that is too quiet to hide the mark is skipped, and
later reads as forged. This has been compared with wavmark 0.0.3, on random weights.
"""

import warnings
from collections.abc import Callable

import numpy as np
import wavmark
from jaxtyping import Bool, Float

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.bridge import BridgedSound, Detection, keyed_message, on_torch
from lava_jax.marks.bridge.adapters.loading import require_finite
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

RATE = WINDOW = 16_000
BLOCK = 17_600
SLIDE = 800
PATTERN = np.array(wavmark.wm_add_util.fix_pattern[:16], bool)


def load(source: Source, key: Key) -> BridgedSound:
    try:
        model = wavmark.load_model(str(source.weights.absolute()) if source.weights else "default")
    except Exception as error:
        if source.weights is None:
            raise
        raise LavaError("the file is damaged, or holds another model's weights") from error
    require_finite(model)
    # It prints each block that it skips. Redirecting the standard output would not be safe in threads.
    wavmark.wm_add_util.print = lambda *_: None
    message = keyed_message(key, "wavmark", 16)
    decode = on_torch(lambda windows: model.decode(windows), model)

    def embed(batch: Float[np.ndarray, "1 1 samples"]) -> Float[np.ndarray, "1 1 samples"]:
        if batch.shape[2] < BLOCK:
            warnings.warn("wavmark cannot mark sound shorter than 1.1 s", LavaWarning, stacklevel=2)
            return batch
        marked, facts = wavmark.encode_watermark(model, batch[0, 0], message)
        if facts["skip_sections"]:
            skipped = "wavmark left quiet blocks unmarked, and they will read as forged"
            warnings.warn(skipped, LavaWarning, stacklevel=2)
        return marked[None, None]

    def read_window(window: Float[np.ndarray, "window"]) -> Bool[np.ndarray, "32"]:
        values = decode(window[None])[0]
        if np.isnan(values).any():
            raise LavaError("its output holds NaN")
        return values >= 0.5

    return BridgedSound(
        lambda batch: search(read_window, batch[0, 0]),
        embed,
        rate=RATE,
        chunk_seconds=40 * BLOCK / RATE,
        context_seconds=2 * BLOCK / RATE,
        message=message,
        name="wavmark",
        notes=("wavmark reads blocks of 1.1 s: it may miss a shorter edit, or one in the last block.",),
    )


def search(read_window: Callable[[np.ndarray], np.ndarray], sound: Float[np.ndarray, "samples"]) -> Detection:
    """Slide until a window holds the pattern, then leap to the next block."""
    starts, payloads, start = [], [], 0
    while start + WINDOW <= len(sound):
        bits = read_window(sound[start : start + WINDOW])
        matched = np.array_equal(bits[:16], PATTERN)
        if matched:
            starts.append(start)
            payloads.append(bits[16:])
        start += BLOCK if matched else SLIDE
    presence, where = np.zeros(len(sound)), np.full(len(sound), len(sound) >= BLOCK)
    for start in starts:  # a window still decodes a slide or two from its block
        presence[max(0, start - SLIDE) : start + BLOCK + SLIDE] = 1
    # Part of a block at either end was trimmed, or never marked.
    if starts and starts[0] < BLOCK - 2 * SLIDE:
        where[: starts[0]] = False
    if starts and len(sound) - starts[-1] < 2 * BLOCK + 2 * SLIDE:
        where[starts[-1] + BLOCK :] = False
    payload = np.mean(payloads, axis=0) if payloads else np.full(16, 0.5)
    return Detection(presence[None], payload[None], where[None])
