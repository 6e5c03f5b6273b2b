"""lava fuse"""

import argparse
from pathlib import Path

from lava_jax.cli import options, outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a CSV or .npz with columns visual and audio, a row per frame; 1 means that the mark is absent"
    parser.add_argument("scores", metavar="SCORES", help=about)
    parser.add_argument("--fps", type=options.positive, required=True, metavar="N", help="rows per second")
    about = "seconds by which the audio scores are late (default: estimated)"
    parser.add_argument("--offset", type=options.number, metavar="S", help=about)
    options.add_fusion(parser, default=None)
    outputs.add_arguments(parser, has_media=False)
    paper = parser.add_argument_group("the paper's method", "Without --fusion, each of these implies paper.")
    paper.add_argument("--tau", type=options.number, metavar="X", help="the gate's threshold")
    paper.add_argument("--window", type=options.number, metavar="W", help="frames each side, for confidence")
    paper.add_argument("--temperature", type=options.positive, metavar="T", help="for calibration")


def run(args: argparse.Namespace) -> int:
    given = {name: getattr(args, name) for name in ("tau", "window", "temperature")}
    settings = {name: value for name, value in given.items() if value is not None}
    fusion = args.fusion or ("paper" if settings else "default")
    from lava_jax.pipeline.fuse import fuse_scores

    report = fuse_scores(args.scores, fps=args.fps, offset=args.offset, fusion=fusion, **settings)
    return outputs.Outputs(args, [args.scores], has_media=False).deliver(report, Path(args.scores).stem)
