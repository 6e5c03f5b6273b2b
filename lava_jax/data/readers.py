"""The layouts of the public datasets, each listed as `Entry`s. No video is opened here.

FakeAVCeleb's reader has been checked against the meta_data.csv of v1.2. Its swaps stay within ten circles of
50 speakers, each of one origin and gender, so splits take whole circles and differ in who is in them. AV-
Deepfake1M's has been checked against the paths that bit-ml/AVH-Align lists, but against no real record. The
others, and AV-Deepfake1M++, follow public loaders.
"""

import csv
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from lava_jax.data.settings import SPLITS
from lava_jax.data.splits import THROUGHOUT, Entry, Fake, LeftOut, Spans, stable_hash
from lava_jax.errors import LavaError
from lava_jax.files import PathLike, local_path
from lava_jax.plugins import load
from lava_jax.text import quoted, read_text

_VIDEO = re.compile(r"\.(3gp|avi|flv|m2?ts|m4v|mkv|mov|mp4|mpe?g|mxf|ogv|ts|webm|wmv)", re.IGNORECASE)
_METADATA_LIMIT = 4 << 30
_SPEAKER = re.compile(r"id\d+")
_DONOR = re.compile(r"id\d{5}")

# A reader yields each clip that it can use, and the name of each that it cannot, with the reason.
Listing = Iterator[Entry | tuple[str, str]]


def list_sources(
    dataset: str, root: PathLike, left_out: LeftOut | None = None, home: Path = Path()
) -> list[Entry]:
    """Every usable entry of the dataset in the folder `root`, once, by name. Others go into `left_out`."""
    read, layout = READERS.get(dataset) or (load(dataset, home), f"what {dataset} lists")
    if not callable(read):
        raise LavaError(f"the dataset {dataset} is no function of a folder")
    if not local_path(root).is_dir():
        raise LavaError(f"{root} is not a folder; expected {layout}")
    sources: dict[str, Entry] = {}
    left_out = {} if left_out is None else left_out
    for source in read(Path(root)):
        if isinstance(source, tuple) and len(source) == 2:
            left_out.update([source])
        elif not (isinstance(source, Entry) and source.path):
            raise LavaError(f"the dataset {dataset} lists {quoted(source)}, which is no Entry with a path")
        elif source.split not in (None, *SPLITS):
            raise LavaError(f"{source.name} has the split {quoted(source.split)}, which is none of {SPLITS}")
        elif sources.setdefault(source.name, source) is not source:
            left_out[source.name] = "a second row for one file, which is read once"
    if not sources:
        raise LavaError(f"{root} does not hold what was expected: {layout}")
    return [sources[name] for name in sorted(sources)]


def generated(count: int) -> list[Entry]:
    return [Entry(f"generated/{index:06}", None, f"generated/{index:06}") for index in range(count)]


def _videos(root: Path) -> list[Path]:
    """Paths from `root`, without hidden files such as the ._ twins that macOS leaves."""
    found, seen = [], set()
    for folder, folders, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = [Path(folder, name).relative_to(root) for name in names if not name.startswith(".")]
        found += [path for path in paths if _VIDEO.fullmatch(path.suffix)]
    return sorted(found)


def _folder(root: Path) -> Listing:
    """Each subfolder is one speaker, each loose file its own, and copies of a file stay together."""
    videos = _videos(root)
    shared = len(Path(os.path.commonpath([path.parent for path in videos] or [Path()])).parts)
    first_copy: dict[int, str] = {}
    for path in videos:
        group = path.parts[shared]
        twin = first_copy.setdefault(_quick_hash(root / path), group)
        yield Entry(path.as_posix(), str(root / path), group, donors=(twin,) * (twin != group))


def _quick_hash(path: Path) -> int:
    """A hash of a file's size and start."""
    if path.is_file() and os.access(path, os.R_OK):
        with path.open("rb") as file:
            return stable_hash(path.stat().st_size, file.read(1 << 16).hex())
    return stable_hash(path.as_posix())


