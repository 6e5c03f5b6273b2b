"""The catalogue of edits: forgeries of a marked clip, by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.channels.grammar import Call, Catalogue, Chain, check_arguments
from lava_jax.channels.truth import EVERYWHERE, Forgery, Frames, samples_of, to_uint8
from lava_jax.errors import LavaError
from lava_jax.forgery import patches, words
from lava_jax.forgery.scene import Plan, Scene, sound_during

Edit = Callable[..., Forgery]


def forge(edit: str | Edit | Chain, scene: Scene, seed: int = 0, seconds: float = 0.65) -> Forgery:
    """Forge `scene.marked`.

    Args:
        edit: Edits by name, such as "face+voice", or your own function `(forgery, plan)`, which returns
            the changed `Forgery`.
        scene: The clip before and after marking.
        seed: Fixes the time, the place and all else that is left to chance.
        seconds: The length of `plan.span`, but at most a quarter of the clip.
    """
    chain, forgery = CATALOGUE.parse(edit), Forgery.untouched(scene.marked)
    plan = Plan.draw(scene, min(seconds, scene.marked.seconds / 4), seed)
    calls = chain.draw(plan.rng)
    if Call("lengthened") in calls:
        plan = replace(Plan.draw(scene, scene.marked.seconds / 2, seed), rng=plan.rng)
    # A cut moves all that follows it, so it comes last.
    for name, arguments in sorted(calls, key=lambda call: call.name == "cut"):
        forgery = chain.entries[name](forgery, plan, *arguments)
        if not isinstance(forgery, Forgery):
            raise LavaError(f"the edit {name} must return a Forgery, as `with_picture` and `with_sound` do")
    return forgery


def _check(edit: Any, *arguments: float | str) -> None:
    if not callable(edit):
        raise ValueError("is no function of a forgery and a plan")
    check_arguments(edit, *arguments)


def _spoil(change: Callable[[Frames, np.random.Generator], Frames]) -> Edit:
    """An edit that passes the marked face through `change`."""

    def edit(forgery: Forgery, plan: Plan) -> Forgery:
        frames = forgery.clip.frames[plan.span].copy()
        frames[:, *plan.face] = change(frames[:, *plan.face], np.random.default_rng(plan.seed))
        return forgery.with_picture(plan.span, plan.face, frames)

    return edit


def _blur(face: Frames, _: np.random.Generator) -> Frames:
    sigma = face.shape[1] / 16
    return to_uint8(ndimage.gaussian_filter(face.astype(np.float32), sigma, axes=(1, 2)))


def _mosaic(face: Frames, _: np.random.Generator) -> Frames:
    (height, width), tiles = face.shape[1:3], 8
    small = codecs.resize(face, tiles, tiles)
    return small[:, np.arange(height) * tiles // height][:, :, np.arange(width) * tiles // width]


def _borrow(forgery: Forgery, plan: Plan) -> Forgery:
    """The same moment of another video under the same key: only the file id tells them apart."""
    other = plan.marker.mark(plan.other_video(0), plan.other_id(0))
    forgery = forgery.with_picture(plan.span, EVERYWHERE, other.frames[plan.span])
    return forgery.with_sound(plan.span, sound_during(other, plan.span))


def _cut(forgery: Forgery, plan: Plan) -> Forgery:
    clip, span = forgery.clip, plan.span
    shorter = forgery.showing(np.delete(np.arange(len(clip.frames)), span))
    sound = np.delete(clip.sound, samples_of(clip, span), 0)
    return replace(shorter.with_tracks(sound=sound), cuts=(span.start / clip.fps,))


def _freeze(forgery: Forgery, plan: Plan) -> Forgery:
    return forgery.with_picture(plan.span, EVERYWHERE, forgery.clip.frames[[max(0, plan.span.start - 1)]])


def _mixed(forgery: Forgery, plan: Plan) -> Forgery:
    """The four kinds of video in FakeAVCeleb, in turn as the seed counts up."""
    if plan.seed % 2:
        forgery = forgery.with_picture(plan.span, plan.face, plan.fake_frames)
    return forgery.with_sound(plan.span, plan.fake_sound) if plan.seed % 4 > 1 else forgery


# Short names for the plug-ins of lava_jax.attacks.
_ATTACKS = """
    rekey rekey_picture rekey_sound transplant_picture graft_picture band_picture carriers_picture
    carriers_leaked leak_picture transplant_sound overdub leak_sound average average_picture average_sound
    detail_picture faint_picture faint_sound gradient_picture gradient_picture_keyed gradient_sound
    gradient_sound_keyed hide_picture hide_sound hide_face"""
EDITS: dict[str, Edit | str] = {
    # Nothing changes.
    "none": lambda f, p: f,
    # Whole frames are replaced by unmarked ones from another moment.
    "whole": lambda f, p: f.with_picture(p.span, EVERYWHERE, p.fake_frames),
    # The same for a box on a tenth of the picture.
    "face": lambda f, p: f.with_picture(p.span, p.face, p.fake_frames),
    # The same for 2% of the picture.
    "mouth": lambda f, p: f.with_picture(p.span, p.mouth, p.fake_frames),
    # The face is blurred. It and the next four are the paper's attacks.
    "blur": _spoil(_blur),
    "black": _spoil(lambda face, _: np.zeros_like(face)),
    "mosaic": _spoil(_mosaic),
    "noise": _spoil(lambda face, rng: to_uint8(face + 40 * rng.standard_normal(face.shape, np.float32))),
    "white": _spoil(lambda face, _: np.full_like(face, 255)),
    # The sound is replaced by unmarked sound from another moment.
    "voice": lambda f, p: f.with_sound(p.span, p.fake_sound),
    # The same, at another time than the face.
    "voice_elsewhere": lambda f, p: f.with_sound(p.other, sound_during(p.scene.original, p.span)),
    # The sound is replaced by digital silence.
    "mute": lambda f, p: f.with_sound(p.span, np.zeros(0)),
    # Marked frames from another moment. The next two do that for the face and the voice.
    "picture_replay": lambda f, p: f.with_picture(p.span, EVERYWHERE, p.scene.marked.frames[p.other]),
    "face_replay": lambda f, p: f.with_picture(p.span, p.face, p.scene.marked.frames[p.other]),
    "voice_replay": lambda f, p: f.with_sound(p.span, sound_during(p.scene.marked, p.other)),
    # The frame before the span is held.
    "freeze": _freeze,
    "borrow": _borrow,
    # Both tracks lose the span, and the next frame is labelled.
    "cut": _cut,
    "mixed": _mixed,
    "both": "face+voice",
    "whole_both": "whole+voice",
    "replay": "picture_replay+voice_replay",
    "apart": "face+voice_elsewhere",
    **{f"apart_{each}": f"{each}+voice_elsewhere" for each in ("blur", "black", "mosaic", "noise", "white")},
    **patches.EDITS,
    **words.EDITS,
    **{name: f"lava_jax.attacks:{name}" for name in _ATTACKS.split()},
}
# `forge` gives a span of half the clip to a draw that holds "lengthened".
EDITS |= {f"long_{name}": f"lengthened+{name}" for name in EDITS}
EDITS |= {"lengthened": EDITS["none"], "long": "long_both"}
CATALOGUE = Catalogue("edit", EDITS, _check)
