"""C2PA manifests, offline: one that names the mark is signed into a file, and any is checked."""

import dataclasses
import importlib.util
import json
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from lava_jax import __version__
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.report.model import Manifest, Report
from lava_jax.text import read_text

FORMAT = 1
LABEL = "org.lava-jax.mark"
SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".m4a", ".wav", ".flac", ".mp3")
_CURVES = {"secp256r1": "es256", "secp384r1": "es384", "secp521r1": "es512"}
_UNTRUSTED = "signingCredential.untrusted"


@dataclass(frozen=True)
class Credentials:
    """A certificate chain and its private key, for signing a C2PA manifest."""

    algorithm: str
    chain: str = field(repr=False)
    private_key: str = field(repr=False)

    @classmethod
    def load(cls, certificate: PathLike, private_key: PathLike) -> Self:
        """Read two PEM files, and refuse now whatever would fail after a long encode."""
        _require_extra()
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives import serialization

        chain = _certificates(certificate)
        try:
            secret = serialization.load_pem_private_key(read_text(private_key).encode(), password=None)
        except TypeError:
            raise LavaError(f"{private_key} has a passphrase; give a key without one") from None
        except (ValueError, UnsupportedAlgorithm):
            raise LavaError(f"{private_key} is not a private key in PEM form") from None
        if secret.public_key() != chain[0].public_key():
            raise LavaError(f"{private_key} is not the key of the first certificate in {certificate}")
        if fault := _fault(chain[0]):
            raise LavaError(f"the certificate {certificate} cannot sign: {fault}")
        pkcs8 = secret.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return cls(_algorithm(secret), _pem(chain), pkcs8.decode())


def check_signable(target: PathLike) -> None:
    if Path(target).suffix.lower() not in SUFFIXES:
        raise LavaError(f"C2PA cannot sign {target}; it signs {', '.join(SUFFIXES)}")


def sign(draft: Path, signer: Credentials, *, file_id: int, marks: Sequence[str]) -> None:
    """Add a manifest to the finished `draft`. Any later change, even a remux, would void it."""
    import c2pa

    # A spec's weights are a path on this machine, which is nobody else's business.
    mark = {"format": FORMAT, "file_id": f"{file_id:08x}", "marks": [m.partition(":")[0] for m in marks]}
    definition = {
        "claim_generator_info": [{"name": "lava-jax", "version": __version__}],
        "assertions": [
            {"label": "c2pa.actions", "data": {"actions": [{"action": "c2pa.watermarked.unbound"}]}},
            {"label": LABEL, "data": mark},
        ],
    }
    form = draft.suffix.lower().removeprefix(".")
    info = c2pa.C2paSignerInfo(signer.algorithm, signer.chain.encode(), signer.private_key.encode(), None)
    try:
        with (
            _context() as context,
            c2pa.Builder(definition, context=context) as builder,
            c2pa.Signer.from_info(info) as native,
            tempfile.TemporaryFile(dir=draft.parent) as unsigned,
            draft.open("r+b") as file,
        ):
            shutil.copyfileobj(file, unsigned)
            unsigned.seek(0)
            file.seek(0)
            file.truncate()
            # An edit of an unknown source: marking makes no claim about how the footage came to be.
            builder.set_intent(c2pa.C2paBuilderIntent.EDIT)
            builder.sign(native, form, unsigned, file)
    except c2pa.C2paError as error:
        raise LavaError(f"C2PA signing failed: {error}") from error
    if (manifest := read_manifest(draft)).state != "valid":
        raise LavaError(f"C2PA signing failed: the signed file reads as {manifest.state}: {manifest.problem}")


def with_manifest(report: Report, path: PathLike, trust: PathLike | None = None) -> Report:
    """`report` with the state of the file's manifest, if the extra is installed or `trust` asks for it."""
    if trust is None and not _has_extra():
        return report
    return dataclasses.replace(report, c2pa=read_manifest(path, trust))


def read_manifest(path: PathLike, trust: PathLike | None = None) -> Manifest:
    """Check a file's manifest; `trust` is a PEM file of the root certificates that vouch for signers."""
    _require_extra()
    import c2pa

    anchors = None if trust is None else read_anchors(trust)
    try:
        # Given a stream, the library goes by the content and looks for no file beside it.
        with _context(anchors) as context, Path(path).open("rb") as file:
            if (reader := c2pa.Reader.try_create(file, context=context)) is None:
                return Manifest("absent")
            with reader:
                store = json.loads(reader.json())
    except c2pa.C2paError.NotSupported:
        return Manifest("absent")
    except c2pa.C2paError as error:
        return Manifest("unreadable", problem=str(error)[:200])
    return _describe(store)


