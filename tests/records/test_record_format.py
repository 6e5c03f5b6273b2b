"""Public keys and records as files, against docs/records.md."""

import hashlib
import json
import os
import textwrap
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from lava_jax import Key, LavaError, LavaWarning, PublicKey, Report
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import open_media, write_clip
from lava_jax.records import format, original
from lava_jax.records.archive import Archive
from lava_jax.records.claims import Claims
from lava_jax.records.format import SignedRecord
from lava_jax.records.original import originals, write_record

STORED = Path(__file__).parents[1] / "data" / "record-format-1.lava"  # of `clip`, under the `key` fixture
STRANGER = Key(bytes(32))


@pytest.fixture(scope="module")
def clip():
    return synthetic_clip(3, seconds=2, height=48, width=64, fps=10)


@pytest.fixture(scope="module")
def fresh(clip, key, tmp_path_factory):
    folder = tmp_path_factory.mktemp("record")
    write_clip(clip, folder / "a.mkv")
    write_record(open_media(folder / "a.mkv"), 0xBEEF, key, folder / "a.lava", Claims("Café ☕", "A desk"))
    return folder / "a.lava"


def test_a_public_key_is_derived_and_written_as_specified(key, tmp_path):
    seed = hashlib.shake_256(bytes(range(32)) + b"record/1/signing").digest(32)
    raw = Ed25519PrivateKey.from_private_bytes(seed).public_key().public_bytes_raw()
    PublicKey.of(key).save(path := tmp_path / "my.pub")
    line = f"lava-public-1:{raw.hex()}:{hashlib.sha256(raw).hexdigest()[:8]}\n"
    assert path.read_text() == line
    with pytest.raises(LavaError, match="already exists"):
        PublicKey.of(STRANGER).save(path)
    path.write_text(f"{line[:40]}\n {line[40:]}".upper(), "utf-16")
    assert PublicKey.load(path) == PublicKey.of(key) != PublicKey.of(STRANGER)
    key.save(tmp_path / "my.key")
    for text, cause in {
        line.replace("-1:", "-3:"): "upgrade",
        line.replace("-1:", "-2:"): "damaged",
        line.replace(raw.hex(), raw[::-1].hex()): "damaged",
        (tmp_path / "my.key").read_text(): "is a secret key",
        "": "not a lava public key",
    }.items():
        path.write_text(text)
        with pytest.raises(LavaError, match=cause) as refusal:
            PublicKey.load(path)
        assert bytes(range(32)).hex() not in str(refusal.value)


def test_a_public_keys_name_is_signed_as_specified(key, tmp_path):
    name = "é" * 60  # the longest
    (named := PublicKey.of(key, name)).save(path := tmp_path / "my.pub")
    line = path.read_text()
    version, raw, _, text, signature = line.strip().split(":")
    assert (version, bytes.fromhex(text).decode()) == ("lava-public-2", name)
    checker = Ed25519PublicKey.from_public_bytes(bytes.fromhex(raw))
    checker.verify(bytes.fromhex(signature), b"lava-name-1\n" + name.encode())
    path.write_text("\r\n".join(textwrap.wrap(line.upper(), 60)), "utf-16")
    assert (PublicKey.load(path), PublicKey.load(path).name) == (PublicKey.of(key), name)
    assert named.id == PublicKey.of(key).id == PublicKey.of(key).name
    for changed in line.replace(text, b"Another".hex()), line.replace(f":{signature}", ""), line[:-3]:
        path.write_text(changed)
        with pytest.raises(LavaError, match="damaged"):
            PublicKey.load(path)


def test_a_claim_that_cannot_be_signed_is_refused(key, tmp_path):
    key.save(tmp_path / "my.key")
    secret = (tmp_path / "my.key").read_text()
    for text, cause in {
        " ": "empty",
        "é" * 501: "limit",
        "\udcff": "UTF-8",
        7: "text",
        secret: "secret",
    }.items():
        for claim in Claims, partial(Claims, None), partial(PublicKey.of, key):
            with pytest.raises(LavaError, match=cause):
                claim(text)


def test_a_record_claims_its_date_title_and_publisher(fresh):
    header = SignedRecord.open(fresh).header
    assert (header.title, header.publisher) == ("Café ☕", "A desk")
    assert timedelta(0) <= datetime.now(UTC) - datetime.fromisoformat(header.date) < timedelta(days=1)


def test_the_newest_record_of_the_first_signer_comes_first_with_the_signers_name(fresh, key, tmp_path):
    record = SignedRecord.open(fresh)
    blobs = [tmp_path / f".{number}" for number in range(4)]
    for blob, path in zip(record.header.blobs, blobs, strict=True):
        path.write_bytes(b"".join(record.read(blob)))
    for name, signer, year in ("a", STRANGER, 2040), ("b", key, None), ("c", key, 2020), ("d", key, 2030):
        header = msgspec.structs.replace(record.header, date=year and f"{year}-01-01T00:00:00Z")
        format.write(tmp_path / name, signer, header, blobs)
    archive = Archive([tmp_path], [PublicKey.of(key), PublicKey.of(STRANGER), PublicKey.of(key, "A desk")])
    found = [(each.path.name, each.signer.given_name) for each in archive.with_id(0xBEEF)]
    assert found == [("d", "A desk"), ("c", "A desk"), ("b", "A desk"), ("a", None)]


