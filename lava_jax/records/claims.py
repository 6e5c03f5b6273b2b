"""What a signer says of a video or of itself. A signature shows who said it, and not that it is true."""

from dataclasses import dataclass

from lava_jax.errors import LavaError, holds_secret

MAX_CLAIM = 1000  # bytes of UTF-8


@dataclass(frozen=True)
class Claims:
    """They are checked at once, so that a bad one costs no work."""

    title: str | None = None
    publisher: str | None = None

    def __post_init__(self) -> None:
        check_claim(self.title, "the title")
        check_claim(self.publisher, "the publisher")


def check_claim(text: str | None, what: str, limit: int = MAX_CLAIM) -> None:
    """Any characters may be signed. Whatever shows them must make them inert."""
    if text is None:
        return
    if not isinstance(text, str):
        raise LavaError(f"{what} must be text, not a {type(text).__name__}")
    if not text.strip():
        raise LavaError(f"{what} is empty; leave it out instead")
    if holds_secret(text):
        raise LavaError(f"{what} holds a secret key, and would be published")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise LavaError(f"{what} is not valid UTF-8") from None
    if size > limit:
        raise LavaError(f"{what} takes {size} bytes of UTF-8, and the limit is {limit}")
