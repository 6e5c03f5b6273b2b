"""lava pubkey"""

import argparse

from lava_jax.cli import keys
from lava_jax.cli.console import say
from lava_jax.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("key", metavar="KEY", help="the secret key's file")
    parser.add_argument("path", metavar="OUT", help="the file to create; an existing one is never replaced")
    about = "a name for reports to show beside the key's id, such as your newsroom's"
    parser.add_argument("--name", metavar="TEXT", help=about)


def run(args: argparse.Namespace) -> int:
    from lava_jax.records.signing import PublicKey

    public = PublicKey.of(keys.load_key(args.key), args.name)
    public.save(args.path)
    say(f"Wrote {printable(args.path)}, which is safe to publish. Reports will show its id, {public.id}.")
    return 0
