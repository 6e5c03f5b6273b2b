"""The options that name keys, marks and records."""

import argparse
import os
from typing import TYPE_CHECKING, Any

from lava_jax.errors import LavaError

if TYPE_CHECKING:
    from lava_jax.marks.key import Key


def add_marks(parser: argparse.ArgumentParser, *, several_keys: bool = False) -> None:
    about = "the key file (default: the path in LAVA_KEY)"
    if several_keys:
        parser.add_argument("--key", action="append", default=[], help=f"{about}; repeat it to try several")
    else:
        parser.add_argument("--key", help=about)
    for flag, track in [("--visual", "picture"), ("--audio", "sound")]:
        about = f"the {track}'s mark (default: builtin); see `lava backends`"
        parser.add_argument(flag, default="builtin", metavar="NAME[:WEIGHTS]", help=about)
    about = "a run of `lava train marks`; short for --visual builtin:DIR --audio builtin:DIR --fusion DIR"
    parser.add_argument("--marks", action=_Run, metavar="DIR", help=about)


def add_records(parser: argparse.ArgumentParser, about: str, **options: Any) -> None:
    default = "default: the path in LAVA_RECORDS, or else a private folder of your data"
    parser.add_argument("--records", help=f"{about} ({default})", **options)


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
