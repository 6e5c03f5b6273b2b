"""Time, memory and disk of the commands beside ffmpeg, and then of the lookup and the researcher's path.

    python benchmarks/speed.py [--source FOOTAGE --other FOOTAGE] [--vmaf FFMPEG] [--only TABLE...]

It needs ffmpeg on the path and a quiet machine. The exit status is 1 if a target is missed.
"""

import argparse
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PYTHON = (sys.executable, "-c")
LAVA = (sys.executable, "-m", "lava_jax")
FFMPEG = ("ffmpeg", "-nostdin", "-y", "-v", "error")
NOWHERE = ("-f", "null", "-")
SYNTHESISE = """
import sys
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
write_clip(synthetic_clip(int(sys.argv[2]), seconds=10, height=360, width=640), sys.argv[1])
"""
# Enlarged footage is smoother than a camera's, so it gets grain.
ENLARGED = "fps=30,scale={0}:force_original_aspect_ratio=increase,crop={0},setsar=1,noise=c0s=3:c0f=t"
ENCODING = ("-pix_fmt", "yuv420p", "-preset", "veryfast", "-crf", 20, "-ar", 48_000, "-ac", 2)
QUICK = ("--crf", 20, "--preset", "veryfast")
TABLES = ("checking", "commands", "lookup", "research")


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    cpu_seconds: float
    written: float  # megabytes


class Row(NamedTuple):
    name: str
    measured: str
    value: float
    limit: float
    unit: str


def run(*command: object, status: int = 0) -> Cost:
    """A child starts with its parent's peak memory, so this process imports nothing heavy until the end."""
    start = time.perf_counter()
    process = subprocess.Popen([str(part) for part in command], stdout=subprocess.DEVNULL)
    _, ended, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(ended)
    if process.returncode != status:  # for `detect`, another verdict
        sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}")
    mebibytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(
        time.perf_counter() - start, mebibytes, usage.ru_utime + usage.ru_stime, usage.ru_oublock * 512 / 1e6
    )


def typical(*command: object, status: int = 0) -> Cost:
    """For short runs. The first may also fill the compile cache."""
    return statistics.median_low(run(*command, status=status) for _ in range(3))


def race(name: str, ours: Cost, theirs: float, limit: float) -> Row:
    return Row(name, f"{ours.seconds:.1f} s against {theirs:.1f} s", ours.seconds / theirs, limit, "×")


