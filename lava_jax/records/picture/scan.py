"""One pass over a received picture, which registers and judges it, and what is kept of each frame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lava_jax.media.tracks import ahead
from lava_jax.records.picture import viewport
from lava_jax.records.picture.frames import Copy
from lava_jax.records.picture.judging import Judgement, batches, judged, window_of
from lava_jax.records.picture.model import PictureComparer
from lava_jax.records.picture.similarity import Cells
from lava_jax.records.picture.tracking import Match
from lava_jax.sync.warp import IDENTITY

_PLAIN = 12  # grey levels of contrast, which may be only the mark, and which a codec may wipe out


class Scan(NamedTuple):
    """The first fields are as in each frame's `Match`.

    Attributes:
        compared: Whether it was registered, and shows enough of the original to be judged.
        contrast: Its own, over the original's.
        surrounded: Whether there is something to look at around the original.
    """

    times: Float[np.ndarray, "frames"]
    numbers: Int[np.ndarray, "frames"]
    cells: Cells
    warps: Float[np.ndarray, "frames 3 3"]
    agreement: Float[np.ndarray, "frames"]
    anchored: Bool[np.ndarray, "frames"]
    foreign: Bool[np.ndarray, "frames"]
    compared: Bool[np.ndarray, "frames"]
    contrast: Float[np.ndarray, "frames"]
    surrounded: Bool[np.ndarray, "frames"]

    @property
    def is_reframed(self) -> bool:
        return not np.allclose(self.warps[self.compared], IDENTITY)


def scanned(matches: Iterator[Match], copy: Copy, model: PictureComparer) -> tuple[Scan, Judgement | None]:
    """The judgement is of the frames that were `compared`. The next window is registered meanwhile."""
    rows, judgements, outline = [], [], None
    for batch in ahead(batches(matches, copy.size), 1):
        insides, is_surrounded = {}, False
        if window := window_of(batch, copy):
            insides, outline = dict(zip(window.matches, window.insides, strict=True)), window.outline
            is_surrounded = viewport.is_surrounded(window.matches[len(insides) // 2], outline)
            judgements.append(judged(window, model))
        for match in batch:
            if is_compared := match in insides:
                inside = insides[match]
            else:
                inside = match.covered if outline is None else viewport.inside(match.warp, outline, copy.size)
            found = match.number, match.cells, match.warp, match.agreement, match.anchored, match.foreign
            judged_as = is_compared, _contrast(match, copy, inside), is_surrounded and is_compared
            rows.append((match.received.time, *found, *judged_as))
    scan = Scan._make(np.array([row[at] for row in rows]) for at in range(len(Scan._fields)))
    return scan, Judgement(*map(np.concatenate, zip(*judgements, strict=True))) if judgements else None


def _contrast(match: Match, copy: Copy, inside: Bool[np.ndarray, "height width"]) -> float:
    """Quantiles leave out a caption that does not fade with the picture."""
    some = np.s_[::4, ::4]
    if not inside[some].any():
        return 1.0
    levels = np.array([each.luma[some][inside[some]] for each in (match.picture, copy[match.number])])
    levels.sort(kind="stable")  # a radix sort
    seen, was = levels[:, levels.shape[1] * 17 // 20] - levels[:, levels.shape[1] * 3 // 20]
    return float(seen / was) if was > _PLAIN else 1.0
