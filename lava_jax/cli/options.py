"""Options that several commands share."""

import argparse
import math
from collections.abc import Iterable
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.text import parse_number, quoted

SCORE_OPTIONS = ("fps", "audio_rate", "logits", "present", "segments")


def add_fusion(parser: argparse.ArgumentParser, default: str | None = "default") -> None:
    about = "the model that combines the scores: default, paper, or a folder that `lava train` wrote; "
    about += "for a model of your own, module:name:DIR"
    parser.add_argument("--fusion", default=default, metavar="default|paper|DIR", help=about)


def add_scores(parser: argparse.ArgumentParser, *, labels: bool = False) -> None:
    """How to read tables of scores."""
    add = parser.add_argument_group("tables of scores").add_argument
    add(
        "--fps",
        type=positive,
        metavar="N",
        help="frames per second, unless the table has a column fps or time",
    )
    add("--audio-rate", type=positive, metavar="N", help="sound scores per second, if not one per frame")
    tracks = ("visual", "audio", "both")
    about = "the scores of this track are logits (with no value: both)"
    add("--logits", nargs="?", const="both", choices=tracks, help=about)
    about = "in this track, 1 means that the watermark is present (with no value: both)"
    add("--present", nargs="?", const="both", choices=(*tracks, "none"), help=about)
    if labels:
        add(
            "--segments",
            metavar="TABLE",
            help="the forged spans, in seconds, as a table with the columns clip, start and end",
        )


def add_run(parser: argparse.ArgumentParser, shipped: str) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help=f"a TOML file, or the name of a shipped one: {shipped}"
    )
    about = "the folder for the results, on disk or in a bucket; an unfinished run in it is resumed"
    parser.add_argument("--out", required=True, metavar="DIR", help=about)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--media", metavar="DIR", help="a folder of videos or a dataset, to extract scores from")
    about = "your own scores and labels: a folder with a table per clip, or one table with a column clip"
    add("--scores", metavar="PATH", help=about)
    add_scores(parser, labels=True)
    about = "override a setting of the config; smoke=true makes a quick trial run"
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=about)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def load_scores(args: argparse.Namespace) -> Any:
    from lava_jax.data.labelled import labelled_set

    reading = given(args, SCORE_OPTIONS)
    if args.scores is not None:
        return labelled_set(args.scores, **reading)
    if idle := [name for name, value in reading.items() if value]:
        raise LavaError(f"--{idle[0].replace('_', '-')} describes --scores, which is not given")
    return None


def number(text: str) -> float:
    """A finite number, with a decimal point or comma, or a fraction such as 30000/1001."""
    top, slash, bottom = text.partition("/")
    try:
        value = parse_number(top) / (parse_number(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a number")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"it must be above 0, not {text}")
    return value
