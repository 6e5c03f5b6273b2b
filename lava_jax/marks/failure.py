"""Other people's code fails in any way it likes; users get one line."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

from lava_jax.errors import LavaError, LavaWarning


@contextmanager
def blamed_on(what: str) -> Iterator[None]:
    """Turn any exception into a `LavaError` that starts with `what`; the original stays as its cause."""
    try:
        yield
    except LavaWarning:  # raised only where the user has turned warnings into errors
        raise
    except LavaError as error:
        raise LavaError(f"{what}: {error}") from error
    except (Exception, SystemExit) as error:  # an exit status of theirs would pass for a verdict
        reason = textwrap.shorten(f"{type(error).__name__}: {error}", 240, placeholder=" ...")
        raise LavaError(f"{what}: {reason}") from error
