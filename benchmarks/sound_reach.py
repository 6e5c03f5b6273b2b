"""Checks the sound's `reach` against planted edits. Prints Markdown.

    python benchmarks/sound_reach.py --media FOLDER [--keys N]

An untouched copy of each clip states its reach after each channel. A span of that length, at a random place,
is then replaced ahead of the same channel, and `detect` must place a segment on it.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from lava_jax import Key, detect
from lava_jax.channels.codecs import code_audio
from lava_jax.channels.truth import Samples
from lava_jax.marks.interface import Stamp
from lava_jax.marks.registry import sound_mark
from lava_jax.media import SoundTrack, open_media

RATE, SECONDS = 48_000, 6
CHANNELS = {
    "AAC 128k": ("aac", "mp4", 128),
    "MP3 32k": ("libmp3lame", "mp3", 32),
    "Opus 16k": ("libopus", "ogg", 16),
}
EDITS = ("Same sound, unmarked", "Another clip's sound", "Same sound, half as long")


def track(samples: Samples) -> SoundTrack:
    return SoundTrack(lambda: [samples[None]], RATE, 1)


def is_found(samples: Samples, key: Key, span: slice) -> bool:
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        wavfile.write(file.name, RATE, samples)
        segments = detect(file.name, key=key, records="").segments
    return any(each.start < span.stop / RATE and each.end > span.start / RATE for each in segments)


def trials(plain: Samples, other: Samples, rng: np.random.Generator) -> Iterator[tuple[str, list[float]]]:
    """For each channel after which the reach is known: that, and whether each edit is found."""
    mark = sound_mark("builtin", key := Key(rng.bytes(32)))
    marked = np.hstack(list(mark.embed(track(plain), Stamp(1, has_picture=False))))[0]
    other = np.resize(other, len(plain))
    for name, codec in CHANNELS.items():
        if reach := mark.read(track(code_audio(marked, RATE, *codec))).reach:
            row = [reach]
            for source, seconds in (plain, reach), (other, reach), (plain, reach / 2):
                forged, length = marked.copy(), min(round(seconds * RATE), len(plain))
                span = slice(start := rng.integers(len(plain) - length + 1), start + length)
                forged[span] = source[span] * plain[span].std() / (source[span].std() + 1e-9)
                row.append(is_found(code_audio(forged, RATE, *codec), key, span))
            yield name, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--media", type=Path, required=True, nargs="+")
    parser.add_argument("--keys", type=int, default=1, help="per clip")
    parser.add_argument("--seed", type=int, default=0)
    args, rows = parser.parse_args(), defaultdict(list)
    files = [open_media(path) for folder in args.media for path in sorted(folder.iterdir())]
    tracks = [file.sounds[0].head(SECONDS).resampled(RATE) for file in files if file.sounds]
    sounds, rng = [np.hstack(list(each)).mean(axis=0) for each in tracks], np.random.default_rng(args.seed)
    for index in list(range(len(sounds))) * args.keys:
        for name, row in trials(sounds[index], sounds[index - len(sounds) // 2], rng):
            rows[name].append(row)
    print(f"| Channel | Copies with a reach | Least, median, most (s) | {' | '.join(EDITS)} |\n{'|---' * 6}|")
    for name, table in rows.items():
        reach, *found = np.transpose(table)
        spread = ", ".join(f"{value:.2f}" for value in np.percentile(reach, [0, 50, 100]))
        counts = " | ".join(f"{each.sum():.0f}" for each in found)
        print(f"| {name} | {len(reach)} of {len(sounds) * args.keys} | {spread} | {counts} |")


if __name__ == "__main__":
    main()
