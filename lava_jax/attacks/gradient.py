"""Projected gradient descent on a fake's pixels and samples, against the built-in detectors' own weights.

With the key, the forger restores what the detector looks for: an upper bound. Without, the lattice and the
chips are unknown, so the forger marks a copy under a key of their own, and changes the fake until the
detector expects little of any mark there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.channels.truth import Forgery, samples_of, to_uint8
from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.forgery.scene import Plan
from lava_jax.marks.interface import Stamp
from lava_jax.marks.picture import BuiltinPicture, PictureModel
from lava_jax.marks.picture.embedder import stretched
from lava_jax.marks.picture.format import Grid, PicturePattern, pattern_at, shrunk
from lava_jax.marks.picture.gain import correlation
from lava_jax.marks.sound import BuiltinSound, SoundModel, SoundPattern
from lava_jax.media.pixels import area_means

STEPS = 30
LEVELS = 6.0  # grey levels by which a pixel may change: about the mark's own peaks
DECIBELS = 20.0  # the change's power under the fake sound's
_AROUND = 8  # honest frames on each side, from which the detector judges the channel


def against_picture(forgery: Forgery, plan: Plan, *, keyed: bool = False) -> Forgery:
    """Swap the face, and descend on its luma at the size at which the detector sees it."""
    marker, clip = plan.marker if keyed else plan.marker.stranger, forgery.clip
    mark, (count, height, width, _) = _builtin(marker.picture, BuiltinPicture), clip.frames.shape
    grid = Grid.nearest(width / height)[0]
    forgery = forgery.with_picture(plan.span, plan.face, plan.fake_frames)
    seen = clip if keyed else marker.mark_picture(clip, 0)
    stamp = mark.read(seen.picture_track()).stamp or Stamp(0)
    seen = Forgery.untouched(seen).with_picture(plan.span, plan.face, plan.fake_frames).clip
    shown = np.arange(max(0, plan.span.start - _AROUND), min(count, plan.span.stop + _AROUND))
    down, across = map(area_means, grid.canvas, (height, width))
    inside = forgery.visual[shown, None, None] * (down @ forgery.region.any(0) @ across.T)
    frames = np.moveaxis(down @ np.moveaxis(seen.frames[shown], -1, 1) @ across.T, 1, -1)
    pattern = pattern_at(marker.key, grid, stamp, shown / clip.fps)
    change = _picture_change(mark.model, frames, inside.astype(np.float32), pattern, keyed)
    fake = forgery.clip.frames[shown] + np.asarray(stretched(change, (height, width)))[..., None]
    return forgery.with_picture(plan.span, plan.face, to_uint8(fake[forgery.visual[shown]]))


def against_sound(forgery: Forgery, plan: Plan, *, keyed: bool = False) -> Forgery:
    """Swap the voice, and descend on its samples."""
    marker, clip, span = plan.marker if keyed else plan.marker.stranger, forgery.clip, plan.span
    forgery, mark = forgery.with_sound(span, plan.fake_sound), _builtin(marker.sound, BuiltinSound)
    if not forgery.audio.any():
        return forgery
    stamp = (keyed and mark.read(clip.sound_track()).stamp) or Stamp(0)
    pattern = mark.model.pattern(marker.key, clip.sound.shape, rate=clip.rate, file_id=stamp.file_id)
    inside = np.zeros(len(clip.sound), bool)
    inside[samples_of(clip, span)] = True
    fake = forgery.clip.sound + _sound_change(mark.model, forgery.clip.sound, inside, pattern, keyed)
    return forgery.with_sound(span, np.asarray(fake)[inside])


@quick_jit
def _picture_change(
    model: PictureModel, frames: Array, inside: Array, pattern: PicturePattern, keyed: Array
) -> Float[Array, "frames height width"]:
    def loss(change: Array) -> Array:
        seen = model.features((frames + change[..., None]) / 255, pattern)
        foreseen = model.detector.noise(seen, seen.condition, model.detector.calibration.wide)
        expected = foreseen.divergence * shrunk(inside, pattern.grid)
        return jnp.where(keyed, -correlation(seen.offset).mean(-1), expected).sum()

    return _descend(loss, inside, lambda change, slope: (change - jnp.sign(slope) / 2).clip(-LEVELS, LEVELS))


@quick_jit
def _sound_change(
    model: SoundModel, samples: Array, inside: Array, pattern: SoundPattern, keyed: Array
) -> Float[Array, "samples"]:
    most = jnp.linalg.norm(samples * inside) * 10 ** (-DECIBELS / 20)

    def absence(change: Array, sign: Array) -> Array:
        own = jax.tree.map(lambda chips: sign * chips, pattern)
        return model.log_ratio(
            jnp.where(inside | keyed, samples + change, model.embed(samples, own)), own
        ).sum()

    def loss(change: Array) -> Array:
        # Under opposite chips, all that depends on the forger's own key cancels.
        return jax.vmap(absence, (None, 0))(change, jnp.array([1, jnp.where(keyed, 1.0, -1.0)])).sum()

    def step(change: Array, slope: Array) -> Array:
        change -= 0.15 * most * slope / (jnp.linalg.norm(slope) + 1e-20)
        return change * jnp.minimum(1, most / (jnp.linalg.norm(change) + 1e-20))

    return _descend(loss, inside, step)


def _descend(loss: Callable[[Array], Array], inside: Array, step: Callable[[Array, Array], Array]) -> Array:
    def turn(_: int, change: Array) -> Array:
        return step(change, jnp.nan_to_num(jax.grad(loss)(change)) * (inside > 0.5))

    return jax.lax.fori_loop(0, STEPS, turn, jnp.zeros(inside.shape))


def _builtin(mark: Any, kind: type) -> Any:
    if not isinstance(mark, kind):
        raise LavaError("a gradient attack needs the built-in marks")
    return mark
