import base64
import hashlib
import json
import select
import shutil
import socket
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import c2pa as sdk
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from lava_jax import Credentials, LavaError, LavaWarning, detect, embed
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import Clip, read_clip, write_clip
from lava_jax.pipeline import c2pa
from lava_jax.report.model import Manifest
from tests.pipeline.made import make, picture

PEM = serialization.Encoding.PEM
ROOT_KEY = ec.generate_private_key(ec.SECP256R1())
EMAIL = x509.ExtendedKeyUsageOID.EMAIL_PROTECTION


def certificate(name, key, *, issuer="Root", ca=False, days=(-1, 30), signs=True, purpose=EMAIL):
    subject, authority = (x509.Name.from_rfc4514_string(f"CN={each},O=Tests") for each in (name, issuer))
    start, end = (datetime.now(UTC) + timedelta(days=day) for day in days)
    builder = x509.CertificateBuilder(
        authority, subject, key.public_key(), x509.random_serial_number(), start, end
    )
    for extension in [
        x509.BasicConstraints(ca, None),
        x509.KeyUsage(signs, False, False, False, False, ca, ca, False, False),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(ROOT_KEY.public_key()),
        *([] if ca else [x509.ExtendedKeyUsage([purpose])]),
    ]:
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
    return builder.sign(ROOT_KEY, hashes.SHA256()).public_bytes(PEM)


@pytest.fixture
def credentials(tmp_path):
    def credentials(key=None, password=None, **faults):
        key = key or ec.generate_private_key(ec.SECP256R1())
        # `openssl ecparam -genkey` writes the traditional form, which the C2PA library refuses.
        form = "TraditionalOpenSSL" if isinstance(key, ec.EllipticCurvePrivateKey) else "PKCS8"
        lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
        (tmp_path / "key.pem").write_bytes(
            key.private_bytes(PEM, getattr(serialization.PrivateFormat, form), lock)
        )
        (tmp_path / "cert.pem").write_bytes(certificate("Newsroom", key, **faults))
        (tmp_path / "root.pem").write_bytes(certificate("Root", ROOT_KEY, ca=True))
        return Credentials.load(tmp_path / "cert.pem", tmp_path / "key.pem")

    return credentials


def write(path):
    rng = np.random.default_rng(0)
    frames = rng.integers(0, 255, (0 if path.suffix in c2pa.SUFFIXES[4:] else 5, 64, 64, 3), np.uint8)
    write_clip(Clip(frames, rng.normal(0, 0.1, 9600).astype(np.float32), 25, 48_000), path)
    return path


@pytest.mark.parametrize("suffix", c2pa.SUFFIXES)
def test_signing_keeps_the_media_and_names_the_mark(credentials, tmp_path, suffix):
    path = write(tmp_path / f"a{suffix}")
    before = read_clip(path)
    assert c2pa.read_manifest(path) == Manifest("absent")
    c2pa.sign(path, credentials(), file_id=0xBEEF, marks=["wam:/private/weights.pth", "builtin"])
    assert c2pa.read_manifest(path) == Manifest("valid", "Newsroom", "0000beef")
    assert c2pa.read_manifest(path, tmp_path / "root.pem").state == "trusted"
    assert b"private" not in path.read_bytes()
    np.testing.assert_equal(vars(read_clip(path)), vars(before))


@pytest.mark.parametrize(
    "new_key", [ed25519.Ed25519PrivateKey.generate, lambda: rsa.generate_private_key(65537, 2048)]
)
def test_one_changed_byte_voids_the_manifest(credentials, tmp_path, new_key):
    path = write(tmp_path / "a.mp4")
    c2pa.sign(path, credentials(new_key()), file_id=1, marks=[])
    assert c2pa.read_manifest(shutil.copy(path, tmp_path / "renamed.bin")).state == "valid"
    raw = bytearray(path.read_bytes())
    raw[raw.rindex(b"mdat") + 2000] ^= 1
    path.write_bytes(raw)
    manifest = c2pa.read_manifest(path)
    assert manifest.state == "invalid"
    assert "hash" in manifest.problem


