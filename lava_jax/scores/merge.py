"""One timeline for a file with several picture or sound tracks, or with several marked files in turn."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lava_jax.scores.evidence import Channel
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.scores.timeline import Timeline, pool
from lava_jax.sync.edits import runs
from lava_jax.text import clock

_LISTED = 5
_BRIEFEST = 3  # frames of a track that are named as changed


def worst_of(first: Timeline, pictures: Sequence[Timeline], sounds: Sequence[Timeline]) -> Timeline:
    """The strongest evidence of any track, on the frames of the first picture.

    `pictures` and `sounds` hold each further track, beside the first one of the other kind.
    """
    if not (others := [*pictures, *sounds]):
        return first
    every, facts = [line.facts for line in (first, *others)], first.facts
    visual = [_on_frames(line.evidence.visual, line.facts, facts) for line in (first, *pictures)]
    audio = [line.evidence.audio for line in (first, *sounds)]
    beyond = [
        f"Picture track {number} goes on after the first, and does not match there."
        for number, line in enumerate(pictures, 2)
        if line.facts.visual.found and np.any(line.evidence.visual.score[line.facts.times > facts.end] > 0.5)
    ]
    tracks = (
        [line.facts.visual for line in (first, *pictures)],
        [line.facts.audio for line in (first, *sounds)],
    )
    named = [*_named("Picture", tracks[0], visual, facts), *_named("Sound", tracks[1], audio, facts)]
    facts = replace(
        facts,
        visual=_weakest(tracks[0]),
        audio=_weakest(tracks[1]),
        mirrored=any(each.mirrored for each in every),
        **{name: _distinct(getattr(each, name) for each in every) for name in ("cuts", "stray", "overlays")},
        unconfirmed=_distinct([*(each.unconfirmed for each in every), beyond]),
        notes=_distinct([named, *(each.notes for each in every)]),
    )
    evidence = first.evidence._replace(
        visual=_strongest(visual, tracks[0]), audio=_strongest(audio, tracks[1])
    )
    return Timeline(evidence, facts, first.outside)


def in_turn(parts: Mapping[float, Timeline]) -> Timeline:
    """Joined marked files, by when each starts. Each join is a cut, and the longest gives the facts."""
    if len(lines := list(parts.values())) == 1:
        return lines[0]
    every = [_later(line.facts, round(start, 6)) for start, line in parts.items()]
    longest = max(every, key=lambda facts: facts.end - facts.times[0])
    clocks = [
        each.marked_times
        if each.file_id == longest.file_id and each.marked_times is not None
        else np.nan * each.times
        for each in every
    ]
    lost = [
        f"The {name} of part {number} has no readable mark."
        for number, each in enumerate(every, 1)
        for name, track in (("picture", each.visual), ("sound", each.audio))
        if track.found is False
    ]

    def numbered(name: str) -> Iterator[str]:
        for number, each in enumerate(every, 1):
            yield from (f"Part {number}, counting from its start: {note}" for note in getattr(each, name))

    facts = replace(
        longest,
        times=np.concatenate([each.times for each in every]),
        end=every[-1].end,
        visual=replace(_weakest([each.visual for each in every]), partly_lost=False),
        audio=replace(_weakest([each.audio for each in every]), partly_lost=False),
        path=None,
        cuts=_distinct([(each.times[0] for each in every[1:]), *(each.cuts for each in every)]),
        **{
            name: _distinct(getattr(each, name) for each in every)
            for name in ("excerpts", "stray", "overlays")
        },
        unconfirmed=(*numbered("unconfirmed"), *lost),
        notes=tuple(numbered("notes")),
        maps=_maps_in_turn(every),
        marked_times=np.concatenate(clocks),
    )
    tracks = ([_usable(line, kind) for line in lines] for kind in ("visual", "audio"))
    visual, audio = (Channel._make(np.hstack(channels)) for channels in tracks)
    where: Any = np.ones(len(facts.times), bool)
    return Timeline(
        lines[0].evidence._replace(visual=visual, audio=audio, where=where), facts, lines[0].outside
    )


def _later(facts: Facts, seconds: float) -> Facts:
    def moved(spans: Any) -> Any:
        return tuple(each._replace(start=each.start + seconds, end=each.end + seconds) for each in spans)

    return replace(
        facts,
        times=facts.times + seconds,
        end=facts.end + seconds,
        cuts=tuple(cut + seconds for cut in facts.cuts),
        stray=tuple((start + seconds, end + seconds, chance) for start, end, chance in facts.stray),
        excerpts=moved(facts.excerpts),
        overlays=moved(facts.overlays),
    )


def _usable(line: Timeline, kind: str) -> Float[np.ndarray, "2 frames"]:
    return np.where(getattr(line.facts, kind).found is False, np.nan, getattr(line.evidence, kind))


def _on_frames(channel: Channel, own: Facts, other: Facts) -> Channel:
    bounds, target = own.edges, other.edges
    pairs = zip(channel, (False, True), strict=True)
    return Channel._make(
        pool(np.asarray(values), bounds[:-1], bounds[1:], target, add=add) for values, add in pairs
    )


def _strongest(channels: list[Channel], tracks: list[TrackFacts]) -> Channel:
    readable = [channel for channel, track in zip(channels, tracks, strict=True) if track.found is not False]
    return Channel._make(np.fmax.reduce(np.array(readable or channels)))


def _weakest(tracks: list[TrackFacts]) -> TrackFacts:
    readable = [track for track in tracks if track.found is not False]
    reach = max(filter(None, (track.reach for track in readable)), default=None)
    return (
        replace(readable[0], reach=reach, partly_lost=len(readable) < len(tracks)) if readable else tracks[0]
    )


def _named(kind: str, tracks: list[TrackFacts], channels: list[Channel], facts: Facts) -> Iterator[str]:
    """Sentences on which of several tracks is at fault."""
    if len(tracks) == 1 or not any(
        each.present and each.found is not False for each in (*tracks, facts.visual, facts.audio)
    ):
        return
    for number, (track, channel) in enumerate(zip(tracks, channels, strict=True), 1):
        changed = np.where(np.isnan(channel.log_ratio), channel.score > 0.5, channel.log_ratio > 0)
        starts = [clock(facts.times[a]) for a, b in runs(changed) if b - a >= _BRIEFEST]
        if track.found is False:
            yield f"{kind} track {number} has no readable mark of this file."
        elif starts:
            more = " and later" if len(starts) > _LISTED else ""
            yield f"{kind} track {number} does not match at {', '.join(starts[:_LISTED])}{more}."


def _maps_in_turn(parts: list[Facts]) -> np.ndarray | None:
    """At the size of the first that has any."""
    if not (size := next((each.maps.shape[1:] for each in parts if each.maps is not None), None)):
        return None
    every = (
        np.zeros((len(each.times), *size), np.uint8) if each.maps is None else each.maps for each in parts
    )
    return np.concatenate(
        [ndimage.zoom(maps, (1, *np.divide(size, maps.shape[1:])), order=0) for maps in every]
    )


def _distinct(groups: Iterable[Iterable[Any]]) -> Any:
    return tuple(dict.fromkeys(item for group in groups for item in group))
