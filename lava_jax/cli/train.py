"""lava train: tune the paper's method, or train an aligner or the default fusion."""

import argparse
from itertools import groupby

from lava_jax.cli.console import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a TOML file, or tune_paper, aligner or learned_fusion"
    )
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="for the results; an unfinished run resumes"
    )
    parser.add_argument("--media", metavar="DIR", help="videos to extract scores from, beside simulated ones")
    about = "change a key of the config; smoke=true makes a tiny run"
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=about)


def run(args: argparse.Namespace) -> int:
    from lava_jax.training.run import train

    results = train(args.config, args.out, args.media, args.set).results
    for condition, rows in groupby(results, lambda row: row.condition):
        say(f"{condition} (held out)")
        for method, figures in groupby(rows, lambda row: row.method):
            say(f"  {method:<20}" + "  ".join(f"{row.metric} {row.value:.4g}" for row in figures))
    say(f"The fusion, curves and results.csv are in {args.out}; use it with --fusion {args.out}")
    return 0
