"""Steps that move either track in time. The labels follow the picture, and the true offset the sound."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lava_jax.channels import codecs
from lava_jax.channels.sound import read_at
from lava_jax.channels.step import Step
from lava_jax.channels.truth import Forgery, Samples, fit_length, to_uint8
from lava_jax.errors import LavaError

Random = np.random.Generator


def nearest(count: int, ratio: float, available: int) -> np.ndarray:
    """For each of `count` frames, the nearest of the `available` ones, which come `ratio` times as often."""
    return np.minimum(np.rint(np.arange(count) * ratio).astype(int), available - 1)


def _every(forgery: Forgery, ratio: float) -> Forgery:
    count = len(forgery.times)
    return forgery.showing(nearest(max(1, round(count / ratio)), ratio, count))


def _frame_rate(forgery: Forgery, _: Random, fps: float) -> Forgery:
    return _every(forgery, forgery.clip.fps / fps).with_tracks(fps=fps)


def _still(forgery: Forgery, _: Random) -> Forgery:
    return replace(forgery.showing(np.zeros(len(forgery.times), int)), audio=forgery.audio)


def _speed_picture(forgery: Forgery, _: Random, speed: float) -> Forgery:
    cuts, detour = tuple(cut / speed for cut in forgery.cuts), forgery.detour / [[speed], [1]]
    return replace(_every(forgery, speed), cuts=cuts, stretch=forgery.stretch * speed, detour=detour)


def _trim_picture(forgery: Forgery, _: Random, seconds: float) -> Forgery:
    count, fps = len(forgery.times), forgery.clip.fps
    head = round(seconds * fps)
    if 2 * head >= count:
        raise LavaError(f"trimming {seconds:g} s from each end leaves nothing of {count / fps:g} s")
    cuts = tuple(cut - head / fps for cut in forgery.cuts if head < cut * fps < count - head)
    trimmed, detour = forgery.showing(np.arange(head, count - head)), forgery.detour - [[head / fps], [0]]
    return replace(trimmed, cuts=cuts, offset=forgery.offset + forgery.stretch * head / fps, detour=detour)


def _trim_sound(forgery: Forgery, _: Random, seconds: float) -> Forgery:
    clip = forgery.clip
    head = round(seconds * clip.rate)
    sound = clip.sound[head : max(head, len(clip.sound) - head)]
    return replace(forgery.with_tracks(sound=sound), offset=forgery.offset - seconds)


def _ramps(count: int, length: float) -> np.ndarray:
    """Gains that rise from 0 over the first `length` steps and fall to 0 over the last."""
    steps = np.arange(count, dtype=np.float32)
    return np.minimum(np.minimum(steps, steps[::-1]) / length, 1)


def _fade_picture(forgery: Forgery, _: Random, seconds: float = 0.5) -> Forgery:
    frames, gains = forgery.clip.frames.copy(), _ramps(len(forgery.times), seconds * forgery.clip.fps)
    frames[gains < 1] = to_uint8(frames[gains < 1] * gains[gains < 1, None, None, None])
    return forgery.with_tracks(frames=frames)


def _fade_sound(forgery: Forgery, _: Random, seconds: float = 0.5) -> Forgery:
    return forgery.map_sound(lambda samples: samples * _ramps(len(samples), seconds * forgery.clip.rate))


def _stalled(samples: Samples, count: int) -> Samples:
    return np.pad(samples, (count, 0)) if count > 0 else samples[-count:]


def _delay(forgery: Forgery, _: Random, seconds: float) -> Forgery:
    delayed = forgery.map_sound(partial(_stalled, count=round(seconds * forgery.clip.rate)))
    return replace(delayed, offset=forgery.offset + seconds)


def _late(forgery: Forgery, rng: Random, seconds: float) -> Forgery:
    delayed = _delay(forgery, rng, seconds)
    return delayed.with_tracks(sound=fit_length(delayed.clip.sound.T, len(forgery.clip.sound)).T)


def _lengthened(forgery: Forgery, sound: np.ndarray, factor: float) -> Forgery:
    forgery = replace(forgery.with_tracks(sound=sound), detour=forgery.detour * [[1], [factor]])
    return replace(forgery, offset=forgery.offset * factor, stretch=forgery.stretch * factor)


def _stretch(forgery: Forgery, _: Random, factor: float) -> Forgery:
    return _lengthened(forgery, codecs.resample(forgery.clip.sound.T, factor).T, factor)


def _tempo(forgery: Forgery, _: Random, speed: float) -> Forgery:
    clip = forgery.clip
    return _lengthened(forgery, codecs.change_tempo(clip.sound.T, clip.rate, speed).T, 1 / speed)


def _diverted(forgery: Forgery, change: Callable[[Samples], Samples], lateness: Callable) -> Forgery:
    """`lateness` takes a place in the old sound, from 0 to 1, and gives the seconds that it has lost."""
    clip, times = forgery.clip, forgery.times
    later = np.interp(times, *forgery.detour) + lateness((times + forgery.path) * clip.rate / len(clip.sound))
    detour = np.stack([times, later]) if len(times) else forgery.detour
    return replace(forgery.map_sound(change), detour=detour)


def _drift(forgery: Forgery, _: Random, seconds: float) -> Forgery:
    """A clock that wanders: the sound starts in step, and ends `seconds` late along half a cosine."""
    old, rate = np.arange(len(forgery.clip.sound)), forgery.clip.rate
    if abs(seconds) * rate > len(old) / 4:
        raise LavaError(f"a drift of {seconds:g} s needs at least {4 * abs(seconds):g} s of sound")

    def lateness(place: np.ndarray) -> np.ndarray:
        return seconds * np.sin(np.pi / 2 * place.clip(0, 1)) ** 2

    new = old + rate * lateness(old / len(old))
    places = np.interp(range(round(new[-1]) + 1), new, old)
    return _diverted(forgery, partial(read_at, places=places), lateness)


def _jumps(forgery: Forgery, _: Random, seconds: float) -> Forgery:
    """The sound stalls for `seconds` at a third, and skips half that at two thirds. Below 0, the reverse."""
    jumps, rate = np.array([0, seconds, -seconds / 2]), forgery.clip.rate
    if abs(seconds) * rate > len(forgery.clip.sound) / 3:
        raise LavaError(f"jumps of {seconds:g} s need at least {3 * abs(seconds):g} s of sound")

    def jumped(samples: Samples) -> Samples:
        return np.concatenate([*map(_stalled, np.array_split(samples, 3), np.rint(jumps * rate).astype(int))])

    return _diverted(forgery, jumped, lambda place: jumps.cumsum()[(3 * place).astype(int).clip(0, 2)])


STEPS: dict[str, Step | str] = {
    # By dropping or repeating frames.
    "fps": Step(_frame_rate).within(1, 240),
    # The first frame stays throughout.
    "still": Step(_still),
    # Of both tracks, at the same pitch and frame rate.
    "speed": Step(_speed_picture, _tempo).within(0.5, 2),
    # At each end of both tracks.
    "trim": Step(_trim_picture, _trim_sound).within(0, 3600),
    "fade": Step(_fade_picture, _fade_sound, moves=False).within(0.01, 60),
    "sound_fade": Step(sound=_fade_sound, moves=False).within(0.01, 60),
    # The sound keeps its length, as it does for `early`.
    "late": Step(sound=_late).within(0, 600),
    "early": Step(sound=lambda forgery, rng, seconds: _late(forgery, rng, -seconds)).within(0, 600),
    # The sound starts late, and grows longer.
    "delay": Step(sound=_delay).within(0, 600),
    # The sound's length, and its pitch with it.
    "stretch": Step(sound=_stretch).within(0.5, 2),
    # The sound's speed, at the same pitch.
    "tempo": Step(sound=_tempo).within(0.5, 2),
    "drift": Step(sound=_drift).within(-60, 60),
    "jumps": Step(sound=_jumps).within(-60, 60),
}
