"""Counts the picture mark's errors in both directions over many keys, file ids and shapes, on arrays.

    python benchmarks/keys.py MEDIA [--keys N]

Each key marks a second of one clip, squeezed to one shape. The result is rounded to 8 bits, and judged.
So is the clip unmarked, and with a grey box over a ninth of it and then a forger's own mark.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lava_jax import Key, fusion, marks
from lava_jax.channels.codecs import resize
from lava_jax.compiling import quick_jit
from lava_jax.marks.picture.format import PicturePattern
from lava_jax.media import read_clip

SHAPES = (144, 144), (144, 192), (256, 144), (144, 336)
FRAMES = 25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("media", type=Path)
    parser.add_argument("--keys", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, (picture, _), fuse = np.random.default_rng(args.seed), marks.load_marks(), fusion.load_fusion()
    clips = [
        read_clip(path, short_side=256, seconds=FRAMES / 25, fps=25) for path in sorted(args.media.iterdir())
    ]

    def flagged(frames: Array, pattern: PicturePattern) -> Array:
        log_ratio = picture.log_ratio(frames, pattern)
        tracks = (fusion.Channel(0 * each, each) for each in (log_ratio, log_ratio * np.nan))
        evidence = fusion.Evidence(*tracks, np.ones(FRAMES, bool), 25.0, 0.0)
        return fuse.explain(evidence, read=False, align=False).finding.probability > 0.5

    judge, embed = quick_jit(flagged), quick_jit(lambda *given: jnp.round(255 * picture.embed(*given)) / 255)
    print("| Shape | Keys | Marked, and flagged | Never marked, and passed in part | Grey box, and missed |")
    print("|---|--:|--:|--:|--:|")
    for height, width in SHAPES:
        hosts = [resize(clip.frames, height, width) for clip in clips if len(clip.frames) == FRAMES]
        errors, count = np.zeros(3, int), args.keys // len(SHAPES)
        for number in range(count):
            frames, file_id = hosts[number % len(hosts)] / np.float32(255), int(rng.integers(2**32))
            ours, theirs = (
                picture.pattern(Key(rng.bytes(32)), frames.shape, file_id=file_id) for _ in range(2)
            )
            forged = np.array(marked := embed(frames, ours))
            forged[5:20, height // 3 : -height // 3, width // 3 : -width // 3] = 0.5
            benign, unmarked, boxed = (judge(each, ours) for each in (marked, frames, embed(forged, theirs)))
            errors += [benign.any(), not unmarked.all(), not boxed.any()]
        print(f"| {width} × {height} | {count} |", *(f"{each} |" for each in errors), flush=True)


if __name__ == "__main__":
    main()
