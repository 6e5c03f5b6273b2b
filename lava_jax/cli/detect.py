"""lava detect"""

import argparse
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import chain, groupby, pairwise
from typing import TYPE_CHECKING

from lava_jax.cli import console, keys, options, outputs
from lava_jax.cli.batch import Batch
from lava_jax.errors import LavaError
from lava_jax.text import printable
from lava_jax.threads import thread_pool

if TYPE_CHECKING:
    from lava_jax.report.model import Report

EPILOG = f"{console.EXITS} With several files, it is the first that applies of 2, 1, 3 and 0."
_SMALL = 8_000_000  # bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "video or sound files, or folders, which are searched with their subfolders"
    parser.add_argument("files", nargs="+", metavar="FILE", help=about)
    keys.add_keys(parser)
    about = 'a signed record or a folder of them; may be repeated; "" checks by the watermarks alone'
    keys.add_records(parser, about, action="append", metavar="PATH")
    options.add_fusion(parser)
    parser.add_argument("--c2pa-trust", metavar="PEM", help="root certificates that vouch for C2PA signers")
    outputs.add_arguments(parser, has_media=True)
    keys.add_marks(parser)


def run(args: argparse.Namespace) -> int:
    if not ((secrets := keys.load_keys(args)) or args.signer):
        raise LavaError("no key: give --key KEY or set LAVA_KEY, or give a publisher's as --signer PUBKEY")
    with console.importing():
        from lava_jax.pipeline.detect import Checker
        from lava_jax.records.signing import PublicKey
        from lava_jax.report.batch import GRAVEST_FIRST, Entry

    signers = [PublicKey.load(path) for path in args.signer]
    check = Checker(secrets, signers, args.records, args.visual, args.audio, args.fusion, args.c2pa_trust)
    batch, entries = Batch(args.files), []
    out = outputs.Outputs(args, batch.files, has_media=True)
    stems = outputs.unique_stems(batch.files)

    def deliver(checked: Callable[[], "Report"], stem: str) -> str:
        paths = out.claim(stem)  # before the work
        out.deliver(report := checked(), stem)
        entries.append(Entry.of(report, paths.get("html")))
        return report.verdict

    together = args.visual == args.audio == "builtin"  # other marks may not bear two threads
    with thread_pool(2) as pool:
        calls = _checked(check, batch.files, pool if together else None)
        for checked, path, stem in zip(calls, batch.files, stems, strict=True):
            batch.attempt(partial(deliver, checked, stem), path)
    if batch.is_single or not batch.files:
        return batch.status
    tally = batch.tally(GRAVEST_FIRST)
    if args.html:
        from lava_jax.report.page import write_index

        failures = [Entry(path, "failed", message) for path, message in batch.errors]
        write_index([*entries, *failures], tally, index := out.index(stems))
        tally = f"All results are listed in {printable(index)}.\n{tally}"
    if not args.json:
        console.say(f"\n{tally}")
    return batch.status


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
