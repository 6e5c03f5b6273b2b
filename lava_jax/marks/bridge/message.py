"""A model's message, tied to the key, and the test of what was read against it."""

import math

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.errors import LavaError
from lava_jax.marks.key import Key, derive

MIN_BITS = 10  # with fewer, more than one key in a thousand has the same message


def keyed_message(key: Key, name: str, bits: int) -> Bool[np.ndarray, "bits"]:
    """This key's message for the model `name`. Anyone can read it; it tells nothing of the key."""
    stream = np.frombuffer(derive(key, f"bridge/{name}/message", -(-bits // 8)), np.uint8)
    return np.unpackbits(stream)[:bits].astype(bool)


def tolerated_errors(bits: int) -> int:
    """The most wrong bits with which another key's message passes at most once in a thousand.

    Longer messages can afford better odds: 2^(−bits/4).
    """
    allowed = min(1e-3, 2 ** (-bits / 4)) * 2**bits
    passing = np.cumsum([float(math.comb(bits, errors)) for errors in range(bits + 1)])
    return int((passing <= allowed).sum()) - 1


class Tally:
    """Votes on each bit of the message, weighted by how much mark each batch item holds."""

    def __init__(self, message: Bool[np.ndarray, "bits"] | None, name: str) -> None:
        self._message, self._name = message, name
        self._votes = np.zeros(0 if message is None else len(message))
        self._seen = False

    def add(
        self, bits: Float[np.ndarray, "batch bits"] | None, present: Bool[np.ndarray, "batch ..."]
    ) -> None:
        if self._message is None:
            return
        if bits is None or bits.shape[1] != len(self._message):
            count = "no" if bits is None else bits.shape[1]
            raise LavaError(f"{self._name} read {count} bits, but its message has {len(self._message)}")
        marked = present.reshape(len(bits), -1).sum(axis=1)
        self._seen |= bool(marked.any())
        self._votes += (marked + 1e-9) @ (bits - 0.5)  # with no mark at all, there are still bits to report

    def outcome(self) -> tuple[bool | None, str]:
        """`Reading.found`, and its reason. A match proves too little for True: it can be copied."""
        name, message = self._name, self._message
        if message is None:
            return None, f"{name} takes no key: anyone with the model can mark a forgery."
        read = self._votes > 0
        errors = int((read != message).sum())
        facts = (
            f"{name} read the message {np.packbits(read).tobytes().hex()}, "
            f"with {len(read) - errors} of {len(read)} bits as expected"
        )
        if not self._seen:
            return False, f"{facts}, and found no mark."
        if errors > tolerated_errors(len(read)):
            return False, f"{facts}: another key's mark, or too damaged to tell."
        return None, f"{facts}. Anyone with the model can read that message and write it into a forgery."
