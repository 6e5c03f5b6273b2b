"""A run's `config.toml`: every setting, under a comment for each thing that the caller gave besides."""

import re
import tomllib
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax

from lava_jax import owned
from lava_jax.config import dump_config, find_config, load_config
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation import writing
from lava_jax.evaluation.mesh import Cluster, everywhere
from lava_jax.files import PathLike, as_path, failing_as, write_text
from lava_jax.text import read_text
from lava_jax.training.settings import Training

RECORD = "config.toml"
_NOTE = re.compile(r"(?m)^# ((?:(media|scores): |The caller's own (\w+)\.)[^\r\n]*)")


def notes_on(media: PathLike | None, scores: str | None, code: list[str]) -> list[str]:
    """What no config can hold: the videos' folder, the digest of the scores, and the names of objects."""
    notes = [f"media: {Path(media).resolve().name!a}"] if media else []
    notes += [f"scores: {scores}"] if scores else []
    return notes + [f"The caller's own {name}." for name in code]


def check_given(config: PathLike, notes: list[str]) -> None:
    """Refuse a run's record without all that the run was given, since it would train something else."""
    if (path := find_config(config)).name != RECORD:
        return
    given = [note[1:] for note in _NOTE.findall("".join(f"# {note}\n" for note in notes))]
    lacking = [note[1:] for note in _NOTE.findall(read_text(path)) if note[1:] not in given]
    if lacking:
        names = [f"--{data}" if data else f"{code}= in Python" for data, code in lacking]
        raise LavaError(f"{config} lacks what its run was given: {', '.join(names)}; give that again")


def holds_earlier_run(out: PathLike | None) -> bool:
    """Whether version 0.1 began a run there. It wrote configs of format 1."""
    if out is None:
        return False
    with failing_as("read", record := as_path(out) / RECORD):
        return record.exists() and bool(re.search(r"(?m)^format = 1$", read_text(record)))


def claim(folder: Path, config: Training, notes: list[str]) -> Training:
    """The run's settings, as its folder records them. It must be new, empty, or hold this same run."""
    record, place = folder / RECORD, {"shard": config.data.shard, "shards": config.data.shards}
    # Where a run takes place is no part of what it is.
    placeless = replace(config, cluster=Cluster(), data=replace(config.data, shard=0, shards=1))
    with failing_as("read", folder):
        text = record.read_bytes().decode(errors="replace") if record.exists() else None
        crowded = folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir())
    everywhere(True)  # no process may add to the folder before all have looked at it
    if text is None:
        if crowded:
            raise LavaError(f"{folder} holds other files; give --out a new or empty folder")
        if jax.process_index() == 0:
            write_text(record, "".join(f"# {note}\n" for note in notes) + dump_config(placeless))
        return config
    begun, recorded = load_config(Training, record), dict(_keys(tomllib.loads(text)))
    if begun.task == "paper" and "tuning.companions" not in recorded:  # its checkpoints hold none
        begun = replace(begun, tuning=replace(begun.tuning, companions=0))
    before, now = dict(_keys(asdict(begun))), dict(_keys(asdict(placeless)))
    changed = [key for key in now if now[key] != before.get(key)]
    other = [key for key in changed if key in recorded]
    if other or [note for note, *_ in _NOTE.findall(text)] != notes:
        raise LavaError(
            f"{folder} holds a run with other settings ({', '.join(other) or 'its clips or code'}); "
            f"give --out a new folder, or go on with it by its own config, {record}"
        )
    owned.claim(folder, [*writing.TABLES, *writing.OUTDATED, "left_out.csv"])
    if changed:
        warnings.warn(f"{folder} is older than {', '.join(changed)}, and goes on without", LavaWarning, 3)
    return replace(begun, cluster=config.cluster, data=replace(begun.data, **place))  # type: ignore[arg-type]


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
