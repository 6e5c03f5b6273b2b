"""The task "sound_comparison": examples go through the copy and the aligner that `compare` uses."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.channels.sound import chord, noise
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.synth import babble
from lava_jax.media import Clip, SoundTrack, open_media
from lava_jax.records.sound import copy
from lava_jax.records.sound.model import Pair, Profile, SoundComparison, bounded
from lava_jax.records.sound.pairing import paired
from lava_jax.records.sound.spectra import BANDS, STEP
from lava_jax.training.examples import cached, files_of, new_seed, stacked, window
from lava_jax.training.loop import Task
from lava_jax.training.losses import nll
from lava_jax.training.settings import Training

Samples = Float[np.ndarray, "_channels _samples"]
RATE = 48_000
_LONGEST = 60  # seconds of each file
_STEP = RATE // 50
_PER_FILE = 50  # examples in each file of the cache
_POLES = 0, 0.9, 0.99  # of white, darker and dark noise
_SPEEDS = np.array([40, 44, 48, 48, 48, 54, 60]) / 48
_MARGIN = 3.0  # nats that an honest run may reach; the fusion accuses at 18
# The footage has few sounds, such as birdsong, that leave a voice's bands empty.
_THINNED = "highpass400~3000@0.2"


class Repost(NamedTuple):
    """The truth is per 20 ms of the original, from one second before its start."""

    received: Samples
    original: Samples
    changed: Bool[np.ndarray, "steps"]
    touched: Bool[np.ndarray, "steps"]


class Example(NamedTuple):
    """A step that is `touched` but not audibly `changed` teaches nothing."""

    pair: Pair
    profile: Profile
    changed: Bool[Array | np.ndarray, "*clips steps"]
    touched: Bool[Array | np.ndarray, "*clips steps"]


def task(config: Training, folder: Path, media: PathLike | None, home: Path = Path()) -> Task:
    edit = CATALOGUE.parse(config.comparison.edit or "(any_word@0.5) * 2", home)
    channel = CHANNELS.parse(config.comparison.channel or "sound_repost", home)
    firsts = range(0, config.comparison.examples, _PER_FILE)

    @cache
    def sounds() -> list[Samples]:
        files = map(open_media, files_of(config.data.dataset, media, home))
        tracks = [copy.folded(each.sounds[0]).head(_LONGEST) for each in files if each.sounds]
        return [sound for sound in map(samples_of, tracks) if sound.any()]

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        for _ in range(min(_PER_FILE, firsts.stop - firsts[number])):
            if made := example(_reposted(rng, sounds(), edit, channel)):
                yield {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(made))}

    shape: Any = jax.tree.structure(Example._make([Pair._make(range(4)), Profile._make(range(5)), 0, 0]))
    kept = cached(firsts, make, folder / "examples", config.seed, (edit, channel))
    if not (examples := [shape.unflatten(one.values()) for _, own in kept for one in own]):
        raise LavaError("no example could be aligned with its original; raise comparison.examples")

    def draw(rng: np.random.Generator) -> Example:
        chosen = rng.integers(len(examples), size=config.clips)
        return stacked([_excerpt(rng, examples[n], config.frames) for n in chosen])

    return Task(SoundComparison.new(config.seed), draw, loss)


def loss(model: SoundComparison, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """Each step's cross-entropy, and a price on the most that any honest run adds up to."""
    log_odds, changed = jax.vmap(model.__call__)(batch.pair, batch.profile), jnp.asarray(batch.changed)
    totals = jnp.cumsum(jnp.where(batch.touched, -1e2, bounded(log_odds)), axis=1)
    worst = (totals - jax.lax.cummin(totals, axis=1).clip(max=0)).max(axis=1)
    steps = nll(log_odds, changed, changed | ~batch.touched)
    runs = jax.nn.relu(worst - _MARGIN).mean()
    return steps + 0.02 * runs, {"steps": steps, "runs": runs}


def track_of(sound: Samples, rate: int = RATE) -> SoundTrack:
    return SoundTrack(lambda: [sound.astype(np.float32)], rate, len(sound))


def samples_of(track: SoundTrack) -> Samples:
    return np.concatenate([np.zeros((track.channels, 0), np.float32), *track.resampled(RATE)], axis=1)


