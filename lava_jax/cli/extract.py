"""`lava extract`: videos in, and a table of per-frame scores and labels out."""

import argparse

from lava_jax.cli import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "config",
        metavar="CONFIG",
        help="a TOML file for `lava evaluate`, or paper_tables, robustness or threats",
    )
    add("--media", metavar="DIR", help="a folder of videos or a dataset (default: generated clips)")
    add("--out", required=True, metavar="TABLE", help="the .parquet or .csv file to write, for --scores")
    about = "a forgery and a distortion to apply, in place of the config's; may be repeated"
    add("--condition", action="append", default=[], metavar="EDIT/CHANNEL", help=about)
    about = "withheld (default) leaves the audio scores unaligned; used aligns them by the watermarks' "
    about += "time codes; corrected only undoes a stretch of the sound"
    add("--timing", default="withheld", choices=("withheld", "used", "corrected"), help=about)
    about = "override a setting of the config; smoke=true makes a quick trial run"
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
