"""lava embed"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lava_jax.cli import keys, options
from lava_jax.cli.batch import Batch
from lava_jax.cli.console import importing, say
from lava_jax.errors import LavaError
from lava_jax.files import local_path, make_folder
from lava_jax.text import file_size, printable

if TYPE_CHECKING:
    from lava_jax.marks.key import Key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "a video or sound file, or a folder of them; it is never changed"
    parser.add_argument("source", metavar="IN", help=about)
    about = "the file to write, whose suffix picks the format; or a folder, where finished files are skipped"
    parser.add_argument("target", metavar="OUT", help=about)
    keys.add_key(parser)
    about = 'the folder for the signed record; anyone who has it can watch the video; "" writes none'
    keys.add_records(parser, about, metavar="DIR")
    keys.add_claims(parser)
    about = "above 1, the watermarks are more robust; below 1, they are less noticeable (default: 1)"
    parser.add_argument("--strength", type=options.positive, default=1.0, metavar="X", help=about)
    about = "replace OUT if it exists; in a folder, mark every file again"
    parser.add_argument("--force", action="store_true", help=about)
    about = "do not repeat frames that are shown for long; a re-encoded copy may then be reported as frozen"
    parser.add_argument("--keep-holds", action="store_true", help=about)
    about = "also sign a C2PA manifest, with this certificate chain"
    parser.add_argument("--c2pa-cert", metavar="PEM", help=about)
    parser.add_argument("--c2pa-key", metavar="PEM", help="the private key of that certificate")
    about = "These work as in ffmpeg. Without them, OUT is nearly lossless, and several times as large as IN."
    add = parser.add_argument_group("the size of OUT", about).add_argument
    add("--crf", type=float, metavar="N", help="the picture's quality: 23 is usual, and higher is smaller")
    add("--bitrate", metavar="RATE", help="the mean bit rate of the picture, or of a sound file: 800k, 2M")
    add("--size", choices=["source"], help="give each track about the bit rate that it has in IN")
    add("--preset", metavar="NAME", help="the effort of x264 or x265, from ultrafast to placebo")
    keys.add_marks(parser)


def run(args: argparse.Namespace) -> int:
    key = keys.load_key(args.key)
    if (args.c2pa_cert is None) != (args.c2pa_key is None):
        raise LavaError("signing needs both --c2pa-cert and --c2pa-key")
    with importing():
        from lava_jax.pipeline.c2pa import Credentials
        from lava_jax.pipeline.embed import embed
        from lava_jax.report.wording import limits

    signer = None if args.c2pa_cert is None else Credentials.load(args.c2pa_cert, args.c2pa_key)
    names = "visual", "audio", "strength", "force", "records", "crf", "bitrate", "preset", "size"
    settings = options.given(args, names)
    settings.update(key=key, signer=signer, fill_holds=not args.keep_holds)

    def mark(source: str, target: str) -> None:
        stamp = embed(source, target, **settings, **keys.claims(args, source))
        tracks = [(args.visual, stamp.has_picture), (args.audio, stamp.has_sound)]
        carries_id = any(name.partition(":")[0] == "builtin" and present for name, present in tracks)
        size = os.path.getsize(target)
        sizes = f"{file_size(size)}, {size / os.path.getsize(source):.2f} times its source"
        say(f"Wrote {printable(target)} ({sizes}){f', with file id {stamp.file_id:08x}' * carries_id}.")
        if stamp.report:
            say(f"  Read back by its marks alone, the marked file is {stamp.report.verdict}.")
            doubts = stamp.report.notes if stamp.report.verdict == "partial" else ()
            for sentence in doubts:
                say(f"  {printable(sentence)}")
            if sentences := limits(stamp.report):
                say(f"  The marks' limits at this quality: {' '.join(sentences)}")
        if stamp.record:
            say(f"  Its record is {printable(stamp.record)}.")

    if os.path.isdir(args.source):
        return _mark_folder(args, key, mark)
    mark(args.source, args.target)
    if args.records != "":
        say("Keep the record, since `lava detect` needs it. Anyone who has it can watch the video.")
    return 0


def _mark_folder(args: argparse.Namespace, key: "Key", mark: Callable[[str, str], None]) -> int:
    from lava_jax.marks.registry import picture_mark, sound_mark
    from lava_jax.media.quality import Quality
    from lava_jax.pipeline.folders import check_is_done
    from lava_jax.pipeline.record import claims_for
    from lava_jax.records.archive import Archive
    from lava_jax.records.location import folder_to_write
    from lava_jax.records.signing import PublicKey

    # A bad option is one error, and not one for each file.
    Quality.parse(args.crf, args.bitrate, args.preset, args.size)
    claims_for(args.records, args.title, args.publisher)
    if (out := local_path(args.target)).resolve() == Path(args.source).resolve():
        raise LavaError(f"{out} is the input itself; name another folder for the marked copies")
    marks = picture_mark(args.visual, key), sound_mark(args.audio, key)
    records = folder_to_write(args.records)
    archive = Archive([records], [PublicKey.of(key)]) if records else None
    make_folder(out)
    batch = Batch([args.source], without=args.target)
    sources = set(map(os.path.realpath, batch.files))

    def mark_or_skip(source: str) -> str:
        target = out / Path(source).relative_to(args.source)
        if os.path.realpath(target) in sources:
            raise LavaError(f"{target} is one of the inputs; name another folder for the marked copies")
        if target.exists() and not args.force:
            check_is_done(source, target, marks, archive)
            say(f"Skipped {printable(source)}: {printable(target)} is already marked.")
            return "skipped"
        make_folder(target.parent)
        mark(source, str(target))
        return "marked"

    for source in batch.files:
        batch.attempt(partial(mark_or_skip, source), source)
    if batch.outcomes["skipped"] and (args.title or args.publisher):
        say("Skipped files keep the title and the publisher that they had. `lava record` gives them others.")
    say(batch.tally(["marked", "skipped", "failed"]))
    return batch.status
