"""lava embed"""

import argparse
import os

from lava_jax.cli import keys, options
from lava_jax.cli.console import importing, say
from lava_jax.errors import LavaError
from lava_jax.text import file_size, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a video or sound file; it is never changed")
    parser.add_argument("target", metavar="OUT", help="the marked file; its suffix picks the format")
    keys.add_marks(parser)
    about = 'the folder for the signed record, which shows the video to whoever has it; "" writes none'
    keys.add_records(parser, about, metavar="DIR")
    about = "above 1 survives more, below 1 shows less (default: 1)"
    parser.add_argument("--strength", type=options.positive, default=1.0, metavar="X", help=about)
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")
    about = "add no repeats of long-held frames; a copy at a constant rate may then read as frozen"
    parser.add_argument("--keep-holds", action="store_true", help=about)
    parser.add_argument("--c2pa-cert", metavar="PEM", help="also sign a C2PA manifest, with this chain")
    parser.add_argument("--c2pa-key", metavar="PEM", help="the private key of that certificate")
    about = "As for ffmpeg. Without these, OUT is a near-transparent master, several times as large as IN."
    add = parser.add_argument_group("the size of OUT", about).add_argument
    add("--crf", type=float, metavar="N", help="the picture's quality: 23 is usual, and higher is smaller")
    add(
        "--bitrate",
        metavar="RATE",
        help="the picture's mean bit rate, as in 800k or 2M, or a sound file's",
    )
    add("--size", choices=["source"], help="give each track about the bit rate that it has in IN")
    add("--preset", metavar="NAME", help="the effort of x264 or x265, from ultrafast to placebo")


def run(args: argparse.Namespace) -> int:
    key = keys.load_key(args.key)
    if (args.c2pa_cert is None) != (args.c2pa_key is None):
        raise LavaError("signing needs both --c2pa-cert and --c2pa-key")
    with importing():
        from lava_jax.pipeline.c2pa import Credentials
        from lava_jax.pipeline.embed import embed
        from lava_jax.report.wording import limits

    signer = None if args.c2pa_cert is None else Credentials.load(args.c2pa_cert, args.c2pa_key)
    stamp = embed(
        args.source,
        args.target,
        key=key,
        visual=args.visual,
        audio=args.audio,
        strength=args.strength,
        force=args.force,
        signer=signer,
        fill_holds=not args.keep_holds,
        records=args.records,
        **{name: getattr(args, name) for name in ("crf", "bitrate", "preset", "size")},
    )
    tracks = [(args.visual, stamp.has_picture), (args.audio, stamp.has_sound)]
    carries_id = any(mark.partition(":")[0] == "builtin" and present for mark, present in tracks)
    if stamp.report:
        say(f"Read back by its marks alone, the marked file is {stamp.report.verdict}.")
        doubts = stamp.report.notes if stamp.report.verdict == "partial" else ()
        for sentence in (*doubts, *limits(stamp.report)):
            say(printable(sentence))
    size = os.path.getsize(args.target)
    sizes = f"{file_size(size)}, {size / os.path.getsize(args.source):.2f} times its source"
    say(f"Wrote {printable(args.target)} ({sizes}){f', with file id {stamp.file_id:08x}' * carries_id}.")
    if stamp.record:
        say(f"Its record is {printable(stamp.record)}.")
        say("Keep it, since `lava detect` needs it. It shows the video to whoever has it.")
    return 0
