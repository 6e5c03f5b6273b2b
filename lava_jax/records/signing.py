"""The Ed25519 key that signs records. It derives from the secret key by a hash, so it tells nothing of it."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, written_whole
from lava_jax.marks.key import Key, derive, read_key_file
from lava_jax.records.claims import check_claim

FORMAT = 2  # of a key with a name; one without stays format 1, which every release reads
_MAX_NAME = 120  # bytes of UTF-8
_LINE = re.compile(r"lava-public-(\d{1,9}):(.*)")
_NAMING = b"lava-name-1\n"  # no record starts so, so neither signature can pass for the other


@dataclass(frozen=True)
class PublicKey:
    """Checks the records of one secret key. It can neither sign them, nor write or read a mark.

    Attributes:
        given_name: What its holder calls it, if anything. Anyone can make a key in any name.
    """

    raw: bytes
    given_name: str | None = field(default=None, compare=False)
    _name_signature: bytes = field(default=b"", compare=False, repr=False)

    @classmethod
    def of(cls, key: Key, name: str | None = None) -> Self:
        """The public key that checks the records of `key`. Reports show its `name`, which `key` signs."""
        check_claim(name, "the name", _MAX_NAME)
        signature = sign(key, _NAMING + name.encode()) if name else b""
        return cls(_private(key).public_key().public_bytes_raw(), name, signature)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or `lava pubkey` wrote. Damage, or a changed name, is refused."""
        text = read_key_file(path, "the public key")
        if text.startswith("lava-key-"):
            raise LavaError(f"{path} is a secret key; `lava pubkey` makes the public one from it")
        if not (line := _LINE.fullmatch(text)):
            raise LavaError(f"{path} is not a lava public key; the publisher makes one with `lava pubkey`")
        if not 1 <= int(line[1]) <= FORMAT:
            raise LavaError(f"the public key {path} has format {line[1]}; upgrade lava-jax to read it")
        with suppress(ValueError):
            raw, _, *naming = map(bytes.fromhex, line[2].split(":"))
            name, signature = naming or (b"", b"")
            public = cls(raw, name.decode() or None, signature)
            if len(raw) == 32 and public._line() == text:
                if name and not public.signed(_NAMING + name, signature):
                    raise LavaError(
                        f"the public key {path} is damaged: its name is not the one that was signed"
                    )
                return public
        raise LavaError(f"the public key {path} is damaged: its checksum does not match")

    def save(self, path: PathLike) -> None:
        """Write one line of text. An existing file is never overwritten."""
        with written_whole(path, overwrite=False) as draft:
            draft.write_text(self._line() + "\n")

    @property
    def id(self) -> str:
        """What tells one signer from another: the first 16 bytes of the key's SHA-256."""
        return hashlib.sha256(self.raw).digest()[:16].hex("-", 4)

    @property
    def name(self) -> str:
        """Its given name, or else its id."""
        return self.given_name or self.id

    def signed(self, message: bytes, signature: bytes) -> bool:
        """Whether the holder of the secret key made this signature of this message."""
        try:
            Ed25519PublicKey.from_public_bytes(self.raw).verify(signature, message)
        except (InvalidSignature, ValueError):
            return False
        return True

    def _line(self) -> str:
        key = f"{self.raw.hex()}:{self.id[:8]}"
        if not self.given_name:
            return f"lava-public-1:{key}"
        return f"lava-public-{FORMAT}:{key}:{self.given_name.encode().hex()}:{self._name_signature.hex()}"


def sign(key: Key, message: bytes) -> bytes:
    return _private(key).sign(message)


def _private(key: Key) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(derive(key, "record/1/signing", 32))
