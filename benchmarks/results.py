"""Write docs/results.md, down to its last section, from the configs paper_tables and third_party.

    python benchmarks/results.py MEDIA OUT [--clips N] [--lines N]

MEDIA holds the folders test and validation. All that is fitted comes from the second. OUT keeps the runs.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

import lava_jax as lava
from lava_jax.data import Entry

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
KEPT = "## Fidelity of marked files"
HEAD = """\
# Results

<!-- benchmarks/results.py writes this page, but for its last section. -->

**The data and the marks differ from the paper's, so this is no replication and no ranking.** Nothing here has run on
the paper's datasets or with WAM and AudioSeal. All scores are real, and all forgeries are [synthetic edits](channels.md#edits)
of 0.65 s. With so few clips, small differences mean nothing: each run's `tables.md` has the intervals.

```sh
python benchmarks/results.py MEDIA OUT --clips {clips} --lines {lines}
```

The test videos are of the 12 test clips, at up to {lines} lines. T, and all that is tuned, comes from
other videos. There is one seed and one key, on a CPU. A method marked (oracle) reads the test labels, and
[evaluation.md](evaluation.md) defines the methods and metrics. JPEG is quality 23, with MP3 at 128 kb/s. "Apart" means that
picture and sound are forged at different times. † marks a method with evidence for under 90% of the frames.
"""
RUNS = {
    "third_party": """\
## With Perth and DWT-DCT-SVD

The default fusion was trained on these two detectors, on other videos. [Its page](default-fusion.md#accuracy) has
figures for detectors that it never met. The two edits apart have one length, so bare scores cannot tell them from late sound, and the default
fusion loses IoU by aligning them.""",
    "paper_tables": """\
## With the built-in marks

Only "Default" uses the marks' time codes. The forged face covers a tenth of the picture, so the visual score, a map's mean,
stays near 0.1. That is why "Visual only" never passes 0.5, and why the paper's weighting loses IoU: see
[its gaps](method.md#where-it-fails).""",
}
# What the paper reports for its whole method, by the title of our table.
PAPER = {
    "Detection and localisation": "AP 1.000 clean and 0.999 under JPEG, IoU 0.952 and 0.955; apart, AP 0.991 and 0.773",
    "Detection of whole clips": "1.000 clean, and 0.810 under JPEG",
    "Ablation": "in the order of the columns, IoU 0.952, 0.955, 0.981 and 0.981, and ECE 0.001, 0.002, 0.003 and 0.003",
    "Late sound": "1.000 up to 1 s, 0.912 at 2 s, and 0.961 at 3 s",
    "Stretched sound": "0.998 or more for the corrected sound",
    "Joint attacks": "in the order of the rows, 1.000, 1.000, 1.000, 0.989, 0.982 and 0.504",
    "Visual attacks": "0.962 to 1.000 clean, and 0.760 to 0.788 under JPEG",
    "Spatial localisation": "for the closed maps, IoU 0.963 clean and 0.187 under JPEG",
    "Attribution": "0.995, 1.000 and 0.500",
    "Passive baselines": "0.042, 0.090 and 0.152 for its three, which it does not define; ours are our own",
    "The marks' quality": "PSNR 39.2 dB, SSIM 0.999, SNR 25.3 dB, and no false positive",
}


def by_folder(root: Path) -> Iterator[Entry]:
    for split in "test", "validation":
        for path in sorted((root / split).iterdir()):
            yield Entry(path.name, str(path), path.name, split=split)


def tables(folder: Path) -> Iterator[str]:
    """The run's tables, without their intervals and their padding."""
    for section in (folder / "tables.md").read_text("utf-8").split("\n## ")[1:]:
        title, table, notes = section.strip().split("\n\n")
        table = re.sub(r"-{4,}", "---", re.sub(r" \[[^]|]*\]| +(?= \|)", "", table))
        theirs = [f" The paper: {figures}." for name, figures in PAPER.items() if title.startswith(name)]
        yield f"### {title}\n\n{table}\n\n{notes.partition(' †')[0]}{''.join(theirs)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("media", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--clips", type=int, default=0, help="the most videos for the built-in marks")
    parser.add_argument("--lines", type=int, default=360)
    args = parser.parse_args()
    parts = [HEAD.format(clips=args.clips, lines=args.lines).strip()]
    for config, introduction in RUNS.items():
        changes = {"data.dataset": "results:by_folder", "data.short_side": args.lines}
        changes["data.clips"] = args.clips if config == "paper_tables" else 0
        lava.evaluate(config, args.out / config, args.media, changes)
        parts += [introduction, *tables(args.out / config)]
    kept = PAGE.read_text("utf-8").partition(KEPT)[2]
    PAGE.write_text("\n\n".join([*parts, KEPT + kept]), "utf-8")


if __name__ == "__main__":
    main()
