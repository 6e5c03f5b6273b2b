"""`lava evaluate`: the paper's tables."""

import argparse

from lava_jax.cli import console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="a TOML file, or the name of a shipped one, such as paper_tables")
    parser.add_argument("--out", required=True, metavar="DIR", help="where the tables and plots go")
    parser.add_argument("--media", metavar="DIR", help="a folder of videos or a dataset (default: generate)")
    about = "change a key of the config, such as smoke=true or only=main,offset"
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=about)
    options.add_fusion(parser, default=None)


def run(args: argparse.Namespace) -> int:
    from lava_jax.evaluation.run import evaluate
    from lava_jax.evaluation.tables import markdown

    overrides = args.set if args.fusion is None else [*args.set, f"fusion={args.fusion}"]
    if (results := evaluate(args.config, args.out, args.media, overrides)) is None:
        console.say("This shard is extracted. Once all are, run the command again for the tables.")
    else:
        console.say(markdown(results, intervals=False))
        console.complain(f"wrote results.csv, tables.md, tables.tex and config.toml in {args.out}")
    return 0
