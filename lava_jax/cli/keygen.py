"""lava keygen"""

import argparse

from lava_jax.cli.console import say
from lava_jax.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="KEY", help="the file to create; an existing one is never replaced")


def run(args: argparse.Namespace) -> int:
    from lava_jax.marks.key import Key

    Key.generate().save(args.path)
    say(f"Wrote {printable(args.path)}. Keep it secret, and back it up: it cannot be recovered.")
    return 0
