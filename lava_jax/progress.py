"""A progress bar for long work."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def progress(
    items: Iterable[T], *, total: int | None = None, label: str = "", unit: str = "it"
) -> Iterator[T]:
    """Yield `items`, with a bar on stderr if that is a terminal and the work lasts."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield from items
        return
    from tqdm import tqdm

    with tqdm(items, total=total, desc=label, unit=unit, leave=False, delay=0.5, dynamic_ncols=True) as bar:
        yield from bar
