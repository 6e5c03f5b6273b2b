"""What must never change: the chips as docs/sound-mark.md gives them, and a file marked with them."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import hadamard

import lava_jax
from lava_jax.errors import LavaError
from lava_jax.marks.interface import Stamp
from lava_jax.marks.sound import format, stream

MARKED = Path(__file__).parents[2] / "data" / "sound-format-1.opus"
FILE_ID = "0c8876f6"


def signs(label, count):
    stream = hashlib.shake_256(bytes(range(32)) + label.encode()).digest(count // 8)
    return [1 - 2 * (stream[i // 8] >> i % 8 & 1) for i in range(count)]


def documented_chips(word, audible, start, count):
    pilot, carriers, walsh = signs("sound/pilot", 4096), signs("sound/carriers", 6 * 4096), hadamard(1024)
    blocks = range(start // 16384, (start + count) // 16384 + 1)
    names = ("seal", "flag0", "flag1")
    streams = {(name, b): signs(f"sound/{name}/{word:010x}/{b}", 16384) for name in names for b in blocks}
    for n in range(start, start + count):
        period, i = divmod(n, 4096)
        symbols = [word >> 10 * k & 1023 for k in range(4)] + [period % 1021, period % 1019]
        message = sum(carriers[4096 * k + i] * walsh[symbol, i % 1024] for k, symbol in enumerate(symbols))
        seal, first, second = (streams[name, n // 16384][n % 16384] for name in names)
        ahead, behind = (1 if n // 2048 + delay in audible else -1 for delay in (8, -8))
        yield (
            0.12**0.5 * pilot[i] + 0.48**0.5 * seal + 0.05**0.5 * (message + ahead * first + behind * second)
        )


@pytest.mark.parametrize("start", [0, 15_000, 1021 * 4096 - 2000, 10**9])
def test_chips_are_those_of_the_specification(key, start):
    word = format.word_of(Stamp(0xDEADBEEF, has_picture=False))
    assert word == 0xDEADBEEF + (1 << 33) + (1 << 34)
    audible = np.arange(3000) % 3 == 0
    expected = list(documented_chips(word, set(np.flatnonzero(audible)), start, 5000))
    layers, signs = format.Codebook(key).layers(word)(start, 5000), np.where(np.pad(audible, 1), 1.0, -1.0)
    np.testing.assert_allclose(format.all_chips(layers, signs, start), expected, atol=1e-5)


def test_a_file_marked_in_format_1_always_reads(key):
    report = lava_jax.detect(MARKED, key=key, records="")
    assert (report.verdict, report.file_id) == ("authentic", FILE_ID)
    assert report.original == pytest.approx((0, 2), abs=0.02)


def test_a_later_format_asks_for_an_upgrade(key, bench, speech):
    word = format.word_of(bench.stamp, format.VERSION + 1)
    samples = np.concatenate(
        list(
            stream.embed(
                bench.mark.model.embedder, format.Codebook(key).layers(word), bench.track(speech), 1.0
            )
        ),
        axis=1,
    )
    with pytest.raises(LavaError, match="format 2; upgrade"):
        bench.read(samples)