def _voxceleb2(root: Path) -> Listing:
    # The speaker is in the path, so vox2_meta.csv is not needed.
    for path in _videos(root):
        if len(path.parts) >= 3 and _SPEAKER.fullmatch(path.parts[-3]):
            yield Entry(path.as_posix(), str(root / path), path.parts[-3])
        else:
            yield path.as_posix(), "not in the folder of a speaker's video"


def _each_record(path: Path, convert: Callable[[dict[str, Any]], Entry]) -> Iterator[Entry]:
    try:
        records = json.loads(read_text(path, _METADATA_LIMIT))
    except (ValueError, RecursionError) as error:
        raise LavaError(f"{path} is not valid JSON: {error}") from error
    for number, record in enumerate(records if isinstance(records, list) else [records], 1):
        try:
            yield convert(record)
        except KeyError as error:
            raise LavaError(f"{path}: record {number} lacks the field {error}") from error
        except (TypeError, ValueError, AttributeError) as error:
            raise LavaError(f"{path}: record {number} is malformed: {error}") from error


def _spans(pairs: Iterable[list[float]] | None) -> Spans:
    spans = tuple((float(start), float(end)) for start, end in pairs or ())
    if not all(0 <= start <= end < math.inf for start, end in spans):
        raise ValueError(f"{quoted(pairs)} are not [start, end] pairs in seconds")
    return spans


def _one_of(record: dict[str, Any], field: str, meanings: dict[Any, Any]) -> Any:
    if record[field] not in meanings:
        raise ValueError(f"{field} is {quoted(record[field])}, not one of {', '.join(map(str, meanings))}")
    return meanings[record[field]]


def _lavdf(root: Path) -> Listing:
    """LAV-DF names no speakers, so its own splits are the only ones that can keep them apart."""

    def convert(record: dict[str, Any]) -> Entry:
        original, spans = record["original"] or record["file"], _spans(record["fake_periods"])
        visual, audio = (_one_of(record, f"modify_{x}", {False: (), True: spans}) for x in ("video", "audio"))
        split = _one_of(record, "split", {"train": "train", "dev": "validation", "test": "test"})
        fake = Fake(str(root / record["file"]), visual, audio, spans)
        return Entry(record["file"], str(root / original), original, fake=fake, split=split)

    for name in ("metadata.min.json", "metadata.json"):
        if (root / name).is_file():
            yield from _each_record(root / name, convert)
            return


def _avdeepfake1m(root: Path) -> Listing:
    """The test split has no labels. The other two are pooled, to be split again by speaker."""
    kinds = {"real": (False, False), "visual_modified": (True, False), "audio_modified": (False, True)}
    kinds |= dict.fromkeys(["both_modified", "both-modified"], (True, True))

    def convert(split: str, folder: Path, record: dict[str, Any]) -> Entry:
        file, modified = Path(record["file"]), _one_of(record, "modify_type", kinds)
        original = _avdeepfake1m_original(folder, file, record["original"]) if any(modified) else file
        spans = _spans(record["fake_segments"]) if any(modified) else ()
        visual, audio = (
            (_spans(record.get(f"{track}_fake_segments")) or spans) if changed else ()
            for track, changed in zip(("visual", "audio"), modified, strict=True)
        )
        # AV-Deepfake1M++ starts with the corpus: vox_celeb_2/SPEAKER, lrs3/TALK, silent_videos/subject_N_….
        speaker = re.match(r"(?:vox_celeb_2/)?(silent_videos/subject_\d+|(?:lrs3/)?[^/]+)", file.as_posix())
        fake = Fake(str(folder / file), visual, audio, spans)
        return Entry(f"{split}/{file.as_posix()}", str(folder / original), speaker[1], fake=fake)  # type: ignore[index]

    for split in ("train", "val"):
        table, folder = root / f"{split}_metadata.json", root / split
        folder = folder / split if (folder / split).is_dir() else folder  # as its archives unpack
        unpacked = folder.is_dir()
        for path in [table] if table.is_file() else (root / f"{split}_metadata").rglob("[!.]*.json"):
            for source in _each_record(path, partial(convert, split, folder)):
                yield source if unpacked else (source.name, f"there is no folder {split}")
    for folder in sorted(root.glob("test*/")):
        yield from ((f"{folder.name}/{path.as_posix()}", "it has no labels") for path in _videos(folder))


