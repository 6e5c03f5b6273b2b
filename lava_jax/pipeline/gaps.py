"""Stretches in which a track is silent, blank or over, though the file as marked goes on.

They hold no evidence, so the fusion finds nothing in them. Yet that is how a muted half of the sound looks.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.interface import Reading
from lava_jax.report.segments import runs
from lava_jax.scores.timeline import Timeline, edges, pool
from lava_jax.text import clock

_FADE = 1.0  # seconds that a fade or a gate may take from an end
_PAUSE = 3.0  # seconds; the mark's flags, on either side, vouch for a briefer silence


def silences(line: Timeline, sound: Reading | None) -> Iterator[str]:
    """Sentences on sound that shows no mark. Only a record could tell whether it was silent when marked."""
    if not sound or sound.found is False:
        return
    frame_edges, own = np.append(line.facts.times, line.facts.end), edges(sound.times)
    # On both clocks, since sound that is merely early or late leaves a gap on only one.
    as_played = pool(sound.score, own[:-1], own[1:], frame_edges, add=False)
    silent = np.isnan(line.evidence.audio.score) & np.isnan(as_played)
    if line.facts.visual.present:
        due = np.asarray(line.evidence.visual.score) < 0.5
    else:
        due = _has_begun(sound, line.facts.times)
    heard = np.flatnonzero(~silent)
    for start, end in _spans(silent & due, frame_edges):
        is_pause = len(heard) and frame_edges[heard[0]] < start < frame_edges[heard[-1]]
        if end - start > (_PAUSE if is_pause else _FADE):
            yield f"From {clock(start)} to {clock(end)} the sound is silent or missing, as if muted."


def blanks(line: Timeline, picture: Reading | None) -> Iterator[str]:
    """Sentences on a picture that cannot be seen for longer than a fade."""
    if not picture or picture.found is False:
        return
    blank = np.isnan(picture.score) & _has_begun(picture, picture.times)
    if line.facts.audio.present and line.facts.audio.found is not False:
        blank &= np.asarray(line.evidence.audio.score) < 0.5  # black over silence is padding
    for start, end in _spans(blank, edges(picture.times)):
        if end - start > _FADE:
            yield f"From {clock(start)} to {clock(end)} the picture shows nothing that could be checked."


def _has_begun(reading: Reading, times: Float[np.ndarray, "frames"]) -> Bool[np.ndarray, "frames"]:
    if reading.marked_times is None:
        return np.ones(len(times), bool)
    return ~(np.interp(times, reading.times, reading.marked_times) < 0)


def _spans(mask: Bool[np.ndarray, "frames"], frame_edges: np.ndarray) -> list[list[float]]:
    return frame_edges[runs(mask)].tolist()
