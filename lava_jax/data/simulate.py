"""The simulator of scores: random edits and offsets, seen through detectors. It needs no media or mark."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field
from functools import cache, partial
from operator import itemgetter
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy.special import expit, logit

from lava_jax.data.batch import Batch, stack
from lava_jax.data.detectors import NOISES, UNSEEN, scores
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.data.splits import stable_hash
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.sync.edits import runs

Range = tuple[float, float]
Generators = Sequence[np.random.Generator]  # one for each clip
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
    seeds = np.array([jax.random.key_data(jax.random.fold_in(root, test)) for test in (True, False)])

    def generators(keys: Sequence[int]) -> Generators:
        split, number = np.divmod(keys, count)
        return _generators(seeds[split], number)

    def read(key: int) -> LabelledClip:
        clip = draw_clip(generators([key])[0], simulation)
        return LabelledClip(str(key), str(key), runs(np.asarray(clip.label)) / float(clip.evidence.fps), clip)

    return LabelledSet(
        "the simulator",
        {"test": range(count), "train": range(count, 2 * count)},
        cache(read) if count * simulation.frames <= _MOST_KEPT else read,
        stable_hash(simulation, seed),
        frames=simulation.frames,
        read_many=lambda keys: _draw_clips(generators(keys), simulation),
    )


def simulate(key: Array, simulation: Simulation, clips: int | Iterable[int] | None = None) -> Batch:
    """Draw so many clips, or those with the given numbers. A clip depends on the key and its number alone."""
    numbers = np.fromiter(clips if isinstance(clips, Iterable) else range(clips or simulation.clips), int)
    return _draw_clips(_generators(np.tile(jax.random.key_data(key), (len(numbers), 1)), numbers), simulation)


def draw_clip(rng: np.random.Generator, simulation: Simulation, replay: Replay | None = None) -> Batch:
    """One clip. `evidence.offset` is NaN: the fusion has to find the offset, which `Batch.offset` holds.

    `replay` may give a track's scores in place of the simulated detector.
    """
    return jax.tree.map(itemgetter(0), _draw_clips([rng], simulation, replay))


def _generators(seeds: UInt32[np.ndarray, "clips words"], numbers: Int[np.ndarray, "clips"]) -> Generators:
    """The streams of `default_rng([*seed, number])`, which is slow to convert its list."""
    entropy = np.column_stack([seeds, numbers]).astype(np.uint32)
    return [np.random.Generator(np.random.PCG64(each)) for each in entropy]


def _uniform(
    rngs: Generators, low: Any = 0.0, high: Any = 1.0, shape: tuple[int, ...] = ()
) -> Float[np.ndarray, "*shape clips"]:
    """Each generator's `uniform`."""
    drawn = np.array([rng.random(shape or None) for rng in rngs]).reshape(len(rngs), *shape)
    return low + (high - low) * drawn.transpose(*range(1, drawn.ndim), 0)


def _draw_clips(rngs: Generators, simulation: Simulation, replay: Replay | None = None) -> Batch:
    """Only the random numbers are drawn clip by clip, so that no clip depends on its batch."""
    if simulation.irregular and len(rngs) > 1:  # each draws another amount of numbers
        return stack([draw_clip(rng, simulation, replay) for rng in rngs], simulation.frames)
    truth, covers, heard = _scene(rngs, simulation)
    lost = _uniform(rngs, shape=(2,)) < [[simulation.visual_lost], [simulation.audio_lost]]
    lengths = np.sum(truth.evidence.where, -1)
    detect = partial(
        scores, noises=simulation.noises, kind=simulation.detectors, log_ratios=simulation.log_ratios
    )
    tracks: Any = np.full((2, *covers.shape), np.nan, np.float32)
    for track, (values, cover) in enumerate(zip(tracks, covers, strict=True)):
        left = np.ones(len(rngs), bool)
        for clip, length in enumerate(lengths if replay else ()):
            if replay and (replayed := replay(rngs[clip], track, cover[clip, :length])) is not None:
                values[0, clip, :length], lost[track, clip], left[clip] = replayed, False, False
        clips = np.flatnonzero(left).tolist()
        if simulation.detectors == "paper":
            own = [rngs[clip] for clip in clips]
            area = _uniform(own, *simulation.area) if track == 0 else 1.0
            drawn = _paper_scores(own, simulation, cover[left] > 0.5, lengths[left], area, lost[track, left])
            values[: len(drawn), left] = drawn
            continue
        for clip, length in zip(clips, lengths[left], strict=True):
            values[:, clip, :length] = detect(rngs[clip], cover[clip, :length], lost=lost[track, clip])
    np.copyto(tracks[1], np.nan, where=~heard)
    evidence = truth.evidence._replace(visual=Channel(*tracks[0]), audio=Channel(*tracks[1]))
    return truth._replace(evidence=evidence, lost=lost.T)  # type: ignore[arg-type]