def _avdeepfake1m_original(folder: Path, fake: Path, named: str | None) -> Path:
    """The real video behind a fake. That of fake_p1.mp4 is real_p1.mp4, where there is one."""
    part = re.search(r"_p\d+\.mp4$", fake.name)
    if part and (folder / (real := fake.with_name(f"real{part[0]}"))).is_file():
        return real
    # The field may be empty, or name another fake, or point into VoxCeleb2, which is not here.
    return Path(named) if named and re.search(r"/real(_p\d+)?\.mp4$", named) else fake.with_name("real.mp4")


def _fakeavceleb(root: Path) -> Listing:
    """Columns go by position, since copies of the table name them differently."""
    table = root / "meta_data.csv"
    if not table.is_file():
        return
    rows = list(_fakeavceleb_rows(table))
    real = {row[0]: _fakeavceleb_name(row) for row in rows if row[4] == "A"}
    for row in rows:
        speaker, name, category = row[0], _fakeavceleb_name(row), row[4]
        # If the table lacks the original, it is still named, so that it is counted as missing.
        original = name if category == "A" else real.get(speaker, f"RealVideo-RealAudio/{speaker}")
        fake = Fake(str(root / name), THROUGHOUT * (category in "CD"), THROUGHOUT * (category in "BD"))
        # The columns target1 and target2 hold scraps of the file's name: some donors, and much else.
        donors = tuple(donor for donor in _DONOR.findall(row[8]) if donor != speaker)
        yield Entry(name, str(root / original), speaker, donors, fake)


def _fakeavceleb_name(row: list[str]) -> str:
    return "/".join([*re.split(r"[/\\]+", row[9].strip("/\\"))[-4:], row[8]])


def _fakeavceleb_rows(table: Path) -> Iterator[list[str]]:
    text = read_text(table, _METADATA_LIMIT)
    reader = csv.reader(text.split("\n"), delimiter=max(",;\t|", key=text.count), skipinitialspace=True)
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            # Titles, headers, totals and empty rows name no speaker; an index column may come before it.
            first = next((i for i, cell in enumerate(row) if _SPEAKER.fullmatch(cell.lower())), None)
            if first is None and not any(cell.endswith(".mp4") for cell in row):
                continue
            row = [] if first is None else row[first:]
            if len(row) < 10 or row[4] not in ("A", "B", "C", "D") or not all(row[8:10]):
                raise csv.Error("expected ten columns: a speaker first, A to D fifth, file and folder last")
            yield row
    except csv.Error as error:
        raise LavaError(f"{table}, line {reader.line_num}: {error}") from error


READERS: dict[str, tuple[Callable[[Path], Listing], str]] = {
    "folder": (_folder, "a folder with videos (.mp4, .mov, .mkv, .webm and the like) at any depth"),
    "lavdf": (_lavdf, "LAV-DF, with metadata.json or metadata.min.json beside train/, dev/ and test/"),
    "fakeavceleb": (_fakeavceleb, "FakeAVCeleb, with meta_data.csv beside its four folders of videos"),
    "voxceleb2": (_voxceleb2, "VoxCeleb2, with videos such as dev/mp4/id00012/VIDEO/00001.mp4"),
    "avdeepfake1m": (_avdeepfake1m, "AV-Deepfake1M, with train/ or val/ beside its _metadata(.json)"),
}
