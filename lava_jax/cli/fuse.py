"""lava fuse"""

import argparse
import re
from collections import Counter
from pathlib import Path

from lava_jax.cli import console, options, outputs

EPILOG = console.EXITS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = (
        "a CSV, .npz or Parquet table, or a folder of them, with columns visual and audio and a row per frame"
    )
    parser.add_argument("scores", metavar="SCORES", help=f"{about}; 1 means that the watermark is absent")
    options.add_scores(parser)
    about = "seconds by which the audio scores are late (default: estimated)"
    parser.add_argument("--offset", type=options.number, metavar="S", help=about)
    options.add_fusion(parser, default=None)
    outputs.add_arguments(parser, has_media=False)
    paper = parser.add_argument_group("the paper's method", "Without --fusion, each of these implies paper.")
    paper.add_argument(
        "--tau", type=options.number, metavar="X", help="the threshold of the reliability gate"
    )
    paper.add_argument(
        "--window", type=options.number, metavar="W", help="the confidence window, in frames on each side"
    )
    paper.add_argument(
        "--temperature", type=options.positive, metavar="T", help="the temperature of the calibration"
    )


def run(args: argparse.Namespace) -> int:
    settings = options.given(args, ("tau", "window", "temperature"))
    fusion = args.fusion or ("paper" if settings else "default")
    from lava_jax.pipeline.fuse import fuse_clips
    from lava_jax.scores.clips import ScoreOptions

    reading = ScoreOptions(**options.given(args, options.SCORE_OPTIONS))
    out = outputs.Outputs(args, [args.scores], has_media=False)
    statuses, taken = set(), Counter[str]()

    def skip(error: Exception) -> None:
        console.complain(f"error: {error}")
        statuses.add(console.ERROR)

    reports = fuse_clips(args.scores, reading, offset=args.offset, fusion=fusion, on_error=skip, **settings)
    for name, report in reports:
        # A clip's name may hold anything, and some disks ignore case.
        stem = re.sub(r"[^\w-]+", "_", name)[:60] or Path(args.scores).stem
        taken[stem.casefold()] += 1
        number = taken[stem.casefold()]
        statuses.add(out.deliver(report, f"{stem}.{number}" if number > 1 else stem))
    return console.gravest(statuses)
