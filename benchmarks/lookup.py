"""The CPU time to find a record among many, from opening the folder to the first shortlist."""

import os
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from speed import Row

SECONDS = 60  # of each rival


def crowd(key_file: Path, record: Path, received: Path, count: int) -> list[Row]:
    """Look for `record`, of which `received` is a copy with sound, among `count` - 1 simulated rivals."""
    # Late, since the benchmark's child processes start with this one's peak memory.
    from lava_jax import Key, PublicKey
    from lava_jax.media import open_media
    from lava_jax.records.archive import Archive
    from lava_jax.records.format import SignedRecord

    signer, media = PublicKey.of(Key.load(key_file)), open_media(received)
    file_id = int(SignedRecord.open(record).header.file_id, 16)
    picture, sound = media.pictures[0], media.sounds[0]

    def timed(folder: Path, find: Callable[[Archive], list[SignedRecord]]) -> float:
        start = time.process_time()
        if [each.path.name for each in find(Archive([folder], [signer]))[:1]] != [record.name]:
            sys.exit(f"a lookup among the {folder.name} records did not put the true one first")
        return time.process_time() - start

    def by_picture(archive: Archive) -> list[SignedRecord]:
        return next(archive.shortlists(picture, None)).records

    lookups = [
        ("by id", "varied", lambda archive: archive.with_id(file_id)),
        ("by sound", "varied", lambda archive: next(archive.shortlists(picture, sound)).records),
        ("by the picture alone", "varied", by_picture),
        ("by the picture, all from one studio", "studio", by_picture),
    ]
    rows, building = [], []
    with TemporaryDirectory() as scratch, patch.dict(os.environ, XDG_CACHE_HOME=f"{scratch}/cache"):
        for name in "varied", "studio":
            write_rivals(key_file, record, Path(scratch, name), count - 1, is_studio=name == "studio")
            shutil.copy(record, Path(scratch, name))
        for name, folder, find in lookups:
            first, later = (timed(Path(scratch, folder), find) for _ in range(2))
            rows.append(Row(f"A lookup among {count:,} simulated records, {name}", "", later, 2, " CPU s"))
            building.append(max(0, first - later))
    parts = "{:.1f} s for ids, {:.1f} s for sound, {:.1f} s for looks; {:.1f} s for one studio's pictures"
    return [
        *rows,
        Row("Building their index, once", parts.format(*building), sum(building[:3]), 30, " CPU s"),
    ]


def write_rivals(key_file: Path, record: Path, folder: Path, count: int, *, is_studio: bool) -> None:
    """They have the record's fingerprints, played backwards from another start, and hold no copies.

    The sound's bands are rolled too, and the picture's cells are unless they show the same studio.
    """
    import hashlib

    import msgspec
    import numpy as np

    from lava_jax import Key
    from lava_jax.records import format
    from lava_jax.records.fingerprint import BANDS, LEVELS_A_SECOND, SIDE

    def blob(content: bytes) -> format.Blob:
        return format.Blob(len(content), hashlib.sha256(content).hexdigest())

    key, true, rng = Key.load(key_file), format.SignedRecord.open(record), np.random.default_rng(0)
    tables = []
    for track in true.header.tracks:
        pace, width = (1, SIDE**2) if track.kind == "picture" else (LEVELS_A_SECOND, BANDS)
        table = np.frombuffer(b"".join(true.read(track.fingerprint)), np.uint8).reshape(-1, width)
        tables.append(np.resize(table[::-1], (SECONDS * pace, width)))
    folder.mkdir()
    for number in range(count):
        listings, body = [], b""
        for track, table in zip(true.header.tracks, tables, strict=True):
            length, width = table.shape
            shift = 0 if is_studio and track.kind == "picture" else rng.integers(width // 4, width // 2)
            body += (rows := np.roll(table, (rng.integers(length), shift), (0, 1)).tobytes())
            listings.append(
                msgspec.structs.replace(track, end=SECONDS, fingerprint=blob(rows), copy=blob(b""))
            )
        format.write(
            path := folder / f"{number}.lava",
            key,
            format.Header(f"{number:08x}", SECONDS, tuple(listings)),
            [],
        )
        with path.open("ab") as file:
            file.write(body)
