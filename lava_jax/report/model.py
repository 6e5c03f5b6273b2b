"""The report, and its JSON form."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self, get_args

import numpy as np
from jaxtyping import Float, UInt8

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, written_whole
from lava_jax.text import quoted, read_text

FORMAT = 1
Verdict = Literal["authentic", "tampered", "partial", "unverifiable"]
Kind = Literal["visual", "audio", "both", "cut"]
Status = Literal["ok", "lost", "absent"]
ManifestState = Literal["trusted", "valid", "invalid", "unreadable", "absent"]


@dataclass(frozen=True)
class Segment:
    """From the first forged frame up to the next frame after the last. A cut spans one frame."""

    start: float
    end: float
    kind: Kind
    probability: float


@dataclass(frozen=True)
class Visual:
    status: Status


@dataclass(frozen=True)
class Audio:
    """`offset` is seconds late against the picture; `stretch` is the length over the marked length."""

    status: Status
    offset: float | None = None
    stretch: float | None = None


@dataclass(frozen=True)
class Manifest:
    """The state of a C2PA manifest. It never changes the verdict."""

    state: ManifestState
    signer: str | None = None
    file_id: str | None = None
    problem: str | None = None


@dataclass(frozen=True, eq=False)
class Report:
    """What was found in one file. Times are seconds from the first frame shown.

    Attributes:
        probability: That each frame is forged; 0 where there is no evidence.
        visual_probability: That its picture is forged; NaN where there is no evidence.
        audio_probability: The same for its sound.
        file_id: The id written at marking, in hexadecimal.
        original: Which seconds of the file as marked this one starts and ends at.
        notes: Sentences: what could not be read, and what the marks cannot prove.
        c2pa: None where the c2pa extra is not installed.
        maps: Above 127 where the picture's mark is absent. They are not part of the JSON.
    """

    file: str
    verdict: Verdict
    times: Float[np.ndarray, "frames"] = field(repr=False)
    probability: Float[np.ndarray, "frames"] = field(repr=False)
    segments: list[Segment]
    visual: Visual
    audio: Audio
    visual_probability: Float[np.ndarray, "frames"] = field(repr=False)
    audio_probability: Float[np.ndarray, "frames"] = field(repr=False)
    duration: float
    fusion: str = "default"
    file_id: str | None = None
    original: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    c2pa: Manifest | None = None
    maps: UInt8[np.ndarray, "frames height width"] | None = field(default=None, repr=False)

    def to_json(self) -> str:
        """One line of strict JSON."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "maps"}
        return json.dumps({"format": FORMAT, **values}, default=_plain, allow_nan=False)

    def save(self, path: PathLike) -> None:
        with written_whole(path) as draft:
            draft.write_text(self.to_json() + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or `--json` wrote. Fields that a later release has added are skipped."""
        text = read_text(path, limit=1 << 30)
        try:
            data = json.loads(text)
            if data["format"] != FORMAT:
                raise LavaError(f"{path} has format {quoted(data['format'])}; upgrade lava-jax to read it")
            return cls(**_report_fields(data))
        except KeyError as error:
            raise LavaError(f"{path} is not a lava report: it lacks {error}") from error
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise LavaError(f"{path} is not a lava report: {error}") from error


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return asdict(value)
    # By way of text, a float32 keeps every bit and gains no spurious digits.
    return [None if digits == "nan" else float(digits) for digits in map(str, value)]


def _one_of(choices: Any, value: Any) -> Any:
    if value not in get_args(choices):
        raise ValueError(f"{quoted(value)} is not one of {', '.join(get_args(choices))}")
    return value


def _report_fields(data: dict[str, Any]) -> dict[str, Any]:
    def maybe(kind: type, table: dict[str, Any], name: str) -> Any:
        return None if table.get(name) is None else kind(table[name])

    times = np.array(data["times"], float)
    given = {"visual_probability": [None] * len(times), "audio_probability": [None] * len(times), **data}
    names = ("probability", "visual_probability", "audio_probability")
    traces = {name: np.array(given[name], np.float32) for name in names}
    if not times.size or any(trace.shape != (times.size,) for trace in (times, *traces.values())):
        raise ValueError("it needs one time and one probability per frame")
    audio, manifest = dict(data["audio"]), maybe(dict, data, "c2pa")
    return {
        **traces,
        "file": str(data["file"]),
        "verdict": _one_of(Verdict, data["verdict"]),
        "times": times,
        "segments": [
            Segment(float(s["start"]), float(s["end"]), _one_of(Kind, s["kind"]), float(s["probability"]))
            for s in data["segments"]
        ],
        "visual": Visual(_one_of(Status, data["visual"]["status"])),
        "audio": Audio(
            _one_of(Status, audio["status"]), maybe(float, audio, "offset"), maybe(float, audio, "stretch")
        ),
        "duration": float(data.get("duration", times[-1])),
        "fusion": str(data.get("fusion", "default")),
        "file_id": maybe(str, data, "file_id"),
        "original": maybe(tuple, data, "original"),
        "notes": tuple(map(str, data.get("notes", ()))),
        "c2pa": manifest
        and Manifest(
            _one_of(ManifestState, manifest["state"]),
            *(maybe(str, manifest, name) for name in ("signer", "file_id", "problem")),
        ),
    }
