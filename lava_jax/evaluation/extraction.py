"""Extraction on a cluster, and `lava extract`, which writes its scores as one table."""

import glob
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lava_jax.config import Overrides, config_home, load_config
from lava_jax.data.settings import SPLITS, TIMINGS, Extraction
from lava_jax.errors import LavaError
from lava_jax.evaluation.mesh import Cluster, everywhere, shared_folder
from lava_jax.evaluation.settings import Evaluation
from lava_jax.files import PathLike, as_path, local_path
from lava_jax.owned import claim, replacing
from lava_jax.progress import progress
from lava_jax.text import as_csv, suggestion

if TYPE_CHECKING:
    from lava_jax.data.store import Store

_CHECK_IN = 5  # seconds


def extract(
    config: PathLike | Extraction | Evaluation,
    out: PathLike,
    media: PathLike | None = None,
    overrides: Overrides = (),
    *,
    conditions: Sequence[str] = (),
    timing: str = "withheld",
) -> "Store | None":
    """Mark, forge and distort videos, and write each frame's scores and labels as a table for `labelled_set`.

    Args:
        config: An evaluation's config, as a file, a shipped name or an object; or just its `data`.
        out: The table, a .parquet or .csv file. The cache lies beside it, unless `data.cache` names a folder.
        media: A folder of videos or a dataset. Without it, the clips are generated.
        overrides: Keys of the config to change, as {"name": value} or ["name=value"].
        conditions: Each is "EDIT/CHANNEL" or a name in the config. By default, all that its tables use.
        timing: "withheld" leaves the sound where it arrived, and "used" aligns it by the marks' time codes.
            "corrected" is withheld, after the paper's resampling of the sound to the picture's length.

    Returns:
        All that was measured, or None while other shards are unfinished.
    """
    if isinstance(config, Extraction):
        settings, cluster = load_config(Extraction, config, overrides), Cluster()
    else:
        whole = load_config(Evaluation, config, overrides).resolved()
        names = conditions or [name for table in whole.tables.values() for name in table.conditions]
        conditions = [
            c for one in map(whole.condition, names) if one.origin == "extracted" for c in one.clips
        ]
        settings, cluster = whole.data, whole.cluster
    table = as_path(out)
    if not conditions:
        raise LavaError("no condition is to be extracted; name one, such as both/h264_23")
    if table.suffix not in (".parquet", ".csv"):
        raise LavaError(f"cannot write {out}: the table must end in .parquet or .csv")
    if timing not in TIMINGS:
        raise LavaError(f"no timing is named {timing!r}; {suggestion(timing, TIMINGS)}")
    cluster.join()
    claim(table.parent, [glob.escape(table.name)])
    folder = shared_folder(table.parent / f"{table.name}.cache")
    store = extracted(settings, conditions, folder, media and local_path(media), config_home(config))

    def write(tables: Sequence[Path]) -> None:
        for each in tables:
            with replacing(each.parent) as drafts:
                _write_table(drafts / each.name, _clips(store, timing))

    if store is not None:
        _divide([table], write)
    return store


def extracted(
    settings: Extraction, conditions: Iterable[str], folder: Path, media: PathLike | None, home: Path = Path()
) -> Any:
    """A `Store`, or None while other shards are unfinished. Each process measures its share of the clips."""
    from lava_jax.data.extract import extract  # its libraries take seconds to import

    settings = replace(settings, cache=settings.cache or str(folder / "scores"))
    store = extract(settings, conditions, folder, media, home=home, divide=_divide)
    if store is None and settings.shards == 1:
        raise LavaError(
            f"the processes do not find each other's scores in {settings.cache}; "
            "they need that same folder, and the same videos, code, libraries and kind of device"
        )
    return store


def _divide(items: Sequence[Any], work: Callable[[Sequence[Any]], None]) -> None:
    """Work on this process's share, and wait for the others."""
    if jax.process_count() == 1:
        return work(items)
    # A collective gives up on a process that stays away for long, so each checks in while it works.
    with ThreadPool(1) as pool:
        result = pool.apply_async(work, [items[jax.process_index() :: jax.process_count()]])
        while True:
            result.wait(_CHECK_IN)
            is_ready = result.ready()
            has_failed = is_ready and not result.successful()
            if not everywhere(not has_failed):
                if has_failed:
                    result.get()
                raise LavaError("another process could not extract its scores")
            if everywhere(is_ready):
                return None


def _clips(store: "Store", timing: str) -> Iterator[dict[str, np.ndarray]]:
    """The columns of each clip under each condition. All versions of a video keep its group and split."""
    parts = [(name, split) for name in store.folders for split in SPLITS if store.count(split)]
    clips = ((name, split, clip) for name, split in parts for clip in store.labelled(name).records(split))
    total = len(store.folders) * store.count()
    for condition, split, clip in progress(clips, total=total, label="writing", unit="clip"):
        batch = clip.batch(timing)
        columns = {
            "clip": clip.name if len(store.folders) == 1 else f"{clip.name} ({condition})",
            "condition": condition,
            "group": clip.group,
            "split": split,
            "fps": batch.evidence.fps,
            "frame": np.arange(len(batch.label)),
            "visual": batch.evidence.visual.score,
            "audio": batch.evidence.audio.score,
            "label": batch.label.astype(np.int8),
            "visual_label": batch.visual.astype(np.int8),
            "audio_label": batch.audio.astype(np.int8),
            "offset": batch.true_path,
        }
        yield dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def _write_table(path: Path, clips: Iterator[dict[str, np.ndarray]]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    tables = (pa.table({name: np.array(column) for name, column in clip.items()}) for clip in clips)
    first = next(tables)
    if path.suffix == ".parquet":
        with parquet.ParquetWriter(path, first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        for table in chain([first], tables):
            text = as_csv(table.column_names, zip(*table.to_pydict().values(), strict=True))
            file.write(text if table is first else text.partition("\n")[2])
