import hashlib
import struct

import numpy as np
import pytest

from lava_jax import Key, LavaError
from lava_jax.marks.key import derive, uniform


def test_patterns_are_plain_shake(key):
    stream = hashlib.shake_256(bytes(range(32)) + b"some/label").digest(12)
    assert derive(key, "some/label", 12) == stream
    expected = [(word + 0.5) / 65536 for word in struct.unpack("<6H", stream)]
    np.testing.assert_array_equal(uniform(key, "some/label", 2, 3).ravel(), expected)


def test_a_key_of_format_1_opens(key, tmp_path):
    checksum = hashlib.shake_256(bytes(range(32)) + b"checksum").hexdigest(4)
    (tmp_path / "k").write_text(f"lava-key-1:{bytes(range(32)).hex()}:{checksum}\n")
    assert Key.load(tmp_path / "k") == key != Key.generate()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_survives_an_editor(key, tmp_path, encoding):
    key.save(tmp_path / "k")
    line = (tmp_path / "k").read_text().upper()
    (tmp_path / "k").write_bytes(f" {line[:40]}\r\n{line[40:]}\r\n".encode(encoding))
    assert Key.load(tmp_path / "k") == key


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda line: line.replace("0a0b", "0b0a"), "damaged"),
        (lambda line: line[:50], "damaged"),
        (lambda line: line.replace("key-1", "key-2"), "upgrade"),
        (lambda line: "", "not a lava key"),
    ],
)
def test_a_bad_key_is_named_and_not_shown(key, tmp_path, change, cause):
    key.save(tmp_path / "k")
    (tmp_path / "k").write_text(change((tmp_path / "k").read_text()))
    with pytest.raises(LavaError, match=cause) as error:
        Key.load(tmp_path / "k")
    assert "000102" not in str(error.value) + repr(key)


@pytest.mark.parametrize("wrong", ["lava-key-1:c0ffee", b"c0ffee"])
def test_what_is_no_key_is_refused_and_not_repeated(wrong):
    with pytest.raises(LavaError, match=r"Key\.load") as refusal:
        derive(wrong, "some/label", 4)
    assert "c0ffee" not in str(refusal.value)
