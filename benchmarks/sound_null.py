"""Checks the sound mark's null distribution: what wrong keys find in real sound, marked or not.

    python benchmarks/sound_null.py MEDIA [--keys N]

A false find is too rare to observe. So this checks the two things that its bound rests on: the tail of one
test of the tag, and the highest z of the detector's whole search, with a hint so that nothing is left out.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import signal, stats

from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.sound import BuiltinSound, SoundModel, search
from lava_jax.marks.sound.detector import PROOF
from lava_jax.marks.sound.format import STEP, Codebook, Signal, word_of
from lava_jax.marks.sound.signals import Clock, from_chunks, mixed, spooled
from lava_jax.marks.sound.stream import Surveyed
from lava_jax.media import SoundTrack, read_clip

SECONDS = 6
POSITIONS = 2_000_000  # of the tag, per key
LEVELS = np.array([3, 4, 5, 5.5, 6, 6.5, 7])


def bound(z: float, tests: int = 1) -> float:
    """Hoeffding's inequality, and the union over the tests."""
    return min(1.0, tests * 2 * np.exp(-(z**2) / 2))


def tracks(media: Path, stamp: Stamp) -> Iterator[SoundTrack]:
    """Each clip's sound as it is, and then marked with a key that the search does not have."""
    for path in sorted(media.iterdir()):
        plain = read_clip(path, short_side=16, seconds=SECONDS).sound_track()
        yield plain
        yield replace(plain, blocks=lambda plain=plain: BuiltinSound(Key(bytes(32))).embed(plain, stamp))


def weighted(track: SoundTrack) -> tuple[Signal, int]:
    """The mix that the detector searches, and its length in steps."""
    embedder, detector = SoundModel.new()
    with spooled(track) as (sound, length):
        mix = mixed(Surveyed.of(embedder, sound, length).weighted(detector))(0, length)
    return from_chunks(lambda number: mix * (number == 0), length), length // STEP


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("media", type=Path)
    parser.add_argument("--keys", type=int, default=5, help="per track")
    args, rng, stamp = parser.parse_args(), np.random.default_rng(0), Stamp(1)
    word, above, highest = word_of(stamp), np.zeros(len(LEVELS), int), []
    for mix, steps in map(weighted, tracks(args.media, stamp)):
        window = search.unit(mix(0, search.WINDOW))
        for _ in range(args.keys):
            codebook = Codebook(Key(rng.bytes(32)))
            attempts = search.attempts(
                codebook, mix, np.ones(steps, bool), lambda word=word: (word, Clock(0.0))
            )
            highest.append(max(lock.z for lock, _ in attempts))
            tag = codebook.tag(word + 1)(0, POSITIONS + search.WINDOW - 1)
            z = np.abs(signal.oaconvolve(tag, window[::-1], "valid"))
            above += (z[z > LEVELS[0], None] > LEVELS).sum(axis=0)
    tests = len(highest) * POSITIONS
    print(f"| z | Share of {tests:.0e} tests above it | Normal tail | Bound |\n|---|---|---|---|")
    for level, count in zip(LEVELS, above, strict=True):
        print(f"| {level:g} | {count / tests:.1e} | {2 * stats.norm.sf(level):.1e} | {bound(level):.1e} |")
    print(f"\nThe highest z of {len(highest)} searches was {max(highest):.2f}; a find needs {PROOF}.")
    print(f"With at most {search.TESTS:,} tests, the bound is {bound(PROOF, search.TESTS):.1e}.")


if __name__ == "__main__":
    main()
