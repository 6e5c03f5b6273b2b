"""The catalogue of channels, and sending a clip through one: "jpeg23+mp3_32+late0.5"."""

from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lava_jax.channels import codecs, geometry, overlays, picture, reposts, sound, timing
from lava_jax.channels.grammar import Call, Catalogue, Chain
from lava_jax.channels.step import Step, check_step
from lava_jax.channels.truth import Forgery, to_uint8
from lava_jax.errors import LavaError
from lava_jax.media import Clip

STEPS = {"clean": Step(moves=False), "plain": "clean"} | picture.STEPS | geometry.STEPS | overlays.STEPS
STEPS |= sound.STEPS | timing.STEPS | reposts.CHANNELS
CHANNELS = Catalogue("channel", STEPS, check_step)


@dataclass(frozen=True)
class Route:
    """One draw of a channel. Its two tracks are apart, so that routes which share one can share the work."""

    picture: tuple[Call, ...]
    sound: tuple[Call, ...]
    seed: int
    chain: Chain = field(compare=False)

    @classmethod
    def draw(cls, channel: str | Step | Chain, seed: int = 0) -> Self:
        chain = CHANNELS.parse(channel)
        calls = chain.draw(np.random.default_rng([seed, 0, 1]))
        picture = tuple(call for call in calls if chain.entries[call.name].picture)
        return cls(picture, tuple(call for call in calls if chain.entries[call.name].sound), seed, chain)

    def moving(self, calls: tuple[Call, ...]) -> list[str]:
        return [call.name for call in calls if self.chain.entries[call.name].moves]

    def send_picture(self, forgery: Forgery) -> Forgery:
        for number, (name, arguments) in enumerate(self.picture if len(forgery.times) else ()):
            rng = np.random.default_rng([self.seed, number])
            forgery = self.chain.entries[name].picture(forgery, rng, *arguments)
        return forgery

    def send_sound(self, forgery: Forgery) -> Forgery:
        for number, (name, arguments) in enumerate(self.sound):
            if len(forgery.clip.sound):
                rng = np.random.default_rng([self.seed, number])
                forgery = self.chain.entries[name].sound(forgery, rng, *arguments)
        return forgery


def transmit(sent: Forgery | Clip, channel: str | Step | Chain, seed: int = 0) -> Forgery:
    """What arrives of a clip, with its truth.

    Args:
        sent: A clip, or a `Forgery`, whose labels then move along.
        channel: Steps by name, such as "h264_23+mp3_32" or "repost", or a `Step` of your own.
        seed: Fixes all that the channel leaves to chance.
    """
    route, forgery = Route.draw(channel, seed), sent if isinstance(sent, Forgery) else Forgery.untouched(sent)
    return route.send_sound(route.send_picture(forgery))


def drawn(channel: str, seed: int = 0) -> str:
    """The steps and settings that `transmit` takes for this `channel` and `seed`, as a channel's name."""
    return "+".join(map(str, CHANNELS.parse(channel).draw(np.random.default_rng([seed, 0, 1])))) or "clean"


def straight_through(
    media: Float[Array, "*shape"], channel: str | Step | Chain, *, fps: float = 25.0, rate: int = 16_000
) -> Float[Array, "*shape"]:
    """Send one track through real codecs, with the identity's gradient (Bengio et al., 2013).

    The result is `media + stop_gradient(channel(media) − media)`. The codecs run on the host, also
    under `jit`, and once per clip under `vmap`.

    Args:
        media: Frames of shape (frames, height, width, 3) in [0, 1], or samples of shape (samples,).
        channel: As for `transmit`, with seed 0. The other track's steps are skipped. A new size or frame
            rate is converted back; a step that moves content, such as a crop or a delay, is refused.
        fps: Of the frames.
        rate: Of the samples.
    """
    route, is_sound = Route.draw(channel), media.ndim == 1
    if not is_sound and (media.ndim != 4 or media.shape[-1] != 3):
        raise LavaError(f"expected a shape of (frames, height, width, 3) or (samples,), not {media.shape}")
    for name in {*route.moving(route.sound if is_sound else route.picture)} - {"scale", "lines", "fps"}:
        raise LavaError(f"the channel {name!r} moves content, so no gradient passes straight through it")

    def send(values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, np.float32)
        if is_sound:
            clip = Clip(np.zeros((0, 2, 2, 3), np.uint8), values, fps, rate)
            return route.send_sound(Forgery.untouched(clip)).clip.sound
        clip = Clip(to_uint8(255 * values), np.zeros(0, np.float32), fps, rate)
        clip = route.send_picture(Forgery.untouched(clip)).clip
        frames = clip.frames[timing.nearest(len(values), clip.fps / fps, len(clip.frames))]
        return codecs.resize(frames, *values.shape[1:3]) / np.float32(255)

    still, like = jax.lax.stop_gradient(media), jax.ShapeDtypeStruct(media.shape, jnp.float32)
    return jax.pure_callback(send, like, still, vmap_method="sequential") + (media - still)