def test_the_file_id_is_a_soft_binding_and_the_record_is_named(credentials, lava, tmp_path):
    path = write(tmp_path / "a.mp4")
    c2pa.sign(path, credentials(), file_id=0x1234BEEF, marks=["builtin", "wavmark"])
    raw = path.read_bytes()
    (manifest,) = c2pa._store(path)["manifests"].values()
    (block,) = next(each for each in manifest["assertions"] if each["label"] == "c2pa.soft-binding")["data"][
        "blocks"
    ]
    assert (block["scope"], base64.b64decode(block["value"]).hex()) == ({}, "1234beef")
    assert all(
        name in raw for name in (b"c2pa.soft-binding", b"c2pa.watermarked.bound", b"org.lava-jax.mark.1")
    )

    signed = lava.embed(
        write(tmp_path / "b.mkv"), tmp_path / "b.mp4", signer=credentials(), records=tmp_path / "r"
    )
    (record,) = (tmp_path / "r").iterdir()
    assert c2pa.read_manifest(signed).record == hashlib.sha256(record.read_bytes()).hexdigest()
    assert b"soft-binding" not in signed.read_bytes()  # these marks carry no id


def test_the_manifest_stands_beside_the_verdict(credentials, key, tmp_path):
    clip, marked = synthetic_clip(0, seconds=3, height=36, width=48), tmp_path / "marked.wav"
    write_clip(replace(clip, frames=clip.frames[:0]), tmp_path / "a.wav")
    embed(tmp_path / "a.wav", marked, key=key, signer=credentials())
    signed = detect(marked, key=key, trust=tmp_path / "root.pem")
    manifest = Manifest("trusted", "Newsroom", signed.file_id, record=signed.record.sha256)
    assert (signed.verdict, signed.c2pa) == ("authentic", manifest)
    write_clip(read_clip(marked), tmp_path / "stripped.wav")
    with pytest.warns(LavaWarning, match="already carries this key's mark in the sound"):
        embed(tmp_path / "stripped.wav", tmp_path / "twice.wav", key=key)
    stripped = detect(tmp_path / "stripped.wav", key=key)
    assert (stripped.verdict, stripped.c2pa) == ("authentic", Manifest("absent"))


AI = "http://cv.iptc.org/newscodes/digitalsourcetype/trainedAlgorithmicMedia"


def generated(path, signer, link=None):
    """A file that another tool signed as made by AI, or whose manifest it left at the address `link`."""
    plain = path.with_stem("plain")
    make(plain, picture("gif", "rgb8")) if path.suffix == ".gif" else write(plain)
    actions = {"actions": [{"action": "c2pa.created", "digitalSourceType": AI}]}
    info = sdk.C2paSignerInfo(signer.algorithm, signer.chain.encode(), signer.private_key.encode(), None)
    builder = sdk.Builder(
        {"assertions": [{"label": "c2pa.actions", "data": actions}]}, context=c2pa._context()
    )
    if link:
        builder.set_no_embed()
        builder.set_remote_url(link)
    with plain.open("rb") as source, path.open("w+b") as target:
        builder.sign(sdk.Signer.from_info(info), path.suffix[1:], source, target)
    return path


@pytest.mark.parametrize("suffix", [*c2pa.SUFFIXES, ".gif"])
def test_the_sources_history_is_carried_or_its_loss_named(lava, credentials, tmp_path, monkeypatch, suffix):
    source = generated(tmp_path / f"a{suffix}", signer := credentials()).rename(tmp_path / "misnamed.bin")
    said = lava.lossy_embed(source, tmp_path / "signed.mov", signer=signer)
    assert "C2PA" not in said and "AI" not in said
    store = c2pa._store(tmp_path / "signed.mov")
    (parent,) = store["manifests"][store["active_manifest"]]["ingredients"]
    assert (store["validation_state"], parent["relationship"]) == ("Valid", "parentOf")
    assert parent["active_manifest"] == c2pa._store(source)["active_manifest"]
    assert AI in str(store["manifests"][parent["active_manifest"]])

    monkeypatch.setitem(sys.modules, "c2pa", None)
    said = lava.lossy_embed(source, tmp_path / "unsigned.mkv")
    assert "C2PA history (signing with" in said and "made by AI" in said
    assert "C2PA" not in lava.lossy_embed(tmp_path / f"plain{suffix}", tmp_path / "clean.mkv")


