"""The simulator of scores: random edits and offsets, seen through detectors. It needs no media or mark."""

from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field
from functools import cache, partial
from itertools import accumulate
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import expit, logit

from lava_jax.data.batch import Batch, stack
from lava_jax.data.detectors import NOISES, UNSEEN, scores
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.data.splits import stable_hash
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.sync.edits import runs

Range = tuple[float, float]
Replay = Callable[[np.random.Generator, int, np.ndarray], np.ndarray | None]  # of the track and its cover

FRAME_RATES = (25, 25, 25, 25, 30, 30, 29.97, 24, 23.976, 10, 12.5, 15, 20, 48, 50, 60)
_MOST_KEPT = 1 << 20  # frames of a split, up to which a clip that was drawn stays in memory
_SHARES = ("length", "area", "visual_lost", "audio_lost", "strays")


@dataclass(frozen=True)
class Edits:
    """How often each kind of clip is drawn; only the proportions count.

    Attributes:
        both: The picture and the sound are forged at one time.
        visual: The picture alone is forged.
        audio: The sound alone is forged.
        apart: Both are forged, at unrelated times.
        none: The clip is untouched.
    """

    both: float = 1.0
    visual: float = 0.0
    audio: float = 0.0
    apart: float = 0.0
    none: float = 0.0

    def __post_init__(self) -> None:
        if not (min(astuple(self)) >= 0 and sum(astuple(self)) > 0):
            raise ValueError("the shares of edits must not be negative, nor all 0")


@dataclass(frozen=True)
class Simulation:
    """A population of clips. Each clip draws uniformly from each range.

    Attributes:
        clips: How many an evaluation tests on.
        frames: The padded length.
        fps: Frames per second.
        length: The share of `frames` that a clip fills.
        edits: How often each kind of clip is drawn.
        edit_seconds: The length of an edit.
        area: The share of the picture that a visual edit covers.
        offset: Seconds by which the sound is late. Frames that it leaves have no score.
        stretch: The sound's length over its marked length.
        visual_lost: The chance that compression destroys the picture's mark.
        audio_lost: The same for the sound's.
        marked: A detector's typical score where its mark is present.
        unmarked: The same where it is absent.
        noise: The standard deviation of a score's logit.
        log_ratios: Whether the detectors know their own statistics, as the built-in marks do.
        detectors: "paper" is the paper's distortion model, which `area`, `marked`, `unmarked` and `noise`
            set. The others draw their own levels, with noise of one of the families in `noises`. "harsh" adds
            faults but never hides an edit. "erratic" fails in runs, and blurs edges, as real detectors do.
        noises: The families of noise to draw from.
        every: Seconds between one edit and the next; (0, 0) for a single edit.
        strays: The share of the further edits that leave out one track.
        drift: Seconds by which the offset grows over the clip, not quite evenly.
        jumps: How often it jumps.
        jump: The seconds of each jump.
        irregular: Any of `FRAME_RATES`; edges within a frame; some long edits, at the clip's ends too;
            unrelated edits of nearly one length; and scores in the frames that the sound has left.
    """

    clips: int = 1000
    frames: int = 215
    fps: float = 25.0
    length: Range = (1.0, 1.0)
    edits: Edits = field(default_factory=Edits)
    edit_seconds: Range = (0.65, 0.65)
    area: Range = (1.0, 1.0)
    offset: Range = (0.0, 0.0)
    stretch: Range = (1.0, 1.0)
    visual_lost: float = 0.0
    audio_lost: float = 0.0
    marked: Range = (0.003, 0.02)
    unmarked: Range = (0.85, 0.99)
    noise: Range = (0.5, 1.5)
    log_ratios: bool = False
    detectors: Literal["paper", "plain", "harsh", "erratic"] = "paper"
    noises: tuple[str, ...] = UNSEEN
    every: Range = (0.0, 0.0)
    strays: float = 0.0
    drift: Range = (0.0, 0.0)
    jumps: int = 0
    jump: Range = (-1.0, 1.0)
    irregular: bool = False

    def __post_init__(self) -> None:
        if not self.noises or set(self.noises) - set(NOISES):
            raise ValueError(f"noises must be some of {', '.join(NOISES)}")
        if self.irregular and self.detectors == "paper":
            raise ValueError("irregular clips need plain, harsh or erratic detectors")
        for name, value in vars(self).items():
            if name in ("edits", "detectors", "noises"):
                continue
            low, high = value if isinstance(value, tuple) else (value, value)
            if not low <= high:
                raise ValueError(f"{name} must be [lowest, highest]")
            if name in ("clips", "frames", "fps", "length", "stretch", "noise") and not low > 0:
                raise ValueError(f"{name} must be above 0")
            if name in ("every", "jumps") and low < 0:
                raise ValueError(f"{name} must not be negative")
            if name in _SHARES and not 0 <= low <= high <= 1:
                raise ValueError(f"{name} must lie in [0, 1]")
            if name in ("marked", "unmarked") and not 0 < low <= high < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1")


