"""Count false segments on marked material that nobody touched. Prints Markdown.

    python benchmarks/false_alarms.py --media FOLDER

Each video of the folder goes through every honest channel of configs/robustness.toml. Generated clips make
up the rest of the hour, each through one channel in turn, so the hour is distinct material.
"""

import argparse
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from scipy import stats

from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.data.extract import experiment_key
from lava_jax.data.measure import read_video
from lava_jax.data.readers import list_sources
from lava_jax.errors import LavaError
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import Clip, write_clip
from lava_jax.pipeline.detect import detect
from lava_jax.progress import progress
from lava_jax.report.model import Report

CONFIG = Path(__file__).parent.parent / "configs/robustness.toml"
VERDICTS = ("authentic", "partial", "unverifiable", "tampered")
GENERATED_SECONDS = 20
LOSSLESS = {"pix_fmt": "yuv444p"}


class Job(NamedTuple):
    name: str
    load: Callable[[], Clip]
    channels: list[str]
    file_id: int


def check(job: Job, marker: Marker) -> dict[str, Report]:
    reports = {}
    try:
        marked = marker.mark(job.load(), job.file_id)
        with tempfile.TemporaryDirectory() as folder:
            for channel in job.channels:
                write_clip(
                    transmit(marked, channel).clip, path := Path(folder, "a.nut"), video_options=LOSSLESS
                )
                reports[channel] = replace(detect(path, key=marker.key, records=""), file=job.name)
    except LavaError as error:
        print(f"skipped {job.name}: {error}", file=sys.stderr)
    return reports


def row(title: str, reports: list[Report]) -> str:
    hours, segments = sum(r.duration for r in reports) / 3600, sum(len(r.segments) for r in reports)
    verdicts = Counter(report.verdict for report in reports)
    bound = stats.chi2.ppf(0.95, 2 * segments + 2) / 2  # on the mean of a Poisson count
    cells = [title, f"{60 * hours:.1f}", segments, f"{segments / hours:.1f}", f"{bound / hours:.1f}"]
    return "| " + " | ".join(map(str, [*cells, *(verdicts[name] for name in VERDICTS)])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--media", action="append", default=[], help="a folder of videos; may be repeated")
    parser.add_argument("--minutes", type=float, default=60, help="of distinct material")
    parser.add_argument("--seconds", type=float, default=10, help="at most, of each video")
    parser.add_argument("--short-side", type=int, default=360, help="at most, of each video")
    parser.add_argument("--generated-side", type=int, default=180)
    parser.add_argument("--generated-fps", type=float, default=15)
    parser.add_argument("--channels", nargs="+", default=re.findall(r'"none/(.+?)"', CONFIG.read_text()))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    for channel in args.channels:
        CHANNELS.parse(channel)
    checked = partial(check, marker=Marker(experiment_key(args.seed)))

    def run(jobs: list[Job], label: str) -> list[dict[str, Report]]:
        with ThreadPoolExecutor(args.workers) as pool:
            return [each for each in progress(pool.map(checked, jobs), total=len(jobs), label=label) if each]

    def video(index: int, path: str) -> Job:
        load = partial(read_video, path, short_side=args.short_side, seconds=args.seconds, rate=16000)
        return Job(path, load, args.channels, index)

    def generated(index: int) -> Job:
        seed, side = args.seed * 100_000 + index, args.generated_side
        load = partial(synthetic_clip, seed, GENERATED_SECONDS, side, side * 4 // 3, args.generated_fps)
        return Job(f"generated {seed}", load, [args.channels[index % len(args.channels)]], 2**31 + index)

    paths = [str(source.path) for folder in args.media for source in list_sources("folder", folder)]
    results = {"footage": run([video(index, path) for index, path in enumerate(paths)], "footage")}
    footage = sum(max(report.duration for report in each.values()) for each in results["footage"])
    count = max(0, -int((footage - 60 * args.minutes) // GENERATED_SECONDS))
    results["generated"] = run([generated(index) for index in range(count)], "generated")

    print(
        f"{footage / 60:.1f} minutes of footage at up to {args.short_side}p, and "
        f"{len(results['generated']) * GENERATED_SECONDS / 60:.1f} minutes of generated clips at "
        f"{args.generated_side}p and {args.generated_fps:g} frames a second.\n"
    )
    print(f"| Material, channel | Minutes | False segments | Per hour | 95% bound | {' | '.join(VERDICTS)} |")
    print("|---" + "|--:" * 8 + "|")
    for kind, clips in results.items():
        for channel in args.channels:
            if reports := [each[channel] for each in clips if channel in each]:
                print(row(f"{kind}, `{channel}`", reports))
    everything = [pair for clips in results.values() for each in clips for pair in each.items()]
    print(row("all", [report for _, report in everything]) + "\n" if everything else "")
    for channel, report in everything:
        for segment in report.segments:
            print(f"- {report.file}, `{channel}`: {segment.kind}, {segment.start:.2f} to {segment.end:.2f} s")


if __name__ == "__main__":
    try:
        main()
    except LavaError as error:
        sys.exit(str(error))
