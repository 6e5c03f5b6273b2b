"""Stretches in which a track is silent, blank or over, though the file as marked goes on.

They hold no evidence, so the fusion finds nothing in them. Yet that is how a muted half of the sound looks.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.marks.interface import Reading
from lava_jax.scores.timeline import Timeline, pool
from lava_jax.sync.edits import Span, during, edges, runs
from lava_jax.text import clock

_FADE = 1.0  # seconds that a fade or a gate may take from an end
_GLITCH = 0.2  # seconds of a whip or a flash, in which an editor may lose the picture
_TRIM = 0.4  # seconds by which an editor may end the sound before the picture
_PAUSE = 3.0  # seconds; the mark's flags, on either side, vouch for a briefer silence


def silences(line: Timeline, sound: Reading | None, recorded: Span | None = None) -> Iterator[str]:
    """Sentences on missing sound. Only a record tells when the original has any: that is `recorded`."""
    if not sound or sound.found is False:
        return
    frame_edges, own = line.facts.edges, edges(sound.times)
    # On both clocks, since sound that is merely early or late leaves a gap on only one.
    as_played = pool(sound.score, own[:-1], own[1:], frame_edges, add=False)
    silent = np.isnan(line.evidence.audio.score) & np.isnan(as_played)
    if recorded and not line.facts.visual.present:
        return
    if line.facts.visual.present:
        due = np.asarray(line.evidence.visual.score) < 0.5
    else:
        due = _has_begun(sound, line.facts.times)
    if recorded and (marked := line.facts.marked_times) is not None:
        due &= (recorded[0] <= marked) & (marked < recorded[1])
    heard = np.flatnonzero(~silent)
    for start, end in _spans(silent & due, frame_edges):
        is_pause = len(heard) and frame_edges[heard[0]] < start < frame_edges[heard[-1]]
        if recorded and not is_pause and end - start > _TRIM:
            yield f"From {clock(start)} to {clock(end)} the original's sound is missing."
        elif not recorded and end - start > (_PAUSE if is_pause else _FADE):
            yield f"From {clock(start)} to {clock(end)} the sound is silent or missing, as if muted."


def blanks(line: Timeline, picture: Reading | None) -> Iterator[str]:
    """Sentences on a picture that cannot be seen for longer than a fade, or could not be registered."""
    if not picture or picture.found is False:
        return
    blank = np.isnan(picture.score) & _has_begun(picture, picture.times)
    blank &= ~during(picture.times, [*line.facts.footage, *picture.unregistered])
    lost = during(picture.times, picture.unregistered) & ~during(picture.times, line.facts.footage)
    for start, end in _spans(lost, edges(picture.times)):
        if end - start > _GLITCH:
            yield f"From {clock(start)} to {clock(end)} the picture could not be laid on the original."
    if line.facts.audio.present and line.facts.audio.found is not False:
        blank &= np.asarray(line.evidence.audio.score) < 0.5  # black over silence is padding
    for start, end in _spans(blank, edges(picture.times)):
        if end - start > _FADE:
            yield f"From {clock(start)} to {clock(end)} the picture shows nothing that could be checked."


def _has_begun(reading: Reading, times: Float[np.ndarray, "frames"]) -> Bool[np.ndarray, "frames"]:
    if (marked := reading.marked_times) is None:
        return np.ones(len(times), bool)
    return ~(np.interp(times, reading.times, marked) < 0)


def _spans(mask: Bool[np.ndarray, "frames"], frame_edges: np.ndarray) -> list[list[float]]:
    return frame_edges[runs(mask)].tolist()