VARIED = Simulation(
    frames=288,
    length=(0.05, 1.0),
    edits=Edits(both=0.46, visual=0.1, audio=0.1, apart=0.14, none=0.2),
    edit_seconds=(0.2, 2.2),
    visual_lost=0.06,
    audio_lost=0.06,
    detectors="harsh",
    every=(0.2, 16.0),
    strays=0.3,
    irregular=True,
)
MINUTE = Simulation(frames=1500, detectors="harsh", edit_seconds=(0.3, 1.5), every=(1.5, 5.0))


def simulated(simulation: Simulation, seed: int = 0) -> LabelledSet:
    """`simulation.clips` clips to test on, and as many to train on. Each is drawn when it is read."""
    count, root = simulation.clips, jax.random.key(seed)
    seeds = [jax.random.key_data(jax.random.fold_in(root, test)).tolist() for test in (True, False)]

    def read(key: int) -> LabelledClip:
        split, number = divmod(key, count)
        clip = draw_clip(np.random.default_rng([*seeds[split], number]), simulation)
        return LabelledClip(str(key), str(key), runs(np.asarray(clip.label)) / float(clip.evidence.fps), clip)

    splits = {"test": range(count), "train": range(count, 2 * count)}
    kept = cache(read) if count * simulation.frames <= _MOST_KEPT else read
    return LabelledSet("the simulator", splits, kept, stable_hash(simulation, seed), frames=simulation.frames)


def simulate(key: Array, simulation: Simulation, clips: int | Iterable[int] | None = None) -> Batch:
    """Draw so many clips, or those with the given numbers. A clip depends on the key and its number alone."""
    numbers = clips if isinstance(clips, Iterable) else range(clips or simulation.clips)
    seed = jax.random.key_data(key).tolist()
    drawn = [draw_clip(np.random.default_rng([*seed, number]), simulation) for number in numbers]
    return stack(drawn, simulation.frames)


def draw_clip(rng: np.random.Generator, simulation: Simulation, replay: Replay | None = None) -> Batch:
    """One clip. `evidence.offset` is NaN: the fusion has to find the offset, which `Batch.offset` holds.

    `replay` may give a track's scores in place of the simulated detector.
    """
    truth, covers, heard = _scene(rng, simulation)
    lost, length = rng.random(2) < (simulation.visual_lost, simulation.audio_lost), truth.evidence.where.sum()
    detect = partial(scores, kind=simulation.detectors, log_ratios=simulation.log_ratios)
    tracks = np.full((2, 2, simulation.frames), np.nan)
    for track, cover in enumerate(covers[:, :length]):
        if replay and (replayed := replay(rng, track, cover)) is not None:
            tracks[track, 0, :length], lost[track] = replayed, False
        elif simulation.detectors == "paper":
            area = rng.uniform(*simulation.area) if track == 0 else 1.0
            tracks[track, :, :length] = _paper_scores(rng, simulation, cover, area, lost[track])
        else:
            tracks[track, :, :length] = detect(rng, cover, simulation.noises, lost=lost[track])
    tracks[1, :, ~heard] = np.nan
    evidence = truth.evidence._replace(visual=Channel(*tracks[0]), audio=Channel(*tracks[1]))
    return truth._replace(evidence=evidence, lost=lost)  # type: ignore[arg-type]


def _paper_scores(rng: np.random.Generator, model: Simulation, cover: Any, area: float, lost: bool) -> Any:
    """Scores and log ratios by the paper's distortion model: two levels, and Gaussian noise on the logit."""
    marked, unmarked, spread = (rng.uniform(*each) for each in (model.marked, model.unmarked, model.noise))
    low, high = logit(marked), logit(marked + area * (unmarked - marked))
    level = logit(unmarked) if lost else np.where(cover > 0.5, high, low)
    value = level + rng.normal(0, spread, len(cover))
    slope = (high - low) / spread**2 if model.log_ratios and not lost else np.nan
    return expit(value), slope * (value - (high + low) / 2)