def clip_of(sound: Samples) -> Clip:
    """With a blank frame for every 20 ms, since edits and labels go by frames."""
    return Clip(np.zeros((sound.shape[1] // _STEP, 2, 2, 3), np.uint8), sound.T.astype(np.float32), 50, RATE)


def _reposted(rng: np.random.Generator, sources: Sequence[Samples], edit: Chain, channel: Chain) -> Repost:
    """A few seconds are published. They come back trimmed or padded, perhaps forged, and reposted."""
    published, seed = _scene(rng, sources, _STEP * int(rng.integers(120, 320))), new_seed(rng)
    honest = np.pad(published, [(0, 0), (RATE, RATE)])
    first, last = RATE + (rng.random(2) < 0.35) * rng.integers(-RATE, RATE // 2, size=2)
    kept = slice(first, honest.shape[1] - last)
    clip, donor = clip_of(honest[:, kept]), clip_of(_sound(rng, sources, published.shape[1]))
    forgery = forge(edit, Scene(clip, clip, donor=donor), seed)
    sent, touched = honest.copy(), np.zeros(honest.shape[1] // _STEP, bool)
    sent[:, kept], touched[round(first / _STEP) + np.flatnonzero(forgery.audio)] = forgery.clip.sound.T, True
    difference, old = (np.square(x).mean(0).reshape(-1, _STEP).mean(1) for x in (sent - honest, honest))
    changed = difference > np.maximum(0.04 * old, max(0.005 * published.var(), 3e-7))
    with TemporaryDirectory() as scratch:
        copy.write(track_of(published), path := Path(scratch, "copy"))
        original = samples_of(open_media(path).sounds[0])
    received = np.atleast_2d(transmit(forgery, channel, seed).clip.sound.T)
    return Repost(received, original, changed, ndimage.maximum_filter1d(touched, 7))


def _scene(rng: np.random.Generator, sources: Sequence[Samples], count: int) -> Samples:
    """Real or generated sound in one or two channels, at any level, sometimes two at once or in turn."""
    thinned = transmit(clip_of(_sound(rng, sources, count)), _THINNED, new_seed(rng)).clip.sound.T
    sound = thinned / (thinned.std() + 1e-5)
    if rng.random() < 0.3:
        other = _sound(rng, sources, count) * 10 ** rng.uniform(-1.5, 0)
        first = np.arange(count) < rng.integers(count)
        apart = np.stack([sound[0], other[0] * 2 if rng.random() < 0.7 else -sound[0]])
        sound = (sound + other, np.where(first, sound, other), apart)[rng.choice(3, p=[0.45, 0.4, 0.15])]
    level = 10 ** (rng.uniform(-50, -14) / 20) * (rng.random() > 0.03)
    floor = noise(rng, count, rng.choice(_POLES)) * 10 ** rng.uniform(-4.6, -3.4)  # a mark leaves one
    return (level * sound + floor).clip(-1, 1)


def _sound(rng: np.random.Generator, sources: Sequence[Samples], count: int) -> Samples:
    """Of power 1. Another speed makes one speaker or instrument into several."""
    if sources and rng.random() > 0.12:
        source, speed = sources[int(rng.integers(len(sources)))], rng.choice(_SPEEDS)
        start = rng.integers(source.shape[1])
        taken = source.take(start + np.arange(round(count * speed) + 99), 1, mode="wrap")
        sound = codecs.resample(taken, 1 / speed)[:, :count]
    elif rng.random() < 0.5:
        sound = codecs.resample(babble(rng, count // 3 + 3300, RATE // 3), 3)[None, -count:]
    elif rng.random() < 0.5:
        sound = noise(rng, count, rng.choice(_POLES))[None]
    else:
        sound = chord(rng, count, RATE)[None]
    return sound / (sound.std() + 1e-5)


def example(repost: Repost) -> Example | None:
    """None if `compare` would not judge it, or if it is not known where its forged steps now are."""
    with paired(track_of(repost.received), track_of(repost.original)) as pairing:
        moved = abs(repost.received.shape[1] - repost.original.shape[1]) > 2 * _STEP
        unplaced = pairing.alignment.cuts or (moved and not pairing.found)
        if pairing.found is False or (repost.touched.any() and unplaced):
            return None
        steps = (pairing.alignment.place // STEP + RATE // _STEP).astype(int).clip(0, len(repost.changed) - 1)
        pair = pairing.pair(np.arange(pairing.count))
        return Example(pair, pairing.channel[1], repost.changed[steps], repost.touched[steps])


def _excerpt(rng: np.random.Generator, whole: Example, count: int) -> Example:
    """Moved up or down by a few bands, like another voice. A short one plays forwards and backwards."""
    steps = window(len(whole.changed), count, rng)
    bands = (np.arange(BANDS) + rng.integers(-4, 5)).clip(0, BANDS - 1)
    *spectra, inside = (x[steps] for x in whole.pair)
    loud, *per_band, gates = whole.profile
    pair = Pair._make([*(x[:, bands] for x in spectra), inside])
    profile = Profile._make([loud, *(x[..., bands] for x in per_band), gates])
    return Example(pair, profile, whole.changed[steps], whole.touched[steps])
