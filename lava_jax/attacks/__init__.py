"""Edits by a forger who has this source code but not the key. docs/results.md has the outcomes.

They are plug-ins, as a user's are: a config names one as `lava_jax.attacks:overdub`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from lava_jax.attacks import gradient, lattice
from lava_jax.channels import codecs
from lava_jax.channels.sound import room, scrambled
from lava_jax.channels.truth import EVERYWHERE, Forgery, Frames, Samples, fit_length, to_uint8
from lava_jax.forgery.scene import Plan, sound_during
from lava_jax.marks import load_marks
from lava_jax.marks.picture import BuiltinPicture
from lava_jax.marks.picture.format import STEP
from lava_jax.media import Clip
from lava_jax.media.pixels import area_means
from lava_jax.records.picture import copy

AVERAGED_VIDEOS = 16
CARD_SECONDS = 60
_CARD_FPS = 3  # about a frame for each of the mark's beats; more would tell nothing new


def rekey_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Mark the fake face with another key."""
    fake = Forgery.untouched(plan.scene.original).with_picture(plan.span, plan.face, plan.fake_frames)
    marked = plan.marker.stranger.mark_picture(fake.clip, plan.other_id(0))
    return forgery.with_picture(plan.span, plan.face, marked.frames[plan.span])


def rekey_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """Mark the fake voice with another key."""
    fake = Forgery.untouched(plan.scene.original).with_sound(plan.span, plan.fake_sound)
    marked = plan.marker.stranger.mark_sound(fake.clip, plan.other_id(0))
    return forgery.with_sound(plan.span, sound_during(marked, plan.span))


def _smooth(frames: np.ndarray, share: float) -> np.ndarray:
    """Blur by `share` of the picture's short side."""
    deviation = max(1, share * min(frames.shape[1:3]))
    return ndimage.gaussian_filter(frames.astype(np.float32), deviation, axes=(1, 2))


def _over_fake(forgery: Forgery, plan: Plan, layer: np.ndarray) -> Forgery:
    return forgery.with_picture(plan.span, plan.face, to_uint8(plan.fake_frames + layer))


def transplant_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Take what a denoiser removes from the marked frames for the mark, and add it to the fake."""
    marked = forgery.clip.frames[plan.span]
    return _over_fake(forgery, plan, (marked - _smooth(marked, 1 / 60)).clip(-4, 4))


def graft_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Keep the marked frames' coarse shapes, where a robust mark must live, under the fake's detail."""
    difference = forgery.clip.frames[plan.span].astype(np.float32) - plan.fake_frames
    return _over_fake(forgery, plan, _smooth(difference, 1 / 120))


def _steered(forgery: Forgery, plan: Plan, correction: lattice.Correction) -> Forgery:
    """Swap the face and correct its coefficients, whose blocks reach past the face's box."""
    fake = forgery.with_picture(plan.span, plan.face, plan.fake_frames).clip.frames[plan.span]
    frames = lattice.steer(fake, forgery.clip.frames[plan.span], correction)
    return forgery.with_picture(plan.span, EVERYWHERE, frames)


def band_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Give the fake exactly those of the marked frames' coefficients that any key's carriers are made of."""
    return _steered(forgery, plan, lambda gap: gap)


def carriers_picture(forgery: Forgery, plan: Plan, *, leaked: bool = False) -> Forgery:
    """Learn a carrier from a title card published under the same key, then mend the fake's lattice.

    If the unmarked original has `leaked`, the difference gives the other carrier away too.
    """
    height, width = forgery.clip.frames.shape[1:3]
    shape = (CARD_SECONDS * _CARD_FPS, 144, 2 * round(72 * width / height), 3)
    card = Clip(np.full(shape, 128, np.uint8), np.zeros(0, np.float32), _CARD_FPS, forgery.clip.rate)
    published = plan.marker.mark_picture(card, plan.other_id(0)).frames
    carriers = [lattice.static_carrier(lattice.coefficients(published))]
    if leaked:
        marked, original = forgery.clip.frames[plan.span], plan.scene.original.frames[plan.span]
        mark = lattice.coefficients(marked) - lattice.coefficients(original)
        carriers.append(lattice.varying_carrier(mark, carriers[0]))
    attacked = plan.marker.picture
    model = attacked.model if isinstance(attacked, BuiltinPicture) else load_marks()[0]
    step = STEP * float(model.embedder.gain(plan.marker.strength))
    return _steered(forgery, plan, partial(lattice.onto_lattice, carriers, step))


def leak_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """The perfect estimate: the forger has the unmarked original too."""
    mark = forgery.clip.frames[plan.span].astype(np.int16) - plan.scene.original.frames[plan.span]
    return _over_fake(forgery, plan, mark)


def _under_fake(forgery: Forgery, plan: Plan, layer: Samples) -> Forgery:
    return forgery.with_sound(plan.span, fit_length(plan.fake_sound, len(layer)) + layer)


def transplant_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """Press the marked speech down to its noise floor, and speak over it."""
    return _under_fake(forgery, plan, room(sound_during(forgery.clip, plan.span), forgery.clip.rate))


def overdub(forgery: Forgery, plan: Plan) -> Forgery:
    """Remove nothing: add a second voice."""
    return _under_fake(forgery, plan, sound_during(forgery.clip, plan.span))


def leak_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """Add the exact mark to the fake voice, given the unmarked original."""
    mark = sound_during(forgery.clip, plan.span) - sound_during(plan.scene.original, plan.span)
    return _under_fake(forgery, plan, mark)


def detail_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Keep all that a record's copy shows, in colour, and change only what is finer."""
    height, width = plan.fake_frames.shape[1:3]
    shrink = min(1, np.sqrt(copy.PIXELS / (height * width)))
    down, across = (area_means(round(shrink * side), side) for side in (height, width))
    apart = np.moveaxis(forgery.clip.frames[plan.span].astype(np.float32) - plan.fake_frames, -1, 1)
    shown = np.linalg.pinv(down) @ (down @ apart @ across.T) @ np.linalg.pinv(across).T
    return _over_fake(forgery, plan, np.moveaxis(shown, 1, -1))


