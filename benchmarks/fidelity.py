"""PSNR, SSIM, VMAF, visibility, SNR and PESQ of the files that `embed` delivers, codec loss included.

    python benchmarks/fidelity.py --media FOLDER

Each video is first cut, shrunk and stored losslessly, and that file is marked; `--whole` marks the
videos as they are. PSNR and SSIM are in RGB. Visibility is given for the mean area, and for the one that is
worst on average over time. PESQ (wide band) needs `pip install 'lava-jax[quality]'`,
and means little for sound that is not speech. VMAF needs `--vmaf`, an ffmpeg that has libvmaf.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np

from lava_jax import metrics
from lava_jax.data.extract import experiment_key
from lava_jax.data.measure import read_video
from lava_jax.data.readers import list_sources
from lava_jax.errors import LavaError
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import Clip, SoundTrack, open_media, write_clip
from lava_jax.metrics.quality import visibility
from lava_jax.pipeline.embed import embed
from lava_jax.progress import progress

COLUMNS = {
    "PSNR (dB)": ".1f",
    "SSIM": ".3f",
    "VMAF": ".1f",
    "Visibility": ".2f",
    "Worst area": ".2f",
    "SNR (dB)": ".1f",
    "PESQ": ".2f",
}
FRAME_STEP = 7  # a prime, so that it falls on every kind of frame that a codec alternates
PESQ_RATE = 16000
PESQ_SECONDS = 30  # its C code has room for 50 utterances


def compare(source: Path, marked: Path, ffmpeg: str | None) -> list[float]:
    before, after = open_media(source), open_media(marked)
    errors, similarities, seen = [], [], []
    for frames in islice(zip(before.pictures[0], after.pictures[0], strict=True), 0, None, FRAME_STEP):
        a, b = (frame.rgb() for frame in frames)
        errors.append(10 ** (-float(metrics.psnr(a, b)) / 10))
        similarities.append(float(metrics.ssim(a, b, channel_axis=-1)))
        seen.append(visibility(a / 255, b / 255))
    sound = compare_sound(before.sounds[0], after.sounds[0]) if before.sounds else [np.nan, np.nan]
    areas = np.mean(seen, 0)
    picture = -10 * np.log10(np.mean(errors)), float(np.mean(similarities)), vmaf(source, marked, ffmpeg)
    return [*picture, areas.mean(), areas.max(), *sound]


def vmaf(source: Path, marked: Path, ffmpeg: str | None) -> float:
    if not ffmpeg:
        return np.nan
    # Frames are paired by their number, since containers round their times differently.
    graph = "[0]settb=1,setpts=N[a];[1]settb=1,setpts=N[b];[a][b]libvmaf=n_subsample=3"
    command = [ffmpeg, "-nostdin", "-i", marked, "-i", source, "-lavfi", graph, "-an", "-f", "null", "-"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return float(re.findall(r"VMAF score: (\S+)", log)[0])


def compare_sound(before: SoundTrack, after: SoundTrack) -> list[float]:
    def aligned(rate: int) -> tuple[np.ndarray, np.ndarray]:
        a, b = (np.concatenate(list(track.resampled(rate)), 1) for track in (before, after))
        late = round((after.start - before.start) * rate)
        a, b = a[:, max(late, 0) :], b[:, max(-late, 0) :]
        return a[:, : b.shape[1]], b[:, : a.shape[1]]

    a, b = aligned(before.rate)
    if not a.any():
        return [np.nan, np.nan]
    speech = (x.mean(0)[: PESQ_SECONDS * PESQ_RATE] for x in aligned(PESQ_RATE))
    return [float(metrics.snr(a, b)), speech_quality(*speech)]


def speech_quality(source: np.ndarray, marked: np.ndarray) -> float:
    if not find_spec("pesq"):
        return np.nan
    from pesq import PesqError, pesq

    try:
        return pesq(PESQ_RATE, source, marked, "wb")
    except PesqError:  # too short, or no speech
        return np.nan


def row(title: str, values: list[float]) -> str:
    cells = [
        "–" if np.isnan(v) else format(v, spec) for v, spec in zip(values, COLUMNS.values(), strict=True)
    ]
    return "| " + " | ".join([title.replace("|", r"\|"), *cells]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--media", help="a folder of videos; without it, generated clips")
    parser.add_argument("--clips", type=int, default=4, help="how many to generate")
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--short-side", type=int, default=360)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--strength", type=float, default=1.0)
    parser.add_argument("--suffix", default=".mp4", help="of the marked file, which picks its codecs")
    parser.add_argument("--vmaf", metavar="FFMPEG")
    args = parser.parse_args()
    paths = {s.name: s.path for s in list_sources("folder", args.media)} if args.media else {}
    names = list(paths) or [f"generated {index}" for index in range(args.clips)]

    def load(index: int, name: str) -> Clip:
        if paths:
            return read_video(str(paths[name]), short_side=args.short_side, seconds=args.seconds)
        return synthetic_clip(index, args.seconds, args.short_side, args.short_side * 8 // 9 * 2)

    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        for index, name in enumerate(progress(names, total=len(names), label="marking", unit="clip")):
            source, marked = Path(scratch, "source.mkv"), Path(scratch, "marked" + args.suffix)
            try:
                if paths and args.whole:
                    source = Path(str(paths[name]))
                else:
                    write_clip(load(index, name), source, video_codec="ffv1", audio_codec="pcm_f32le")
                embed(
                    source,
                    marked,
                    key=experiment_key(0),
                    records="",
                    strength=args.strength,
                    force=True,
                    fill_holds=False,
                )
                results[name] = compare(source, marked, args.vmaf)
            except LavaError as error:
                print(f"skipped {name}: {error}", file=sys.stderr)
    if not results:
        raise LavaError("no clip could be marked")

    print(f"| Clip | {' | '.join(COLUMNS)} |\n|---" + "|--:" * len(COLUMNS) + "|")
    for name, values in results.items():
        print(row(name, values))
    table = np.ma.masked_where(np.isnan(values := list(results.values())), values)
    print(row("**mean**", table.mean(0).filled(np.nan)))
    better = np.array([1, 1, 1, -1, -1, 1, 1])
    print(row("**worst**", better * (better * table).min(0).filled(np.nan)))


if __name__ == "__main__":
    try:
        main()
    except LavaError as error:
        sys.exit(str(error))
