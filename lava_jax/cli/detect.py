"""lava detect"""

import argparse
from functools import partial

from lava_jax.cli import console, options, outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="video or sound files")
    options.add_marks(parser)
    options.add_fusion(parser)
    outputs.add_arguments(parser, has_media=True)
    parser.add_argument("--c2pa-trust", metavar="PEM", help="root certificates that vouch for C2PA signers")


def run(args: argparse.Namespace) -> int:
    key = options.load_key(args)
    from lava_jax.fusion.load import load_fusion
    from lava_jax.marks.registry import picture_mark, sound_mark
    from lava_jax.pipeline.c2pa import read_anchors
    from lava_jax.pipeline.detect import detect

    # Loaded once, so that a bad setting is one error, not one for each file.
    load_fusion(args.fusion)
    if args.c2pa_trust is not None:
        read_anchors(args.c2pa_trust)
    visual, audio = picture_mark(args.visual, key), sound_mark(args.audio, key)
    out = outputs.Outputs(args, args.files, has_media=True)

    def check(path: str, stem: str) -> int:
        report = detect(path, key=key, visual=visual, audio=audio, fusion=args.fusion, trust=args.c2pa_trust)
        return out.deliver(report, stem)

    named = zip(args.files, outputs.unique_stems(args.files), strict=True)
    return console.gravest([console.attempt(partial(check, path, stem), path) for path, stem in named])
