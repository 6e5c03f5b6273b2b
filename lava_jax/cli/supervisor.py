"""The command runs in a child process, so that however that ends, the exit status is ours.

A library that runs out of memory may end its process by itself, and with status 1, which means `tampered`.
"""

import atexit
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from lava_jax.cli import console

_OURS = 64  # added to a status from 0 to 3, which any library might give too
_SIGNALLED = 128
_PATIENCE = 1.0  # seconds, after which a second signal kills


def supervised(job: Callable[[], int]) -> int:
    """The status of `job`. The parent passes signals on, and removes temporary files."""
    if not hasattr(os, "fork") or os.environ.get("LAVA_DEBUG"):  # a debugger follows one process
        return job()
    with tempfile.TemporaryDirectory(prefix="lava-", ignore_cleanup_errors=True) as scratch:
        lifeline, held = os.pipe()
        stops = [each for each in console.STOPS if signal.getsignal(each) != signal.SIG_IGN]
        signal.pthread_sigmask(signal.SIG_BLOCK, stops)  # until each process has its handlers
        if not (child := os.fork()):
            os.close(held)
            tempfile.tempdir = scratch
            _work(job, lifeline, stops)
        _forward(stops, child)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stops)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if 0 <= code - _OURS <= 3:
        return code - _OURS
    if code - _SIGNALLED in stops or -code in stops:
        return code if code > 0 else _SIGNALLED - code
    how = f"ended with status {code}" if code >= 0 else f"was stopped ({signal.strsignal(-code)})"
    console.complain(f"error: the work {how} before it was done; memory may have run out")
    return console.ERROR


def _forward(stops: list[signal.Signals], child: int) -> None:
    times: list[float] = []

    def forward(number: int, _: object) -> None:
        times.append(time.monotonic())
        with suppress(ProcessLookupError):
            os.kill(child, number if times[-1] - times[0] < _PATIENCE else signal.SIGKILL)

    for number in stops:
        signal.signal(number, forward)


def _work(job: Callable[[], int], lifeline: int, stops: list[signal.Signals]) -> NoReturn:
    """It never returns, and so waits for no thread that an interrupt has abandoned."""

    def outlive_no_parent() -> None:
        os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    status = console.ERROR
    try:
        threading.Thread(target=outlive_no_parent, daemon=True).start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stops)
        status = job()
        if status < _SIGNALLED:
            atexit._run_exitfuncs()
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    finally:
        os._exit(status if status >= _SIGNALLED else status + _OURS)
