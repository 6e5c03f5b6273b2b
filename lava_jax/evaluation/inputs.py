"""What a run was given beside its config, kept in its config.toml so that it runs again as it stands."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lava_jax.data.labelled import labelled_set
from lava_jax.data.sets import LabelledSet
from lava_jax.errors import LavaError
from lava_jax.files import PathLike


@dataclass(frozen=True)
class Inputs:
    """A run fills these in. They are used when the next one is given no media and no scores.

    Attributes:
        media: The folder of videos.
        scores: The path of the labelled scores; `fps` to `segments` are as for `labelled_set`.
        code: The first config's folder, where "module:name" is sought last.
        objects: The methods and metrics that were Python objects, which a file cannot hold.
    """

    media: str | None = None
    scores: str | None = None
    fps: float | None = None
    audio_rate: float | None = None
    logits: str | None = None
    present: str | None = None
    segments: str | None = None
    code: str | None = None
    objects: tuple[str, ...] = ()

    def labelled(self) -> LabelledSet | None:
        if not self.scores:
            return None
        options = {
            name: getattr(self, name) for name in ("fps", "audio_rate", "logits", "present", "segments")
        }
        try:
            return labelled_set(self.scores, **options)
        except LavaError as error:
            raise LavaError(f"{error}; the config names these scores, and --scores replaces them") from error

    def check_given(self, needed: Iterable[str]) -> None:
        """Refuse names that stood for objects, and now stand for nothing or for something else."""
        if lacking := sorted(set(needed) & set(self.objects)):
            raise LavaError(
                f"this config lacks {', '.join(lacking)}, which its run was given as Python objects; pass "
                "them to lava.evaluate again in methods= or metrics=, or write module:name in their place"
            )

    @contextmanager
    def finding_code(self, home: PathLike) -> Iterator[None]:
        """Python's path, with the config's folder and then the first one's at its end."""
        before = list(sys.path)
        sys.path += [os.path.abspath(folder) for folder in (home, self.code) if folder]
        try:
            yield
        finally:
            sys.path[:] = before


def given(
    media: PathLike | None, scores: LabelledSet | None, code: PathLike, objects: Iterable[str]
) -> Inputs:
    """Scores that came from memory have no path to record."""
    reading = scores.arguments if scores is not None else {}
    return Inputs(
        os.path.abspath(media) if media else None,
        **reading,
        code=os.path.abspath(code),
        objects=tuple(objects),
    )
