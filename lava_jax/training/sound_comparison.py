"""The task "sound_comparison": examples go through the copy and the aligner that `compare` uses."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import fft, ndimage

from lava_jax.channels import codecs
from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS, transmit
from lava_jax.channels.sound import noise, tune
from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.synth import babble
from lava_jax.media import Clip, SoundTrack, open_media
from lava_jax.policy import POLICY
from lava_jax.records.sound import copy
from lava_jax.records.sound.model import Pair, Profile, SoundComparison, bounded
from lava_jax.records.sound.pairing import paired
from lava_jax.records.sound.spectra import BANDS, STEP
from lava_jax.training.comparisons import SET_ASIDE, Recipe, figures, is_validation, threshold
from lava_jax.training.examples import Source, cached, files_of, new_seed, stacked, window
from lava_jax.training.loop import Task
from lava_jax.training.losses import nll, worst_run
from lava_jax.training.settings import Training

Samples = Float[np.ndarray, "_channels _samples"]
RATE = 48_000
_LONGEST = 60  # seconds of each file
_STEP = RATE // 50
_PER_FILE = 50  # examples in each file of the cache
_POLES = 0, 0.9, 0.99  # of white, darker and dark noise
_SPEEDS = np.array([40, 44, 48, 48, 48, 54, 60]) / 48
_PLAYED = 0.35  # the share of beds that are the footage's own music
_SPOKEN = 6  # a forger mixes in speech so much more often than any other sound
_THRESHOLDS = np.arange(-1, 12, 0.1, dtype=np.float32)
_LONGEST_EXAMPLE, _WORD = 512, 12  # steps
_MARGIN = 3.0  # nats that an honest run may reach; the fusion accuses at 18
# The footage has few sounds, such as birdsong, that leave a voice's bands empty.
_THINNED = "highpass400~3000@0.2"


class Repost(NamedTuple):
    """The truth is per 20 ms of the original, from one second before its start."""

    received: Samples
    original: Samples
    changed: Bool[np.ndarray, "steps"]
    touched: Bool[np.ndarray, "steps"]
    bed: Int[np.ndarray, "steps"]


class Footage(NamedTuple):
    """Every sound; those that are music; and the others, which a forger may mix in."""

    sounds: list[Samples]
    music: list[Samples]
    donors: list[Samples]


class Example(NamedTuple):
    """A step teaches nothing if it is `touched` but not audibly `changed`, or if its `bed` is masked (−1)."""

    pair: Pair
    profile: Profile
    changed: Bool[Array | np.ndarray, "*clips steps"]
    touched: Bool[Array | np.ndarray, "*clips steps"]
    bed: Int[Array | np.ndarray, "*clips steps"]

    @classmethod
    def of(cls, *leaves: np.ndarray) -> Self:
        """From its arrays, in order. A run without overlays has no `bed`."""
        changed, touched, *bed = leaves[9:]
        return cls(Pair(*leaves[:4]), Profile(*leaves[4:9]), changed, touched, bed[0] if bed else 0 * changed)


def recipe(config: Training, folder: Path, media: PathLike | None, home: Path = Path()) -> Recipe:
    settings = config.comparison
    edit = CATALOGUE.parse(settings.edit or "(any_word@0.5) * 2", home)
    chains = [
        CHANNELS.parse(each, home)
        for each in (settings.overlays or "clean", settings.channel or "sound_repost")
    ]
    firsts = range(0, settings.examples, _PER_FILE)
    speech = sorted(Path(media).glob(settings.speech)) if media and settings.speech else []
    if media and settings.speech and not speech:
        raise LavaError(f"{media} holds no {settings.speech}; write some with train/speech.py")

    @cache
    def footage(validating: bool) -> Footage:
        files = [*files_of(config.data.dataset, media, home), *speech]
        paths = [path for path in files if is_validation(path) == validating]
        tracks = {path: sounds[0] for path in paths if (sounds := open_media(path).sounds)}
        heard = {path: samples_of(copy.folded(track).head(_LONGEST)) for path, track in tracks.items()}
        music = [path for path in heard if any(map(path.match, settings.music))]
        donors = [
            path for path in heard if path not in music for _ in range(_SPOKEN if path in speech else 1)
        ]
        groups = heard, music, donors
        return Footage(*([heard[path] for path in group if heard[path].any()] for group in groups))

    def is_validating(first: Source) -> bool:
        return firsts.index(first) % SET_ASIDE == SET_ASIDE - 1  # type: ignore[arg-type]

    def make(number: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
        for _ in range(min(_PER_FILE, firsts.stop - firsts[number])):
            if made := example(_reposted(rng, footage(is_validating(firsts[number])), edit, *chains)):
                yield {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(made))}

    examples, validation = list[Example](), list[Example]()
    for first, own in cached(firsts, make, folder / "examples", config.seed, (edit, *chains)):
        chosen = validation if is_validating(first) else examples
        chosen += [Example.of(*one.values()) for one in own]
    if not examples:
        raise LavaError("no example could be aligned with its original; raise comparison.examples")

    def draw(rng: np.random.Generator) -> Example:
        chosen = rng.integers(len(examples), size=config.clips)
        return stacked([_excerpt(rng, examples[n], config.frames) for n in chosen])

    start = SoundComparison.new(config.seed, overlays=bool(settings.overlays))
    return Recipe(Task(start, draw, loss), lambda model: _calibrated(model, validation or examples))


def loss(model: SoundComparison, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """Each step's cross-entropy for each class, and a price on the most that any benign run adds up to."""
    altered, overlaid = jax.vmap(model.__call__, out_axes=1)(batch.pair, batch.profile)
    changed, bed = jnp.asarray(batch.changed), jnp.asarray(batch.bed)
    terms = {
        "steps": nll(altered, changed, changed | ~batch.touched),
        "runs": 0.02 * jax.nn.relu(worst_run(bounded(altered), ~batch.touched) - _MARGIN).mean(),
        "beds": 0.3 * nll(overlaid, bed > 0, bed >= 0),
    }
    return sum(terms.values(), jnp.zeros(())), terms


