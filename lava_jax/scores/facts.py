"""What is known of a file besides the evidence that the fusion weighs."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, UInt8


@dataclass(frozen=True)
class TrackFacts:
    """One picture or sound track.

    Attributes:
        present: Whether the file has such a track.
        found: Whether it carries the mark; None leaves that to the fusion.
        expected: Whether the other track's stamp says that one was marked.
        reach: The smallest change that would be found, as in a `Reading`.
    """

    present: bool = True
    found: bool | None = None
    expected: bool = False
    reach: float | None = None


@dataclass(frozen=True, eq=False)
class Facts:
    """One picture track and one sound track. Times are seconds on the file's clock.

    Attributes:
        times: When each frame is shown.
        end: When the last one ends.
        offset: How late the sound is at the first frame, against the file as marked.
        stretch: The sound's length over its marked length.
        path: How late it is at each frame.
        speed: How many times as fast the picture plays as it was marked.
        mirrored: Whether it is a mirror image of the picture as marked.
        original: The part of the file as marked that this one covers.
        cuts: Where material was removed or reordered, in either track.
        stray: Start, end and probability of audible, unmarked sound that belongs to no frame. Each is
            a forged segment, and may lie before the first frame or after the last.
        unconfirmed: Sentences on what could not be read or does not belong. With any of them, the
            file is at best `partial`.
        notes: Sentences that do not bear on the verdict.
        maps: Per frame; above 127 where the picture's mark is absent.
        checked: The part of the picture that could be judged.
    """

    times: Float[np.ndarray, "frames"]
    end: float
    visual: TrackFacts = TrackFacts()
    audio: TrackFacts = TrackFacts()
    file_id: int | None = None
    offset: float | None = None
    stretch: float | None = None
    path: Float[np.ndarray, "frames"] | None = None
    speed: float | None = None
    mirrored: bool = False
    original: tuple[float, float] | None = None
    cuts: tuple[float, ...] = ()
    stray: tuple[tuple[float, float, float], ...] = ()
    unconfirmed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    maps: UInt8[np.ndarray, "frames height width"] | None = None
    checked: Bool[np.ndarray, "rows columns"] | None = None
