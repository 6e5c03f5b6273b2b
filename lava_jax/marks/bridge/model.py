"""What bridged picture and sound models have in common, and their message, which is tied to the key."""

import math
import warnings
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.bridge.crossing import Detection, Model, call, checked, detection, on_numpy
from lava_jax.marks.key import Key, derive

MIN_BITS = 10  # with fewer, more than one key in a thousand has the same message


def keyed_message(key: Key, name: str, bits: int) -> Bool[np.ndarray, "bits"]:
    """The `key`'s message of `bits` bits for the model `name`. Anyone can read it; it hides the key."""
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
        self, bits: Float[np.ndarray, "batch bits"] | None, present: Bool[np.ndarray, "batch *steps"]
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


@dataclass(eq=False)
class Bridged:
    """A model behind the interface of a mark: the arguments of both `BridgedPicture` and `BridgedSound`.

    Attributes:
        detector: From a batch to probabilities, or to a `Detection`.
        embedder: From a batch to the marked batch: the whole of it, not the residual.
        high_means: What a probability near 1 says. "forged" makes it a passive detector.
        message: The row of 0s and 1s that the embedder writes. A track that reads otherwise is not found.
        name: What messages call it.
        notes: Sentences for every report.
    """

    detector: Model
    embedder: Model | None = None
    _: KW_ONLY
    high_means: Literal["marked", "forged"] = "marked"
    message: Any = field(default=None, repr=False)
    name: str = "the model"
    notes: tuple[str, ...] = ()
    _told_passive: bool = field(default=False, init=False, repr=False)

    track: ClassVar[str]
    _range: ClassVar[tuple[float, float]]
    _dimensions: ClassVar[int]

    def __post_init__(self) -> None:
        if self.high_means not in ("marked", "forged"):
            raise LavaError(f'high_means is "marked" or "forged", not {self.high_means!r}')
        if self.message is not None:
            bits = np.asarray(self.message)
            if bits.ndim != 1 or not MIN_BITS <= len(bits) <= 1000 or not np.isin(bits, (0, 1)).all():
                raise LavaError(f"a message is a row of {MIN_BITS} to 1000 bits, each 0 or 1")
            self.message = bits.astype(bool)
        self.detector = on_numpy(self.detector)
        self.embedder = None if self.embedder is None else on_numpy(self.embedder)

    @property
    def passive(self) -> bool:
        """It looks for traces of forgery, not for a mark."""
        return self.high_means == "forged" and self.embedder is None

    def _can_embed(self) -> bool:
        if self.passive and not self._told_passive:
            self._warn(f"{self.name} is a passive detector: the {self.track} is left unmarked")
            self._told_passive = True  # an evaluation embeds thousands of clips
        if self.embedder is None and not self.passive:
            raise LavaError(f"{self.name} has no embedder, so it cannot mark the {self.track}")
        return not self.passive

    def _marked(self, batch: np.ndarray) -> np.ndarray:
        assert self.embedder is not None
        who, (low, high) = f"the embedder of {self.name}", self._range
        output = call(self.embedder, batch, who, low, high)
        slack = (high - low) / 2  # models need not clamp
        advice = "; undo any normalisation or scaling"
        marked = checked(output, f"the output of {who}", low - slack, high + slack, advice)
        if marked.shape != batch.shape:
            raise LavaError(f"the output of {who} has shape {marked.shape}, not its input's {batch.shape}")
        return marked

    def _presence(self, batch: np.ndarray) -> Detection:
        """The detection, turned so that 1 means marked or untouched."""
        who = f"the detector of {self.name}"
        output = call(self.detector, batch, who, *self._range)
        found = detection(output, who, len(batch), dimensions=self._dimensions)
        return found if self.high_means == "marked" else found._replace(probability=1 - found.probability)

    def _outcome(self, tally: Tally) -> tuple[bool | None, tuple[str, ...]]:
        """`Reading.found` and `Reading.notes`."""
        if self.passive:
            caveat = f"{self.name} is a passive detector: it reads no mark, and proves nothing authentic."
            return None, (caveat, *self.notes)
        found, reason = tally.outcome()
        if found is False:
            return False, (reason,)
        caveat = (
            f"{self.name} carries no file id and no time code, so it does not show a cut, a replay, "
            "a removed track or material from another marked file."
        )
        return found, (reason, caveat, *self.notes)

    def _warn_if_drastic(self, change: float, limit: float) -> None:
        if change > limit:
            self._warn(
                f"{self.name} changes the {self.track} far more than a mark should; "
                "try it with `lava backends --check`"
            )

    @staticmethod
    def _warn(message: str) -> None:
        warnings.warn(message, LavaWarning, stacklevel=3)
