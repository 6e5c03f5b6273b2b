"""Edits of the sound at any place and level, blended in as an editor would."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import signal

from lava_jax.channels import codecs
from lava_jax.channels.sound import room
from lava_jax.channels.truth import Forgery, Sound, samples_of
from lava_jax.forgery.scene import Plan
from lava_jax.forgery.synth import babble


def _word(kind: str, forgery: Forgery, plan: Plan, seconds: float = 0.5, decibels: float = 0) -> Forgery:
    """A new voice, `decibels` above the old one, over what is left of that. A muted word gets none."""
    clip, rng, frames = forgery.clip, plan.rng, len(forgery.times)
    sound, length = np.atleast_2d(clip.sound.T), min(max(1, round(seconds * clip.fps)), frames - 1)
    spans = [slice(at, at + length) for at in rng.integers(frames - length, size=rng.choice([1, 4]))]
    span = max(spans, key=lambda span: np.square(sound[:, samples_of(clip, span)]).sum())
    old = sound[:, samples_of(clip, span)]
    if not (count := old.shape[1]):
        return forgery
    new = old if kind == "added" else old * 10 ** rng.uniform(-4, -1.4) * rng.integers(2)
    if kind == "over_room" or (kind == "muted" and rng.random() < 0.4):
        new = room(sound, clip.rate, rng.uniform(0.1, 0.4), rng.uniform(1, 2.5))[:, samples_of(clip, span)]
    if kind != "muted":
        voice, level = _voice(plan, sound, old), max(old.std(), sound.std() * rng.random(), 1e-3)
        if len(old) == 2 and rng.random() < 0.15:  # on one side, or in opposite phase
            voice = voice * np.array([[1.4], [0]] if rng.random() < 0.5 else [[1], [-1]])
        new = new + voice / (voice.std() + 1e-9) * level * 10 ** (decibels / 20)
    blend = signal.windows.tukey(count, rng.uniform(0, 0.02) * clip.rate / count)
    return forgery.with_sound(span, (old + blend * (new - old)).clip(-1, 1).T)


def _voice(plan: Plan, sound: Sound, old: Sound) -> Sound:
    """A stranger's, the clip's own from another moment or at another pitch, or a bleep."""
    rng, rate, count, chance = plan.rng, plan.scene.marked.rate, old.shape[1], plan.rng.random()
    if chance < 0.55 and plan.scene.donor and len(plan.scene.donor.sound):
        donor = np.atleast_2d(plan.scene.donor.sound.T)[0]
        return donor.take(rng.integers(len(donor)) + np.arange(count), mode="wrap")
    if chance < 0.7:
        return babble(rng, count + rate // 5, rate)[-count:]
    if chance < 0.87:
        return np.roll(sound, round(rng.uniform(0.1, 0.9) * sound.shape[1]), axis=1)[:, :count]
    if chance < 0.97:
        return codecs.resample(np.tile(old, 2), rng.choice([0.8, 0.875, 1.15, 1.25]))[:, :count]
    return np.sin(np.arange(count) * 2 * np.pi * rng.uniform(300, 2300) / rate)


EDITS: dict[str, Callable[..., Forgery] | str] = {
    **{f"word_{kind}": partial(_word, kind) for kind in ("replaced", "over_room", "added", "muted")},
    "any_word": """
        word_replaced(0.12~2.5, -9..5)@0.23 | word_over_room(0.12~2.5, -9..5)@0.19 | word_muted0.12~2.5@0.19
        | word_added(0.12~2.5, -18..5)@0.34 | word_replaced(2.0..6, -9..5) | word_added(2.0..6, -18..5)""",
}
