"""The secret key, and every pattern that derives from it."""

import hashlib
import hmac
import math
import os
import re
import secrets
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, failing_as, written_whole
from lava_jax.text import decode

FORMAT = 1
_SECRET_BYTES = 32
_LINE = re.compile(r"lava-key-(\d+):(.*)", re.DOTALL)


class Key:
    """A 256-bit secret. Whoever holds it can both mark and check."""

    def __init__(self, secret: bytes) -> None:
        if len(secret) != _SECRET_BYTES:
            raise LavaError(f"a key has {_SECRET_BYTES} bytes, not {len(secret)}")
        self._secret = secret

    @classmethod
    def generate(cls) -> Self:
        """A new key, from the system's source of secrets."""
        return cls(secrets.token_bytes(_SECRET_BYTES))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or `lava keygen` wrote. A damaged file is refused by its checksum."""
        text = read_key_file(path, "the key")
        if text.startswith("lava-public-"):
            raise LavaError(f"{path} is a public key; `lava detect` takes it as --signer")
        if not (line := _LINE.fullmatch(text)):
            raise LavaError(f"{path} is not a lava key; make one with `lava keygen`")
        if int(line[1]) != FORMAT:
            raise LavaError(f"the key {path} has format {line[1]}; upgrade lava-jax to read it")
        if re.fullmatch(r"[0-9a-f]{64}:[0-9a-f]{8}", line[2]):
            key = cls(bytes.fromhex(line[2][:64]))
            if key._line() == line[0]:
                return key
        raise LavaError(f"the key {path} is damaged: its checksum does not match")

    def save(self, path: PathLike) -> None:
        """Write the key for its owner alone. An existing file is never overwritten."""
        with written_whole(path, overwrite=False, mode=0o600) as draft:
            draft.write_text(self._line() + "\n")

    def _line(self) -> str:
        return f"lava-key-{FORMAT}:{self._secret.hex()}:{derive(self, 'checksum', 4).hex()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._secret, other._secret)

    def __hash__(self) -> int:
        return int.from_bytes(derive(self, "hash", 7))

    def __repr__(self) -> str:
        return "Key(<secret>)"


def read_key_file(path: PathLike, what: str) -> str:
    """Its text in one line, since an editor or a mail program may have wrapped it."""
    if re.search(r"lava-key-\d+:|[0-9a-f]{64}", str(path), re.IGNORECASE) and not os.path.exists(path):
        raise LavaError(f"{what} is given by the path of its file, not the key itself")
    with failing_as(f"read {what}", path), Path(path).open("rb") as file:
        return "".join(decode(file.read(1024)).lower().split())


def derive(key: Key, label: str, count: int) -> bytes:
    """`count` bytes of SHAKE-256(secret ‖ label): a stream that no library upgrade can change."""
    if not isinstance(key, Key):  # its value may be the secret, so only its type is named
        raise LavaError(f"a key is a Key, not a {type(key).__name__}; read its file with Key.load")
    return hashlib.shake_256(key._secret + label.encode()).digest(count)


def uniform(key: Key, label: str, *shape: int) -> Float[np.ndarray, "*shape"]:
    """Keyed values in (0, 1): (n + ½) / 65536 for each little-endian 16-bit n of the stream."""
    words = np.frombuffer(derive(key, label, 2 * math.prod(shape)), "<u2")
    return ((words + np.float32(0.5)) / np.float32(65536)).reshape(shape)
