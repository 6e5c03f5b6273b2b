"""`lava evaluate`: methods compared on held-out clips."""

import argparse

from lava_jax.cli import console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_run(
        parser, "own_scores, paper_tables, third_party, simulated, robustness, threats or external"
    )
    options.add_fusion(parser, default=None)


def run(args: argparse.Namespace) -> int:
    from lava_jax.evaluation.run import evaluate

    overrides = args.set if args.fusion is None else [*args.set, f"fusion={args.fusion}"]
    results = evaluate(args.config, args.out, args.media, overrides, scores=options.load_scores(args))
    if results is None:
        console.say("This shard is extracted. Once all are, run the command again for the tables.")
    else:
        console.say(str(results))
        console.complain(f"wrote results.csv, clips.parquet, and tables.md and tables.tex in {args.out}")
    return 0
