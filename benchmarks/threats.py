"""The attacks of configs/threats.toml as files, checked with the key, with records too, and with no secret.

    python benchmarks/threats.py MEDIA [--every N] [--only EDIT ...]

Each clip has a key of its own. No codec follows the attack, which favours the forger. The last column says
how much the largest fake that passed with a record differs from the marked clip: the PSNR in the forged
place, or the SNR during the forged sound.
"""

import argparse
import tempfile
import tomllib
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from lava_jax.cli.cache import use_compile_cache

use_compile_cache()

import lava_jax as lava  # noqa: E402
from lava_jax import metrics  # noqa: E402
from lava_jax.channels.truth import Forgery  # noqa: E402
from lava_jax.data.measure import read_video  # noqa: E402
from lava_jax.forgery.edits import Scene, forge  # noqa: E402
from lava_jax.forgery.marking import Marker  # noqa: E402
from lava_jax.media import Clip, open_media, write_clip  # noqa: E402
from lava_jax.records.original import write_record  # noqa: E402

CONFIG = Path(__file__).parent.parent / "configs/threats.toml"
LOSSLESS = {"pix_fmt": "yuv444p"}
WAYS = "key", "key and record", "public key and record"


def decibels(forgery: Forgery, marked: Clip) -> float:
    if forgery.visual.any():
        before, after = (clip.frames[forgery.region] for clip in (marked, forgery.clip))
        return float(metrics.psnr(before, after))
    return float(metrics.snr(marked.sound, forgery.clip.sound, where=marked.sound != forgery.clip.sound))


def main() -> None:
    edits = [each["clips"].split("/")[0] for each in tomllib.loads(CONFIG.read_text())["conditions"].values()]
    edits = [edit.removeprefix("lava_jax.attacks:") for edit in edits]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("media", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use every n-th clip")
    parser.add_argument("--only", nargs="+", choices=edits, default=edits, metavar="EDIT")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, verdicts, passed = np.random.default_rng(args.seed), Counter(), defaultdict(list)
    for number, path in enumerate(sorted(args.media.iterdir())[:: args.every]):
        key, original = lava.Key(rng.bytes(32)), read_video(str(path), short_side=360, seconds=4)
        marker = Marker(key)
        scene = Scene(original, marker.mark(original, number), marker)
        with tempfile.TemporaryDirectory() as folder:
            file, record = Path(folder, "a.nut"), Path(folder, "a.lava")
            write_clip(scene.marked, file, video_options=LOSSLESS)
            write_record(open_media(file), number, key, record)
            public = {"signer": lava.PublicKey.of(key), "records": record}
            for edit in args.only:
                forgery = forge(edit, scene, args.seed + number)
                file.unlink()
                write_clip(forgery.clip, file, video_options=LOSSLESS)
                found = [
                    lava.detect(file, **way).verdict
                    for way in ({"key": key, "records": ""}, {"key": key, "records": record}, public)
                ]
                verdicts.update((edit, way, str(verdict)) for way, verdict in zip(WAYS, found, strict=True))
                if "authentic" in found[1:] and forgery.label.any():
                    passed[edit].append(decibels(forgery, scene.marked))

    print("Cells count `tampered` / `partial` or `unverifiable` / `authentic`.\n")
    print("| Edit |", *(f"With the {way} |" for way in WAYS), "Passed at |\n|---|--:|--:|--:|--:|")
    for edit in args.only:
        counts = (
            [verdicts[edit, way, v] for v in ("tampered", "partial", "unverifiable", "authentic")]
            for way in WAYS
        )
        cells = (
            f"{caught} / {partial + unverifiable} / {missed} |"
            for caught, partial, unverifiable, missed in counts
        )
        print(f"| `{edit}` |", *cells, f"{min(passed[edit]):.0f} dB |" if passed[edit] else "|")


if __name__ == "__main__":
    main()
