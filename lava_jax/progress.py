"""The progress of long work, on stderr: a bar on a terminal, and a line now and then in a file."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from time import monotonic
from typing import TypeVar

from lava_jax.text import printable

T = TypeVar("T")
FIRST_LINE_SECONDS, LINE_SECONDS = 10.0, 30.0


def progress(
    items: Iterable[T],
    *,
    total: int | None = None,
    label: str = "",
    unit: str = "it",
    status: Callable[[], str] = str,
) -> Iterator[T]:
    """Yield `items`. Work that ends soon shows nothing.

    Args:
        status: Gives a few words to show after the count, such as the present loss.
    """
    if total is None and isinstance(items, Sized):
        total = len(items)
    if not sys.stderr:
        yield from items
    elif sys.stderr.isatty():
        yield from _with_bar(items, total, printable(label), unit, status)
    else:
        yield from _with_lines(items, total, printable(label), unit, status)


def _with_bar(
    items: Iterable[T], total: int | None, label: str, unit: str, status: Callable[[], str]
) -> Iterator[T]:
    from tqdm import tqdm

    with tqdm(items, total=total, desc=label, unit=unit, leave=False, delay=0.5, dynamic_ncols=True) as bar:
        for item in bar:
            yield item
            bar.set_postfix_str(status(), refresh=False)


def _with_lines(
    items: Iterable[T], total: int | None, label: str, unit: str, status: Callable[[], str]
) -> Iterator[T]:
    began, due = monotonic(), FIRST_LINE_SECONDS
    for done, item in enumerate(items, 1):
        yield item
        if (elapsed := monotonic() - began) >= due:
            from tqdm import tqdm

            layout = "{desc}: {n} of {total} after {elapsed}" if total else "{desc}: {n} after {elapsed}"
            if done > 1:  # the first has waited for the compiler, so it says little of the rest
                layout += ", {remaining} left ({rate_fmt})" if total else " ({rate_fmt})"
            layout += "{postfix}"
            line = tqdm.format_meter(
                done, total, elapsed, prefix=label, unit=unit, bar_format=layout, postfix=status()
            )
            print(line, file=sys.stderr, flush=True)
            due = elapsed + LINE_SECONDS
