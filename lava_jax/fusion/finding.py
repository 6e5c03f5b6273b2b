"""What every fusion returns."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float

from lava_jax.scores.evidence import Evidence


class Finding(NamedTuple):
    """A fusion's answer, on the picture's timeline.

    Attributes:
        probability: That the frame is forged. 0 where `known` is False.
        visual: That its picture is forged.
        audio: That its sound is forged.
        known: Whether the frame had evidence to judge by.
        visual_lost: That the picture's mark is unreadable as a whole, or has no evidence at all.
        audio_lost: The same for the sound.
        offset: Seconds by which the sound was moved back; NaN where the aligner abstained.
    """

    probability: Float[Array, "*clips frames"]
    visual: Float[Array, "*clips frames"]
    audio: Float[Array, "*clips frames"]
    known: Bool[Array, "*clips frames"]
    visual_lost: Float[Array, "*clips"]
    audio_lost: Float[Array, "*clips"]
    offset: Float[Array, "*clips"]


class Fusion(Protocol):
    """Any function from evidence to a finding."""

    def __call__(self, evidence: Evidence, /) -> Finding: ...
