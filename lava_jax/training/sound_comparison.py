"""The task "sound_comparison": examples go through the copy and the aligner that `compare` uses."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from lava_jax.data.readers import list_sources
from lava_jax.errors import LavaError
from lava_jax.files import PathLike, local_copy, written_whole
from lava_jax.media import open_media
from lava_jax.progress import progress
from lava_jax.records.sound import copy
from lava_jax.records.sound.model import Pair, Profile, SoundComparison, bounded
from lava_jax.records.sound.pairing import paired
from lava_jax.records.sound.spectra import BANDS, STEP
from lava_jax.training import sound_reposts as reposts
from lava_jax.training.loop import Task
from lava_jax.training.losses import nll
from lava_jax.training.settings import Training
from lava_jax.training.sound_reposts import RATE, Samples

_LONGEST = 60  # seconds of each file
_STEP = RATE // 50
_MARGIN = 3.0  # nats that an honest run may reach; the fusion accuses at 18
_THIN = 0.2  # of the examples: the footage has few sounds, such as birdsong, that leave a voice's bands empty


class Life(NamedTuple):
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


def task(config: Training, folder: Path, media: PathLike | None) -> Task:
    """The examples are made once, and kept in the run's folder."""
    if not (path := folder / "examples.npz").exists():
        examples = _examples(config, media)
        with written_whole(path) as draft:
            np.savez(draft, *jax.tree.leaves(examples))
    with local_copy(path) as file, np.load(file) as stored:
        arrays = iter(stored.values())
        shape: Any = jax.tree.structure(Example._make([Pair._make(range(4)), Profile._make(range(5)), 0, 0]))
        examples = [shape.unflatten(each) for each in zip(*[arrays] * shape.num_leaves, strict=True)]

    def one(rng: np.random.Generator) -> Example:
        own, other = (_excerpt(rng, examples[n], config.frames) for n in rng.integers(len(examples), size=2))
        return _dubbed(rng, _thinned(rng, own), other) if rng.random() < _THIN else own

    def draw(rng: np.random.Generator) -> Example:
        chosen = [one(rng) for _ in range(config.clips)]
        return jax.tree.map(lambda *each: np.stack(each), *chosen)

    return Task(SoundComparison.new(config.seed), draw, loss)


def loss(model: SoundComparison, batch: Example, _: Array) -> tuple[Array, dict[str, Array]]:
    """Each step's cross-entropy, and a price on the most that any honest run adds up to."""
    log_odds, changed = jax.vmap(model.__call__)(batch.pair, batch.profile), jnp.asarray(batch.changed)
    totals = jnp.cumsum(jnp.where(batch.touched, -1e2, bounded(log_odds)), axis=1)
    worst = (totals - jax.lax.cummin(totals, axis=1).clip(max=0)).max(axis=1)
    steps, runs = (
        nll(log_odds, changed, changed | ~batch.touched),
        jax.nn.relu(worst - _MARGIN).mean(),
    )
    return steps + 0.02 * runs, {"steps": steps, "runs": runs}


def _examples(config: Training, media: PathLike | None) -> list[Example]:
    files = [open_media(str(each.path)) for each in list_sources("folder", media)] if media else []
    tracks = [copy.folded(each.sounds[0]).head(_LONGEST) for each in files if each.sounds]
    sources = [source for source in map(reposts.samples_of, tracks) if source.any()]
    numbers = progress(range(config.comparison.examples), label="reposting", unit="sound")
    made = (example(life(np.random.default_rng([config.seed, 1, n]), sources)) for n in numbers)
    if not (examples := [each for each in made if each]):
        raise LavaError("no example could be aligned with its original; raise comparison.examples")
    return examples


