"""Time and memory of `lava embed` and `lava detect` beside ffmpeg, as whole processes.

    python benchmarks/speed.py [--source FOOTAGE] [--seconds 60] [--turns 3]

It needs ffmpeg on the path and a quiet machine. The exit status is 1 if a target is missed.
benchmarks/fusion.py times the paper's fusion.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

LAVA = (sys.executable, "-m", "lava_jax")
FFMPEG = ("ffmpeg", "-nostdin", "-y", "-v", "error")
SYNTHESISE = """
import sys
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
write_clip(synthetic_clip(0, seconds=10, height=360, width=640), sys.argv[1])
"""
# Enlarged footage is smoother than a camera's, so it gets grain.
ENLARGED = "fps=30,scale={0}:force_original_aspect_ratio=increase,crop={0},setsar=1,noise=c0s=3:c0f=t"
PUBLISHED = ("--crf", 23, "--preset", "medium")
MANY = 20


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    cpu_seconds: float


class Row(NamedTuple):
    name: str
    measured: str
    value: float
    limit: float
    unit: str


def run(*command: object, status: int = 0) -> Cost:
    """A child starts with its parent's peak memory, so this process imports nothing heavy."""
    start = time.perf_counter()
    process = subprocess.Popen([str(part) for part in command], stdout=subprocess.DEVNULL)
    _, ended, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(ended)
    if process.returncode != status:  # for `detect`, another verdict
        sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}")
    mebibytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(time.perf_counter() - start, mebibytes, usage.ru_utime + usage.ru_stime)


def measure(folder: Path, source: Path | None, seconds: float, turns: int) -> list[Row]:
    names = "piece", "plain", "clip", "cropped", "other", "large", "long"
    piece, plain, clip, cropped, other, large, long = (folder / f"{name}.mp4" for name in names)
    key = "--key", folder / "key", "--records", ""  # records.py has what a record adds
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    if source is None:
        run(sys.executable, "-c", SYNTHESISE, source := folder / "source.mkv")
    run(*LAVA, "keygen", key[1])

    def make(path: Path, size: str, length: float) -> None:
        encoding = "-pix_fmt", "yuv420p", "-preset", "veryfast", "-crf", 20, "-ar", 48_000, "-ac", 2
        run(
            *FFMPEG,
            "-stream_loop",
            -1,
            "-i",
            source,
            "-t",
            length,
            "-vf",
            ENLARGED.format(size),
            *encoding,
            path,
        )

    def typical(*command: object, status: int = 0) -> Cost:
        return statistics.median_low(run(*command, status=status) for _ in range(turns))

    def decode(path: Path) -> float:
        return typical(*FFMPEG, "-i", path, "-f", "null", "-").seconds

    make(plain, "1280:720", 10)
    make(piece, "1920:1080", min(seconds, 10))
    run(*FFMPEG, "-stream_loop", -1, "-i", piece, "-t", seconds, "-c", "copy", large)
    run(*LAVA, "embed", plain, clip, *key, *PUBLISHED)
    shutil.rmtree(folder / "cache", ignore_errors=True)
    first = run(*LAVA, "detect", clip, *key)
    run(*FFMPEG, "-i", clip, "-vf", "crop=iw*6/7:ih*6/7", "-preset", "veryfast", "-crf", 20, cropped)
    # Fills the compile cache, as a user's first runs do.
    run(*LAVA, "detect", plain, cropped, *key, status=3)
    run(*LAVA, "embed", plain, other, *key, "--preset", "ultrafast")
    master = run(*LAVA, "embed", large, long, *key, "--preset", "veryfast")

    embed = run(*LAVA, "embed", plain, other, *key, *PUBLISHED, "--force")
    encode = run(*FFMPEG, "-i", plain, "-crf", 23, "-preset", "medium", other)
    start, decoding = typical(sys.executable, "-c", "import jax").seconds, decode(clip)
    short, minute = (typical(*LAVA, "detect", path, *key) for path in (clip, long))
    many = run(*LAVA, "detect", *[clip] * MANY, *key)
    races = [
        (f"`detect`, {seconds:g} s of 1080p, against its decoding", minute, decode(long), 1.3),
        ("`detect`, 10 s of 720p, against start and decoding", short, start + decoding, 1.5),
        (
            "Unmarked, against the marked clip",
            typical(*LAVA, "detect", plain, *key, status=3),
            short.seconds,
            1.3,
        ),
        ("Cropped by a seventh, likewise", typical(*LAVA, "detect", cropped, *key), short.seconds, 1.3),
        (f"{MANY} in one call, against their decoding", many, MANY * decoding, 1.5),
        ("`embed --crf 23 --preset medium`, against ffmpeg", embed, encode.seconds, 1.4),
    ]
    rows = [
        Row(name, f"{ours.seconds:.1f} s against {theirs:.1f} s", ours.seconds / theirs, limit, "×")
        for name, ours, theirs, limit in races
    ]
    return [
        *rows,
        Row("The first `detect`, with an empty cache", "", first.seconds, 10, " s"),
        Row(
            "Peak memory of `detect`, 1080p",
            f"{short.mebibytes:.0f} for the clip, {many.mebibytes:.0f} for {MANY}",
            minute.mebibytes,
            700,
            " MiB",
        ),
        Row("Peak memory of `embed`, 1080p", "", master.mebibytes, 700, " MiB"),
        Row("`lava --help`", "", typical(*LAVA, "--help").seconds, 0.3, " s"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--source", type=Path, help="footage with sound, to loop (default: generated)")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument(
        "--turns", type=int, default=3, help="short runs are repeated, and the median is given"
    )
    args = parser.parse_args()
    if not shutil.which("ffmpeg"):
        parser.error("ffmpeg, the yardstick, is not on the path")
    with tempfile.TemporaryDirectory() as folder:
        return show(measure(Path(folder), args.source, args.seconds, args.turns))


def show(rows: list[Row]) -> int:
    """Print the table. 1 if a target is missed."""
    print("| Whole process | Measured | Target | Met |\n|---|---|---|---|")
    for name, measured, value, limit, unit in rows:
        figure = f"{value:.{0 if value > 99 else 2}f}{unit}" + (f" ({measured})" if measured else "")
        print(f"| {name} | {figure} | {limit:g}{unit} | {'yes' if value <= limit else 'no'} |")
    return int(any(row.value > row.limit for row in rows))


if __name__ == "__main__":
    sys.exit(main())
