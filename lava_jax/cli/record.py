"""lava record"""

import argparse
from functools import partial

from lava_jax.cli import console, keys
from lava_jax.cli.batch import Batch
from lava_jax.text import printable

EPILOG = "A record makes its file the original, so never record a copy that someone else has handled."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "your own files, exactly as `lava embed` wrote them, or folders of them"
    parser.add_argument("files", nargs="+", metavar="FILE", help=about)
    keys.add_key(parser)
    about = "the folder for the records; anyone who has a record can watch its video"
    keys.add_records(parser, about, metavar="DIR")
    keys.add_claims(parser)
    about = "record a file even if its watermarks confirm only part of it"
    parser.add_argument("--force", action="store_true", help=about)
    keys.add_marks(parser)


def run(args: argparse.Namespace) -> int:
    key = keys.load_key(args.key)
    from lava_jax.marks.registry import picture_mark, sound_mark
    from lava_jax.pipeline.record import record, required_folder

    folder = required_folder(args.records)
    visual, audio = picture_mark(args.visual, key), sound_mark(args.audio, key)

    def write(path: str) -> str:
        claims = keys.claims(args, path)
        written = record(
            path, key=key, records=folder, visual=visual, audio=audio, force=args.force, **claims
        )
        console.say(f"The record of {printable(path)} is {printable(written)}.")
        return "recorded"

    batch = Batch(args.files)
    for path in batch.files:
        batch.attempt(partial(write, path), path)
    if not batch.is_single:
        console.say(batch.tally(["recorded", "failed"]))
    return batch.status
