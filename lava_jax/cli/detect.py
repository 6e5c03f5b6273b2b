"""lava detect"""

import argparse
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import chain, groupby, pairwise
from typing import TYPE_CHECKING

from lava_jax.cli import console, keys, options, outputs
from lava_jax.errors import LavaError
from lava_jax.threads import thread_pool

if TYPE_CHECKING:
    from lava_jax.report.model import Report

_SMALL = 8_000_000  # bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="video or sound files")
    keys.add_marks(parser, several_keys=True)
    about = "a publisher's public key, to check with records and no secret; repeat it to trust several"
    parser.add_argument("--signer", action="append", default=[], metavar="PUBKEY", help=about)
    about = 'a signed record or a folder of them, as often as needed; "" checks by the marks alone'
    keys.add_records(parser, about, action="append", metavar="PATH")
    options.add_fusion(parser)
    outputs.add_arguments(parser, has_media=True)
    parser.add_argument("--c2pa-trust", metavar="PEM", help="root certificates that vouch for C2PA signers")


def run(args: argparse.Namespace) -> int:
    secrets = [keys.load_key(path) for path in args.key]
    if not (secrets or args.signer):
        if not os.environ.get("LAVA_KEY"):
            raise LavaError(
                "no key: give --key KEY or set LAVA_KEY, or give a publisher's as --signer PUBKEY"
            )
        secrets = [keys.load_key(None)]
    with console.importing():
        from lava_jax.pipeline.detect import Checker
        from lava_jax.records.signing import PublicKey

    signers = [PublicKey.load(path) for path in args.signer]
    check = Checker(secrets, signers, args.records, args.visual, args.audio, args.fusion, args.c2pa_trust)
    out = outputs.Outputs(args, args.files, has_media=True)
    stems = outputs.unique_stems(args.files)

    def deliver(report: Callable[[], "Report"], stem: str) -> int:
        out.claim(stem)  # before the work
        return out.deliver(report(), stem)

    # An archive learns of bad records as it goes, and other marks may not bear two threads.
    together = not check.archive and args.visual == args.audio == "builtin"
    with thread_pool(2) as pool:
        named = zip(_checked(check, args.files, pool if together else None), args.files, stems, strict=True)
        return console.gravest([console.attempt(partial(deliver, r, stem), path) for r, path, stem in named])


def _checked(
    check: Callable[[str], "Report"], paths: list[str], pool: Executor | None
) -> Iterator[Callable[[], "Report"]]:
    """For each file in turn, a call that gives its report.

    One small file's check leaves cores idle, so two are checked at once.
    """
    for is_small, run in groupby(paths, lambda path: len(paths) > 1 and _is_small(path)):
        if pool and is_small:
            calls = (pool.submit(check, path).result for path in run)
            yield from (call for call, _ in pairwise(chain(calls, [None])) if call)
        else:
            yield from (partial(check, path) for path in run)


def _is_small(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) < _SMALL
