"""What could not be read of a file, in sentences."""

from collections.abc import Iterator, Sequence

from lava_jax.media.reader import Media
from lava_jax.media.survey import Survey
from lava_jax.media.tracks import SoundTrack, Span
from lava_jax.text import clock

_NEAR = 0.1  # seconds within which two faults are one
_LISTED = 5


def faults(media: Media, contents: Survey) -> list[str]:
    """Tracks know their damage only once they have been read."""
    sentences = []
    if contents.breaks_off:
        end = max((times[-1] for index in media.tracks if len(times := contents.times[index])), default=0)
        sentences.append(f"The file breaks off at {clock(max(0, end - media.origin))}; the rest is missing.")
    damage = {media.name(index): track.damage for index, track in media.tracks.items()}
    if contents.skipped:
        damage["the file"] = [(contents.skipped[0] - media.origin, contents.skipped[1] - media.origin)]
    for name, spans in damage.items():
        if listed := [f"from {clock(start)} to {clock(end)}" for start, end in _joined(spans)]:
            more = f" and in {len(listed) - _LISTED} more places" if len(listed) > _LISTED else ""
            sentences.append(
                f"{name.capitalize()} is missing or damaged {', '.join(listed[:_LISTED])}{more}."
            )
    return [*sentences, *leaps(media)] + [
        f"{name.capitalize()} could not be decoded at all." for name in media.undecodable
    ]


def leaps(media: Media) -> Iterator[str]:
    for index, track in media.tracks.items():
        for start, end in track.leaps[:1] if isinstance(track, SoundTrack) else ():
            yield f"The clock of {media.name(index)} leaps from {clock(start)} to {clock(end)}."


def _joined(spans: Sequence[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + _NEAR:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, end))
    return joined
