"""The error and the warning that users are meant to see."""

import re

# A key's line or any start of it, its secret with its checksum, and a private key in PEM.
_SECRET = re.compile(
    r"lava[-_]key[-_]\d+:(?:\s|\\n)*[0-9a-f]{8}(?:[0-9a-f:]|(?:\s|\\r|\\n)+(?=[0-9a-f:]{4}))*"
    r"|(?<![:\w])[0-9a-f]{64}:[0-9a-f]{8}"
    r"|-----BEGIN [A-Z ]*PRIVATE KEY-----.*?(?:-----END [A-Z ]*-----|$)",
    re.IGNORECASE | re.DOTALL,
)


def redacted(text: object) -> str:
    """Messages quote paths, settings and cells, and any of those may be a key given in the wrong place."""
    return _SECRET.sub("<a secret key>", str(text))


def holds_secret(text: str) -> bool:
    return bool(_SECRET.search(text))


class LavaError(Exception):
    """Bad input or a missing resource. The message is one line that names the cause."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class LavaWarning(UserWarning):
    """The job went through, but something was not kept or may not be readable later."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))
