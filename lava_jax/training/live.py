"""Live clips go from pixels and samples to the verdict in each step, so they can teach every part.

They are small enough for a real codec to run on them each time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lava_jax import channels, metrics
from lava_jax.channels.grammar import Chain
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import babble
from lava_jax.fusion import Channel, DefaultFusion, Evidence
from lava_jax.marks.key import Key
from lava_jax.marks.picture import PictureModel
from lava_jax.marks.picture.format import SAMPLES, SHORT_SIDE, PicturePattern, shrunk
from lava_jax.marks.sound import SoundModel, SoundPattern
from lava_jax.media import Clip
from lava_jax.metrics.quality import visibility
from lava_jax.training.examples import RATE, excerpt, log_softplus, new_seed
from lava_jax.training.losses import masked_mean
from lava_jax.training.settings import Marks

Terms = dict[str, Array]
KNEE = 10  # nats
_PSNR, _SNR = 43.0, 26.5  # decibels, below which fidelity costs in full
_VISIBILITY = 1.6  # what it costs about equals what more of the mark gains, on a mid-grey ground
_HISS = 1e-4  # of the channel, in full scale
_FPS, _FRAMES, _SIDE = 25, 32, SHORT_SIDE * SAMPLES
_PLACES = "whole@0.04 | flat_patch(0.03~0.11~0.42, 0.3~1.6)"  # only the cover is taken


class Live(NamedTuple):
    """An unmarked clip, its patterns, and what will be replaced in it."""

    frames: Float[Array, "frames side side 3"]
    samples: Float[Array, "samples"]
    picture: PicturePattern
    sound: SoundPattern
    cover: Float[Array, "frames side side"]
    dubbed: Bool[Array, "frames"]
    seed: Array


def live_clip(clip: Clip, rng: np.random.Generator) -> Live:
    clip, key = excerpt(clip, rng, _FRAMES, _SIDE, _SIDE), Key(rng.bytes(32))
    cover = forge(_PLACES, Scene(clip, clip), new_seed(rng)).cover / np.float32(255)
    seen, heard = rng.random(2) < 0.4
    picture = PictureModel.new().pattern(key, clip.frames.shape, _FPS)
    sound = SoundModel.new().pattern(key, clip.sound.shape, rate=RATE)
    # Silence has no SNR, and no mark of it outlasts the channel's noise, so generated speech stands in.
    audible = clip.sound.std() > 10 * _HISS
    media = clip.frames / np.float32(255), clip.sound if audible else babble(rng, len(clip.sound), RATE)
    forged = seen * cover, heard & cover.any((1, 2))
    return Live._make([*media, picture, sound, *forged, rng.integers(2**31, dtype=np.int32)])


def live_terms(
    picture: PictureModel,
    sound: SoundModel,
    fusion: DefaultFusion,
    clip: Live,
    settings: Marks,
    channel: Chain,
) -> Terms:
    """A track that has no part in training is left out."""
    trained, keys = {part.partition(".")[0] for part in settings.trained}, jax.random.key(clip.seed)
    visual = audio = jnp.full(_FRAMES, np.nan)
    forged, terms, fidelity = jnp.zeros(_FRAMES, bool), Terms(), jnp.zeros(())
    if trained != {"sound"}:
        visual, terms = _picture(picture, clip, jax.random.fold_in(keys, 0), channel)
        forged |= clip.cover.max((1, 2)) > 0.5
        fidelity += jax.nn.softplus(_PSNR - terms["psnr"]) + _VISIBILITY * terms["visibility"]
    if trained != {"picture"}:
        audio, terms["snr"] = _sound(sound, clip, jax.random.fold_in(keys, 1), channel)
        forged |= clip.dubbed
        fidelity += jax.nn.softplus(_SNR - terms["snr"])
    either, everywhere = jnp.fmax(visual, audio), jnp.ones(_FRAMES, bool)
    verdict = verdict_terms(log_odds(fusion, visual, audio), either, forged, everywhere, settings.margin)
    return terms | verdict | {"fidelity": fidelity}


def _picture(model: PictureModel, clip: Live, key: Array, channel: Chain) -> tuple[Array, Terms]:
    # The pilots serve a yes-or-no test for grading. Only their cost has a gradient, so they would vanish.
    embedder = model.embedder._replace(pilot=jax.lax.stop_gradient(model.embedder.pilot))
    frames, keys = embedder(clip.frames, clip.picture), jax.random.split(key)
    psnr = -10 * jnp.log10(jnp.mean((frames - clip.frames) ** 2) + 1e-9)
    visible = jnp.mean(visibility(clip.frames[::4], frames[::4]) ** 4) ** 0.25  # the worst areas count most

    frames += clip.cover[..., None] * (clip.frames - frames)
    quality = jax.random.uniform(keys[1], minval=70, maxval=100)
    frames = channels.jpeg(channels.noise(frames, keys[0], 0.004), quality)
    seen = model.features(channels.straight_through(frames, channel, fps=_FPS), clip.picture)
    found, benign = model.detector(seen), shrunk(clip.cover, clip.picture.grid) == 0
    # Unlike the verdict, it rewards more of the mark even where there is already enough.
    density = masked_mean(found.surprise.mean(-1), benign & (seen.judged > 0))
    return found.log_ratio, {"density": density, "psnr": psnr, "visibility": visible}


def _sound(model: SoundModel, clip: Live, key: Array, channel: Chain) -> tuple[Array, Array]:
    samples, keys = model.embed(clip.samples, clip.sound), jax.random.split(key)
    snr = metrics.snr(clip.samples, samples + 1e-7)
    samples = jnp.where(jnp.repeat(clip.dubbed, RATE // _FPS), clip.samples[::-1], samples)
    samples = channels.gain(channels.noise(samples, keys[0], _HISS), jax.random.uniform(keys[1], minval=-9))
    samples = channels.straight_through(samples, channel, rate=RATE)
    return model.log_ratio(samples, clip.sound).reshape(_FRAMES, -1).sum(1), snr


def log_odds(
    fusion: DefaultFusion, visual: Float[Array, "frames"], audio: Float[Array, "frames"]
) -> Float[Array, "frames"]:
    """The log odds that each frame is forged."""
    tracks = (Channel(jax.nn.sigmoid(jax.lax.stop_gradient(each)), each) for each in (visual, audio))
    evidence = Evidence._make([*tracks, jnp.ones(len(visual), bool), jnp.float32(_FPS), jnp.float32(0)])
    return fusion.explain(evidence, read=False, align=False).forged.either


def verdict_terms(log_odds: Array, log_ratio: Array, forged: Array, real: Array, margin: float) -> Terms:
    """A forgery may be too small to find, so a miss costs only its logarithm. An accusation costs in full."""
    honest = ~forged.any()
    return {
        "missed": masked_mean(jnp.log1p(jax.nn.softplus(2 - log_odds)), forged),
        "edges": ~honest * jnp.log1p(jnp.sum(jax.nn.softplus(log_odds + 2) * (real & ~forged))),
        "accused": honest * log_softplus(log_odds.max() + margin, KNEE),
        # Evidence that leans to "absent" on average would accuse a longer clip.
        "lasting": honest * log_softplus(log_ratio.sum() + margin, KNEE),
    }
