"""The lava command. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`.

Its `EPILOG`, if it has one, ends its help.
"""

import argparse
import ctypes
import importlib
import os
import platform
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from lava_jax import __version__
from lava_jax.cli import console
from lava_jax.cli.cache import use_compile_cache
from lava_jax.cli.supervisor import supervised
from lava_jax.errors import LavaError, holds_secret

COMMANDS = {
    "keygen": "create a secret key",
    "pubkey": "write the public key that lets anyone check your videos",
    "embed": "watermark a video or a folder of videos, and write a signed record of each",
    "record": "write a signed record of a video that is already watermarked",
    "records": "list signed records, and verify them",
    "detect": "check videos against their watermarks and records, and report what was changed",
    "fuse": "turn per-frame scores from your own detectors into a report",
    "demo": "watermark, forge and check a short clip, and write its report as a page",
    "extract": "watermark and forge videos, and write their per-frame scores and labels as a table",
    "train": "train a fusion model, an aligner, the watermarks or a comparison network",
    "evaluate": "compare methods on labelled clips, and write tables of results",
    "backends": "list the available watermarks and detectors, and what each needs",
}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_REUSED = {"embed": 1 << 23, "detect": 1 << 25, "train": 1 << 30}  # bytes
_START = "Start with `lava demo`. `lava COMMAND --help` explains each command."


class _Once(argparse.Action):
    """Stores a value, which a second one must not replace in silence."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: Any, flag: str | None = None
    ) -> None:
        given = vars(args).setdefault("given", {})
        if flag and given.setdefault(flag, value) != value:
            parser.error(f"{flag} is given twice, and takes only one value")
        setattr(args, self.dest, value)


class _Answered(Exception):
    """By --help or --version."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise LavaError(f"{message}; see `{self.prog} --help`")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        raise _Answered


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Without `argv`, it is this process's own command."""
    arguments = list(sys.argv[1:] if argv is None else argv)

    def run() -> int:
        try:
            return _run(arguments)
        except _Answered:
            return 0

    job = partial(console.guarded, run)
    return console.attempt(partial(supervised, job)) if argv is None else job()


def _run(argv: list[str]) -> int:
    if any(map(holds_secret, argv)):  # it could end up in a file's name
        raise LavaError("an argument holds a secret key; give the path of a key file, not the key itself")
    if argv and argv[0] in COMMANDS:
        name, *rest = argv
        if "numpy" not in sys.modules:
            _tune_process(_REUSED.get(name))
        command = importlib.import_module(f"{__name__}.{name}")
        about, epilog = COMMANDS[name].capitalize() + ".", getattr(command, "EPILOG", None)
        parser = _Parser(prog=f"lava {name}", description=about, epilog=epilog, allow_abbrev=False)
        command.add_arguments(parser)
        # Intermixed parsing lets files follow options, but it drops the "--" before a name like -a.mp4.
        args = parser.parse_args(rest) if "--" in rest else parser.parse_intermixed_args(rest)
        use_compile_cache(name)
        return command.run(args)
    about = "Watermark a video's picture and sound; later, find when, where and how it was forged."
    parser = _Parser(prog="lava", description=about, epilog=f"{_START} {console.EXITS}")
    parser.add_argument("--version", action="version", version=f"lava {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    parser.parse_args(argv)
    parser.print_help(sys.stderr)
    return console.ERROR


def _tune_process(reused: int | None) -> None:
    """Only for a process of our own, before NumPy is loaded."""
    # Its matrices are small, and threads that spin while they wait take the decoder's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if reused and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # a heap for each thread holds a fifth more memory
        # Memory that goes back to the system after each frame or step must be faulted in again.
        mallopt(_M_MMAP_THRESHOLD, reused)
        mallopt(_M_TRIM_THRESHOLD, 2 * reused - 1)