def test_our_assertions_are_created_not_gathered(lava, credentials, tmp_path):
    signed = lava.embed(write(tmp_path / "a.mkv"), tmp_path / "b.mp4", signer=credentials())
    with signed.open("rb") as file:
        (manifest,) = json.loads(sdk.Reader("mp4", file, context=c2pa._context()).detailed_json())[
            "manifests"
        ].values()
    created = " ".join(entry["url"] for entry in manifest["claim"]["created_assertions"])
    assert all(label in created for label in ("c2pa.actions", "c2pa.ingredient", c2pa.LABEL))
    assert not manifest["claim"].get("gathered_assertions")


@pytest.mark.parametrize("fault", ["changed media", "garbled manifest", "link", "sidecar"])
def test_a_history_that_is_broken_or_elsewhere_does_not_stop_signing(lava, credentials, tmp_path, fault):
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = f"http://127.0.0.1:{server.getsockname()[1]}/a.c2pa" if fault == "link" else None
        source = generated(tmp_path / "a.wav", signer := credentials(), link)
        raw = bytearray(source.read_bytes())
        if fault == "sidecar":
            raw = (tmp_path / "plain.wav").read_bytes()
            (tmp_path / "a.c2pa").write_bytes(b"a manifest")
        elif not link:
            at = raw.index(b"data") + 99 if fault == "changed media" else raw.index(b"jumdc2ma") - 12
            raw[at : at + 16] = bytes(16)
        source.write_bytes(raw)
        said = lava.lossy_embed(source, tmp_path / "b.wav", signer=signer)
        assert not select.select([server], [], [], 0)[0], "the link was followed"
    assert c2pa.read_manifest(tmp_path / "b.wav").state == "valid"
    assert ("C2PA history" in said) == (fault != "changed media")


def test_a_container_that_c2pa_lacks(tmp_path):
    assert c2pa.read_manifest(write(tmp_path / "a.mkv")) == Manifest("absent")
    with pytest.raises(LavaError, match=r"it signs \.mp4"):
        c2pa.check_signable("a.mkv")


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"days": (-9, -1)}, "expired"),
        ({"days": (1, 9)}, "not valid before"),
        ({"issuer": "Newsroom"}, "self-signed"),
        ({"ca": True}, "certificate authority"),
        ({"signs": False}, "digitalSignature"),
        ({"purpose": x509.ExtendedKeyUsageOID.SERVER_AUTH}, "emailProtection"),
        ({"password": b"secret"}, "passphrase"),
        ({"key": ec.generate_private_key(ec.SECP256K1())}, "P-256"),
    ],
)
def test_a_bad_certificate_names_the_cause(credentials, faults, message):
    with pytest.raises(LavaError, match=message):
        credentials(**faults)


def test_files_that_do_not_belong_together(credentials, tmp_path):
    assert "PRIVATE" not in repr(credentials())
    for pair, message in {
        ("key.pem", "cert.pem"): "no certificate",
        ("cert.pem", "cert.pem"): "not a private key",
        ("root.pem", "key.pem"): "not the key of",
    }.items():
        with pytest.raises(LavaError, match=message):
            Credentials.load(*(tmp_path / name for name in pair))


def test_without_the_extra_only_a_request_for_it_fails(monkeypatch):
    monkeypatch.setattr(c2pa, "_has_extra", lambda: False)
    assert c2pa.with_manifest("report", "a.mp4") == "report"
    with pytest.raises(LavaError, match=r"lava-jax\[c2pa\]"):
        c2pa.with_manifest("report", "a.mp4", "root.pem")
