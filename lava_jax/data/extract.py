"""The slow stage: from videos to stored scores, resumable, and in shards if need be."""

import hashlib
import json
import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import av
import numpy as np

from lava_jax.data.fingerprint import fingerprint, short_name, source_name
from lava_jax.data.measure import Treatment, measure
from lava_jax.data.readers import generated, list_sources
from lava_jax.data.record import Record
from lava_jax.data.settings import Extraction
from lava_jax.data.splits import Entry, LeftOut, split_sources, stable_hash
from lava_jax.data.store import INFO, Store, build
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, as_path, failing_as, is_remote, write_text, written_whole
from lava_jax.forgery.marking import Marker
from lava_jax.fusion.load import load_fusion
from lava_jax.marks.key import Key
from lava_jax.owned import replacing
from lava_jax.progress import progress
from lava_jax.text import as_csv

GENERATED_CLIPS = 12
_NAMED = 5
# Does some work on this process's share of a list, and returns once every process has done its own.
Divide = Callable[[Sequence[Any], Callable[[Sequence[Any]], None]], None]


@dataclass(frozen=True, slots=True)
class _Job:
    """One clip, and the folder that holds a file for each condition that is done."""

    source: Entry
    split: str
    seed: int
    folder: Path

    def file(self, condition: Treatment) -> Path:
        return self.folder / f"{condition.key}.npz"

    def missing(self, conditions: Iterable[Treatment]) -> list[Treatment]:
        return [condition for condition in conditions if not self.file(condition).exists()]

    def skip_note(self, conditions: Iterable[Treatment]) -> Path:
        """Where a worker says why it could not measure these conditions."""
        return self.folder / f"skipped-{short_name(sorted(each.key for each in conditions))}.txt"


def extract(
    settings: Extraction,
    conditions: Iterable[str],
    folder: PathLike,
    media: PathLike | None = None,
    *,
    home: Path = Path(),
    divide: Divide = lambda items, work: work(items),
) -> Store | None:
    """Measure whatever `folder` still lacks. Without `media`, on generated clips.

    Plug-ins are sought in `home` first. Clips that are left out are named in `folder`/left_out.csv.
    Returns None only while other shards are unfinished.
    """
    wanted = [Treatment.parse(name, home) for name in dict.fromkeys(conditions)]
    about = fingerprint(settings, home)
    cache = as_path(settings.cache or folder)
    root = (cache if is_remote(cache) else cache.expanduser().absolute()) / short_name(about)
    jobs, left_out = _jobs(settings, media, root, home)
    with failing_as("keep scores in", root.parent):
        root.mkdir(parents=True, exist_ok=True)
        write_text(root / "settings.json", json.dumps(about, indent=1))
        divide(jobs[settings.shard :: settings.shards], lambda own: _work(own, wanted, settings))

        unfinished = {job.source.name: job.skip_note(wanted) for job in jobs if job.missing(wanted)}
        if not all(skip_note.exists() for skip_note in unfinished.values()):
            return None
        skipped = {name: json.loads(skip_note.read_text()) for name, skip_note in unfinished.items()}
        divide([as_path(folder)], lambda own: _name_left_out(left_out | skipped, own))
        _report_skipped(skipped, len(jobs))
        done = [job for job in jobs if job.source.name not in skipped]
        splits = {split: [job for job in done if job.split == split] for split in settings.shares}
        selection = short_name({split: [job.folder.name for job in own] for split, own in splits.items()})
        folders = {each.name: root / "datasets" / short_name(selection, each.key) for each in wanted}

        def store(conditions: Sequence[Treatment]) -> None:
            unbuilt = [each for each in conditions if not (folders[each.name] / INFO).exists()]
            for each in progress(unbuilt, label="storing", unit="dataset"):
                files = {split: [job.file(each) for job in members] for split, members in splits.items()}
                build(folders[each.name], files, {**about, "condition": each.name, "skipped": skipped})

        divide(wanted, store)
    counts = Counter(left_out.values()) + Counter({"missing or unreadable": len(skipped)})
    return Store(folders, {split: len(members) for split, members in splits.items()}, skipped, counts)


