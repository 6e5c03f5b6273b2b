"""Threads that an interrupt does not wait for."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


@contextmanager
def thread_pool(size: int) -> Iterator[ThreadPoolExecutor]:
    """No signal can stop a thread, so on Ctrl-C its work is abandoned."""
    pool, wait = ThreadPoolExecutor(size), True
    try:
        yield pool
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)