def _paper_scores(
    rngs: Generators,
    model: Simulation,
    forged: Bool[np.ndarray, "clips frames"],
    lengths: Int[np.ndarray, "clips"],
    area: Float[np.ndarray, "clips"] | float,
    lost: Bool[np.ndarray, "clips"],
) -> list[Float[np.ndarray, "clips frames"]]:
    """Scores, and any log ratios, by the paper's model: two levels, and Gaussian noise on the logit."""
    marked, unmarked, spread = (_uniform(rngs, *each) for each in (model.marked, model.unmarked, model.noise))
    levels = logit([marked, marked + area * (unmarked - marked), unmarked])
    low, high, gone, spread = np.array([*levels, spread])[..., None]
    value, lost = np.full(forged.shape, np.nan), lost[:, None]
    for rng, row, length in zip(rngs, value, lengths.tolist(), strict=True):
        rng.standard_normal(out=row[:length])
    value = np.where(forged, np.where(lost, gone, high), np.where(lost, gone, low)) + spread * value
    if not model.log_ratios:
        return [expit(value)]
    return [expit(value), np.where(lost, np.nan, (high - low) / spread**2) * (value - (high + low) / 2)]


def _scene(
    rngs: Generators, simulation: Simulation
) -> tuple[Batch, Float[np.ndarray, "2 clips frames"], Bool[np.ndarray, "clips frames"]]:
    """Clips without scores; the forged share of each track's frames, as they play; and where sound plays.

    Times are in frames. Arrays without frames have the clips last, and an irregular clip comes alone.
    """
    draw, irregular, clips = partial(_uniform, rngs), simulation.irregular, len(rngs)
    alone = rngs[0].uniform
    fps = FRAME_RATES[int(alone(0, len(FRAME_RATES)))] if irregular else simulation.fps
    share = draw(*simulation.length)
    if irregular:
        share = np.minimum(1.6 * share, simulation.length[1])
    length, shares = np.maximum(np.rint(share * simulation.frames), 1), vars(simulation.edits)
    bounds = np.cumsum(list(shares.values()))
    kind = np.take(list(shares), np.searchsorted(bounds, draw(0, bounds[-1]), "right"))
    both, apart, first = kind == "both", kind == "apart", draw(shape=(2, 2))
    on_grid: Any = np.asarray if irregular and alone() < 0.5 else np.rint
    lag, stretch = draw(*simulation.offset) * fps, draw(*simulation.stretch)
    if irregular and np.ptp(simulation.offset):  # some clips are in sync, and all keep a part to compare
        lag *= np.minimum(0.6 * length / fps / np.abs(simulation.offset).max(), 1) * (alone() > 0.2)
    lag, drift, bend = on_grid(lag), draw(*simulation.drift) * fps, draw(-1, 1)
    sizes = [on_grid(draw(*simulation.jump) * fps) for _ in range(simulation.jumps)]
    jumps = [(draw(0, length), size) for size in sizes]

    def late(time: Any) -> Any:
        total = lag + (stretch - 1) * time
        if drift.any():
            total += drift * (time / length + bend * np.sin(2 * np.pi * time / length) / (2 * np.pi))
        return total + sum(size * (time > when) for when, size in jumps) if jumps else total

    edges, further = _edits(rngs, simulation, first, fps, length, lag)
    edges = on_grid(np.where(apart, edges, edges[:, :1]))
    if irregular and alone() < 0.3:  # a forger's two cuts need not fall together
        edges = on_grid(edges + draw(-0.55, 0.55, edges.shape[:-1]))
    stray = both & (abs(draw(shape=(len(further),)) - [[[0]], [[1]]]) < simulation.strays / 2)
    kept = ~further | ((edges[0] >= 0) & (edges[1] <= length) & ~stray)
    kept &= np.array([[both | apart | (kind == track)] for track in ("visual", "audio")])

    # Three rows: the picture, the sound as it was marked, and the sound as it plays.
    start, end = np.concatenate([edges, edges[:, 1:] + late(edges[:, 1:])], axis=1)[..., None]
    end = np.where(kept[[0, 1, 1], ..., None], np.minimum(end, length[:, None]), start)
    frame, covers = np.arange(float(simulation.frames)), np.zeros((3, clips, simulation.frames))
    for edit in np.flatnonzero(kept.any((0, 2))):
        overlap = np.minimum(end[:, edit], frame + 1)
        overlap -= np.maximum(start[:, edit], frame)
        np.maximum(covers, overlap, out=covers)
    seen, said = covers[:2] >= 0.5
    left = (frame + 0.5 < lag[:, None]) | (frame + 0.5 >= (length + late(length))[:, None])
    if irregular and (filling := alone()) < 0.6:
        unmarked = filling < 0.15 and both.item() and abs(lag.item()) >= 4  # as is a delay's silence
        covers[2], left = np.maximum(covers[2], left * unmarked), left & False
    rate, unknown, offset = (np.full(clips, each, np.float32) for each in (fps, np.nan, lag / fps))
    blank = Evidence._make([None, None, frame < length[:, None], rate, unknown])
    timing: Any = offset, (late(frame[:, None] + 0.5) / fps).T.astype(np.float32, "C")
    return Batch(blank, seen | said, seen, said, *timing), covers[::2], blank.where & ~left


