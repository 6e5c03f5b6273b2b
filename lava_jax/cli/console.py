"""What the command prints, and how it ends."""

import contextlib
import gc
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn, TextIO

from lava_jax.errors import LavaError, LavaWarning, redacted
from lava_jax.text import printable

ERROR = 2
STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
STATUS = {"authentic": 0, "tampered": 1, "repackaged": 3, "partial": 3, "unverifiable": 3}
EXITS = "Exit status: 0 authentic, 1 tampered, 2 error, 3 repackaged, partial or unverifiable."


def gravest(statuses: Iterable[int]) -> int:
    return min(statuses, key=[2, 1, 3, 0].index)


def say(text: str) -> None:
    """Print a result. A reader that has left, like `head`, changes neither the files nor the status."""
    try:
        _print(text, sys.stdout)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise LavaError(f"cannot write to standard output: {error.strerror}") from error


def complain(message: object) -> None:
    """One line on stderr."""
    with contextlib.suppress(OSError):
        _print(f"lava: {printable(message)}", sys.stderr)


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    try:
        print(redacted(text), file=stream, flush=True)
    except OSError:
        # Python flushes once more on exit; a second failure would change the status.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def attempt(job: Callable[[], int], subject: str = "", on_error: Callable[[str], object] = str) -> int:
    """The status of `job`; any exception becomes one line, which names `subject`, and status 2."""
    try:
        return job()
    except (Exception, SystemExit) as error:  # a library's own status would read as a verdict
        if os.environ.get("LAVA_DEBUG"):
            _print(traceback.format_exc().rstrip(), sys.stderr)
        message = str(error)
        if isinstance(error, MemoryError):
            message = "memory ran out"
        elif not isinstance(error, LavaError | OSError):
            cause = message.strip().partition("\n")[0]
            message = f"unexpected {type(error).__name__}: {cause} (LAVA_DEBUG=1 shows where)"
        complain(f"error: {message}" if subject in message else f"error: {subject}: {message}")
        on_error(redacted(message))
        return ERROR


def guarded(job: Callable[[], int]) -> int:
    """`attempt` for a whole command: warnings are plain lines, and a signal unwinds like an error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _signals_interrupt():
            if not (sys.warnoptions or os.environ.get("LAVA_DEBUG")):
                warnings.simplefilter("ignore")
            warnings.simplefilter("always", LavaWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            return attempt(job)
    except KeyboardInterrupt as interrupt:
        complain("interrupted")
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)


@contextlib.contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Treat a polite kill and a closed terminal like Ctrl-C, so that drafts are removed."""

    def interrupt(number: int, _: object) -> NoReturn:
        for each in handled:  # a repeat, as from the supervisor, must not cut the clean-up short
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt(number)

    usual = signal.SIG_DFL, signal.default_int_handler  # nohup's choice stands
    handled = [each for each in STOPS if signal.getsignal(each) in usual]
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in handled:
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Modules are no garbage, yet the collector would walk them again and again, and once more at the end."""
    if "jax" in sys.modules:  # a host program's memory is its own affair
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
