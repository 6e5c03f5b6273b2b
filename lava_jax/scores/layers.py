"""Two layers of evidence on one track, the comparison with its record and its mark, as one reading."""

from dataclasses import replace

import numpy as np

from lava_jax.marks.interface import Reading
from lava_jax.policy import POLICY
from lava_jax.scores.timeline import PLAIN, pool
from lava_jax.sync.edits import during, edges


def joined(record: Reading, mark: Reading | None) -> Reading:
    """A forger can keep a mark and a codec can wear it away, so beside the record it says little.

    A mark that is present clears nothing. One that is plainly absent still accuses, as under a paste too
    like the original for a small copy to show. Where the record cannot judge, the mark speaks in full.
    """
    if mark is None or mark.found is False or not (mark.found or np.mean(mark.score < 0.5) > 0.5):
        return record
    record = replace(record, layers=("mark", "record"))
    if mark.log_ratio is None or record.log_ratio is None:
        return record
    own, bounds = edges(mark.times), edges(record.times)

    def moved(values: np.ndarray, *, add: bool = True) -> np.ndarray:
        return pool(
            np.where(during(mark.times, mark.held), np.nan, values), own[:-1], own[1:], bounds, add=add
        )

    marked = moved(mark.log_ratio) - np.where(np.isnan(record.log_ratio), 0, POLICY.wear * np.diff(bounds))
    marked[during(record.times, [overlay[:2] for overlay in record.overlays])] = np.nan  # they hide the mark
    if record.warps is not None:  # where the warp is unknown, so is the place of the mark
        marked[np.isnan(record.log_ratio)] = np.nan
    prevails, maps = ~np.isnan(marked) & ~(marked <= record.log_ratio), record.maps
    if maps is not None and mark.maps is not None and (accuses := prevails & (marked > 0)).any():
        rows, columns = (
            np.arange(new) * old // new for new, old in zip(maps.shape[1:], mark.maps.shape[1:], strict=True)
        )
        maps = maps.copy()
        maps[accuses] = np.maximum(maps[accuses], mark.maps[np.ix_(accuses, rows, columns)])
    return replace(
        record,
        score=np.where(prevails, moved(mark.score, add=False), record.score),
        log_ratio=np.fmax(record.log_ratio, marked),
        edits=record.edits or mark.edits,
        maps=maps,
        reach=record.reach or mark.reach,
        unconfirmed=tuple(dict.fromkeys((*record.unconfirmed, *mark.unconfirmed))),
    )


def unmatched(mark: Reading) -> Reading:
    """For a track that the record could not match. If it was reframed too, its mark may have moved since."""
    if mark.warps is None or mark.log_ratio is None:
        return mark
    score, log_ratio = (
        np.where(mark.log_ratio > 0, np.float32("nan"), each) for each in (mark.score, mark.log_ratio)
    )
    return replace(mark, score=score, log_ratio=log_ratio, maps=None, overlays=())


def replaced(reading: Reading, kind: str) -> Reading:
    """For a track that is plainly none of the record's."""
    times = reading.times
    return Reading(
        times,
        score=np.ones(len(times), np.float32),
        log_ratio=(PLAIN * np.diff(edges(times))).astype(np.float32),
        maps=np.full((len(times), 1, 1), 255, np.uint8) if kind == "picture" else None,
        notes=(f"This {kind} is not the original's: none of it matches the record.",),
        replaced=True,
        layers=("record",),
    )
