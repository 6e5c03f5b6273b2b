"""The scores of real detectors as training clips: which to read on footage, and how they are replayed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lava_jax.data.batch import Batch
from lava_jax.data.detectors import blended, one_of
from lava_jax.scores.clips import TRACKS
from lava_jax.scores.evidence import Channel, Evidence

Frames = Float[np.ndarray, "frames"]
# Whether the picture and the sound are edited.
KINDS = {"none": (False, False), "face": (True, False), "voice": (False, True), "both": (True, True)}


@dataclass(frozen=True)
class Corpus:
    """Real detectors' scores for the default fusion to train on: the `[corpus]` table of a config.

    Attributes:
        visual: Each picture detector, with its number of readings per video, which may be a fraction. It is
            a backend as for `embed`, one of the simple marks, or a passive baseline.
        audio: The same for the sound.
        held_out: Detectors that neither training nor calibration meets. The run's tables are then on these.
        picture_channel: What each reading's picture goes through; it is drawn anew for each.
        sound_channel: The same for the sound.
        excerpts: The most that a video's readings are spread over.
        lines: The pictures' height.
        validation: The share of the videos that is kept for calibration and for the run's tables.
        share: Of the training tracks that replay these scores. The others have simulated detectors.
        cache: A folder for the scores, which runs may share. By default, the run's own.
    """

    visual: dict[str, float] = field(default_factory=dict)
    audio: dict[str, float] = field(default_factory=dict)
    held_out: tuple[str, ...] = ()
    picture_channel: str = "clean@0.35|h264fast12..30@0.45|jpeg20..90"
    sound_channel: str = "noise25..50@0.1+(clean@0.3|aac_32..128|mp3_32..128|opus_16..64@0.1)"
    excerpts: int = 2
    lines: int = 192
    validation: float = 0.3
    share: float = 0.65
    cache: str = ""

    def __post_init__(self) -> None:
        if unknown := set(self.held_out) - {*self.visual, *self.audio}:
            raise ValueError(f"held_out names {min(unknown)}, which is in neither visual nor audio")
        if not all(0 < count < 1000 for count in (*self.visual.values(), *self.audio.values())):
            raise ValueError("each detector's number of readings must be above 0 and below 1000")
        if not (0 < self.validation < 1 and 0 <= self.share <= 1):
            raise ValueError("validation is a share within (0, 1), and share one in [0, 1]")
        if self.excerpts < 1 or self.lines < 72:
            raise ValueError("the corpus needs 1 or more excerpts, of 72 lines or more")


class Trace(NamedTuple):
    """One detector's scores on one excerpt, through one channel.

    Attributes:
        group: The excerpt's source or speaker.
        scene: Names the excerpt. All its traces share `span`, the frames that are forged in `edited`.
        track: "visual" or "audio".
    """

    group: str
    scene: str
    track: str
    detector: str
    fps: float
    span: slice
    honest: Float[np.ndarray, "frames"]
    forged: Float[np.ndarray, "frames"]
    edited: Float[np.ndarray, "frames"]


class Replays:
    """Traces to train on. Each draw rescales one and may reverse it, so that none is learnt by heart."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self._by_track = [[trace for trace in traces if trace.track == track] for track in TRACKS]
        self.pairs = list(pairs(traces))

    def __bool__(self) -> bool:
        return bool(self.pairs)

    def scores(self, rng: np.random.Generator, track: int, cover: Frames) -> Frames:
        """Real scores for edits at any places. Now and then they are those of the other track's detector."""
        trace = one_of(rng, self._by_track[track if rng.random() < 0.93 else 1 - track])
        spare = len(trace.honest) - len(cover)
        if spare >= 0:
            index = (rng.integers(spare + 1) + np.arange(len(cover)))[:: one_of(rng, (1, -1))]
        else:  # to and fro, at a period of its own, or the two tracks' faults would recur at one lag
            index = np.arange(len(trace.honest))[rng.integers(len(trace.honest) // 3) :]
            index = np.pad(index, (0, len(cover)), "symmetric")[rng.integers(len(index)) :][: len(cover)]
        crisp = rng.random() < (0.9 if trace.track == "visual" else 0.1)
        return _rescaled(rng, blended(rng, trace.honest[index], trace.forged[index], cover, crisp=crisp))

    def clip(self, rng: np.random.Generator, frames: int, edited: tuple[bool, bool]) -> Batch:
        """A window of a real clip, with its real edges. Most have late or early sound."""
        picture, sound = one_of(rng, self.pairs)
        lag = int(rng.integers(-30, 31)) if rng.random() < 0.8 else 0
        clip = paired(picture, sound, edited, lag, gaps=rng.random() < 0.4)
        length = min(int(rng.integers(len(clip.label) * 2 // 3, len(clip.label) + 1)), frames)
        window = rng.integers(len(clip.label) - length + 1) + np.arange(length)
        way = one_of(rng, (1, -1))
        window = window[::way]
        seen, heard = (_rescaled(rng, np.asarray(channel.score)[window]) for channel in clip.evidence[:2])
        return _clip(seen, heard, clip.visual[window], clip.audio[window], picture.fps, way * lag)


def pairs(traces: Sequence[Trace]) -> Iterator[tuple[Trace, Trace]]:
    """Each picture's trace with each sound's trace of the same excerpt."""
    scenes: dict[str, dict[str, list[Trace]]] = defaultdict(lambda: {track: [] for track in TRACKS})
    for trace in traces:
        scenes[trace.scene][trace.track].append(trace)
    for scene in scenes.values():
        yield from product(scene["visual"], scene["audio"])


def paired(
    picture: Trace, sound: Trace, edited: tuple[bool, bool], lag: int = 0, *, gaps: bool = True
) -> Batch:
    """One clip, whose sound is `lag` frames late. The frames that it leaves are `gaps`, or else honest."""
    frame, forged = np.arange(len(picture.honest)), np.zeros(len(picture.honest), bool)
    forged[picture.span] = True
    seen, heard = (t.edited if e else t.honest for t, e in zip((picture, sound), edited, strict=True))
    left = (frame < lag) | (frame >= len(frame) + lag)
    heard = np.where(left, np.nan if gaps else np.roll(sound.honest, lag), np.roll(heard, lag))
    return _clip(seen, heard, forged & edited[0], forged & edited[1], picture.fps, lag)


def _clip(seen: Frames, heard: Frames, visual: Any, audio: Any, fps: float, lag: int) -> Batch:
    tracks = (Channel._make(np.array([x, np.nan * x], np.float32)) for x in (seen, heard))
    evidence = Evidence._make([*tracks, visual | True, np.float32(fps), np.float32(np.nan)])
    return Batch._make([evidence, visual | audio, visual, audio, np.float32(lag / fps), None, None])


def _rescaled(rng: np.random.Generator, score: Frames) -> Frames:
    """As another readout of the same detector would give it: a share of wrong bits, say, only reaches ½."""
    score = score.clip(0, 1) ** one_of(rng, (1, 1, np.exp(rng.uniform(-0.6, 0.6))))
    top = one_of(rng, (1, 1, 1, 0.5, rng.uniform(0.3, 1)))
    floor = one_of(rng, (0, 0, 0, top * rng.uniform(0, 0.3)))
    return floor + (top - floor) * score