def life(rng: np.random.Generator, sources: Sequence[Samples]) -> Life:
    """A few seconds are published. They come back trimmed or padded, perhaps forged, and reposted."""
    count = _STEP * int(rng.integers(120, 320))
    published = reposts.scene(rng, sources, count)
    honest = np.pad(published, [(0, 0), (RATE, RATE)])
    first, last = RATE + (rng.random(2) < 0.35) * rng.integers(-RATE, RATE // 2, size=2)
    kept = slice(first, honest.shape[1] - last)
    sent, touched = honest.copy(), np.zeros(honest.shape[1], bool)
    for _ in range(rng.choice(3, p=[0.25, 0.5, 0.25])):
        sent[:, kept], span = reposts.forged(rng, sent[:, kept], sources)
        touched[kept] |= span
    difference, old = (np.square(x).mean(0).reshape(-1, _STEP).mean(1) for x in (sent - honest, honest))
    changed = difference > np.maximum(0.04 * old, max(0.005 * published.var(), 3e-7))
    with TemporaryDirectory() as scratch:
        copy.write(reposts.track_of(published), path := Path(scratch, "copy"))
        original = reposts.samples_of(open_media(path).sounds[0])
        received = reposts.reposted(rng, sent[:, kept], Path(scratch))
    return Life(received, original, changed, ndimage.maximum_filter1d(touched[::_STEP], 7))


def example(life: Life) -> Example | None:
    """None if `compare` would not judge it, or if it is not known where its forged steps now are."""
    with paired(reposts.track_of(life.received), reposts.track_of(life.original)) as pairing:
        moved = abs(life.received.shape[1] - life.original.shape[1]) > 2 * _STEP
        if pairing.found is False or (
            life.touched.any() and (pairing.alignment.cuts or (moved and not pairing.found))
        ):
            return None
        steps = (pairing.alignment.place // STEP + RATE // _STEP).astype(int).clip(0, len(life.changed) - 1)
        return Example(
            pairing.pair(np.arange(pairing.count)),
            pairing.channel[1],
            life.changed[steps],
            life.touched[steps],
        )


def _excerpt(rng: np.random.Generator, whole: Example, count: int) -> Example:
    """Moved up or down by a few bands, like another voice. A short one plays forwards and backwards."""
    length = len(whole.changed)
    start, bands = rng.integers(max(length - count, 0) + 1), np.arange(BANDS) + rng.integers(-4, 5)
    steps, bands = (
        np.pad(np.arange(length), (0, count), "symmetric")[start:][:count],
        bands.clip(0, BANDS - 1),
    )
    *spectra, inside = (x[steps] for x in whole.pair)
    loud, *per_band, gates = whole.profile
    pair = Pair._make([*(x[:, bands] for x in spectra), inside])
    profile = Profile._make([loud, *(x[..., bands] for x in per_band), gates])
    return Example(pair, profile, whole.changed[steps], whole.touched[steps])


def _thinned(rng: np.random.Generator, whole: Example) -> Example:
    """As if it had been published with far less of its lower bands."""
    pair, profile = whole.pair, whole.profile
    tilt = np.float32(rng.uniform(0, 60) * ((np.arange(BANDS) - rng.uniform(8, 34)) / 12).clip(-1, 0))
    loud = profile.loud + np.quantile(_level(pair.original + tilt) - _level(pair.original), 0.9)
    return whole._replace(
        pair=pair._replace(received=pair.received + tilt, original=pair.original + tilt),
        profile=profile._replace(loud=np.asarray(loud, np.float32), floors=profile.floors + tilt),
    )


def _dubbed(rng: np.random.Generator, whole: Example, other: Example) -> Example:
    """Perhaps with a span of `other` in its place, or over it."""
    pair, profile, steps = whole.pair, whole.profile, np.arange(len(whole.changed))
    span = (abs(steps - rng.choice(steps)) < rng.uniform(4, 24)) & (rng.random() < 0.6)
    voice = other.pair.original - other.profile.loud + profile.loud + rng.uniform(-10, 2)
    audible = _level(voice) > np.maximum(_level(pair.original) - 12, profile.loud - 20)
    new = 10 * np.log10(
        10 ** ((voice + profile.gain) / 10) + rng.choice([0.01, 1]) * 10 ** (pair.received / 10)
    )
    return Example(
        pair._replace(received=np.where(span[:, None], new, pair.received).astype(np.float32)),
        profile,
        whole.changed | (span & audible),
        whole.touched | ndimage.maximum_filter1d(span, 7),
    )


def _level(spectra: Float[Array | np.ndarray, "steps bands"]) -> Float[np.ndarray, "steps"]:
    return 10 * np.log10(np.sum(10 ** (np.asarray(spectra) / 10), axis=1))
