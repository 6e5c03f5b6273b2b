"""What is known of a file besides the evidence that the fusion weighs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from lava_jax.marks.interface import Layer, Overlay
from lava_jax.sync.edits import Span


class Excerpt(NamedTuple):
    """From `start` to `end`, this file is the marked file `file_id` from `first` to `last`."""

    start: float
    end: float
    first: float
    last: float
    file_id: int | None


@dataclass(frozen=True)
class TrackFacts:
    """One picture or sound track.

    Attributes:
        present: Whether the file has such a track.
        found: Whether it carries the mark; None leaves that to the fusion.
        expected: Whether the other track's stamp says that one was marked.
        reach: The smallest change that would be found, as in a `Reading`.
        partly_lost: Whether the file has another track of its kind, which carries no mark.
    """

    present: bool = True
    found: bool | None = None
    expected: bool = False
    reach: float | None = None
    layers: tuple[Layer, ...] = ()
    partly_lost: bool = False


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
        excerpts: Which seconds of it are which of this file.
        cuts: Where material was removed or reordered, in either track.
        stray: Start, end and probability of audible, unmarked sound that belongs to no frame. Each is
            a forged segment, and may lie before the first frame or after the last.
        unconfirmed: Sentences on what could not be read or does not belong. With any of them, the
            file is at best `partial`.
        notes: Sentences that do not bear on the verdict.
        maps: Per frame; above 127 where the picture's mark is absent.
        checked: The part of the picture that could be judged.
        marked_times: Where each frame stood in the file as marked.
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
    excerpts: tuple[Excerpt, ...] = ()
    overlays: tuple[Overlay, ...] = ()
    cuts: tuple[float, ...] = ()
    stray: tuple[tuple[float, float, float], ...] = ()
    unconfirmed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    maps: UInt8[np.ndarray, "frames height width"] | None = None
    checked: Bool[np.ndarray, "rows columns"] | None = None
    marked_times: Float[np.ndarray, "frames"] | None = None

    @property
    def edges(self) -> Float[np.ndarray, "bounds"]:
        """When each frame starts, and the last one ends."""
        return np.append(self.times, self.end)

    @property
    def footage(self) -> list[Span]:
        """When other footage plays, before the original or after it."""
        return [(each.start, each.end) for each in self.overlays if each.kind != "audio" and not each.box]