class Bench:
    """A key, and 10 s of 720p that it has marked. The command's cache and records are in `folder` too."""

    def __init__(self, folder: Path, source: Path | None, other: Path | None) -> None:
        os.environ.update(XDG_CACHE_HOME=str(folder / "cache"), LAVA_RECORDS=str(folder / "records"))
        self.folder, self.key = folder, ("--key", folder / "key")
        self.source, self.other = source or self.generated(0), other or self.generated(1)
        self.plain = self.excerpt(self.source, "1280:720", 10)
        run(*LAVA, "keygen", self.key[1])
        self.clip = self.marked(self.plain)
        (self.record,) = (folder / "records").iterdir()

    def generated(self, seed: int) -> Path:
        run(*PYTHON, SYNTHESISE, path := self.folder / f"generated{seed}.mkv", seed)
        return path

    def excerpt(self, source: Path, size: str, seconds: float) -> Path:
        path, looped = self.folder / f"{source.stem}-{size.partition(':')[2]}.mp4", ("-stream_loop", -1)
        run(*FFMPEG, *looped, "-i", source, "-t", seconds, "-vf", ENLARGED.format(size), *ENCODING, path)
        return path

    def marked(self, plain: Path) -> Path:
        self.marking = run(*LAVA, "embed", plain, path := plain.with_suffix(".marked.mp4"), *self.key, *QUICK)
        return path

    def checking(self, vmaf: str | None) -> Iterator[Row]:
        detect, clip = (*LAVA, "detect", *self.key), self.clip
        shutil.rmtree(self.folder / "cache", ignore_errors=True)
        first, short = run(*detect, clip), typical(*detect, clip)
        start, decoding = (
            typical(*each).seconds for each in ((*PYTHON, "import jax"), (*FFMPEG, "-i", clip, *NOWHERE))
        )
        yield race("`detect`, 10 s of 720p, against start and decoding", short, start + decoding, 2)
        yield race("The first run, with an empty cache, against a later one", first, short.seconds, 2.5)
        many = run(*detect, *[clip] * 10)
        yield race("Ten such clips in one call, against their decoding", many, 10 * decoding, 2.5)
        stranger = self.excerpt(self.other, "1280:720", 10)
        unknown = min(run(*detect, stranger, status=3) for _ in range(2))
        yield race("A clip that is not ours, against one that is", unknown, short.seconds, 1)

        small = self.marked(self.excerpt(self.source, "640:360", 60))
        minute, matching = run(*detect, small), ("-filter_complex", "signature=nb_inputs=2:detectmode=full")
        matched = run(*FFMPEG, "-i", small, "-i", small, *matching, *NOWHERE)
        yield race("`detect`, a minute of 360p, against `signature`", minute, matched.seconds, 1.3)
        for name, ours, path in (
            (("10 s of 720p", short, clip), ("a minute of 360p", minute, small)) if vmaf else ()
        ):
            peer = run(vmaf, *FFMPEG[1:], "-i", path, "-i", path, "-lavfi", "libvmaf=n_threads=2", *NOWHERE)
            yield race(f"`detect`, {name}, against VMAF", ours, peer.seconds, 0.5)

        published, target = ("--crf", 23, "--preset", "medium"), self.folder / "published.mp4"
        encoding = run(*FFMPEG, "-i", self.plain, "-crf", 23, "-preset", "medium", target).seconds
        embed = run(*LAVA, "embed", self.plain, target, *self.key, *published, "--force")
        yield race("`embed --crf 23 --preset medium`, against ffmpeg", embed, encoding, 1.6)

        large = self.marked(self.excerpt(self.source, "1920:1080", 60))
        long, decoding = run(*detect, large), run(*FFMPEG, "-i", large, *NOWHERE).seconds
        yield race("`detect`, a minute of 1080p, against its decoding", long, decoding, 1.5)
        others = f"{short.mebibytes:.0f} for the clip, {many.mebibytes:.0f} for ten"
        yield Row("Peak memory of that check", others, long.mebibytes, 800, " MiB")
        yield Row("Peak memory of its `embed`", "", self.marking.mebibytes, 800, " MiB")
        yield Row("What that check writes to disk", "", long.written, 50, " MB")

    def commands(self) -> Iterator[Row]:
        folder, public = self.folder, self.folder / "public"
        for rows in 250, 100_000:
            scores = (f"{n * 37 % 100 / 1000},{n * 61 % 100 / 1000}\n" for n in range(rows))
            (folder / f"{rows}.csv").write_text("visual,audio\n" + "".join(scores))
        calls = "import sys, lava_jax as lava; lava.detect(sys.argv[1], key=lava.Key.load(sys.argv[2]))"
        once = {
            "`keygen`": ("keygen", folder / "new"),
            "`pubkey`": ("pubkey", self.key[1], public),
            "`embed` of the clip, at the default quality": (
                "embed",
                self.plain,
                folder / "master.mp4",
                *self.key,
            ),
            "`demo`": ("demo", "--out", folder / "demo"),
        }
        twice = {
            "`--help`": ("--help",),
            "`backends`": ("backends",),
            "`records`": ("records", *self.key),
            "`record` of the clip": ("record", self.clip, *self.key),
            "`detect` with the public key": ("detect", self.clip, "--signer", public),
            "`detect` by the watermarks alone": ("detect", self.clip, *self.key, "--records", ""),
            "`detect --html`": ("detect", self.clip, *self.key, "--html", "--out", folder / "page"),
            "`fuse`, 250 frames": ("fuse", folder / "250.csv", "--fps", 25),
            "`fuse`, 100,000 frames": ("fuse", folder / "100000.csv", "--fps", 25),
        }
        for name, command in (once | twice).items():
            seconds = min(run(*LAVA, *command).seconds for _ in range(1 + (name in twice)))
            yield Row(name, "", seconds, math.inf, " s")
        seconds = run(*PYTHON, calls, self.clip, self.key[1]).seconds
        yield Row("`lava.detect` in a new Python, which compiles", "", seconds, math.inf, " s")

    def lookup(self) -> list[Row]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in the command; idle threads would spin
        from lookup import crowd

        return crowd(self.key[1], self.record, self.clip, 10_000)


def show(rows: list[Row]) -> int:
    """Print the table. 1 if a target is missed."""
    print("| Work | Measured | Target |\n|---|--:|--:|")
    for name, measured, value, limit, unit in rows:
        figure = f"{value:.{0 if value > 99 else 1}f}{unit}"
        figure = (f"**{figure}**" if value > limit else figure) + (f" ({measured})" if measured else "")
        print(f"| {name} | {figure} | {f'{limit:g}{unit}' if limit < math.inf else ''} |", flush=True)
    print()
    return int(any(row.value > row.limit for row in rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--source", type=Path, help="footage with sound, to loop (default: generated)")
    parser.add_argument("--other", type=Path, help="other such footage, which is never marked")
    parser.add_argument("--vmaf", metavar="FFMPEG", help="an ffmpeg that has libvmaf, to race against")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    args, missed = parser.parse_args(), 0
    if not shutil.which("ffmpeg"):
        parser.error("ffmpeg, the yardstick, is not on the path")
    with tempfile.TemporaryDirectory() as folder:
        if wanted := [name for name in TABLES[:3] if name in args.only]:
            bench = Bench(Path(folder), args.source, args.other)
            tables = {
                "checking": lambda: bench.checking(args.vmaf),
                "commands": bench.commands,
                "lookup": bench.lookup,
            }
            missed = max(show(list(tables[name]())) for name in wanted)
    if "research" in args.only:
        import fusion

        missed |= show(fusion.measure())
    return missed


if __name__ == "__main__":
    sys.exit(main())
