"""Overlap one stage of a stream with the next."""

import queue
import sys
import threading
from collections.abc import Generator, Iterable
from typing import Any, TypeVar

T = TypeVar("T")
_END = object()


def ahead(items: Iterable[T], depth: int = 4) -> Generator[T, None, None]:
    """Yield `items`, which a thread produces at most `depth` ahead. Its errors are raised here."""
    ready: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
    room = threading.Semaphore(depth)
    stop = threading.Event()

    def produce() -> None:
        failure = None
        try:
            source = iter(items)
            while room.acquire() and not stop.is_set() and (item := next(source, _END)) is not _END:
                ready.put((item, None))
            if isinstance(source, Generator):
                source.close()
        except BaseException as error:
            failure = error
        ready.put((_END, failure))

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        while True:
            item, failure = ready.get()
            if failure:
                raise failure
            if item is _END:
                return
            room.release()
            yield item
    finally:
        stop.set()
        room.release()
        # The garbage collector may close this in any thread, or as the interpreter ends.
        if thread is not threading.current_thread() and not sys.is_finalizing():
            thread.join()
