"""What the picture's mark costs in bits: the size at one quality, marked over unmarked. Prints Markdown.

    python benchmarks/bits.py MEDIA [--strength 0.7] [--marks RUN]

The start of each video is marked under a key of its own, and both copies are encoded by x264.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from lava_jax import Key
from lava_jax.forgery.marking import Marker
from lava_jax.media import Clip, read_clip, write_clip


def kilobits(clip: Clip, crf: float) -> float:
    """Per second."""
    with tempfile.TemporaryDirectory() as folder:
        write_clip(clip, path := Path(folder, "a.mp4"), video_options={"crf": crf, "preset": "medium"})
        return path.stat().st_size / 125 * clip.fps / len(clip.frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("media", type=Path)
    parser.add_argument("--marks", help="a run of `lava train marks` (default: the shipped weights)")
    parser.add_argument("--strength", type=float, default=1)
    parser.add_argument("--crf", type=float, default=23)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--short-side", type=int, default=720)
    args = parser.parse_args()
    rng, ratios = np.random.default_rng(0), []
    print("| Clip | Unmarked, kbit/s | Marked |\n|---|--:|--:|")
    for path in sorted(args.media.iterdir()):
        clip = read_clip(path, short_side=args.short_side, seconds=args.seconds)
        clip = replace(clip, sound=clip.sound[:0])
        visual = f"builtin:{args.marks}" if args.marks else "builtin"
        marker = Marker(Key(rng.bytes(32)), visual, strength=args.strength)
        plain = kilobits(clip, args.crf)
        ratios.append(kilobits(marker.mark_picture(clip, 0), args.crf) / plain)
        print(f"| {path.stem} | {plain:,.0f} | {ratios[-1]:.2f}× |", flush=True)
    print(f"| Median | | {np.median(ratios):.2f}× |")


if __name__ == "__main__":
    main()