def _calibrated(model: SoundComparison, examples: list[Example]) -> tuple[SoundComparison, dict[str, float]]:
    """A repost's level is the highest threshold at which the fusion would still accuse it."""

    @quick_jit
    def levels(model: SoundComparison, one: Example, real: Array) -> Array:
        ratios = bounded(model(one.pair, one.profile)[0] - _THRESHOLDS[:, None])
        worst = jnp.stack([worst_run(ratios, real & where) for where in (~one.touched, one.touched)])
        return jnp.max(jnp.where(worst > POLICY.found, _THRESHOLDS, _THRESHOLDS[0]), axis=1)

    benign, forged, steps = [], [], np.arange(_LONGEST_EXAMPLE)
    for one in examples:
        found = levels(model, _taken(one, steps.clip(max=len(one.changed) - 1)), steps < len(one.changed))
        benign.append(float(found[0]))
        if one.changed.sum() >= _WORD:
            forged.append(float(found[1]))
    if model.threshold is not None:
        model = model._replace(threshold=threshold(benign))
    return model, figures(model.bar, benign, forged)


def track_of(sound: Samples, rate: int = RATE) -> SoundTrack:
    return SoundTrack(lambda: [sound.astype(np.float32)], rate, len(sound))


def samples_of(track: SoundTrack) -> Samples:
    return np.concatenate([np.zeros((track.channels, 0), np.float32), *track.resampled(RATE)], axis=1)


