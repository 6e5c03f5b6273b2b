"""Does a backend work? Mark a short clip, edit it and read it, in memory, with no codec in the way."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.catalogue import Track
from lava_jax.marks.interface import Reading
from lava_jax.marks.key import Key
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Clip, read_clip

# Few frames, since neural picture marks take over a second each; enough sound for WavMark's blocks.
_SECONDS = {"picture": 4.0, "sound": 6.6}
_FPS = 5.0
_SHORT_SIDE = 256
_LEAST_DB = {"picture": 28.0, "sound": 10.0}
_PRESENT, _ABSENT = 0.3, 0.7
_BLUR = 0.04  # the share of the clip, on either side of an edit's edge, that is not judged
# Fixed, so that the outcome repeats. They never mark a file.
_KEY, _OTHER_KEY = Key(bytes([1]) * 32), Key(bytes([2]) * 32)


class Check(NamedTuple):
    claim: str
    passed: bool
    measured: str


def self_check(
    spec: Any, track: Track, *, source: PathLike | None = None, forged: PathLike | None = None
) -> Iterator[Check]:
    """Yield each check as it is made.

    Args:
        spec: "NAME[:WEIGHTS]", or a mark. Only a name can be tried under a second key.
        source: Genuine, unmarked footage to use in place of a generated clip.
        forged: A forgery. A passive detector needs both, as it has no mark to lose.
    """
    load: Callable[[Any, Key], Any] = picture_mark if track == "picture" else sound_mark
    mark = load(spec, _KEY)
    if getattr(mark, "passive", False):
        if source is None or forged is None:
            raise LavaError(
                "a passive detector is checked on examples: give --clip GENUINE and --forged FAKE"
            )
        genuine, fake = (_read(mark, _clip(path, track), track).score for path in (source, forged))
        yield _at_most("the genuine clip scores low", genuine, 0.4)
        yield _at_least("the forged clip scores high", fake, 0.6)
        return

    clip, marker = _clip(source, track), Marker(_KEY, mark, mark)
    marked = (marker.mark_picture if track == "picture" else marker.mark_sound)(clip, file_id=1)
    yield _fidelity(clip, marked, track)

    reading = _read(mark, _edited(clip, marked, track), track)
    position = reading.times / clip.seconds
    replaced, kept = _within(position, 1 / 3, 2 / 3), _within(position, 0, 1 / 3)
    yield _at_most("marked material reads as marked", reading.score[kept], _PRESENT)
    yield _at_least("replaced material reads as unmarked", reading.score[replaced], _ABSENT)
    if reading.maps is not None:
        yield _corner(reading.maps[_within(position, 2 / 3, 1)] / 255)
    yield Check("this key's mark is accepted", reading.found is not False, _outcome(reading))

    if isinstance(spec, str) and (reading.found is not None or getattr(mark, "message", None) is not None):
        start = replace(marked, frames=marked.frames[:4], sound=marked.sound[: 3 * marked.rate])
        other = _read(load(spec, _OTHER_KEY), start, track)
        yield Check("another key finds no mark", other.found is False, _outcome(other))


def _clip(path: PathLike | None, track: Track) -> Clip:
    seconds = _SECONDS[track]
    if path is None:
        side = _SHORT_SIDE if track == "picture" else 16
        return synthetic_clip(0, seconds, height=side, width=side * 5 // 4, fps=_FPS)
    clip = read_clip(path, short_side=_SHORT_SIDE, seconds=seconds, fps=_FPS)
    if clip.seconds < 2 or not _content(clip, track).any():
        raise LavaError(f"the check needs at least 2 s of {track}, and {path} has less")
    return clip


def _content(clip: Clip, track: Track) -> np.ndarray:
    return clip.frames if track == "picture" else clip.sound


def _read(mark: Any, clip: Clip, track: Track) -> Reading:
    return mark.read(clip.picture_track() if track == "picture" else clip.sound_track())


def _edited(clip: Clip, marked: Clip, track: Track) -> Clip:
    """The middle third is unmarked again; in the last third, so is the picture's top right quarter."""
    source, edited = _content(clip, track), _content(marked, track).copy()
    start, stop = -(-len(source) // 3), -(-2 * len(source) // 3)
    edited[start:stop] = source[start:stop]
    if track == "sound":
        return replace(marked, sound=edited)
    corner = np.s_[stop:, : source.shape[1] // 2, source.shape[2] // 2 :]
    edited[corner] = source[corner]
    return replace(marked, frames=edited)


def _within(position: np.ndarray, start: float, stop: float) -> Bool[np.ndarray, "steps"]:
    return (start + _BLUR < position) & (position < stop - _BLUR)


def _fidelity(clip: Clip, marked: Clip, track: Track) -> Check:
    from lava_jax.metrics.quality import psnr, snr

    name, metric = ("PSNR", psnr) if track == "picture" else ("SNR", snr)
    decibels, least = float(metric(_content(clip, track), _content(marked, track))), _LEAST_DB[track]
    return Check("the mark is faint", decibels >= least, f"{name} {decibels:.1f} dB, at least {least:g}")


def _corner(maps: np.ndarray) -> Check:
    rows, columns = maps.shape[1] // 2, maps.shape[2] // 2
    left, below = _mean(maps[:, :rows, :columns]), _mean(maps[:, rows:, columns:])
    inside, outside = _mean(maps[:, :rows, columns:]), max(left, below)
    measured = f"{inside:.2f} inside, {outside:.2f} beside it"
    return Check("the map shows a replaced corner", inside > 0.5 and outside < _PRESENT, measured)


def _at_most(claim: str, scores: np.ndarray, limit: float) -> Check:
    return Check(claim, _mean(scores) <= limit, f"mean score {_mean(scores):.2f}, at most {limit}")


def _at_least(claim: str, scores: np.ndarray, limit: float) -> Check:
    return Check(claim, _mean(scores) >= limit, f"mean score {_mean(scores):.2f}, at least {limit}")


def _mean(scores: np.ndarray) -> float:
    """NaN, which fails every check, if there is no evidence."""
    known = scores[~np.isnan(scores)]
    return float(known.mean()) if known.size else np.nan


def _outcome(reading: Reading) -> str:
    return {True: "found", False: "not found", None: "not ruled out"}[reading.found]
