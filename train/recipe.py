"""Trains the marks and the comparisons that ship, and writes their model card.

    python -m train.recipe --media FOOTAGE --out DIR [--only MODEL...] [--ship]

FOOTAGE holds the videos of configs/footage.csv, and what train/speech.py writes. Each model is one run of
`lava train` in a folder of DIR. The same command goes on after an interruption. A model that `--only`
leaves out stays as it ships, and so do its figures, which figures.json holds.
"""

import argparse
import csv
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from scipy.stats import binomtest

import lava_jax as lava
from lava_jax.files import file_sha256

ROOT = Path(__file__).resolve().parents[1]
MARKS = "picture_embedder", "picture_detector", "sound_detector"
COMPARISONS = "picture_comparison", "sound_comparison"
CURVE, CURVE_STEPS = (10, 20, 40), 600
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


def card(figures: dict[str, Figures]) -> str:
    splits, mark = [row["split"] for row in manifest()], figures["picture_detector"]
    comparisons = (
        f"| `{name}` | {each['threshold']:.1f} | {share(each['false_alarms'], each['reposts'])} "
        f"| {share(each['found'], each['forgeries'])} |"
        for name in COMPARISONS
        for each in [figures[name]]
    )
    points = (
        f"| {name.removeprefix('curve_')} | {each['loss']:.2f} | {each['caution']:.1f} "
        f"| {share(each['found'], each['found_of'])} |"
        for name, each in figures.items()
        if name.startswith("curve_")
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
        curve="\n".join(points),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--media", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument(
        "--ship", action="store_true", help="copy the weights and the card into this checkout"
    )
    steps = *MARKS, *COMPARISONS, "curve"
    parser.add_argument(
        "--only", nargs="+", choices=steps, default=steps, help="the curve needs the detector"
    )
    args = parser.parse_args()
    if names := list(differing(args.media)):
        parser.error(
            f"{args.media} lacks these files of configs/footage.csv, or has others: {', '.join(names)}"
        )
    figures, start = json.loads((ROOT / "train/figures.json").read_text("utf-8")), "default"
    shipped = {args.out / "model-card.md": "docs", args.out / "figures.json": "train"}
    for name in (name for name in MARKS if name in args.only):
        figures[name], start = run(name, args.out / name, args.media, start=start), str(args.out / name)
    if start != "default":
        shipped[Path(start, "marks.npz")] = "lava_jax/marks"
    for name in (name for name in COMPARISONS if name in args.only):
        figures[name] = run(name, args.out / name, args.media)
        shipped[args.out / name / f"{name}.npz"] = f"lava_jax/records/{name.removesuffix('_comparison')}"
    counts = *CURVE, sum(row["split"] == "training" for row in manifest())
    for count in counts if "curve" in args.only else ():
        brief = {"steps": CURVE_STEPS, "marks.excerpts": 0, "marks.sources": count}
        name, examples = f"curve_{count}", str(args.out / "picture_detector")
        figures[name] = run("picture_detector", args.out / name, args.media, start=examples, **brief)

    (args.out / "model-card.md").write_text(card(figures), "utf-8")
    (args.out / "figures.json").write_text(json.dumps(figures, indent=1) + "\n", "utf-8")
    for source, folder in shipped.items() if args.ship else ():
        shutil.copy(source, ROOT / folder)


if __name__ == "__main__":
    main()
