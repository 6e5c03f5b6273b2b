"""`lava train`: tune the paper's method, or train an aligner, a fusion, the marks or a comparison."""

import argparse
from itertools import groupby

from lava_jax.cli.console import say
from lava_jax.cli.options import add_run, load_scores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser, "fine_tune, tune_paper, aligner, path_aligner, learned_fusion or marks")


def run(args: argparse.Namespace) -> int:
    from lava_jax.config import load_config
    from lava_jax.files import as_path
    from lava_jax.training import Training
    from lava_jax.training.folder import RECORD
    from lava_jax.training.run import train

    results = train(args.config, args.out, args.media, args.set, scores=load_scores(args)).results
    if tables := any(row.clips for row in results):
        say(str(results))
    for names, rows in groupby((row for row in results if not row.clips), lambda row: row[1:3]):
        say(f"{', '.join(names):<32}" + "  ".join(f"{row.metric} {row.value:.4g}" for row in rows))
    model = load_config(Training, as_path(args.out) / RECORD).fusion
    use = f"; use them with {'--fusion' if tables else '--marks'} {model and model + ':'}{args.out}"
    is_comparison = any(row.method.endswith("_comparison") for row in results)  # no option loads those
    say(f"The weights, curves and results.csv are in {args.out}{'' if is_comparison else use}")
    return 0
