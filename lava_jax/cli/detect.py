"""lava detect"""

import argparse
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import chain, groupby, pairwise
from typing import TYPE_CHECKING, Any

from lava_jax.cli import console, options, outputs
from lava_jax.errors import LavaError

if TYPE_CHECKING:
    from lava_jax.report.model import Report

_SMALL = 8_000_000  # bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="video or sound files")
    options.add_marks(parser)
    options.add_records(parser, "PATH", "a signed record, or a folder of them, to compare with")
    about = "the publisher's public key, to check with records and no secret"
    parser.add_argument("--signer", metavar="PUBKEY", help=about)
    options.add_fusion(parser)
    outputs.add_arguments(parser, has_media=True)
    parser.add_argument("--c2pa-trust", metavar="PEM", help="root certificates that vouch for C2PA signers")


def run(args: argparse.Namespace) -> int:
    if args.signer is not None and not args.records:
        raise LavaError("--signer checks records: give --records PATH or set LAVA_RECORDS")
    if args.records and args.signer is None and args.key is None and not os.environ.get("LAVA_KEY"):
        raise LavaError("whose records? Give the publisher's public key as --signer PUBKEY, or --key KEY")
    key = None if args.signer is not None and args.key is None else options.load_key(args)
    with console.importing():
        from lava_jax.fusion.load import load_fusion
        from lava_jax.marks.registry import picture_mark, sound_mark
        from lava_jax.pipeline.c2pa import read_anchors
        from lava_jax.pipeline.detect import detect, open_archive
        from lava_jax.records.signing import PublicKey

    # Loaded once, so that a bad setting is one error, not one for each file.
    load_fusion(args.fusion)
    if args.c2pa_trust is not None:
        read_anchors(args.c2pa_trust)
    signer = None if args.signer is None else PublicKey.load(args.signer)
    given: dict[str, Any] = {"key": key, "records": open_archive(args.records or None, key, signer)}
    if key:
        given |= {"visual": picture_mark(args.visual, key), "audio": sound_mark(args.audio, key)}
    out = outputs.Outputs(args, args.files, has_media=True)

    # An archive learns of bad records as it goes, and other marks may not bear two threads.
    together = not args.records and args.visual == args.audio == "builtin"
    check = partial(detect, **given, fusion=args.fusion, trust=args.c2pa_trust)

    def deliver(report: Callable[[], "Report"], stem: str) -> int:
        return out.deliver(report(), stem)

    with closing(_checked(check, args.files, together)) as reports:
        named = zip(reports, args.files, outputs.unique_stems(args.files), strict=True)
        return console.gravest([console.attempt(partial(deliver, r, stem), path) for r, path, stem in named])


def _checked(
    check: Callable[[str], "Report"], paths: list[str], together: bool
) -> Generator[Callable[[], "Report"], None, None]:
    """For each file in turn, a call that gives its report. One small file's check leaves cores idle.

    Two of them are therefore checked at once. A large one is not, since no signal can stop a thread.
    """
    with ThreadPoolExecutor(2) as pool:
        for is_small, run in groupby(paths, lambda path: together and len(paths) > 1 and _is_small(path)):
            calls = (pool.submit(check, path).result if is_small else partial(check, path) for path in run)
            yield from (call for call, _ in pairwise(chain(calls, [None])) if call)


def _is_small(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) < _SMALL
