"""What records cost: their size, and the time of a check with one and of a search among many.

    python benchmarks/records.py [--source FOOTAGE] [--seconds 60] [--lines 1080] [--times 5] [--records 1000]

It needs ffmpeg on the path. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from speed import FFMPEG, LAVA, SYNTHESISE, Cost, Row, run, show

CROWDS = (
    ("with sound", True, False),
    ("by the picture alone", False, False),
    ("by the picture, all from one studio", False, True),
)


def crowd(key_file: Path, record: Path, received: Path, count: int) -> list[Row]:
    """The search by content, from opening the folder to the first shortlist, which must be the true record.

    Rivals have its fingerprints, played backwards from another start. The sound's bands are rolled too, and
    the picture's cells are unless the rivals show the same studio. They hold no copies.
    """
    import msgspec
    import numpy as np

    from lava_jax import Key, PublicKey
    from lava_jax.media import open_media
    from lava_jax.records import fingerprint, format
    from lava_jax.records.archive import Archive

    key, true, media = Key.load(key_file), format.SignedRecord.open(record), open_media(received)
    (empty := record.with_name("empty")).touch()
    rows, rng = [], np.random.default_rng(0)
    for name, sound, studio in CROWDS:
        for number in range(1, count):
            listings, blobs = [], []
            for track in true.header.tracks:
                width = fingerprint.SIDE**2 if track.kind == "picture" else fingerprint.BANDS
                table = np.frombuffer(b"".join(true.read(track.fingerprint)), np.uint8).reshape(-1, width)
                shift = 0 if studio and track.kind == "picture" else rng.integers(width // 4, width // 2)
                path = record.with_name(track.kind)
                np.roll(table[::-1], (rng.integers(len(table)), shift), (0, 1)).tofile(path)
                hashes = {"fingerprint": format.Blob.of(path), "copy": format.Blob.of(empty)}
                listings.append(msgspec.structs.replace(track, **hashes))
                blobs += [path, empty]
            header = format.Header(f"{number:08x}", true.header.duration, tuple(listings))
            format.write(record.with_name(f"{number}.lava"), key, header, blobs)
        start = time.process_time()
        archive = Archive([record.parent], [PublicKey.of(key)])
        found = next(archive.shortlists(media.pictures[0], media.sounds[0] if sound else None)).records
        if [each.path for each in found[:1]] != [record]:
            sys.exit(f"the search {name} did not put the true record first")
        rows.append(
            Row(f"A search among {count:,} records, {name}", "", time.process_time() - start, 2, " s")
        )
    return rows


def measure(folder: Path, args: argparse.Namespace) -> list[Row]:
    key, public, one = folder / "key", folder / "public", folder / "one"
    short, long, marked, copy = (folder / f"{name}.mp4" for name in ("short", "long", "marked", "copy"))
    if (source := args.source) is None:
        run(sys.executable, "-c", SYNTHESISE, source := folder / "source.mkv")
    encoding = ("-pix_fmt", "yuv420p", "-preset", "veryfast", "-crf", 23, "-ar", 48_000, "-ac", 2)
    size = f"fps=30,scale=-2:{args.lines}"
    run(*FFMPEG, "-stream_loop", -1, "-i", source, "-t", args.seconds, "-vf", size, *encoding, short)
    run(*LAVA, "keygen", key)
    run(*LAVA, "pubkey", key, public)
    run(*LAVA, "embed", short, marked, "--key", key, "--records", one)
    run(*FFMPEG, "-i", marked, *encoding, copy)
    (record,) = one.iterdir()

    def checking(*options: object) -> Cost:
        """The better of two turns, of which the first may fill the compile cache."""
        return min((run(*LAVA, "detect", copy, *options) for _ in range(2)), key=lambda cost: cost.seconds)

    plain, alone = checking("--key", key, "--records", ""), checking("--signer", public, "--records", one)
    rows = [Row("A record's size", "", record.stat().st_size / 1e6 * 60 / args.seconds, 1.5, " MB a minute")]
    for name, cost in ("the key", checking("--key", key, "--records", one)), ("the public key", alone):
        measured = f"{cost.seconds:.1f} s against {plain.seconds:.1f} s"
        measured += f"; {cost.cpu_seconds / plain.cpu_seconds:.2f}× the CPU time"
        rows.append(Row(f"A check with a record and {name}", measured, cost.seconds / plain.seconds, 2, "×"))
    if args.times > 1:
        run(*FFMPEG, "-stream_loop", args.times - 1, "-i", short, "-c", "copy", long)
        run(*LAVA, "embed", long, marked, "--key", key, "--force", "--records", folder / "long")
        peak = run(*LAVA, "detect", marked, "--signer", public, "--records", folder / "long").mebibytes
        measured = f"{peak:.0f} MiB against {alone.mebibytes:.0f} MiB"
        rows.append(
            Row(f"Peak memory, {args.times} times as long", measured, peak / alone.mebibytes, 1.25, "×")
        )
    # Last, since a child starts with its parent's peak memory.
    return rows + (crowd(key, record, copy, args.records) if args.records > 1 else [])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--source", type=Path, help="footage with sound, to loop (default: generated)")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--lines", type=int, default=1080)
    parser.add_argument("--times", type=int, default=5, help="length of the memory run; 1 skips it")
    parser.add_argument("--records", type=int, default=1000, help="among which to search; 1 skips it")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        return show(measure(Path(folder), args))


if __name__ == "__main__":
    sys.exit(main())