def clip_of(sound: Samples) -> Clip:
    """With a blank frame for every 20 ms, since edits and labels go by frames."""
    return Clip(np.zeros((sound.shape[1] // _STEP, 2, 2, 3), np.uint8), sound.T.astype(np.float32), 50, RATE)


def _reposted(
    rng: np.random.Generator, footage: Footage, edit: Chain, overlays: Chain, channel: Chain
) -> Repost:
    """A few seconds are published. They come back trimmed or padded, perhaps forged, and reposted."""
    published, seed = _scene(rng, footage.sounds, _STEP * int(rng.integers(120, 320))), new_seed(rng)
    honest = np.pad(published, [(0, 0), (RATE, RATE)])
    first, last = RATE + (rng.random(2) < 0.35) * rng.integers(-RATE, RATE // 2, size=2)
    kept = slice(first, honest.shape[1] - last)
    clip, donor = clip_of(honest[:, kept]), clip_of(_sound(rng, footage.donors, published.shape[1]))
    forgery = forge(edit, Scene(clip, clip, donor=donor), seed)
    sent, touched = honest.copy(), np.zeros(honest.shape[1] // _STEP, bool)
    sent[:, kept], touched[round(first / _STEP) + np.flatnonzero(forgery.audio)] = forgery.clip.sound.T, True
    bed, seed = np.zeros_like(honest), new_seed(rng)
    bed[:, kept] = (transmit(forgery, overlays, new_seed(rng)).clip.sound - forgery.clip.sound).T
    if footage.music and bed.any() and rng.random() < _PLAYED:
        bed[:, kept] = bed[:, kept].std() * _sound(rng, footage.music, bed[:, kept].shape[1], 0).mean(0)
    forgery = forgery.with_tracks(sound=(sent + bed)[:, kept].T.astype(np.float32))
    difference, old = (np.square(x).mean(0).reshape(-1, _STEP).mean(1) for x in (sent - honest, honest + bed))
    changed = difference > np.maximum(0.04 * old, max(0.005 * published.var(), 3e-7))
    with TemporaryDirectory() as scratch:
        copy.write(track_of(published), path := Path(scratch, "copy"))
        original = samples_of(open_media(path).sounds[0])
    received = np.atleast_2d(transmit(forgery, channel, seed).clip.sound.T)
    return Repost(received, original, changed, ndimage.maximum_filter1d(touched, 7), _audible(bed, sent))


def _audible(bed: Samples, sound: Samples) -> Int[np.ndarray, "steps"]:
    """1 where the bed stands out in some band, −1 where it is masked, and 0 throughout if there is none."""
    if not bed.any():
        return np.zeros(sound.shape[1] // _STEP, np.int8)
    ours, theirs = (
        np.square(abs(fft.rfft(x.mean(0).reshape(-1, _STEP) * np.hanning(_STEP))))[:, 2:100]
        for x in (bed, sound)
    )
    clear = (ours > 2 * theirs + 1e-4 * theirs.max()).any(axis=1)
    return np.where(ndimage.uniform_filter1d(1.0 * clear, 15) > 0.3, 1, -1).astype(np.int8)


def _scene(rng: np.random.Generator, sources: Sequence[Samples], count: int) -> Samples:
    """Real or generated sound in one or two channels, at any level, sometimes two at once or in turn."""
    source = tune(rng, count, RATE)[None] if rng.random() < 0.04 else _sound(rng, sources, count)
    thinned = transmit(clip_of(source), _THINNED, new_seed(rng)).clip.sound.T
    sound = thinned / (thinned.std() + 1e-5)
    if rng.random() < 0.3:
        other = _sound(rng, sources, count) * 10 ** rng.uniform(-1.5, 0)
        first = np.arange(count) < rng.integers(count)
        apart = np.stack([sound[0], other[0] * 2 if rng.random() < 0.7 else -sound[0]])
        sound = (sound + other, np.where(first, sound, other), apart)[rng.choice(3, p=[0.45, 0.4, 0.15])]
    level = 10 ** (rng.uniform(-50, -14) / 20) * (rng.random() > 0.03)
    floor = noise(rng, count, rng.choice(_POLES)) * 10 ** rng.uniform(-4.6, -3.4)  # a mark leaves one
    return (level * sound + floor).clip(-1, 1)


def _sound(
    rng: np.random.Generator, sources: Sequence[Samples], count: int, generated: float = 0.15
) -> Samples:
    """Of power 1. Another speed makes one speaker or instrument into several."""
    if sources and rng.random() > generated:
        source, speed = sources[int(rng.integers(len(sources)))], rng.choice(_SPEEDS)
        start = rng.integers(source.shape[1])
        taken = source.take(start + np.arange(round(count * speed) + 99), 1, mode="wrap")
        sound = codecs.resample(taken, 1 / speed)[:, :count]
    elif rng.random() < 0.6:
        sound = codecs.resample(babble(rng, count // 3 + 3300, RATE // 3), 3)[None, -count:]
    else:
        sound = noise(rng, count, rng.choice(_POLES))[None]
    return sound / (sound.std() + 1e-5)


def example(repost: Repost) -> Example | None:
    """None if `compare` would not judge it, or if it is not known where its forged steps now are."""
    with paired(track_of(repost.received), track_of(repost.original)) as pairing:
        moved = abs(repost.received.shape[1] - repost.original.shape[1]) > 2 * _STEP
        unplaced = len(pairing.alignment.edits.passages) > 1 or (moved and not pairing.found)
        if pairing.found is False or (repost.touched.any() and unplaced):
            return None
        steps = (pairing.place // STEP + RATE // _STEP).astype(int).clip(0, len(repost.changed) - 1)
        pair = pairing.pair(np.arange(pairing.count))
        return Example(
            pair, pairing.channel[1], repost.changed[steps], repost.touched[steps], repost.bed[steps]
        )


def _excerpt(rng: np.random.Generator, whole: Example, count: int) -> Example:
    """Moved up or down by a few bands, like another voice. A short one plays forwards and backwards."""
    part = _taken(whole, window(len(whole.changed), count, rng))
    bands = (np.arange(BANDS) + rng.integers(-4, 5)).clip(0, BANDS - 1)
    *spectra, inside = part.pair
    loud, *per_band, gates = whole.profile
    pair = Pair._make([*(x[:, bands] for x in spectra), inside])
    profile = Profile._make([loud, *(x[..., bands] for x in per_band), gates])
    return part._replace(pair=pair, profile=profile)


def _taken(whole: Example, steps: Int[np.ndarray, "steps"]) -> Example:
    return Example(Pair._make(x[steps] for x in whole.pair), whole.profile, *(x[steps] for x in whole[2:]))
