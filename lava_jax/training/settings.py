"""A training config. docs/training.md explains each key."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from lava_jax.data.settings import Extraction
from lava_jax.data.simulate import Simulation
from lava_jax.evaluation.mesh import Cluster
from lava_jax.evaluation.settings import HoldOut

Part = Literal["picture.embedder", "picture.detector", "sound.embedder", "sound.detector", "fusion"]


@dataclass(frozen=True)
class Extracted:
    """Scores that the marks really gave. They are used with `--media`, or on generated clips if asked.

    Attributes:
        share: Of each batch. It holds for the user's own scores too.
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
    """For the paper's settings: where to start, each as (τ, W, T), and the grid to compare with."""

    starts: tuple[tuple[float, float, float], ...] = ((0.1, 3.0, 1.0),)
    sharpness: tuple[float, float] = (1.0, 4.0)
    grid: tuple[int, int, int] = (14, 7, 10)
    simulation: Simulation = field(default_factory=Simulation)

    def __post_init__(self) -> None:
        if not (self.starts and all(0 < tau < 1 and min(rest) > 0 for tau, *rest in self.starts)):
            raise ValueError("each of starts is [tau, window, temperature], all above 0 and tau below 1")
        if min(self.sharpness) <= 0 or min(self.grid) < 2:
            raise ValueError("sharpness must be above 0, and the grid needs 2 points or more each way")


@dataclass(frozen=True)
class Marks:
    """For the task "marks". docs/training-marks.md explains each key."""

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
    holes: bool = False
    live: int = 1
    live_channel: str = "h264fast23+aac_64"
    fidelity: float = 1.0
    margin: float = 6.0
    anchor: float = 0.1
    kept: float = 1.0

    def __post_init__(self) -> None:
        if not (self.trained and self.channels and self.looks) or min(self.excerpts, self.copies) < 1:
            raise ValueError(
                "marks needs something in trained, channels and looks, and 1 or more excerpts and copies"
            )
        if not self.sides or min(self.sides) < 72:
            raise ValueError("marks needs sides of 72 pixels or more")
        if not self.decoys or min(self.generated, self.live, self.fidelity, self.anchor, *self.decoys) < 0:
            raise ValueError("generated, live, fidelity, anchor and each of the decoys must be 0 or more")
        if not 0 < self.kept <= 1:
            raise ValueError("kept is a share, above 0 and up to 1")
        if not self.live and {*self.trained} - {"picture.detector", "fusion"}:
            raise ValueError(
                "only live clips teach the embedders and the sound's detector; set live to 1 or more"
            )


@dataclass(frozen=True)
class Comparing:
    """For the tasks that train a record's comparisons.

    Attributes:
        examples: How many copies to send through codecs.
        edit: What forges them, by its name in the catalogue. Empty for the task's own.
        channel: What they go through, likewise.
    """

    examples: int = 400
    edit: str = ""
    channel: str = ""

    def __post_init__(self) -> None:
        if self.examples < 2:
            raise ValueError("comparison needs 2 examples or more")


@dataclass(frozen=True)
class Training:
    task: Literal["paper", "aligner", "path", "fusion", "marks", "picture_comparison", "sound_comparison"]
    seed: int = 0
    steps: int = 1000
    clips: int = 16
    frames: int = 288
    optimizer: Literal["adam", "muon"] = "adam"
    learning_rate: float = 0.01
    weight_decay: float = 0.0
    loss: Literal["nll", "brier", "ece", "ap"] = "nll"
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

    def __post_init__(self) -> None:
        lowest = {"seed": 0, "steps": 1, "clips": 1, "frames": 32, "checkpoint_every": 1, "test_clips": 8}
        for name, least in lowest.items():
            if getattr(self, name) < least:
                raise ValueError(f"{name} must be at least {least}")
        if self.learning_rate <= 0:
            raise ValueError("learning_rate must be above 0")
        if self.weight_decay < 0 or (self.weight_decay and self.optimizer != "muon"):
            raise ValueError('weight_decay cannot be below 0, and needs optimizer = "muon"')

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
