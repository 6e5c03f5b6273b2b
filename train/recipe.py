"""Trains the marks and the comparisons that ship, and writes their model card.

    python -m train.recipe --media FOOTAGE --out DIR [--ship]

FOOTAGE holds the videos of configs/footage.csv, and what train/speech.py writes. Each model is one run of
`lava train` in a folder of DIR. The same command goes on after an interruption.
"""

import argparse
import csv
import shutil
from collections.abc import Iterator
from pathlib import Path

from scipy.stats import binomtest

import lava_jax as lava
from lava_jax.files import file_sha256

ROOT = Path(__file__).resolve().parents[1]
MARKS = "picture_embedder", "picture_detector", "sound_detector"
COMPARISONS = "picture_comparison", "sound_comparison"
SHIPPED = {
    "sound_detector/marks.npz": "lava_jax/marks",
    "picture_comparison/picture_comparison.npz": "lava_jax/records/picture",
    "sound_comparison/sound_comparison.npz": "lava_jax/records/sound",
    "model-card.md": "docs",
}
CURVE, CURVE_STEPS = (10, 20, 40), 1000
Figures = dict[str, float]


def manifest() -> list[dict[str, str]]:
    with (ROOT / "configs/footage.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def differing(media: Path) -> Iterator[str]:
    """The files of the manifest that `media` lacks, or has another version of."""
    found = {path.name: path for path in media.rglob("*")}
    for row in manifest():
        path = found.get(row["file"])
        if not path or file_sha256(path) != row["sha256"]:
            yield row["file"]


def run(config: str, folder: Path, media: Path, **overrides: object) -> Figures:
    """The trained model's figures on the validation sources."""
    if not (folder / "results.csv").exists():
        lava.train(config, folder, media, overrides)
    with (folder / "results.csv").open(encoding="utf-8") as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if row["method"] != "before" and row["condition"] != "trained on"
        ]
    return {row["metric"]: float(row["value"]) for row in rows}


def share(rate: float, total: float) -> str:
    count = round(rate * total)
    low, high = binomtest(count, int(total)).proportion_ci(method="wilson")
    return f"{count} of {total:.0f} ({low:.1%} to {high:.1%})"


def card(figures: dict[str, Figures], curve: dict[int, Figures]) -> str:
    splits, mark = [row["split"] for row in manifest()], figures["picture_detector"]
    comparisons = (
        f"| `{name}` | {each['threshold']:.1f} | {share(each['false_alarms'], each['reposts'])} "
        f"| {share(each['found'], each['forgeries'])} |"
        for name in COMPARISONS
        for each in [figures[name]]
    )
    points = (
        f"| {count} | {each['loss']:.2f} | {each['caution']:.1f} | {share(each['found'], each['found_of'])} |"
        for count, each in curve.items()
    )
    outcomes = "false_alarms", "found", "found_within_reach", "overlays_noticed", "overlays_flagged"
    return (Path(__file__).with_name("model-card.md").read_text("utf-8")).format(
        training=splits.count("training"),
        validation=splits.count("validation"),
        embedder=figures["picture_embedder"],
        sound=figures["sound_detector"],
        mark=mark,
        **{name: share(mark[name], mark[f"{name}_of"]) for name in outcomes},
        comparisons="\n".join(comparisons),
        steps=CURVE_STEPS,
        curve="\n".join(points) or "| Not run | | | |",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--media", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument(
        "--ship", action="store_true", help="copy the weights and the card into this checkout"
    )
    parser.add_argument("--no-curve", action="store_true", help="leave out the learning curve's four runs")
    args = parser.parse_args()
    if names := list(differing(args.media)):
        parser.error(
            f"{args.media} lacks these files of configs/footage.csv, or has others: {', '.join(names)}"
        )
    figures, start = {}, "default"
    for name in MARKS:
        figures[name], start = run(name, args.out / name, args.media, start=start), str(args.out / name)
    figures |= {name: run(name, args.out / name, args.media) for name in COMPARISONS}

    counts = *CURVE, sum(row["split"] == "training" for row in manifest())
    brief = {"start": str(args.out / "picture_detector"), "steps": CURVE_STEPS, "marks.excerpts": 0}
    curve = {
        count: run(
            "picture_detector", args.out / f"curve_{count}", args.media, **brief, **{"marks.sources": count}
        )
        for count in (() if args.no_curve else counts)
    }
    (args.out / "model-card.md").write_text(card(figures, curve), "utf-8")
    if args.ship:
        for source, folder in SHIPPED.items():
            shutil.copy(args.out / source, ROOT / folder)


if __name__ == "__main__":
    main()