def test_a_public_key_a_record_and_a_report_of_release_0_1_open_whole(key):
    public, record = PublicKey.load(STORED.with_name("public-format-1.pub")), SignedRecord.open(STORED)
    record.verify()
    assert public == record.signer == PublicKey.of(key)
    assert (record.header.date, record.header.title, record.header.publisher) == (None, None, None)
    path = STORED.with_name("report-format-1.json")
    report, stored = Report.load(path), json.loads(path.read_text())
    again = json.loads(report.to_json())
    assert report.signer == public.name and report.record.title is None
    for name in stored.keys() - {"format"}:
        kept = (
            {field: again[name][field] for field in stored[name]}
            if type(stored[name]) is dict
            else again[name]
        )
        assert kept == stored[name], name


@pytest.mark.parametrize("stored", [False, True])
def test_a_reader_of_the_spec_gets_the_clip_back(stored, fresh, key, clip):
    path = STORED if stored else fresh
    raw = path.read_bytes()
    assert (raw[:14], raw[14:46]) == (b"lava-record-1\n", PublicKey.of(key).raw)
    assert bytes(range(32)) not in raw
    end = 50 + int.from_bytes(raw[46:50], "big")
    Ed25519PublicKey.from_public_bytes(raw[14:46]).verify(raw[end : end + 64], raw[:end])
    header, rest, prints = json.loads(raw[50:end]), raw[end + 64 :], {}
    assert (header["file_id"], header["duration"]) == ("0000beef", pytest.approx(2, abs=0.01))
    for track in header["tracks"]:
        for name in ("fingerprint", "copy"):
            blob, rest = rest[: track[name]["size"]], rest[track[name]["size"] :]
            assert hashlib.sha256(blob).hexdigest() == track[name]["sha256"]
            prints.setdefault(track["kind"], np.frombuffer(blob, np.uint8))
    assert not rest

    luma = (clip.frames @ [0.299, 0.587, 0.114]).repeat(3, 2)
    thumbnails = luma.reshape(2, 10, 24, 2, 24, 8).mean((1, 3, 5))
    assert np.abs(prints["picture"].reshape(2, 24, 24) - thumbnails).mean() < 2
    power = np.square(clip.sound).reshape(8, -1).mean(1)
    summed = (10 ** ((prints["sound"].reshape(8, 16) - 240.0) / 20)).sum(1)
    assert np.corrcoef(power, summed)[0, 1] > 0.9

    with originals(SignedRecord.open(path)) as (picture, sound):
        assert [frame.time for frame in picture] == pytest.approx(np.arange(20) / 10)
        assert np.abs(next(iter(picture)).rgb(48, 64) - clip.frames[0].astype(int)).mean() < 6
        assert sum(block.shape[1] for block in sound) / sound.rate == pytest.approx(2, abs=0.03)


def test_any_change_is_refused_by_name_before_anything_is_decoded(fresh, key, tmp_path, monkeypatch):
    monkeypatch.setattr(original, "open_media", lambda path: pytest.fail("it was decoded"))
    raw, path = fresh.read_bytes(), tmp_path / "changed.lava"
    places = [*range(60), *range(60, len(raw), 53), len(raw) - 1]
    flipped = (raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :] for at in places)
    for changed in (*flipped, *(raw[:at] for at in places), raw + b"\0"):
        path.write_bytes(changed)
        with (
            pytest.raises(LavaError, match=r"changed\.lava"),
            originals(SignedRecord.open(path)),
        ):
            pass


def test_each_refusal_gives_its_cause(fresh, key, tmp_path):
    raw, path = fresh.read_bytes(), tmp_path / "a.lava"
    for changed, cause in {
        raw[:-1]: "cut short",
        raw.replace(b"beef", b"feed"): "changed after it was signed",
        raw.replace(b"A desk", b"A fake"): "changed after it was signed",
        raw.replace(b'"date":"2', b'"date":"1'): "changed after it was signed",
        raw.replace(b"record-1", b"record-2"): "format 2; upgrade",
        raw[:46] + b"\xff" + raw[47:]: "limit of 64 KiB",
    }.items():
        path.write_bytes(changed)
        with pytest.raises(LavaError, match=cause):
            Archive([path], [PublicKey.of(key)])
    with pytest.raises(LavaError, match=f"signed by another key: {PublicKey.of(key).name}"):
        Archive([fresh], [PublicKey.of(STRANGER)])
    header = SignedRecord.open(fresh).header
    format.write(path, key, msgspec.structs.replace(header, file_id="../x"), [])
    with pytest.raises(LavaError, match="bad header"):
        Archive([path], [PublicKey.of(key)])


def test_a_folder_outlives_its_bad_records_and_ignores_other_files(fresh, key, tmp_path):
    (tmp_path / "2025").mkdir()
    (tmp_path / "2025" / "renamed").write_bytes(fresh.read_bytes())
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "empty.lava").touch()
    os.mkfifo(tmp_path / "pipe.lava")
    with pytest.warns(LavaWarning, match=r"empty\.lava") as warned:
        archive = Archive([tmp_path], [PublicKey.of(key)])
    assert len(warned) == 1
    assert [record.path.name for record in archive.with_id(0xBEEF)] == ["renamed"]
    for name in ("pipe.lava", "absent"):
        with pytest.raises(LavaError, match=f"cannot read the records at .*{name}"):
            Archive([tmp_path / name], [PublicKey.of(key)])
