"""What every mark offers, built in or bridged."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, UInt8

from lava_jax.media import Frame, PictureTrack, SoundTrack

_SUSPECT = 6.0  # nats in one span: half of what the fusion asks of a whole clip
FILE_ID_BITS = 32


@dataclass(frozen=True)
class Stamp:
    """What one marking writes into every track, beside the time."""

    file_id: int
    has_picture: bool = True  # so that the other track can tell of one that was removed
    has_sound: bool = True

    @classmethod
    def new(cls, *, has_picture: bool = True, has_sound: bool = True) -> Self:
        return cls(secrets.randbits(FILE_ID_BITS), has_picture, has_sound)


class Overlays(NamedTuple):
    """Logos and captions: their maps, and the log ratio of the picture without them."""

    maps: UInt8[np.ndarray, "steps height width"]
    beneath: Float[np.ndarray, "steps"]


@dataclass(frozen=True)
class Reading:
    """What is left of a mark in one track, step by step: per frame, or per short run of samples.

    Attributes:
        times: When each step starts, in seconds on the file's clock.
        score: 1 where the mark is absent, 0 where it is present, NaN where there is no evidence.
        log_ratio: log p(step | absent) − log p(step | present), for a mark that knows its own
            statistics. It adds up over steps.
        found: Whether the track carries this key's mark at all; None leaves that to the fusion.
        stamp: The stamp that most of the track carries.
        marked_times: Where each step stood on the clock of the file as marked. The clock runs on
            through a forged span and jumps at a cut; before 0 lies material from before the start.
        cuts: Times on the file's clock at which marked material was removed or reordered.
        maps: Per frame, over the upright picture; above 127 means that the mark is absent.
        notes: Sentences for the report: facts about the channel, or what the mark cannot prove.
        unconfirmed: Sentences on what could not be confirmed. With any, the file is at best `partial`.
        parts: If the track holds several files' marks, one after another: when each starts, and its stamp.
        held: Spans at either end of a picture that only repeat one marked frame.
        reach: The smallest change that would be found 19 times in 20 in this track: of a picture, a share of
            its area, for half a second, where things move; of a sound, seconds.
        checked: The part of the upright picture that could be judged most of the time.
        overlays: If there are any. `score`, `log_ratio` and `maps` count them too.
        placement: If the picture was reframed, the affine map from a place (y, x, 1) in it to that (y, x) in
            the picture as marked. Both run from −1/2 to 1/2 on each axis.
        replaced: Whether the track is plainly not that of the file's record.
    """

    times: Float[np.ndarray, "steps"]
    score: Float[np.ndarray, "steps"]
    log_ratio: Float[np.ndarray, "steps"] | None = None
    found: bool | None = None
    stamp: Stamp | None = None
    marked_times: Float[np.ndarray, "steps"] | None = None
    cuts: tuple[float, ...] = ()
    maps: UInt8[np.ndarray, "steps height width"] | None = None
    notes: tuple[str, ...] = ()
    unconfirmed: tuple[str, ...] = ()
    parts: tuple[tuple[float, Stamp], ...] = ()
    held: tuple[tuple[float, float], ...] = ()
    reach: float | None = None
    checked: Bool[np.ndarray, "rows columns"] | None = None
    overlays: Overlays | None = None
    placement: Float[np.ndarray, "2 3"] | None = None
    replaced: bool = False

    @property
    def is_mirrored(self) -> bool:
        return self.placement is not None and bool(np.linalg.det(self.placement[:, :2]) < 0)

    @property
    def is_suspect(self) -> bool:
        """Whether some span speaks for a change, if only faintly."""
        total = np.nancumsum(np.concatenate([[0], () if self.log_ratio is None else self.log_ratio]))
        return bool(np.max(total - np.minimum.accumulate(total)) >= _SUSPECT)


@dataclass(frozen=True)
class Hint:
    """What the picture told: a weak sound mark is easier to confirm than to decode."""

    stamp: Stamp
    marked_start: float  # the marked time of the file's time 0


class PictureMark(Protocol):
    def embed(self, track: PictureTrack, stamp: Stamp, strength: float = 1.0) -> Iterator[Frame]:
        """Yield each frame, marked. Content that cannot carry the mark raises a `LavaWarning`."""

    def read(self, track: PictureTrack) -> Reading: ...


class SoundMark(Protocol):
    def embed(
        self, track: SoundTrack, stamp: Stamp, strength: float = 1.0
    ) -> Iterator[Float[np.ndarray, "channels samples"]]:
        """Yield the marked samples in blocks of any size, as many in all as the track has."""

    def read(self, track: SoundTrack, hint: Hint | None = None) -> Reading: ...
