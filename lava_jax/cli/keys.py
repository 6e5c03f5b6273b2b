"""The options that name keys, marks and records, and what a record claims."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lava_jax.errors import LavaError

if TYPE_CHECKING:
    from lava_jax.marks.key import Key


def add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", help="your secret key's file (default: the path in LAVA_KEY)")


def add_keys(parser: argparse.ArgumentParser) -> None:
    about = "a secret key's file; may be repeated (default without --signer: the path in LAVA_KEY)"
    parser.add_argument("--key", action="append", default=[], help=about)
    about = "the public key of a publisher whose records you trust; may be repeated"
    parser.add_argument("--signer", action="append", default=[], metavar="PUBKEY", help=about)


def add_marks(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other watermarks", "Check a file with those that it was marked with.")
    for flag, track in [("--visual", "picture"), ("--audio", "sound")]:
        about = f"the watermark for the {track}, from `lava backends` (default: builtin)"
        group.add_argument(flag, default="builtin", metavar="NAME[:WEIGHTS]", help=about)
    about = "what `lava train marks` wrote; short for --visual builtin:DIR --audio builtin:DIR --fusion DIR"
    group.add_argument("--marks", action=_Run, metavar="DIR", help=about)


def add_records(parser: argparse.ArgumentParser, about: str, **options: Any) -> None:
    default = "default: LAVA_RECORDS, or else a private folder in your user data"
    parser.add_argument("--records", help=f"{about} ({default})", **options)


def add_claims(parser: argparse.ArgumentParser) -> None:
    about = "the video's title, signed into its record; {name} stands for the file's name without its suffix"
    parser.add_argument("--title", metavar="TEXT", help=about)
    parser.add_argument("--publisher", metavar="TEXT", help="who publishes it, signed into its record")


def claims(args: argparse.Namespace, path: str) -> dict[str, Any]:
    return {
        "title": args.title and args.title.replace("{name}", Path(path).stem),
        "publisher": args.publisher,
    }


class _Run(argparse.Action):
    """Sets each of those options that is not given itself."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, run: Any, _: Any = None
    ) -> None:
        for name, value in {"visual": f"builtin:{run}", "audio": f"builtin:{run}", "fusion": run}.items():
            if getattr(args, name, None) == parser.get_default(name):
                setattr(args, name, value)


def load_key(path: str | None) -> "Key":
    """The key in this file, or else in the one that LAVA_KEY names."""
    from lava_jax.marks.key import Key

    path = os.environ.get("LAVA_KEY") if path is None else path
    if not path:
        raise LavaError("no key: give --key KEY or set LAVA_KEY to its path; `lava keygen KEY` makes one")
    return Key.load(path)


def load_keys(args: argparse.Namespace) -> list["Key"]:
    """Those of `add_keys`. LAVA_KEY counts only if neither a key nor a signer is given."""
    if not (args.key or args.signer) and os.environ.get("LAVA_KEY"):
        return [load_key(None)]
    return [load_key(path) for path in args.key]
