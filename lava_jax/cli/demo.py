"""lava demo"""

import argparse

from lava_jax.cli.console import complain, say
from lava_jax.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a video with sound, of which the first seconds are used (default: a generated clip)"
    parser.add_argument("source", nargs="?", metavar="IN", help=about)
    parser.add_argument(
        "--out", default="lava-demo", metavar="DIR", help="the folder to write into (default: lava-demo)"
    )


def run(args: argparse.Namespace) -> int:
    from lava_jax.pipeline.demo import comparison, demo
    from lava_jax.report.wording import summary

    outcome = demo(args.source, args.out, announce=complain)
    say(f"{summary(outcome.report)}\n\n{comparison(outcome)}\n")
    say(f"Open {printable(outcome.page)} in a browser to see it.")
    return 0
