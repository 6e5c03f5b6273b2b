"""An evaluation's config."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from lava_jax.data.settings import Extraction
from lava_jax.data.simulate import Simulation
from lava_jax.evaluation.inputs import Inputs
from lava_jax.evaluation.mesh import Cluster
from lava_jax.text import suggestion

Timing = Literal["used", "withheld", "corrected"]
TRAINED = "trained"  # the method that `fusion` adds
OWN = "scores"  # the condition that stands for the user's labelled set


@dataclass(frozen=True)
class Condition:
    """Extracted clips, as one or more "EDIT/CHANNEL" that are pooled, or else simulated scores.

    Attributes:
        clips: Each "EDIT/CHANNEL", such as "both/h264_23+aac_64". `lava.plugin` names your own steps.
        simulate: The population to draw from instead.
        label: Its name in the tables.
        log_ratios: False withholds them, as if the marks knew nothing of their own statistics.
    """

    clips: tuple[str, ...] = ()
    simulate: Simulation | None = None
    label: str = ""
    log_ratios: bool = True

    def __post_init__(self) -> None:
        if bool(self.clips) == (self.simulate is not None):
            raise ValueError("a condition has either clips or simulate")

    @property
    def origin(self) -> str:
        return "simulated" if self.simulate else "own" if self.clips == (OWN,) else "extracted"


@dataclass(frozen=True)
class HoldOut:
    """The share of a labelled set that is kept for the test, unless it names its own splits.

    Attributes:
        test: That share. With 1, nothing is fitted.
        seed: Chooses the groups of clips that are tested.
    """

    test: float = 0.4
    seed: int = 0

    def __post_init__(self) -> None:
        if not (0 < self.test <= 1 and self.seed >= 0):
            raise ValueError("test is a share above 0 and up to 1, and seed is 0 or more")


@dataclass(frozen=True)
class Variant:
    """A method with something changed.

    Attributes:
        use: A built-in method, the folder of a training run, or "module:name".
        seeds: In place of `use`, several of those that make one row, such as the runs of three seeds.
        label: Its name in the tables.
        timing: Which scores it reads, if not its own choice: with the marks' time codes "used" or "withheld",
            or withheld and "corrected" for stretch as in the paper.
        offset: Where its offset comes from, if not from itself: "none", "xcorr" within ±3 s, the paper's
            oracle "bank", or the "true" one.
        visual: The picture's backend, if not that of `[data]`. If it cannot load, the row stays empty.
        audio: The sound's backend, likewise.
        attack: The budget of a gradient attack on the evidence, as a share of the evidence's range.
    """

    use: str = ""
    label: str = ""
    timing: Timing | None = None
    offset: Literal["none", "xcorr", "bank", "true"] | None = None
    visual: str = ""
    audio: str = ""
    attack: float = 0.0
    seeds: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.use) == bool(self.seeds):
            raise ValueError("a method has either use or seeds")
        if not 0 <= self.attack <= 1:
            raise ValueError("attack must lie between 0 and 1")

    @property
    def uses(self) -> tuple[str, ...]:
        return self.seeds or (self.use,)


@dataclass(frozen=True)
class Table:
    """Conditions × methods × metrics.

    Attributes:
        conditions: Names from `Evaluation.conditions`, "EDIT/CHANNEL", or "scores" for your labelled set.
        methods: Built-in ones, names from `Evaluation.methods`, training runs' folders, or "module:name".
        metrics: Built-in ones, or "module:name".
        title: The caption, if not the table's name.
        rows: What runs down the table: "methods", "conditions" or "both".
        plots: The figures to draw: "precision_recall", "reliability" or "curve".
        x: For the "curve" plot, a number for each condition.
        x_label: The name of their axis.
        against: The method that the others are compared with, clip for clip.
        submission: "lavdf" or "avdeepfake1m": the format in which each method's predictions are written.
    """

    conditions: tuple[str, ...]
    methods: tuple[str, ...]
    metrics: tuple[str, ...]
    title: str = ""
    rows: Literal["methods", "conditions", "both"] = "methods"
    plots: tuple[Literal["precision_recall", "reliability", "curve"], ...] = ()
    x: tuple[float, ...] = ()
    x_label: str = ""
    against: str = ""
    submission: Literal["lavdf", "avdeepfake1m"] | None = None

    def __post_init__(self) -> None:
        for names in (self.conditions, self.methods, self.metrics):
            if not names or len(set(names)) < len(names):
                raise ValueError("a table needs conditions, methods and metrics, each named once")
        if "curve" in self.plots and len(self.x) != len(self.conditions):
            raise ValueError("a curve plot needs one x for each condition")

    def with_methods(self, *names: str) -> "Table":
        return replace(self, methods=tuple(dict.fromkeys([*self.methods, *names])))


@dataclass(frozen=True)
class Paper:
    """The paper's settings. Without a temperature, each condition's validation split chooses one.

    Attributes:
        tau: The gate drops a picture whose mean score is above it.
        window: Frames on each side over which a track's confidence is taken.
        temperature: Divides the fused score's logit.
    """

    tau: float = 0.1
    window: float = 3.0
    temperature: float | None = None

    def __post_init__(self) -> None:
        if not (0 <= self.tau <= 1 and 0 <= self.window < math.inf):
            raise ValueError("tau must lie between 0 and 1, and window must be 0 or more")
        if self.temperature is not None and not 0 < self.temperature < math.inf:
            raise ValueError("temperature must be above 0")


@dataclass(frozen=True)
class Evaluation:
    """The settings of `lava.evaluate`, which are also the keys of its TOML config.

    Attributes:
        tables: By name. In Python, none stands for the table of the config own_scores.
        conditions: Those that the tables name, unless a name says all.
        methods: Likewise, the methods with something changed.
        only: The tables to make, if not all.
        fusion: A training run's folder, to add as the method "trained".
        smoke: Run on a few small clips, to test the code.
        seed: Of the simulator and the bootstrap.
        resamples: Of the bootstrap; 0 gives no intervals.
        batch: The most clips per step, over all devices.
        fit_clips: The most clips on which the paper's settings are fitted.
        exact_frames: Up to so many padded frames per condition, AP and AUC are exact, and binned beyond.
        probabilities: Keep each frame's probability and label in `Results.clips` and clips.parquet.
        data: How scores are extracted from videos.
        split: How your own scores are dealt.
        paper: The paper's τ, W and T.
        cluster: How several processes find each other.
        inputs: The media, scores and code of an earlier run, which filled them in.
        versions: Filled in by a run, for the record.
    """

    tables: dict[str, Table] = field(default_factory=dict)
    conditions: dict[str, Condition] = field(default_factory=dict)
    methods: dict[str, Variant] = field(default_factory=dict)
    only: tuple[str, ...] = ()
    fusion: str = "default"
    smoke: bool = False
    seed: int = 0
    resamples: int = 1000
    batch: int = 1024
    fit_clips: int = 512
    exact_frames: int = 250_000
    probabilities: bool = False
    data: Extraction = field(default_factory=Extraction)
    split: HoldOut = field(default_factory=HoldOut)
    paper: Paper = field(default_factory=Paper)
    cluster: Cluster = field(default_factory=Cluster)
    inputs: Inputs = field(default_factory=Inputs)
    versions: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, least in {"seed": 0, "resamples": 0, "batch": 1, "fit_clips": 1}.items():
            if not least <= getattr(self, name) < 2**31:
                raise ValueError(f"{name} must be at least {least}, and below 2147483648")
        for name in self.only:
            if name not in self.tables:
                raise ValueError(f"there is no table {name}; {suggestion(name, self.tables)}")
        for name, table in self.tables.items():
            if not name.replace("-", "_").isidentifier():
                raise ValueError(f"the table name {name!r} names files: use letters, digits and _")
            for each in table.conditions:
                if each not in (*self.conditions, OWN) and "/" not in each:
                    advice = suggestion(each, [*self.conditions, OWN, "EDIT/CHANNEL"])
                    raise ValueError(f"table {name} has an unknown condition {each}; {advice}")
                if table.submission and len(self.condition(each).clips) != 1:
                    raise ValueError(f"{each} is pooled or simulated, so table {name} makes no submission")

    def condition(self, name: str) -> Condition:
        return self.conditions.get(name) or Condition(clips=(name,))

    def label(self, name: str) -> str:
        """A condition's, which always tells a simulation."""
        label = self.condition(name).label or name * (name != OWN)
        return f"{label} (simulated)" if self.condition(name).simulate and label != "simulated" else label

    def variant(self, name: str) -> Variant:
        return self.methods.get(name) or Variant(use=name)

    def resolved(self, own: Iterable[str] = ()) -> "Evaluation":
        """With `only`, `fusion` and `smoke` carried out, and the methods named `own` in every table."""
        tables = {name: table for name, table in self.tables.items() if name in (self.only or self.tables)}
        methods, conditions, data, resamples = self.methods, self.conditions, self.data, self.resamples
        if self.fusion != "default":
            methods = {**methods, TRAINED: Variant(use=self.fusion, label=f"Fusion from {self.fusion}")}
            beside = [name for name, table in tables.items() if {"default", "detect"} & {*table.methods}]
            for name in beside or tables:
                tables[name] = tables[name].with_methods(TRAINED)
        tables = {name: table.with_methods(*own) for name, table in tables.items()}
        if self.smoke:
            data = replace(data, clips=min(data.clips or 3, 3), seconds=min(data.seconds, 4.0))
            data = replace(data, short_side=min(data.short_side, 144))
            conditions = {name: _few_clips(condition) for name, condition in conditions.items()}
            resamples = min(resamples, 50)
        return replace(
            self, tables=tables, methods=methods, conditions=conditions, data=data, resamples=resamples
        )


def _few_clips(condition: Condition) -> Condition:
    if condition.simulate is None:
        return condition
    return replace(condition, simulate=replace(condition.simulate, clips=min(condition.simulate.clips, 16)))
