"""Relate the two tracks through their edit lists."""

import numpy as np
from jaxtyping import Bool, Float

from lava_jax.scores.facts import Excerpt
from lava_jax.sync.edits import EditList

_SAME_CUT = 0.5  # seconds within which a cut in each track is one cut


def offset(picture: EditList, sound: EditList) -> float:
    """How long after the first frame of the original its own sound is played."""
    first = picture.passages[0]
    start = max(0.0, min(first.start, float(first.time_of(0.0))))
    marked = float(first.marked_at(start))
    passage = min(
        sound.passages, key=lambda each: max(0, each.marked[0] - marked - _SAME_CUT, marked - each.marked[-1])
    )
    return float(passage.time_of(marked)) - start


def place(
    sound: EditList,
    step_edges: Float[np.ndarray, "edges"],
    picture: EditList,
    frame_edges: Float[np.ndarray, "bounds"],
) -> tuple[Float[np.ndarray, "steps"], Float[np.ndarray, "steps"], Bool[np.ndarray, "steps"]]:
    """Where each step of sound starts and ends among the frames, and whether any frame is its own.

    A moment that the picture shows twice goes to the showing nearest in the file.
    """
    times = step_edges[:-1]
    marked, lengths = sound.marked_at(times), sound.speed * np.diff(step_edges)
    starts, ends = np.full((2, len(times)), np.nan)
    distance = np.full(len(times), np.inf)
    for passage in picture.covering(frame_edges[0], frame_edges[-1]):
        inside = np.flatnonzero((marked + lengths > passage.marked[0]) & (marked < passage.marked[-1]))
        start, end = passage.time_of(marked[inside]), passage.time_of((marked + lengths)[inside])
        nearer = np.abs(start - times[inside]) < distance[inside]
        steps = inside[nearer]
        starts[steps], ends[steps] = start[nearer], end[nearer]
        distance[steps] = np.abs(starts[steps] - times[steps])
    return starts, ends, np.isfinite(distance)


def excerpts(
    edits: EditList,
    step_edges: Float[np.ndarray, "edges"],
    ours: Bool[np.ndarray, "steps"],
    file_id: int | None,
) -> tuple[Excerpt, ...]:
    """A clock runs on through other footage, so a passage counts only as far as its steps are `ours`."""
    found = []
    for passage in edits.covering(step_edges[0], step_edges[-1]):
        first, last = np.searchsorted(step_edges, [passage.start - 1e-6, passage.end - 1e-6])
        if len(own := first + np.flatnonzero(ours[first:last])):
            times = step_edges[[own[0], own[-1] + 1]]
            (start, end) = times.round(6).tolist()
            (first, last) = passage.marked_at(times).clip(0).round(3).tolist()
            found.append(Excerpt(start, end, first, last, file_id))
    return tuple(found)


def merge_cuts(picture: tuple[float, ...], sound: list[float]) -> tuple[float, ...]:
    """A cut in one track only is a cut too. Where both have it, the picture says where."""
    own = [cut for cut in sound if all(abs(cut - other) > _SAME_CUT for other in picture)]
    return tuple(sorted(map(float, {*picture, *own})))
