"""Two layers of evidence on one track, the comparison with its record and its mark, as one reading."""

from dataclasses import replace

import numpy as np

from lava_jax.marks.interface import Reading
from lava_jax.scores.timeline import edges, pool

WEAR = 150.0  # nats a second of a mark's absence that are put down to wear, where the record sees no change


def joined(record: Reading, mark: Reading | None) -> Reading:
    """A forger can keep a mark and a codec can wear it away, so beside the record it says little.

    A mark that is present clears nothing. One that is plainly absent still accuses, as under a paste too
    like the original for a small copy to show. Where the record cannot judge, the mark speaks in full.
    """
    if mark is None or mark.found is False or mark.log_ratio is None or record.log_ratio is None:
        return record
    own, bounds, overlays = edges(mark.times), edges(record.times), record.overlays
    padding = np.zeros(len(mark.times), bool)
    for start, end in mark.held:
        padding |= (start <= mark.times) & (mark.times < end)

    def moved(values: np.ndarray, *, add: bool = True) -> np.ndarray:
        return pool(np.where(padding, np.nan, values), own[:-1], own[1:], bounds, add=add)

    marked = moved(mark.overlays.beneath if mark.overlays else mark.log_ratio)
    marked -= np.where(np.isnan(record.log_ratio), 0, WEAR * np.diff(bounds))
    if overlays:  # they explain why a mark is missing
        marked[overlays.maps.any((1, 2))] = np.nan
    prevails, maps = ~np.isnan(marked) & ~(marked <= record.log_ratio), record.maps
    if maps is not None and mark.maps is not None and (accuses := prevails & (marked > 0)).any():
        rows, columns = (
            np.arange(new) * old // new for new, old in zip(maps.shape[1:], mark.maps.shape[1:], strict=True)
        )
        maps = maps.copy()
        maps[accuses] = np.maximum(maps[accuses], mark.maps[np.ix_(accuses, rows, columns)])
    log_ratio = np.fmax(record.log_ratio, marked)
    if record.marked_times is None and mark.marked_times is not None:
        lead = np.interp(record.times, mark.times, mark.marked_times - mark.times)
        record = replace(record, marked_times=record.times + lead, cuts=mark.cuts)
    return replace(
        record,
        score=np.where(prevails, moved(mark.score, add=False), record.score),
        log_ratio=log_ratio,
        maps=maps,
        overlays=overlays and overlays._replace(beneath=np.fmax(overlays.beneath, marked)),
        reach=record.reach or mark.reach,
        placement=mark.placement if record.placement is None else record.placement,
        unconfirmed=tuple(dict.fromkeys((*record.unconfirmed, *mark.unconfirmed))),
    )
