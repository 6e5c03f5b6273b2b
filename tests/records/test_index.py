"""The index of a large folder is only a cache: whatever happens to it or the records, the answers hold."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lava_jax import Key, LavaError, LavaWarning, PublicKey
from lava_jax.forgery.synth import babble
from lava_jax.media import Clip
from lava_jax.records import fingerprint, format, index, sketch
from lava_jax.records.archive import Archive
from lava_jax.records.format import Blob, Header, Listing, SignedRecord

COUNT, RATE, STRANGER = 12, 8000, Key(bytes(32))


def speech(number):
    sound = babble(np.random.default_rng(number), 5 * RATE, RATE)
    return Clip(np.zeros((1, 2, 2, 3), np.uint8), sound, 1, RATE).sound_track()


def write(path, key, number, date=None):
    (rows := path.with_name(".rows")).write_bytes(b"".join(fingerprint.rows(speech(number))))
    listing = Listing("sound", 0, 5, None, Blob.of(rows), Blob.of(rows))
    format.write(path, key, Header(f"{number:08x}", 5, (listing,), date), [rows, rows])
    rows.unlink()


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    monkeypatch.setattr(index, "SMALL", 4)
    monkeypatch.setattr(index, "_BATCH", 3)
    monkeypatch.setattr("lava_jax.records.ranking._READ", 3)
    return tmp_path / "cache"


@pytest.fixture
def folder(key, tmp_path):
    (folder := tmp_path / "records").mkdir()
    for number in range(COUNT):
        write(folder / f"{number}.lava", key, number)
    return folder


@pytest.fixture
def find(folder, key):
    def find(number):
        """The names of the records with this id, which the search by sound must give too."""
        by_id = Archive([folder], [PublicKey.of(key)]).with_id(number)
        by_sound = next(Archive([folder], [PublicKey.of(key)]).shortlists(None, speech(number))).records
        assert by_id == [each for each in by_sound if int(each.header.file_id, 16) == number]
        return [each.path.stem for each in by_id]

    return find


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_later_lookup_opens_only_the_records_that_it_needs(folder, key, find, monkeypatch):
    find(1)
    opened, real = [], SignedRecord.open
    monkeypatch.setattr(SignedRecord, "open", lambda path: opened.append(path.stem) or real(path))
    archive = Archive([folder], [PublicKey.of(key)])
    assert archive.with_id(7) and opened == ["7"]
    assert next(archive.shortlists(None, speech(7))).records == archive.with_id(7)
    assert len(opened) == 3


def test_it_is_private_and_lies_apart_from_the_records(folder, cache, find):
    before = files(folder)
    find(1)
    assert files(cache) and files(folder) == before
    assert os.name == "nt" or not any(path.stat().st_mode & 0o077 for path in cache.rglob("*"))


def test_none_is_kept_in_a_folder_that_holds_the_cache(folder, cache, key):
    assert Archive([folder.parent], [PublicKey.of(key)]).with_id(1)
    assert not cache.exists()


def test_a_small_folder_leaves_nothing_behind(folder, cache, find):
    find(1)
    for number in range(4, COUNT):
        (folder / f"{number}.lava").unlink()
    assert find(1) == ["1"] and not files(cache)


def test_it_follows_records_that_are_added_changed_and_removed(folder, cache, key, find):
    find(1)
    times = (folder / "2.lava").stat()
    write(folder / "2.lava", key, 20)
    os.utime(folder / "2.lava", ns=(times.st_atime_ns, times.st_mtime_ns))
    write(folder / "new.lava", key, 1, "2030-01-01T00:00:00Z")
    (folder / "3.lava").unlink()
    assert [find(number) for number in (1, 2, 20, 3)] == [["new", "1"], [], ["2"], []]
    updated = files(cache)
    shutil.rmtree(cache)
    find(1)
    assert files(cache) == updated


@pytest.mark.parametrize(
    "damage", [lambda raw: b"", lambda raw: raw[:-9], lambda raw: raw.replace(b"00000001", b"00000009")]
)
def test_a_damaged_one_is_built_again(cache, find, damage):
    find(1)
    for path, raw in (whole := files(cache)).items():
        path.write_bytes(damage(raw))
    assert find(1) == ["1"] and files(cache) == whole


def test_a_cache_that_cannot_be_written_is_done_without(cache, find):
    cache.touch()
    assert find(1) == ["1"]


def test_several_can_build_it_at_once(find):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(find, range(4))) == [["0"], ["1"], ["2"], ["3"]]


def test_refusals_and_strangers_are_told_every_time(folder, key):
    write(folder / "other.lava", STRANGER, 1)
    (folder / "empty.lava").touch()
    (folder / "5.lava").write_bytes(
        (folder / "5.lava").read_bytes()[:-400].ljust((folder / "5.lava").stat().st_size)
    )
    for _ in range(2):
        with pytest.warns(LavaWarning):
            archive = Archive([folder], [PublicKey.of(key)])
            next(archive.shortlists(None, speech(1)))
        assert [path.stem for path in archive.refusals] == ["empty", "5"]
        assert (len(archive.records), archive.strangers) == (COUNT - 1, 1)
        with pytest.raises(LavaError, match="another key"):
            Archive([folder / "other.lava", folder], [PublicKey.of(key)])


def test_an_entry_that_is_wrong_vouches_for_nothing(folder, key):
    archive = Archive([folder], [PublicKey.of(key)])
    write(folder / "1.lava", STRANGER, 1)
    write(folder / "2.lava", key, 20)
    (folder / "3.lava").unlink()
    with pytest.warns(LavaWarning, match=r"3\.lava cannot be read"):
        assert not any(archive.with_id(number) for number in (1, 2, 3))


def test_sketches_of_any_length_are_correlated_as_in_a_loop():
    rng = np.random.default_rng(0)
    masks = (rng.random((2, 3, 8)) < 0.8).astype(np.float32)[[0, 1, 0]]
    rows = rng.standard_normal(masks.shape) * masks
    sketches = [rng.integers(-99, 99, (length, 8), np.int8) for length in (600, 0, 1, 40)]

    def slow(stored):
        padded = np.pad(stored.astype(float), [(2, 2), (0, 0)])
        return max(
            np.vdot(row, seen) / np.linalg.norm(row) / (np.linalg.norm(seen) + 1e-9)
            for row, mask in zip(rows, masks, strict=True)
            for seen in (padded[at : at + 3] * mask for at in range(len(stored) + 2))
        )

    fits = sketch.Templates(rows, masks, np.ones(3)).fits([each.tobytes() for each in sketches])
    assert_allclose(fits, np.clip([slow(each) for each in sketches], 0, 1), atol=0.01)
