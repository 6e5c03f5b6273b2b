"""How the sound comparison judges honest reposts and planted edits of a folder's sound tracks.

python benchmarks/sound_comparison.py FOLDER
"""

import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lava_jax.channels import transmit
from lava_jax.channels.codecs import code_audio, filter_audio
from lava_jax.channels.sound import room
from lava_jax.fusion.load import load_fusion
from lava_jax.marks.interface import Reading
from lava_jax.media import open_media
from lava_jax.records.sound import compare, copy
from lava_jax.scores.timeline import timeline
from lava_jax.training.sound_comparison import RATE, clip_of, samples_of, track_of

REPOSTS = {
    "loudness": "acompressor=threshold=0.03:ratio=6,dynaudnorm=f=150:g=5",
    "telephone": "highpass=f=300,aresample=8000",
    "denoised": "afftdn=nr=24:nf=-35,agate=threshold=0.015:ratio=3",
    "late and faded": "afade=d=0.7,areverse,afade=d=0.7,areverse,adelay=430:all=1",
    "resampled speed": "asetrate=52000",
    "tempo 1.5": "atempo=1.5",
}
RANDOM_REPOSTS, PLACES = 4, 4


def accused(reading: Reading) -> np.ndarray:
    """When the default fusion finds a change, or the comparison a cut."""
    evidence, facts, _ = timeline(None, reading, time_codes=False)
    return np.append(facts.times[np.asarray(load_fusion()(evidence).probability) > 0.5], reading.cuts)


def loudest(sound: np.ndarray, count: int) -> slice:
    energy = np.cumsum(np.square(sound[:, : -RATE // 2]).sum(axis=0), dtype=float)[RATE // 2 :]
    start = RATE // 2 + int(np.argmax(energy[count:] - energy[:-count]))
    return slice(start, start + count)


def measure(sound: np.ndarray, other: np.ndarray, rng: np.random.Generator, folder: Path, rows: dict) -> None:
    def sent(sound: np.ndarray) -> Reading:
        received = code_audio(sound.clip(-1, 1), RATE, "aac", "mp4", 48, aac_coder="fast")
        return compare(track_of(received), original)

    def is_found(span: slice, new: np.ndarray | float) -> bool:
        forged = sound.copy()
        forged[:, span] = new
        times = RATE * accused(sent(forged))
        return bool(((times > span.start - RATE / 20) & (times < span.stop)).any())

    def voice(count: int, level: float) -> np.ndarray:
        word = other[:1, loudest(other, count)]
        return word * level / word.std()

    copy.write(track_of(sound), folder / "copy")
    original = track_of(samples_of(open_media(folder / "copy").sounds[0]))
    honest = [(name, sent(filter_audio(sound, RATE, chain.split(",")))) for name, chain in REPOSTS.items()]
    for _ in range(RANDOM_REPOSTS):
        received = transmit(clip_of(sound), "sound_repost", int(rng.integers(2**62))).clip.sound
        honest.append(("as in training", compare(track_of(np.atleast_2d(received.T)), original)))
    for name, reading in honest:
        rows[f"accused: {name}"].append(len(accused(reading)) > 0)
        rows["recognised: all of those"].append(reading.found is True)
    rows["recognised: another clip"].append(compare(track_of(other), original).found is True)

    span = loudest(sound, RATE // 2)
    old, word = sound[:, span], voice(RATE // 2, sound[:, span].std())
    edits = {"replaced": word, "over the room": room(sound, RATE, 0.3, 2)[:, span] + word, "muted": 0.0}
    for name, new in (edits | {"overdub": old + word, "overdub 10 dB down": old + 0.316 * word}).items():
        rows[f"found: {name}"].append(is_found(span, new))
    cuts = sent(np.delete(sound, np.s_[span.start : span.start + RATE // 12], axis=1)).cuts
    rows["found: cut of 83 ms"].append(any(abs(cut - span.start / RATE) < 0.25 for cut in cuts))
    count = round(RATE * (sent(sound).reach or 0))
    rows["reach in seconds"].append(count / RATE)
    for start in rng.integers(sound.shape[1] - count, size=PLACES * bool(count)):
        rows["found: as long as the reach"].append(
            is_found(slice(start, start + count), voice(count, sound.std()))
        )


if __name__ == "__main__":
    tracks = [open_media(path).sounds for path in sorted(Path(sys.argv[1]).iterdir())]
    sounds = [samples_of(copy.folded(each[0]).head(8)) for each in tracks if each]
    rows: dict[str, list] = defaultdict(list)
    with TemporaryDirectory() as scratch:
        for number, sound in enumerate(sounds):
            measure(sound, sounds[number - 1], np.random.default_rng(number), Path(scratch), rows)
    print(f"reach: {min(reaches := rows.pop('reach in seconds')):.2f} to {max(reaches):.2f} s")
    for name, outcomes in rows.items():
        print(f"{name}: {sum(outcomes)} of {len(outcomes)}")
