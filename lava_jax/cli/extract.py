"""`lava extract`: videos in, and a table of per-frame scores and labels out."""

import argparse

from lava_jax.cli import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG", help="an evaluation's TOML file, or paper_tables, robustness or threats")
    add("--media", metavar="DIR", help="a folder of videos or a dataset (default: generated clips)")
    add("--out", required=True, metavar="TABLE", help="a .parquet or .csv file, which --scores reads")
    about = "extract this in place of the conditions of the config's tables"
    add("--condition", action="append", default=[], metavar="EDIT/CHANNEL", help=about)
    about = "leave the sound where it arrived (default), align it by the time codes, or undo a stretch"
    add("--timing", default="withheld", choices=("withheld", "used", "corrected"), help=about)
    about = "change a key of the config; smoke=true makes a tiny run"
    add("--set", action="append", default=[], metavar="NAME=VALUE", help=about)


def run(args: argparse.Namespace) -> int:
    from lava_jax.evaluation.extraction import extract

    store = extract(
        args.config, args.out, args.media, args.set, conditions=args.condition, timing=args.timing
    )
    if store is None:
        console.say("This shard is extracted. Once all are, run the command again for the table.")
    else:
        console.complain(f"wrote {args.out}: {store.count()} videos; conditions: {len(store.folders)}")
    return 0
