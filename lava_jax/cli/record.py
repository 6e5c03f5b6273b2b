"""lava record"""

import argparse
from functools import partial

from lava_jax.cli import console, keys
from lava_jax.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files as `lava embed` wrote them")
    keys.add_marks(parser)
    about = "the folder for the records, which show the videos to whoever has them"
    keys.add_records(parser, about, metavar="DIR")
    about = "record a file even if its marks confirm only part of it; the record vouches for all of it"
    parser.add_argument("--force", action="store_true", help=about)


def run(args: argparse.Namespace) -> int:
    key = keys.load_key(args.key)
    from lava_jax.marks.registry import picture_mark, sound_mark
    from lava_jax.pipeline.record import record, required_folder

    folder = required_folder(args.records)
    visual, audio = picture_mark(args.visual, key), sound_mark(args.audio, key)

    def write(path: str) -> int:
        written = record(path, key=key, records=folder, visual=visual, audio=audio, force=args.force)
        console.say(f"Wrote {printable(written)}, the record of {printable(path)}.")
        return 0

    return console.gravest([console.attempt(partial(write, path), path) for path in args.files])
