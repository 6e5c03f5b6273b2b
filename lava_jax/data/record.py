"""One clip under one condition, and its stored form."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any, Self

import msgspec
import numpy as np
from jaxtyping import Float, Int

from lava_jax.data.batch import Batch
from lava_jax.data.settings import TIMINGS
from lava_jax.errors import LavaError
from lava_jax.fusion.finding import Fusion
from lava_jax.fusion.load import load_fusion
from lava_jax.marks.interface import Overlay
from lava_jax.report.build import VERDICTS, build_report
from lava_jax.report.model import Report
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.sync.edits import runs
from lava_jax.text import suggestion

FORMAT = 1
BASELINES = ("frame_consistency", "frequency_analysis", "pixel_statistics")
MAPS = ("raw", "closed")
FIDELITY = ("psnr", "ssim", "snr")

# Each stored field's shape, type and meaning. None stands for the number of frames.
FIELDS: dict[str, tuple[tuple[int | None, ...], type, str]] = {
    "name": ((), str, "The clip's name in its dataset."),
    "group": ((), str, "Its speaker or source video."),
    "facts": ((), str, "What a report needs besides the evidence, as JSON."),
    "fps": ((), np.float32, "Frames per second."),
    "labels": ((3, None), np.bool_, "Forged in any way, in the picture, in the sound."),
    "spans": ((), str, "The dataset's own forged [start, end] seconds as JSON, or null. Since 1.1."),
    "evidence": ((3, 2, 2, None), np.float32, f"By timing {TIMINGS}, track, and score or log ratio."),
    "offsets": ((3, 2), np.float32, "By timing, the sound's lag in seconds: as known (or NaN), and true."),
    "paths": ((3, None), np.float32, "By timing, the true lag of each frame's sound. Since 1.1."),
    "passive": ((3, None), np.float32, f"The scores of {BASELINES}."),
    "pixels": ((2, 3), np.int64, f"By map {MAPS}: true positives, false positives, false negatives."),
    "fidelity": ((3,), np.float32, f"{FIDELITY} of the marked clip against its source."),
}

_default_fusion = cache(load_fusion)


@dataclass(frozen=True, eq=False)
class Record:
    """An extracted clip, which serves as a `LabelledClip`. Its arrays are NumPy's, without padding.

    Attributes:
        group: Its speaker or source video: clips of one group are not independent.
        batches: Evidence and labels under each of `TIMINGS`.
        pixels: For the "raw" and the "closed" maps of the forged frames: true positives, false
            positives and false negatives.
        fidelity: PSNR, SSIM and SNR of the marked clip; NaN for sound that is silent or absent.
        labelled: The seconds that the dataset labels as forged, if it does and they still hold.
    """

    name: str
    group: str
    batches: dict[str, Batch]
    facts: Facts
    passive: dict[str, Float[np.ndarray, "frames"]]
    pixels: dict[str, Int[np.ndarray, "3"]]
    fidelity: dict[str, float]
    labelled: Sequence[Sequence[float]] | None = None

    @property
    def spans(self) -> Float[np.ndarray, "spans 2"]:
        """The truth for segment metrics, in seconds."""
        if self.labelled is None:
            return runs(np.asarray(self.batch().label)) / float(self.batch().evidence.fps)
        return np.array(self.labelled, float).reshape(-1, 2)

    def batch(self, timing: str = "used") -> Batch:
        if timing not in TIMINGS:
            raise LavaError(f"no timing is named {timing!r}; {suggestion(timing, TIMINGS)}")
        return self.batches[timing]

    def report(self, fusion: Fusion | None = None) -> Report:
        """What `detect` says of the clip. It is not stored, so it follows a retrained fusion."""
        evidence = self.batch("used").evidence
        return build_report(self.name, (fusion or _default_fusion())(evidence), self.facts, evidence)

    @property
    def verdict(self) -> str:
        return self.report().verdict

    def extras(self, verdict: bool = False) -> dict[str, Any]:
        """What was measured besides the scores. The verdict, an index into `VERDICTS`, costs a report."""
        extras: dict[str, Any] = {**self.passive, **self.pixels, **self.fidelity}
        if verdict:  # repackaging is a matter of facts, and these figures judge evidence
            extras["verdict"] = VERDICTS.index(self.verdict.replace("repackaged", "authentic"))
        return extras

    def to_fields(self) -> dict[str, Any]:
        batches = [self.batches[timing] for timing in TIMINGS]
        facts = asdict(replace(self.facts, maps=None, checked=None, marked_times=None))
        fields = {
            "name": self.name.encode(errors="backslashreplace").decode(),  # a file's need not be valid UTF-8
            "group": self.group.encode(errors="backslashreplace").decode(),
            "facts": json.dumps(facts, default=lambda array: array.tolist()),
            "fps": batches[0].evidence.fps,
            "labels": [batches[0].label, batches[0].visual, batches[0].audio],
            "spans": json.dumps(self.labelled),
            "evidence": [[batch.evidence.visual, batch.evidence.audio] for batch in batches],
            "offsets": [[batch.evidence.offset, batch.offset] for batch in batches],
            "paths": [batch.true_path for batch in batches],
            "passive": [self.passive[name] for name in BASELINES],
            "pixels": [self.pixels[name] for name in MAPS],
            "fidelity": [self.fidelity[name] for name in FIDELITY],
        }
        return {name: np.asarray(fields[name], kind) for name, (_, kind, _) in FIELDS.items()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        label, visual, audio = fields["labels"]
        batches = {}
        for timing, (picture, sound), (known, true), path in zip(
            TIMINGS, fields["evidence"], fields["offsets"], fields.get("paths", [None] * 3), strict=True
        ):
            evidence = Evidence(Channel(*picture), Channel(*sound), label | True, fields["fps"], known)
            batches[timing] = Batch(evidence, label, visual, audio, true, path)
        facts = json.loads(fields["facts"])
        facts |= {name: tuple(value) for name, value in facts.items() if isinstance(value, list)}
        facts |= {track: msgspec.convert(facts[track], TrackFacts) for track in ("visual", "audio")}
        facts["overlays"] = msgspec.convert(facts.get("overlays", ()), tuple[Overlay, ...])
        facts |= {name: np.array(facts[name]) for name in ("times", "path") if facts.get(name) is not None}
        return cls(
            fields["name"].decode(),
            fields["group"].decode(),
            batches,
            Facts(**facts),
            dict(zip(BASELINES, fields["passive"], strict=True)),
            dict(zip(MAPS, fields["pixels"], strict=True)),
            dict(zip(FIDELITY, fields["fidelity"].tolist(), strict=True)),
            json.loads(fields.get("spans", "null")),
        )
