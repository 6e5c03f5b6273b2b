"""A command's work on many files, in which one failure stops no other."""

import os
from collections import Counter
from collections.abc import Callable, Sequence

from lava_jax.cli import console
from lava_jax.errors import LavaError
from lava_jax.text import counted, printable

_NAMED = 10  # ignored files, in the tally


class Batch:
    """The files at some paths, each a file or a folder, and what has become of them.

    Attributes:
        outcomes: How many files each word of the tally applies to.
        errors: The path and the message of each failure.
    """

    def __init__(self, paths: Sequence[str], *, without: str = "") -> None:
        from lava_jax.pipeline.folders import contents

        self.is_single = len(paths) == 1 and not os.path.isdir(paths[0])
        self.files: list[str] = []
        self.outcomes = Counter[str]()
        self.errors: list[tuple[str, str]] = []
        self._others: list[str] = []
        for path in paths:
            files, others = contents(path, self._fail, without) if os.path.isdir(path) else ([path], [])
            self.files += files
            self._others += others

    def attempt(self, job: Callable[[], str], path: str) -> None:
        """`job` returns its outcome."""

        def count() -> int:
            self.outcomes[job()] += 1
            return 0

        console.attempt(count, path, lambda message: self.errors.append((path, message)))

    def _fail(self, path: str, error: LavaError) -> None:
        console.complain(f"error: {error}")
        self.errors.append((path, str(error)))

    def tally(self, order: Sequence[str]) -> str:
        counts = self.outcomes + Counter(failed=len(self.errors))
        listed = ", ".join(f"{counts[name]} {name}" for name in order if counts[name])
        named = ", ".join(map(printable, self._others[:_NAMED])) + " and more" * (len(self._others) > _NAMED)
        others = (
            f" Ignored {counted(len(self._others), 'file')} with no video or sound: {named}." if named else ""
        )
        return f"{counted(counts.total(), 'file')}: {listed}.{others}"

    @property
    def status(self) -> int:
        statuses = [console.STATUS.get(outcome, 0) for outcome in self.outcomes]
        return console.ERROR if self.errors else console.gravest(statuses)
