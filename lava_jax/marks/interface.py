"""What every mark offers, built in or bridged."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, UInt8

from lava_jax.media import Frame, PictureTrack, SoundTrack
from lava_jax.sync.edits import EditList, Span, during

_SUSPECT = 6.0  # nats in one span: half of what the fusion asks of a whole clip
_BLUR = 0.1  # seconds around damage in which the evidence is affected too
FILE_ID_BITS = 32
Layer = Literal["mark", "record"]


@dataclass(frozen=True)
class Stamp:
    """What one marking writes into every track, beside the time."""

    file_id: int
    has_picture: bool = True  # so that the other track can tell of one that was removed
    has_sound: bool = True

    @classmethod
    def new(cls, *, has_picture: bool = True, has_sound: bool = True) -> Self:
        return cls(secrets.randbits(FILE_ID_BITS), has_picture, has_sound)


class Overlay(NamedTuple):
    """Something laid over or around the original, such as a caption or a bed of music.

    `box` is where, in shares of the upright frame: left, top, right and bottom. Other footage has none.
    """

    start: float
    end: float
    probability: float
    kind: Literal["visual", "audio", "both"] = "visual"
    box: tuple[float, float, float, float] | None = None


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
        edits: Which of its seconds are which of the file as marked, if that is known.
        maps: Per frame, over the upright picture; above 127 means that the mark is absent.
        notes: Sentences for the report: facts about the channel, or what the mark cannot prove.
        unconfirmed: Sentences on what could not be confirmed. With any, the file is at best `partial`.
        parts: If the track holds several files' marks, one after another: when each starts, and its stamp.
        held: Spans at either end of a picture that only repeat one marked frame.
        footage: Spans at either end of a picture that show other footage.
        unregistered: Spans of a picture that show something, but could not be laid on the original.
        reach: The smallest change that would be found 19 times in 20 in this track: of a picture, a share of
            its area, for half a second, where things move; of a sound, seconds.
        checked: The part of the upright picture that could be judged most of the time.
        overlays: `score`, `log_ratio` and `maps` are of what they leave to be seen.
        warps: If the picture was reframed, the warp of each frame onto the picture as marked.
        replaced: Whether the track is plainly not that of the file's record.
        layers: What it was judged by.
    """

    times: Float[np.ndarray, "steps"]
    score: Float[np.ndarray, "steps"]
    log_ratio: Float[np.ndarray, "steps"] | None = None
    found: bool | None = None
    stamp: Stamp | None = None
    edits: EditList | None = None
    maps: UInt8[np.ndarray, "steps height width"] | None = None
    notes: tuple[str, ...] = ()
    unconfirmed: tuple[str, ...] = ()
    parts: tuple[tuple[float, Stamp], ...] = ()
    held: tuple[Span, ...] = ()
    footage: tuple[Span, ...] = ()
    unregistered: tuple[Span, ...] = ()
    reach: float | None = None
    checked: Bool[np.ndarray, "rows columns"] | None = None
    overlays: tuple[Overlay, ...] = ()
    warps: Float[np.ndarray, "steps 3 3"] | None = None
    replaced: bool = False
    layers: tuple[Layer, ...] = ("mark",)

    def without(self, damage: Sequence[Span]) -> Self:
        """What could not be decoded is no evidence, either way, and the jump across it is no edit."""
        if not damage:
            return self
        spans = [(start - _BLUR, end + _BLUR) for start, end in damage]
        lost = during(self.times, spans)
        return replace(
            self,
            score=np.where(lost, np.nan, self.score),
            log_ratio=None if self.log_ratio is None else np.where(lost, np.nan, self.log_ratio),
            maps=None if self.maps is None else self.maps * ~lost[:, None, None],
            edits=self.edits
            and self.edits.bridged(lambda before, _: any(a <= before.end < b for a, b in spans)),
        )

    @property
    def is_mirrored(self) -> bool:
        return self.warps is not None and bool(np.median(np.linalg.det(self.warps)) < 0)

    @property
    def marked_times(self) -> Float[np.ndarray, "steps"] | None:
        """Where each step stood in the file as marked. Before 0 lies material from before its start."""
        return self.edits.marked_at(self.times) if self.edits else None

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.edits.cuts if self.edits else ()

    @property
    def is_suspect(self) -> bool:
        """Whether some span speaks for a change, if only faintly."""
        ratios = () if self.log_ratio is None else self.log_ratio[~during(self.times, self.footage)]
        total = np.nancumsum(np.concatenate([[0], ratios]))
        return bool(np.max(total - np.minimum.accumulate(total)) >= _SUSPECT)


@dataclass(frozen=True)
class Hint:
    """What the picture told: a weak sound mark is easier to confirm than to decode."""

    stamp: Stamp
    marked_start: float  # the marked time of the file's time 0


def first_stamp(readings: Iterable[Reading | None]) -> Stamp | None:
    return next((each.stamp for each in readings if each and each.stamp and each.found is not False), None)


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
