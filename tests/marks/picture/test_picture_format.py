"""A stored file of format 1. If one of these fails, users' marked videos no longer verify."""

import hashlib
import math
from pathlib import Path

import av
import numpy as np

from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.media import open_media

STORED = Path(__file__).parents[2] / "data" / "picture-format-1.mp4"
SECRET = bytes(range(32))
FILE_ID = 0x1A7A0001


def test_the_stored_file_verifies():
    reading = BuiltinPicture(Key(SECRET)).read(open_media(STORED).pictures[0])
    assert reading.stamp == Stamp(FILE_ID, has_sound=False)
    assert reading.log_ratio.max() < 0
    np.testing.assert_allclose(reading.marked_times, reading.times, atol=0.002)


# A second reader, written from docs/picture-mark.md alone.


def stream(label, count):
    return hashlib.shake_256(SECRET + f"picture/1/{label}".encode()).digest(count)


def draw(name, *shape):
    words = np.frombuffer(stream(f"18x18/{name}", 2 * 18 * 18 * math.prod(shape)), "<u2")
    return ((words + 0.5) / 65536).reshape(18, 18, *shape)


def wave(block, order):
    u = (np.arange(144) + 0.5) / 8 - block
    window = np.where((u > -0.5) & (u < 1.5), np.sin(np.pi * (u + 0.5) / 2), 0)
    if block in (0, 17):
        window[u < 0.5 if block == 0 else u > 0.5] = 1
    values = math.sqrt(2) * window * np.cos(np.pi * (order + 0.5) * u)
    if block in (0, 17):
        level = window**2 / np.sum(window**2)
        return 8 * level if order == 0 else values - values.sum() * level
    return values


def beat_and_symbol(group, seconds):
    start = 33 + int.from_bytes(stream(f"start/{FILE_ID}", 4), "little") % 8448
    beat = math.floor(((seconds + 0.0005) / 0.011 + start - group) / 33)
    if group % 3 == 0:
        return beat, beat % 256
    body = bytes([1 << 2 | 2]) + FILE_ID.to_bytes(4, "little") + (beat // 256).to_bytes(2, "little")
    tag = stream(f"tag/{body.hex()}", 4)
    payload = tag + bytes(a ^ b for a, b in zip(body, stream(f"pad/{tag.hex()}", 7), strict=True))
    return beat, (beat + payload[(group - group // 3 - 1 + beat % 256) % 11]) % 256


def test_the_specification_reads_the_stored_file():
    with av.open(STORED) as container:
        frame = list(container.decode(video=0))[17]
    canvas = (frame.to_ndarray()[:144] - 16.0) * 255 / 219
    lasting, dithers = draw("lasting", 9), draw("dithers", 256, 2)
    cosines = []
    for rank, block in enumerate(np.argsort(draw("groups").ravel(), kind="stable")):
        row, column = divmod(block, 18)
        beat, symbol = beat_and_symbol(rank % 33, 17 / 25)
        *fleeting, dither = draw(f"fleeting/{FILE_ID}/{beat}", 10)[row, column]
        raw = (np.array([lasting[row, column], fleeting]) - 0.5) * [
            0,
            1,
            0.25,
            1,
            0.6,
            0.15,
            0.25,
            0.15,
            0.05,
        ]
        q, r = np.linalg.qr(raw.T)
        waves = [wave(row, i) @ canvas @ wave(column, j) / 64 for i in range(3) for j in range(3)]
        values = waves @ (q * np.sign(np.diag(r)))
        cosines.append(np.cos(2 * np.pi * (values / 6.7 - [dithers[row, column, symbol, 0], dither])))
    assert np.mean(cosines, axis=0).min() > 0.5  # for each carrier; 0 ± 0.04 for a reader that is wrong
    assert min(np.mean(cosines[group::33]) for group in range(33)) > 0.3