def _scene(rng: np.random.Generator, simulation: Simulation) -> tuple[Batch, Any, Any]:
    """A clip without scores; the forged share of each track's frames, as they play; and where sound plays.

    Times are in frames.
    """
    draw, irregular, frame = rng.uniform, simulation.irregular, np.arange(float(simulation.frames))
    fps = FRAME_RATES[int(draw(0, len(FRAME_RATES)))] if irregular else simulation.fps
    share = draw(*simulation.length)
    if irregular:
        share = min(1.6 * share, simulation.length[1])
    length, shares = max(round(share * simulation.frames), 1), vars(simulation.edits)
    kind = list(shares)[bisect(list(accumulate(shares.values())), draw(0, sum(shares.values())))]
    first = rng.random((2, 2))
    on_grid: Any = np.asarray if irregular and draw() < 0.5 else np.rint
    lag, stretch = draw(*simulation.offset) * fps, draw(*simulation.stretch)
    if irregular and np.ptp(simulation.offset):  # some clips are in sync, and all keep a part to compare
        lag *= min(0.6 * length / fps / np.abs(simulation.offset).max(), 1) * (draw() > 0.2)
    lag, drift, bend = on_grid(lag), draw(*simulation.drift) * fps, draw(-1, 1)
    sizes = [on_grid(draw(*simulation.jump) * fps) for _ in range(simulation.jumps)]
    jumps = [(draw(0, length), size) for size in sizes]

    def late(time: Any) -> Any:
        wave = bend * np.sin(2 * np.pi * time / length) / (2 * np.pi) if drift else 0
        jumped = sum(size * (time > when) for when, size in jumps)
        return lag + (stretch - 1) * time + drift * (time / length + wave) + jumped

    edges, further = _edits(rng, simulation, first, fps, length, lag)
    edges = on_grid(edges if kind == "apart" else edges[:, [0, 0]])
    if irregular and draw() < 0.3:  # a forger's two cuts need not fall together
        edges = on_grid(edges + draw(-0.55, 0.55, edges.shape))
    stray = (kind == "both") & (abs(rng.random(len(further)) - [[0], [1]]) < simulation.strays / 2)
    kept = ~further | ((edges[0] >= 0) & (edges[1] <= length) & ~stray)
    kept &= [[kind in ("both", "apart", track)] for track in ("visual", "audio")]

    # Three rows: the picture, the sound as it was marked, and the sound as it plays.
    start, end = np.concatenate([edges, edges[:, 1:] + late(edges[:, 1:])], axis=1)[..., None]
    overlap = np.maximum(np.minimum(end, frame + 1) - np.maximum(start, frame), 0)
    seen, said, played = (overlap * kept[[0, 1, 1], :, None]).max(1) * (frame < length)
    left = (frame + 0.5 < lag) | (frame + 0.5 >= length + late(length))
    if irregular and (filling := draw()) < 0.6:
        unmarked = filling < 0.15 and kind == "both" and abs(lag) >= 4  # as is a delay's silence
        played, left = np.maximum(played, left * unmarked), left & False
    blank = Evidence._make([None, None, frame < length, np.float32(fps), np.float32(np.nan)])
    labels = np.maximum(seen, said) >= 0.5, seen >= 0.5, said >= 0.5
    truth = Batch(blank, *labels, lag / fps, late(frame + 0.5) / fps)
    return truth, np.array([seen, played]), blank.where & ~left


def _edits(
    rng: np.random.Generator, simulation: Simulation, first: Any, fps: float, length: int, lag: Any
) -> Any:
    """Starts and ends (2, tracks, edits), unrelated between the tracks; and which edits are further ones.

    `first` draws the size and the place of each track's first edit. The others follow on both sides.
    """
    draw, (shortest, longest), pause = rng.uniform, simulation.edit_seconds, sum(simulation.every) / 2 * fps
    side = int(2 * simulation.frames / (pause + shortest * fps)) + 2 if pause else 0
    further, (low, high), places = np.arange(-side, side + 1) != 0, (0, length), first[:, 1]
    sizes = np.where(further, rng.random((2, len(further))), first[:, :1]) ** (1 + simulation.irregular)
    sizes = (shortest + (longest - shortest) * sizes) * fps
    if simulation.irregular:
        if draw() < 0.9 and length > abs(lag) + 8:  # most edits lie where both tracks survive the offset
            low, high = max(0, -lag), min(length, length - lag)
        long = min(length, VARIED.frames) * draw(0.15, 0.85, 2)
        sizes[:, side] = np.where(draw(0, 1, 2) < 0.25, long, sizes[:, side])
        if (near := sizes[0, side] + np.sign(draw(-1, 1)) * draw(3, 10)) > 3.5 and draw() < 0.5:
            sizes[1, side] = near
        sizes = sizes.clip(3.5, 0.88 * (high - low))
        start = low + (1.14 * places - 0.07).clip(0, 1) * (high - low - sizes[:, side])
    else:
        sizes = np.rint(sizes).clip(1, length)
        start = np.floor(places * (length - sizes[:, side] + 1))
    strides = sizes + draw(*simulation.every, sizes.shape) * fps
    starts = strides.cumsum(-1) - strides
    starts += (start - starts[:, side])[:, None]
    return np.array([starts, starts + sizes]), further