def read_anchors(trust: PathLike) -> str:
    _require_extra()
    return _pem(_certificates(trust))


def _describe(store: dict[str, Any]) -> Manifest:
    active = store.get("manifests", {}).get(store.get("active_manifest"), {})
    signature = active.get("signature_info", {})
    marks = [entry.get("data") for entry in active.get("assertions", []) if entry.get("label") == LABEL]
    file_id = next(
        (str(mark["file_id"]) for mark in marks if isinstance(mark, dict) and "file_id" in mark), None
    )
    state = str(store.get("validation_state")).lower()
    signer = signature.get("common_name") or signature.get("issuer")
    if state in ("trusted", "valid"):
        return Manifest("trusted" if state == "trusted" else "valid", signer, file_id)
    failures = [entry for entry in store.get("validation_status", []) if entry.get("code") != _UNTRUSTED]
    problem = "; ".join(dict.fromkeys(str(f.get("explanation") or f.get("code")) for f in failures))
    return Manifest("invalid", signer, file_id, problem[:200] or None)


def _context(anchors: str | None = None) -> Any:
    import c2pa

    settings = {
        "verify": {"remote_manifest_fetch": False, "ocsp_fetch": False},
        "builder": {"thumbnail": {"enabled": False}},
    }
    return c2pa.Context.from_dict(settings | ({"trust": {"user_anchors": anchors}} if anchors else {}))


def _has_extra() -> bool:
    return all(importlib.util.find_spec(name) for name in ("c2pa", "cryptography"))


def _require_extra() -> None:
    if not _has_extra():
        raise LavaError("C2PA needs an extra: pip install 'lava-jax[c2pa]'")


def _certificates(path: PathLike) -> list[Any]:
    from cryptography import x509

    try:
        return x509.load_pem_x509_certificates(read_text(path).encode())
    except ValueError:
        raise LavaError(f"{path} holds no certificate in PEM form") from None


def _pem(certificates: list[Any]) -> str:
    from cryptography.hazmat.primitives.serialization import Encoding

    return "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in certificates)


def _algorithm(secret: Any) -> str:
    from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

    if isinstance(secret, ec.EllipticCurvePrivateKey) and secret.curve.name in _CURVES:
        return _CURVES[secret.curve.name]
    if isinstance(secret, ed25519.Ed25519PrivateKey):
        return "ed25519"
    if isinstance(secret, rsa.RSAPrivateKey) and secret.key_size >= 2048:
        return "ps256"
    raise LavaError("C2PA signs with P-256, P-384, P-521, Ed25519, or RSA keys of 2048 bits or more")


def _fault(leaf: Any) -> str | None:
    """Why C2PA would refuse this certificate. The library itself says only that it is invalid."""
    from cryptography import x509

    extensions = {type(extension.value): extension.value for extension in leaf.extensions}
    purposes = list(extensions.get(x509.ExtendedKeyUsage, []))
    now = datetime.now(UTC)
    if now > leaf.not_valid_after_utc:
        return f"it expired on {leaf.not_valid_after_utc:%Y-%m-%d}"
    if now < leaf.not_valid_before_utc:
        return f"it is not valid before {leaf.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    if leaf.issuer == leaf.subject:
        return "it is self-signed; a certificate authority must issue it, though a private one will do"
    if getattr(extensions.get(x509.BasicConstraints), "ca", False):
        return "it belongs to a certificate authority; put the signer's own certificate first"
    if not getattr(extensions.get(x509.KeyUsage), "digital_signature", False):
        return "its key usage lacks digitalSignature"
    names = x509.ExtendedKeyUsageOID
    if not set(purposes) - {
        names.SERVER_AUTH,
        names.CLIENT_AUTH,
        names.ANY_EXTENDED_KEY_USAGE,
        names.CODE_SIGNING,
    }:
        return "it lacks an extended key usage that C2PA accepts, such as emailProtection"
    if x509.AuthorityKeyIdentifier not in extensions:
        return "it lacks an authority key identifier"
    return None