def experiment_key(seed: int) -> Key:
    """A key that anyone can make again. It is for experiments, and protects nothing."""
    return Key(hashlib.sha256(f"lava-jax experiment {seed}".encode()).digest())


def _jobs(settings: Extraction, media: PathLike | None, root: Path, home: Path) -> tuple[list[_Job], LeftOut]:
    if media is None and settings.dataset != "folder":
        raise LavaError(f"the dataset {settings.dataset} needs its folder; give it with --media")
    unlisted: LeftOut = {}
    if media is None:
        sources = generated(settings.clips or GENERATED_CLIPS)
    else:
        sources = list_sources(settings.dataset, media, unlisted, home)
    splits, undealt = split_sources(sources, settings.shares, limit=settings.clips, seed=settings.seed)
    if left_out := unlisted | undealt:
        reasons = "; ".join(f"{count} ({why})" for why, count in Counter(left_out.values()).most_common())
        warnings.warn(f"{media}: {len(left_out)} clips are left out: {reasons}", LavaWarning, stacklevel=3)
    jobs = []
    for split, members in splits.items():
        for place, source in enumerate(members):
            # The last two bits count up, so that the edit "mixed" balances even a small split.
            seed = stable_hash(settings.seed, source.name) & ~3 | place % 4
            name = source_name(source, seed)
            jobs.append(_Job(source, split, seed, root / "clips" / name[:2] / name))
    if not jobs:
        raise LavaError(f"{media} has no clip in the splits {', '.join(settings.shares)}")
    return jobs, left_out


def _work(jobs: Sequence[_Job], conditions: Sequence[Treatment], settings: Extraction) -> None:
    if not (jobs := [job for job in jobs if job.missing(conditions)]):
        return
    fusion, waiting, stop = load_fusion(), iter(jobs), threading.Event()
    events: SimpleQueue[Future[None] | None] = SimpleQueue()  # None for each record, or a worker that ended

    def work() -> None:
        """Each worker has its own marks, since a bridged model may keep state between calls."""
        marker = Marker(experiment_key(settings.seed), settings.visual, settings.audio, settings.strength)
        _ = marker.picture, marker.sound  # a backend that cannot load is no fault of a clip
        while not stop.is_set() and (job := next(waiting, None)):
            job.folder.mkdir(parents=True, exist_ok=True)
            for condition, record in measured(job, marker):
                with written_whole(job.file(condition)) as draft:
                    np.savez_compressed(draft, **record.to_fields())
                events.put(None)
                if stop.is_set():
                    return

    def measured(job: _Job, marker: Marker) -> Iterator[tuple[Treatment, Record]]:
        try:
            yield from measure(job.source, job.missing(conditions), settings, marker, fusion, job.seed)
        except (LavaError, av.FFmpegError) as error:
            write_text(job.skip_note(conditions), json.dumps(str(error)))

    def records(pool: ThreadPoolExecutor) -> Iterator[None]:
        """One item for each record, since a clip with many conditions can take minutes."""
        for _ in range(workers):
            pool.submit(work).add_done_callback(events.put)
        for _ in range(workers):
            while (ended := events.get()) is None:
                yield None
            ended.result()

    workers, total = min(settings.workers, len(jobs)), sum(len(job.missing(conditions)) for job in jobs)
    with ThreadPoolExecutor(workers) as pool:
        try:
            deque(progress(records(pool), total=total, label="extracting", unit="clip"), 0)
        finally:
            stop.set()


def _name_left_out(left_out: LeftOut, folders: Sequence[Path]) -> None:
    for folder in folders:
        if left_out or (folder / "left_out.csv").exists():
            with replacing(folder) as drafts:
                write_text(drafts / "left_out.csv", as_csv(("clip", "reason"), sorted(left_out.items())))


def _report_skipped(skipped: dict[str, str], total: int) -> None:
    if not skipped:
        return
    listed = "; ".join(f"{name} ({reason})" for name, reason in list(skipped.items())[:_NAMED])
    message = f"{len(skipped)} of {total} clips could not be used: {listed}" + "; …" * (len(skipped) > _NAMED)
    if len(skipped) == total:
        raise LavaError(message)
    warnings.warn(message, LavaWarning, stacklevel=3)
