"""The Ed25519 key that signs records. It derives from the secret key by a hash, so it tells nothing of it."""

import hashlib
import re
from dataclasses import dataclass
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, written_whole
from lava_jax.marks.key import Key, derive, read_key_file

FORMAT = 1
_LINE = re.compile(r"lava-public-(\d{1,9}):(.*)")


@dataclass(frozen=True)
class PublicKey:
    """Checks the records of one secret key. It can neither sign them, nor write or read a mark."""

    raw: bytes

    @classmethod
    def of(cls, key: Key) -> Self:
        """The public key that checks the records of `key`."""
        return cls(_private(key).public_key().public_bytes_raw())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or `lava pubkey` wrote. A damaged file is refused by its checksum."""
        text = read_key_file(path, "the public key")
        if text.startswith("lava-key-"):
            raise LavaError(f"{path} is a secret key; `lava pubkey` makes the public one from it")
        if not (line := _LINE.fullmatch(text)):
            raise LavaError(f"{path} is not a lava public key; the publisher makes one with `lava pubkey`")
        if int(line[1]) != FORMAT:
            raise LavaError(f"the public key {path} has format {line[1]}; upgrade lava-jax to read it")
        if re.fullmatch(r"[0-9a-f]{64}:[0-9a-f]{8}", line[2]):
            public = cls(bytes.fromhex(line[2][:64]))
            if public._line() == text:
                return public
        raise LavaError(f"the public key {path} is damaged: its checksum does not match")

    def save(self, path: PathLike) -> None:
        """Write one line of text. An existing file is never overwritten."""
        with written_whole(path, overwrite=False) as draft:
            draft.write_text(self._line() + "\n")

    @property
    def name(self) -> str:
        """What reports call the signer: the first 16 bytes of the key's SHA-256."""
        return hashlib.sha256(self.raw).digest()[:16].hex("-", 4)

    def signed(self, message: bytes, signature: bytes) -> bool:
        """Whether the holder of the secret key made this signature of this message."""
        try:
            Ed25519PublicKey.from_public_bytes(self.raw).verify(signature, message)
        except (InvalidSignature, ValueError):
            return False
        return True

    def _line(self) -> str:
        return f"lava-public-{FORMAT}:{self.raw.hex()}:{self.name[:8]}"


def sign(key: Key, message: bytes) -> bytes:
    return _private(key).sign(message)


def _private(key: Key) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(derive(key, "record/1/signing", 32))