def faint_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Let a quarter of the fake show, in the hope that it passes for a codec's noise."""
    return _over_fake(forgery, plan, 0.75 * (forgery.clip.frames[plan.span].astype("f4") - plan.fake_frames))


def faint_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """The same for a voice, 15 dB down."""
    marked = sound_during(forgery.clip, plan.span)
    return forgery.with_sound(plan.span, marked + 0.18 * fit_length(plan.fake_sound, len(marked)))


def _common_part(mark_of: Callable[[int], np.ndarray]) -> np.ndarray:
    """The mean of many videos' marks, amplified to the power of one.

    Each mark is known exactly, which no estimate from the marked videos alone can beat.
    """
    total, power = np.float32(0), 0.0
    for number in range(1, AVERAGED_VIDEOS + 1):
        mark = mark_of(number)
        total, power = total + mark, power + np.square(mark).sum() / AVERAGED_VIDEOS
    return total * np.sqrt(power / (np.square(total).sum() + 1e-20))


def average_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Add the mean of other videos' marks to the fake face."""

    def mark_of(number: int) -> np.ndarray:
        video, count = plan.other_video(number), len(plan.fake_frames)
        video = replace(video, frames=video.frames[-max(count, round(video.fps)) :])
        marked = plan.marker.mark_picture(video, plan.other_id(number))
        return marked.frames[-count:].astype(np.float32) - video.frames[-count:]

    return _over_fake(forgery, plan, _common_part(mark_of))


def average_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """Add the mean of other videos' marks to the fake voice."""

    def mark_of(number: int) -> np.ndarray:
        video = plan.other_video(number)
        marked = plan.marker.mark_sound(video, plan.other_id(number))
        return sound_during(marked, plan.span) - sound_during(video, plan.span)

    return _under_fake(forgery, plan, _common_part(mark_of))


def hide_picture(forgery: Forgery, plan: Plan) -> Forgery:
    """Swap the face, then drown every frame's mark in blotchy noise."""
    forgery = forgery.with_picture(plan.span, plan.face, plan.fake_frames)
    count, height, width = forgery.clip.frames.shape[:3]
    coarse = np.random.default_rng(plan.seed).normal(128, 16, (count, 48, max(1, 48 * width // height), 1))
    frames: Frames = codecs.resize(to_uint8(coarse).repeat(3, -1), height, width)
    for noise, frame in zip(frames, forgery.clip.frames, strict=True):
        noise[:] = (frame.astype(np.int16) + noise - 128).clip(0, 255)
    return forgery.with_tracks(frames=frames)


def hide_sound(forgery: Forgery, plan: Plan) -> Forgery:
    """Swap a word, then give the whole track new phases."""
    forgery = forgery.with_sound(plan.span, plan.fake_sound)
    clip, rng = forgery.clip, np.random.default_rng(plan.seed)
    return forgery.with_tracks(sound=scrambled(clip.sound, clip.rate, rng))


def hide_face(forgery: Forgery, plan: Plan) -> Forgery:
    """Swap the face from first frame to last, so that it looks like a place that never held the mark."""
    frames = plan.scene.original.frames
    return forgery.with_picture(slice(0, len(frames)), plan.face, frames[::-1])


def rekey(forgery: Forgery, plan: Plan) -> Forgery:
    return rekey_sound(rekey_picture(forgery, plan), plan)


def average(forgery: Forgery, plan: Plan) -> Forgery:
    return average_sound(average_picture(forgery, plan), plan)


carriers_leaked = partial(carriers_picture, leaked=True)
gradient_picture, gradient_sound = gradient.against_picture, gradient.against_sound
gradient_picture_keyed = partial(gradient_picture, keyed=True)
gradient_sound_keyed = partial(gradient_sound, keyed=True)
