"""The settings of a training run."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from lava_jax.data.corpus import Corpus
from lava_jax.data.settings import Extraction, check_least
from lava_jax.data.simulate import Simulation
from lava_jax.evaluation.mesh import Cluster
from lava_jax.evaluation.settings import HoldOut
from lava_jax.text import suggestion
from lava_jax.training.losses import LOSSES

Part = Literal["picture.embedder", "picture.detector", "sound.embedder", "sound.detector", "fusion"]


@dataclass(frozen=True)
class Extracted:
    """Scores that the marks really gave. They are used with `--media`, or on generated clips if asked.

    Attributes:
        generated: Extract from generated clips, without `--media`.
        conditions: The edits and channels to extract, as "EDIT/CHANNEL". The time codes are withheld.
        share: Of each batch of the default fusion, also for your own scores; 0 only tests on them.
        required: Refuse to train on simulated scores alone.
    """

    generated: bool = False
    conditions: tuple[str, ...] = ("both/late0.5",)
    share: float = 0.125
    required: bool = False

    def __post_init__(self) -> None:
        if not (0 <= self.share <= 1 and self.conditions):
            raise ValueError("extracted needs a share in [0, 1] and at least one condition")


@dataclass(frozen=True)
class Tuning:
    """For the paper's settings: where to start, each as (τ, W, T), and the grid to compare with.

    Attributes:
        starts: All are tuned at once, and the best on the training clips is kept.
        sharpness: Of the soft pipeline, at the first step and the last.
        grid: Its points in τ, W and T.
        simulation: The clips to tune on, unless scores or media are given.
        companions: Each start is also tuned from so many other pairs of τ and T, and keeps the best end.
    """

    starts: tuple[tuple[float, float, float], ...] = ((0.1, 3.0, 1.0),)
    sharpness: tuple[float, float] = (1.0, 4.0)
    grid: tuple[int, int, int] = (14, 7, 10)
    simulation: Simulation = field(default_factory=Simulation)
    companions: int = 4

    def __post_init__(self) -> None:
        if not (self.starts and all(0 < tau < 1 and min(rest) > 0 for tau, *rest in self.starts)):
            raise ValueError("each of starts is [tau, window, temperature], all above 0 and tau below 1")
        if min(self.sharpness) <= 0 or min(self.grid) < 2:
            raise ValueError("sharpness must be above 0, and the grid needs 2 points or more each way")
        if self.companions < 0:
            raise ValueError("companions must be 0 or more")


@dataclass(frozen=True)
class Marks:
    """For the task "marks". A recording is a cached example, and a live clip is made in each step.

    Attributes:
        trained: The parts to train: "picture.embedder", "picture.detector", "sound.embedder",
            "sound.detector" or "fusion".
        excerpts: From the first 30 s of each source.
        generated: Generated clips and slides, as further sources.
        copies: Recordings of each excerpt.
        sides: The sizes of excerpts to draw from, in pixels. A codec's blocks meet ours differently at each.
        channels: Those that a recording goes through, to draw from.
        looks: Channels that augment an excerpt before it is watermarked, to draw from.
        edit: What forges a recording, several times over. It must keep the clip's length. By default it is
            mostly "any_patch".
        decoys: The numbers of hard negatives to draw from: the same edits, made before the watermarking.
        small: Try the edit up to 30 times, and take "small_patch" by default.
        overlays: The channel that lays captions or logos over a recording. It trains the overlay head.
        fresh: Start the trained parts of the watermarks from new weights. A new picture detector is then
            calibrated on the validation sources.
        step: The picture's lattice step at strength 1, over the format's, from 0.5 to 2. By default, the
            starting embedder's.
        sources: Train on only so many of the files, for a learning curve; 0 takes all.
        live: Live clips in each step. Only they train the embedders and the sound's detector.
        live_channel: The real codecs that they go through.
        fidelity: The weight of PSNR, SNR and visibility in the loss.
        margin: The nats by which a decision should be right.
        anchor: The weight of the squared distance from `start`, unless the weights are new. It keeps what
            they know of events too rare for a small run.
        kept: The share of the way from `start` that the saved weights go.
    """

    trained: tuple[Part, ...] = get_args(Part)
    excerpts: int = 2
    generated: int = 4
    copies: int = 4
    sides: tuple[int, ...] = (240, 288, 324, 360, 360, 400, 480)
    channels: tuple[str, ...] = ("h264_23", "h264_28", "jpeg30", "scale0.75+h264fast26")
    looks: tuple[str, ...] = ("plain",) * 5 + ("grainy", "dark", "shaken", "sky")
    edit: str = ""
    decoys: tuple[int, ...] = (0, 0, 3)
    small: bool = False
    overlays: str = ""
    fresh: bool = False
    step: float | None = None
    sources: int = 0
    live: int = 1
    live_channel: str = "h264fast23+aac_64"
    fidelity: float = 1.0
    margin: float = 6.0
    anchor: float = 0.1
    kept: float = 1.0

    def __post_init__(self) -> None:
        check_least(self, excerpts=0, copies=1, generated=0, live=0, fidelity=0, anchor=0, sources=0)
        if not (self.trained and self.channels and self.looks and self.sides and self.decoys):
            raise ValueError("marks needs something in each of trained, channels, looks, sides and decoys")
        if min(self.sides) < 72 or min(self.decoys) < 0:
            raise ValueError("marks needs sides of 72 pixels or more, and decoys of 0 or more")
        if self.step is not None and not 0.5 <= self.step <= 2:
            raise ValueError("step must lie between 0.5 and 2")
        if not 0 < self.kept <= 1:
            raise ValueError("kept is a share, above 0 and up to 1")
        if not self.live and {*self.trained} - {"picture.detector", "fusion"}:
            raise ValueError("only live clips teach the embedders and the sound's detector; set live above 0")


@dataclass(frozen=True)
class Comparing:
    """For the tasks that train a record's comparisons.

    Attributes:
        examples: How many copies to send through codecs.
        edit: What forges them, by its name in the catalogue. Empty for the task's own.
        channel: What they go through, likewise.
        overlays: The channel's steps that lay something over them. Without any, the model has no such class.
        music: Patterns, such as "*guitar*", for the footage whose sound serves as a bed of music too.
        speech: A pattern, such as "speech/*.wav", for files of speech in the footage's folder.
    """

    examples: int = 400
    edit: str = ""
    channel: str = ""
    overlays: str = ""
    music: tuple[str, ...] = ()
    speech: str = ""

    def __post_init__(self) -> None:
        check_least(self, examples=2)


@dataclass(frozen=True)
class Validation:
    """Figures on clips that are not trained on. The step with the least validation loss is the result.

    Attributes:
        every: Steps between validations; 0 for none. The last step is always validated.
        patience: Stop after so many validations without a lower loss; 0 never stops early.
        share: Of the training clips, set aside by whole groups, unless the set has a validation split.
        clips: The most that are validated on.
    """

    every: int = 25
    patience: int = 0
    share: float = 0.2
    clips: int = 256

    def __post_init__(self) -> None:
        check_least(self, every=0, patience=0, clips=1)
        if not 0 < self.share < 1:
            raise ValueError("share must lie above 0 and below 1")
        if self.patience and not self.every:
            raise ValueError("patience counts validations, so every must be above 0")


@dataclass(frozen=True)
class Training:
    """What to train, on how much, and how.

    Attributes:
        task: The whole "fusion", its "aligner", the "path" of drifting sound, the "paper" settings, the
            "marks", or a record's comparison.
        seed: Of the batches, and of any weights that the run itself draws.
        steps: Of the optimiser.
        clips: In a batch.
        frames: In each of them. Longer clips are cut to a random window.
        optimizer: Muon takes the matrices, and leaves the rest to Adam. Gradients are clipped to norm 1.
        learning_rate: The peak. The rate warms up, then falls along a cosine.
        weight_decay: Of the matrices, under Muon only.
        loss: "nll", "brier", a smooth "ece", a smooth "ap", or your own as "module:name".
        start: The first weights: "default" for the shipped ones, a run's folder, or "" for new ones.
        checkpoint_every: Steps.
        test_clips: Simulated clips in each held-out set; a quarter as many where each lasts a minute.
        smoke: A few steps on a few short clips, down the same path.
        tuning: For the task "paper".
        marks: For the task "marks".
        comparison: For the comparisons.
        extracted: How scores from videos, or your own, join the simulated ones.
        data: How they are extracted.
        split: Which of your own clips are held out for the test.
        cluster: The processes and devices that share each batch.
        fusion: Your own model as "module:name": the model, or a class or function that makes it from
            `seed`, `rngs` or nothing.
        validation: For the tasks "fusion", "aligner" and "path". Without it, a model of your own gets
            `Validation()`, and the default fusion none.
        corpus: With videos, the real detectors that the default fusion trains on, in place of `extracted`.
    """

    task: Literal["paper", "aligner", "path", "fusion", "marks", "picture_comparison", "sound_comparison"] = (
        "fusion"
    )
    seed: int = 0
    steps: int = 1000
    clips: int = 16
    frames: int = 288
    optimizer: Literal["adam", "muon"] = "adam"
    learning_rate: float = 0.01
    weight_decay: float = 0.0
    loss: str = "nll"
    start: str = ""
    checkpoint_every: int = 250
    test_clips: int = 512
    smoke: bool = False
    tuning: Tuning = field(default_factory=Tuning)
    marks: Marks = field(default_factory=Marks)
    comparison: Comparing = field(default_factory=Comparing)
    extracted: Extracted = field(default_factory=Extracted)
    data: Extraction = field(default_factory=lambda: Extraction(train=0.5, validation=0.0))
    split: HoldOut = field(default_factory=HoldOut)
    cluster: Cluster = field(default_factory=Cluster)
    fusion: str = ""
    validation: Validation | None = None
    corpus: Corpus | None = None

    def __post_init__(self) -> None:
        check_least(self, seed=0, steps=1, clips=1, frames=32, checkpoint_every=1, test_clips=8)
        if self.learning_rate <= 0:
            raise ValueError("learning_rate must be above 0")
        if self.weight_decay < 0 or (self.weight_decay and self.optimizer != "muon"):
            raise ValueError('weight_decay cannot be below 0, and needs optimizer = "muon"')
        if self.loss not in LOSSES and ":" not in self.loss:
            advice = suggestion(self.loss, [*LOSSES, "module:name"])
            raise ValueError(f"loss cannot be {self.loss!r}; {advice}")

    @property
    def on_media(self) -> bool:
        """Whether the task trains on videos, and not on scores."""
        return self.task == "marks" or self.task.endswith("_comparison")

    def sized(self) -> "Training":
        """With `smoke`, a few steps on a few clips, down the same path."""
        if not self.smoke:
            return self
        # Muon takes longer to compile than these steps take to run.
        quick: dict[str, Any] = {"optimizer": "adam", "weight_decay": 0.0}
        if self.task == "marks":
            marks = replace(self.marks, excerpts=1, generated=min(self.marks.generated, 2), copies=2)
            return replace(self, steps=min(self.steps, 6), clips=2, frames=32, marks=marks, **quick)
        if self.task.endswith("_comparison"):
            few = replace(self.comparison, examples=min(self.comparison.examples, 4))
            return replace(self, steps=min(self.steps, 6), clips=2, comparison=few, **quick)
        if self.validation:
            every, clips = min(self.validation.every, 10), min(self.validation.clips, 16)
            quick["validation"] = replace(self.validation, every=every, clips=clips)
        if self.corpus:
            quick["corpus"] = replace(self.corpus, excerpts=1, lines=96)
        simulation = replace(self.tuning.simulation, clips=32, frames=96)
        return replace(
            self,
            steps=min(self.steps, 20),
            clips=min(self.clips, 8),
            frames=96,
            checkpoint_every=min(self.checkpoint_every, 10),
            test_clips=16,
            tuning=replace(self.tuning, grid=(4, 2, 4), simulation=simulation),
            data=replace(self.data, clips=2, seconds=3.0, short_side=180),
            **quick,
        )