def _edits(
    rngs: Generators,
    simulation: Simulation,
    first: Float[np.ndarray, "tracks 2 clips"],
    fps: float,
    length: Float[np.ndarray, "clips"],
    lag: Float[np.ndarray, "clips"],
) -> tuple[Float[np.ndarray, "2 tracks edits clips"], Bool[np.ndarray, "edits 1"]]:
    """Starts and ends, unrelated between the tracks; and which edits are further ones.

    `first` draws the size and the place of each track's first edit. The others follow on both sides.
    """
    draw, (shortest, longest) = partial(_uniform, rngs), simulation.edit_seconds
    pause, places = sum(simulation.every) / 2 * fps, first[:, 1]
    side = int(2 * simulation.frames / (pause + shortest * fps)) + 2 if pause else 0
    further = np.arange(-side, side + 1)[:, None] != 0
    sizes = np.where(further, draw(shape=(2, len(further))), first[:, :1]) ** (1 + simulation.irregular)
    sizes = (shortest + (longest - shortest) * sizes) * fps
    if simulation.irregular:
        alone, frames, late = rngs[0].uniform, length.item(), lag.item()
        low, high = 0, frames
        if alone() < 0.9 and frames > abs(late) + 8:  # most edits lie where both tracks survive the offset
            low, high = max(0, -late), min(frames, frames - late)
        long = min(frames, VARIED.frames) * draw(0.15, 0.85, (2,))
        sizes[:, side] = np.where(draw(shape=(2,)) < 0.25, long, sizes[:, side])
        if (near := sizes[0, side, 0] + np.sign(alone(-1, 1)) * alone(3, 10)) > 3.5 and alone() < 0.5:
            sizes[1, side] = near
        sizes = sizes.clip(3.5, 0.88 * (high - low))
        start = low + (1.14 * places - 0.07).clip(0, 1) * (high - low - sizes[:, side])
    else:
        sizes = np.rint(sizes).clip(1, length)
        start = np.floor(places * (length - sizes[:, side] + 1))
    strides = sizes + draw(*simulation.every, sizes.shape[:-1]) * fps
    starts = strides.cumsum(1) - strides
    starts += (start - starts[:, side])[:, None]
    return np.array([starts, starts + sizes]), further
