"""The report, and its JSON form."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self, get_type_hints

import msgspec
import numpy as np
from jaxtyping import Bool, Float, UInt8

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, write_text
from lava_jax.text import quoted, read_text

FORMAT = 2
Verdict = Literal["authentic", "tampered", "partial", "unverifiable", "repackaged"]
Kind = Literal["visual", "audio", "both", "cut"]
Status = Literal["ok", "lost", "absent"]
ManifestState = Literal["trusted", "valid", "invalid", "unreadable", "absent"]
Layer = Literal["mark", "record"]
_USUAL_SPEED = 0.05  # film on television runs 4% fast
_UNMOVED = 0.1, 0.01  # seconds, and a share of the speed, by which a mark's clock may differ from its file's
_IMAGES = "maps", "checked", "marked_times", "warps"


@dataclass(frozen=True)
class Segment:
    """From the first forged frame up to the next frame after the last. A cut spans one frame.

    Attributes:
        overlay: Whether it was laid over or around the original, as a caption, music or other footage is.
        box: Where the picture changed, in shares of the upright frame: left, top, right, bottom.
    """

    start: float
    end: float
    kind: Kind
    probability: float
    overlay: bool = False
    box: tuple[float, float, float, float] | None = None


@dataclass(frozen=True)
class Visual:
    """Attributes:
    speed: How many times as fast the picture plays as it was marked.
    reach: The smallest change that would be found 19 times in 20 in this file: a share of the picture's
        area, for half a second, where things move.
    layers: What it was judged by: its mark, or the comparison with a signed record.
    mirrored: Whether it is a mirror image of the picture as marked.
    """

    status: Status
    speed: float | None = None
    reach: float | None = None
    layers: tuple[Layer, ...] = ()
    mirrored: bool = False


@dataclass(frozen=True)
class Audio:
    """Attributes:
    offset: Seconds by which the sound is late, against the file as marked.
    stretch: Its length over its marked length.
    path: The offset at each frame, if it varies by more than a frame. None where it is unknown.
    reach: The briefest change, in seconds, that would be found 19 times in 20 in this file.
    layers: As for the picture.
    """

    status: Status
    offset: float | None = None
    stretch: float | None = None
    path: tuple[float | None, ...] | None = field(default=None, repr=False)
    reach: float | None = None
    layers: tuple[Layer, ...] = ()


@dataclass(frozen=True)
class Part:
    """From `start` to `end`, this file is the seconds `original` of the marked file `file_id`."""

    start: float
    end: float
    file_id: str | None
    original: tuple[float, float] | None


@dataclass(frozen=True)
class Provenance:
    """The signed record that a file was compared with.

    Attributes:
        file: Its path.
        duration: The length of the original.
        trimmed: The seconds of the original that are missing before this file's start, and after its end.
        missing: The original's tracks that this file lacks, such as "sound" or "sound track 2".
        date: When it was signed, in UTC, as in "2026-03-01T09:30:00Z".
        title: The video's title. Like `date` and `publisher`, it is the signer's claim, and may be absent.
        signer_name: The name in the public key that checked it, which is a claim too.
    """

    file: str
    sha256: str
    duration: float
    trimmed: tuple[float, float] = (0.0, 0.0)
    missing: tuple[str, ...] = ()
    date: str | None = None
    title: str | None = None
    publisher: str | None = None
    signer_name: str | None = None


@dataclass(frozen=True)
class Manifest:
    """The state of a C2PA manifest, which never changes the verdict. `record` is its record's SHA-256."""

    state: ManifestState
    signer: str | None = None
    file_id: str | None = None
    problem: str | None = None
    record: str | None = None


