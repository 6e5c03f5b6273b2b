"""The lava command. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`."""

import argparse
import ctypes
import importlib
import os
import platform
import sys
from collections.abc import Sequence
from typing import NoReturn

from lava_jax import __version__
from lava_jax.cli import console
from lava_jax.cli.cache import use_compile_cache
from lava_jax.errors import LavaError

COMMANDS = {
    "keygen": "make a secret key",
    "pubkey": "write the public key with which anyone can check a key's records",
    "embed": "mark a file's picture and sound",
    "record": "write signed records of files that were marked without one",
    "detect": "check files against their marks or records, and find forgeries",
    "fuse": "judge per-frame scores from any detector",
    "demo": "mark, forge, compress and check a clip, and write the page",
    "extract": "write the per-frame scores and labels of marked, forged videos as a table",
    "train": "train a fusion or an aligner",
    "evaluate": "write the paper's tables",
    "backends": "list the marks and detectors, and what each still needs",
}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_REUSED = {"embed": 1 << 23, "detect": 1 << 25, "train": 1 << 30}  # bytes
_EXITS = "exit status: 0 authentic or done, 1 tampered, 2 error, 3 partial or unverifiable"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise LavaError(f"{message}; see `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    return console.guarded(lambda: _run(list(sys.argv[1:] if argv is None else argv)))


def _run(argv: list[str]) -> int:
    if argv and argv[0] in COMMANDS:
        name, *rest = argv
        if "numpy" not in sys.modules:
            _tune_process(_REUSED.get(name))
        command = importlib.import_module(f"{__name__}.{name}")
        about = COMMANDS[name].capitalize() + "."
        parser = _Parser(prog=f"lava {name}", description=about, epilog=_EXITS, allow_abbrev=False)
        command.add_arguments(parser)
        # Intermixed parsing lets files follow options, but it drops the "--" before a name like -a.mp4.
        args = parser.parse_args(rest) if "--" in rest else parser.parse_intermixed_args(rest)
        use_compile_cache(name)
        return command.run(args)
    about = "Watermark a video's picture and sound; later, find when, where and how it was forged."
    parser = _Parser(prog="lava", description=about, epilog=_EXITS)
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