@dataclass(frozen=True, eq=False)
class Report:
    """What was found in one file. Times are seconds from the first frame shown.

    Attributes:
        probability: That each frame is forged.
        visual_probability: That its picture is forged; NaN where there is no evidence.
        audio_probability: The same for its sound.
        file_id: The id written at marking, in hexadecimal.
        original: Which seconds of the file as marked this one starts and ends at.
        notes: Sentences: what could not be read, and what the marks cannot prove.
        c2pa: None where the c2pa extra is not installed.
        maps: Above 127 where the picture's mark is absent. They are not part of the JSON.
        parts: Which seconds are which of the original. If files were joined, `file_id` is the longest's.
        checked: The part of the upright picture that could mostly be judged. It is not in the JSON.
        signer: The id of the public key that signed `record`, or of those whose records were searched.
        record: None unless a signed record of the file was found.
        marked_times: Where each frame stood in the file as marked, if known. It is not in the JSON.
        warps: If the picture was reframed, each frame's homography onto the original. It is not in the JSON.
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
    parts: tuple[Part, ...] = ()
    checked: Bool[np.ndarray, "rows columns"] | None = field(default=None, repr=False)
    signer: str | None = None
    record: Provenance | None = None
    marked_times: Float[np.ndarray, "frames"] | None = field(default=None, repr=False)
    warps: Float[np.ndarray, "frames 3 3"] | None = field(default=None, repr=False)

    @property
    def off_speed(self) -> float | None:
        """How many times as fast it plays, if that is more than 5% off. With no picture, its sound counts."""
        speed = 1 / (self.audio.stretch or 1) if self.visual.status == "absent" else self.visual.speed or 1
        return speed if round(abs(speed - 1), 3) > _USUAL_SPEED else None

    @property
    def is_retimed(self) -> bool:
        """Whether it was trimmed, or either track was moved or plays at another speed."""
        shifts = self.original[0] if self.original else 0, self.audio.offset or 0
        speeds = self.visual.speed or 1, self.audio.stretch or 1
        is_moved = max(map(abs, (*shifts, *(self.record.trimmed if self.record else ())))) > _UNMOVED[0]
        return is_moved or max(abs(speed - 1) for speed in speeds) > _UNMOVED[1]

    def to_json(self) -> str:
        """One line of strict JSON."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _IMAGES}
        return json.dumps({"format": FORMAT, **values}, default=_plain, allow_nan=False)

    def save(self, path: PathLike) -> None:
        """Write the JSON form, whole or not at all."""
        write_text(path, self.to_json() + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or `--json` wrote, in any release. Its verdict stays as it was given."""
        text = read_text(path, limit=1 << 30)
        try:
            data = json.loads(text)
            if data["format"] not in range(1, FORMAT + 1):
                raise LavaError(f"{path} has format {quoted(data['format'])}; upgrade lava-jax to read it")
            return cls(**_report_fields(data))
        except KeyError as error:
            raise LavaError(f"{path} is not a lava report: it lacks {error}") from error
        except (ValueError, msgspec.ValidationError, TypeError, OverflowError, RecursionError) as error:
            raise LavaError(f"{path} is not a lava report: {error}") from error


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return asdict(value)
    # By way of text, a float32 keeps every bit and gains no spurious digits.
    return [None if digits == "nan" else float(digits) for digits in map(str, value)]


def _report_fields(data: dict[str, Any]) -> dict[str, Any]:
    times, hints = np.array(data["times"], float), get_type_hints(Report)
    given = {"visual_probability": [None] * len(times), "audio_probability": [None] * len(times), **data}
    names = ("probability", "visual_probability", "audio_probability")
    traces = {name: np.array(given[name], np.float32) for name in names}
    if not times.size or any(trace.shape != (times.size,) for trace in (times, *traces.values())):
        raise ValueError("it needs one time and one probability per frame")
    plain = {"file", "verdict", "segments", "visual", "audio"} | data.keys() & hints.keys() - {
        "times",
        *_IMAGES,
        *names,
    }
    others = {name: msgspec.convert(data[name], hints[name]) for name in sorted(plain)}
    return {"times": times, "duration": float(times[-1]), **traces, **others}
