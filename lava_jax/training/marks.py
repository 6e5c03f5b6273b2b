"""Training the embedders, the detectors and the fusion, from pixels and samples to the verdict.

    host ─ embedder ─ forgery ─ channel ─ detector ─ log ratios ─ fusion ─ loss

A step takes `live` clips along that whole way, small enough for a codec to run on them each time. It also
takes recordings, which begin at the picture's detector and are of full-sized footage.
"""

from pathlib import Path
from typing import Any, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from lava_jax import channels, marks, metrics
from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS
from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import babble
from lava_jax.fusion import Channel, DefaultFusion, Evidence, load_fusion
from lava_jax.marks.key import Key
from lava_jax.marks.picture import PictureModel, features_of
from lava_jax.marks.picture.detector import PictureDetector
from lava_jax.marks.picture.format import SAMPLES, SHORT_SIDE, PicturePattern, shrunk
from lava_jax.marks.picture.locator import STRIDE, as_map, by_step, nearby
from lava_jax.marks.sound import SoundModel, SoundPattern
from lava_jax.media import Clip
from lava_jax.metrics.quality import visibility
from lava_jax.training import recordings
from lava_jax.training.examples import RATE, excerpt, log_softplus, new_seed, stacked
from lava_jax.training.loop import Callback, Task, fit
from lava_jax.training.losses import masked_mean
from lava_jax.training.recordings import Recording
from lava_jax.training.settings import Marks, Part, Training
from lava_jax.weights import save_weights

Terms = dict[str, Array]
WEIGHTS = {
    "missed": 0.5,
    "edges": 0.5,
    "accused": 0.5,
    "lasting": 0.5,
    "patch": 0.5,
    "place": 0.5,
    "suspicion": 2.0,
    "frames": 0.5,
    "density": 3.0,
    "maps": 3.0,
}
_PSNR, _SNR = 40.0, 26.5  # decibels, below which fidelity costs in full
_VISIBILITY = 1.6  # what it costs about equals what more of the mark gains, on a mid-grey ground at 41 dB
_HISS = 1e-4  # of the live channel, in full scale
_FORGERIES = 16  # in one recording, at most
_MOUTH = 30  # blocks times steps, as for a word. Less counts for less, or every blink would be suspect.
_KNEE = 10  # nats
_WARM_UP = 0.2  # of the steps
_FPS, _LIVE_FRAMES, _LIVE_SIDE = 25, 32, SHORT_SIDE * SAMPLES
_LIVE_PLACES = "whole@0.04 | flat_patch(0.03~0.11~0.42, 0.3~1.6)"  # only the cover is taken


class Live(NamedTuple):
    """An unmarked clip, its patterns, and what will be replaced in it."""

    frames: Float[Array, "frames side side 3"]
    samples: Float[Array, "samples"]
    picture: PicturePattern
    sound: SoundPattern
    cover: Float[Array, "frames side side"]
    dubbed: Bool[Array, "frames"]
    seed: Array


class Examples(NamedTuple):
    recordings: list[Recording]
    clips: list[Clip]
    chances: Float[np.ndarray, "recordings"] | None = None

    def hardest_first(self, detector: PictureDetector, margin: float) -> Self:
        """Those that `detector` wrongly suspects are rare, and so are drawn up to five times as often."""
        odds = 1 + np.minimum([_suspicion(detector, one, margin) for one in self.recordings], 4).astype(float)
        return self._replace(chances=odds / odds.sum())

    def draw(self, rng: np.random.Generator, config: Training) -> tuple[Recording, Live | None]:
        picked = (self.recordings[n] for n in rng.choice(len(self.recordings), config.clips, p=self.chances))
        recorded = [one.varied(rng) for one in picked]
        live = [_live(self.clips[rng.integers(len(self.clips))], rng) for _ in range(config.marks.live)]
        return stacked(recorded), stacked(live) if live else None


def train_marks(
    config: Training, folder: Path, media: PathLike | None, home: Path, callback: Callback | None = None
) -> tuple[DefaultFusion, list[tuple]]:
    """Write the trained marks and fusion into `folder`. The rows are held-out figures, before and after."""
    settings, live_channel = config.marks, CHANNELS.parse(config.marks.live_channel, home)
    picture, sound = marks.load_marks(config.start or "default")
    if not config.start:
        picture = picture._replace(detector=PictureDetector.new(config.seed))
    fusion = load_fusion(config.start or "default")
    start: dict[str, Any] = dict(zip(get_args(Part), (*picture, *sound, fusion), strict=True))
    training, held_out = _examples(config, picture, folder / "recordings", media, home)
    if config.start:
        training = training.hardest_first(picture.detector, settings.margin)

    def whole(parts: dict[str, Any], batch: Any) -> tuple[Array, Terms]:
        return objective(*_assembled(start | parts), batch[0], batch[1], settings, live_channel)

    def loss(parts: dict[str, Any], batch: Any, done: Array) -> tuple[Array, Terms]:
        if config.start:
            moved = optax.tree.norm(optax.tree.sub(parts, before), squared=True)
            total, terms = whole(parts, batch)
            return total + settings.anchor * moved, terms

        def cheap(parts: dict[str, Any], batch: Any) -> tuple[Array, Terms]:
            density = density_of((start | parts)["picture.detector"], batch[0])
            unknown = dict.fromkeys(jax.eval_shape(whole, parts, batch)[1], jnp.float32(np.nan))
            return WEIGHTS["density"] * density, unknown | {"density": density}

        # From random weights, the other terms come in once the density makes sense.
        return jax.lax.cond(done > _WARM_UP, whole, cheap, parts, batch)

    before = {part: start[part] for part in settings.trained}
    after, _ = fit(Task(before, lambda rng: training.draw(rng, config), loss), config, folder, callback)
    after = optax.incremental_update(after, before, settings.kept)
    picture, sound, fusion = _assembled(start | after)
    if jax.process_index() == 0:
        save_weights(folder / marks.FILE_NAME, "marks", {"picture": picture, "sound": sound})
        save_weights(folder / "fusion.npz", "default", fusion)

    judge, rows = quick_jit(whole), []
    count = -(-min(config.test_clips, 2 * len(held_out.recordings)) // config.clips)
    for method, parts in {"before": before, "after": after}.items():
        batches = (held_out.draw(np.random.default_rng([config.seed, 1, n]), config) for n in range(count))
        losses, terms = stacked([judge(parts, batch) for batch in batches])
        figures = {"loss": losses, **terms}
        rows += [("marks", method, "footage", name, float(x.mean())) for name, x in figures.items()]
    return fusion, rows


def objective(
    picture: PictureModel,
    sound: SoundModel,
    fusion: DefaultFusion,
    recorded: Recording,
    live: Live | None,
    settings: Marks,
    channel: str | Chain,
) -> tuple[Array, Terms]:
    """The weighted sum of the terms in `WEIGHTS` and of the live clips' loss of fidelity, and the terms."""
    # The verdict is slow, and teaches the locator little.
    judge = fusion if "fusion" in settings.trained else None
    each = jax.vmap(lambda one: _recorded_terms(picture.detector, judge, one, settings.margin))(recorded)
    terms = jax.tree.map(jnp.mean, each) | {"density": density_of(picture.detector, recorded)}
    total: Any = sum(WEIGHTS[name] * value for name, value in terms.items())
    if live is not None:
        each = jax.vmap(lambda one: _live_terms(picture, sound, fusion, one, settings.margin, channel))(live)
        more, weights = jax.tree.map(jnp.mean, each), WEIGHTS | {"fidelity": settings.fidelity}
        total += sum(weights.get(name, 0) * value for name, value in more.items())
        terms |= {f"live_{name}": value for name, value in more.items()}
    return jnp.asarray(total), terms


def _recorded_terms(
    detector: PictureDetector, fusion: DefaultFusion | None, one: Recording, margin: float
) -> Terms:
    seen, cover, forgery, untouched, forged, jitter = _as_float32(one)
    found = detector(seen._replace(content=seen.content + jitter), jax.lax.stop_gradient)
    belief, honest = found.location.belief, ~by_step(~untouched).any(1)
    judged = by_step(seen.judged * seen.readable[:, None, None]).max(1) > 0
    inside = (forgery == np.arange(1, _FORGERIES + 1)[:, None, None, None]) & judged
    count = inside.sum((1, 2, 3))
    worth = jnp.minimum(count / _MOUTH, 1)
    # A forgery may be too small to find, so a miss costs only its logarithm. An accusation costs in full.
    shortfall = jnp.log1p(jax.nn.softplus(margin - belief) / 2)
    peaks = jnp.max(jnp.where(inside, belief, -30), (1, 2, 3))
    near = as_map(nearby(jnp.sign(forgery), 0, 3) * judged * (peaks * (count > 0)).max().clip(0, 1))
    # Frames are told apart where the locator has found a forgery, and in the steps beside it.
    shown = jax.nn.sigmoid(jax.lax.stop_gradient(nearby(belief, 1, 0).max((1, 2)))).repeat(STRIDE)
    shown = shown[: len(forged)] * seen.readable * seen.pace
    errors = optax.sigmoid_binary_cross_entropy(found.patch - 2 * forged, forged)
    outlines = optax.sigmoid_binary_cross_entropy(found.location.outline, cover)
    verdict = {}
    if fusion is not None:
        log_odds = _log_odds(fusion, found.log_ratio, jnp.full_like(found.log_ratio, np.nan))
        verdict = _verdict_terms(log_odds, found.log_ratio, jnp.asarray(forged), seen.pace > 0, margin)
    return verdict | {
        "place": worth @ (jnp.sum(shortfall * inside, (1, 2, 3)) / (count + 1)),
        "patch": worth @ jnp.log1p(jax.nn.softplus(margin - peaks) / 2),
        "suspicion": log_softplus(jax.nn.logsumexp(jnp.where(honest, belief, -30)) + margin / 2, _KNEE),
        "frames": jnp.sum(errors * shown) / (shown.sum() + 10),
        "maps": jnp.sum(outlines * near) / (near.sum() + 100),
    }


@quick_jit
def _suspicion(detector: PictureDetector, one: Recording, margin: float) -> Array:
    return _recorded_terms(detector, None, one, margin)["suspicion"]


def density_of(detector: PictureDetector, batch: Recording) -> Array:
    """The negative log likelihood of the honest carriers in a few frames, against that of an absent mark."""
    few = jax.tree.map(lambda x: x[:, 3::16] if x.ndim > 1 else x, batch)
    seen, untouched = few.features, few.untouched
    surprise = jax.vmap(lambda one: detector.noise(one, one.condition).surprise)(_as_float32(seen))
    return masked_mean(surprise.mean(-1), untouched & (seen.judged > 0) & seen.readable[..., None, None])


def _as_float32(batch: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float16 else x, batch)


def _live_terms(
    picture: PictureModel,
    sound: SoundModel,
    fusion: DefaultFusion,
    clip: Live,
    margin: float,
    channel: str | Chain,
) -> Terms:
    # The pilots serve a yes-or-no test for grading. Only their cost has a gradient, so they would vanish.
    embedder = picture.embedder._replace(pilot=jax.lax.stop_gradient(picture.embedder.pilot))
    frames, samples = embedder(clip.frames, clip.picture), sound.embed(clip.samples, clip.sound)
    psnr = -10 * jnp.log10(jnp.mean((frames - clip.frames) ** 2) + 1e-9)
    snr = metrics.snr(clip.samples, samples + 1e-7)
    visible = jnp.mean(visibility(clip.frames[::4], frames[::4]) ** 4) ** 0.25  # the worst areas count most

    frames += clip.cover[..., None] * (clip.frames - frames)
    samples = jnp.where(jnp.repeat(clip.dubbed, RATE // _FPS), clip.samples[::-1], samples)
    keys = jax.random.split(jax.random.key(clip.seed), 4)
    quality = jax.random.uniform(keys[1], minval=70, maxval=100)
    frames = channels.jpeg(channels.noise(frames, keys[0], 0.004), quality)
    samples = channels.gain(channels.noise(samples, keys[2], _HISS), jax.random.uniform(keys[3], minval=-9))
    frames, samples = (channels.straight_through(x, channel, fps=_FPS, rate=RATE) for x in (frames, samples))

    seen = features_of(frames, clip.picture)
    found = picture.detector(seen)
    visual, honest = found.log_ratio, shrunk(clip.cover, clip.picture.grid) == 0
    audio = sound.log_ratio(samples, clip.sound).reshape(len(visual), -1).sum(1)
    forged, everywhere = (clip.cover.max((1, 2)) > 0.5) | clip.dubbed, jnp.ones(len(visual), bool)
    log_odds = _log_odds(fusion, visual, audio)
    return _verdict_terms(log_odds, jnp.maximum(visual, audio), forged, everywhere, margin) | {
        # Unlike the verdict, it rewards more of the mark even where there is already enough.
        "density": masked_mean(found.surprise.mean(-1), honest & (seen.judged > 0)),
        "psnr": psnr,
        "snr": snr,
        "visibility": visible,
        "fidelity": jax.nn.softplus(_PSNR - psnr) + jax.nn.softplus(_SNR - snr) + _VISIBILITY * visible,
    }


def _log_odds(
    fusion: DefaultFusion, visual: Float[Array, "frames"], audio: Float[Array, "frames"]
) -> Float[Array, "frames"]:
    """The log odds that each frame is forged."""
    tracks = (Channel(jax.nn.sigmoid(jax.lax.stop_gradient(each)), each) for each in (visual, audio))
    evidence = Evidence._make([*tracks, jnp.ones(len(visual), bool), jnp.float32(_FPS), jnp.float32(0)])
    return fusion.explain(evidence, read=False, align=False).forged.either


def _verdict_terms(log_odds: Array, log_ratio: Array, forged: Array, real: Array, margin: float) -> Terms:
    """A forgery may be too small to find, so a miss costs only its logarithm. An accusation costs in full."""
    honest = ~forged.any()
    return {
        "missed": masked_mean(jnp.log1p(jax.nn.softplus(2 - log_odds)), forged),
        "edges": ~honest * jnp.log1p(jnp.sum(jax.nn.softplus(log_odds + 2) * (real & ~forged))),
        "accused": honest * log_softplus(log_odds.max() + margin, _KNEE),
        # Evidence that leans to "absent" on average would accuse a longer clip.
        "lasting": honest * log_softplus(log_ratio.sum() + margin, _KNEE),
    }


def _assembled(parts: dict[str, Any]) -> tuple[PictureModel, SoundModel, DefaultFusion]:
    picture = PictureModel(parts["picture.embedder"], parts["picture.detector"])
    return picture, SoundModel(parts["sound.embedder"], parts["sound.detector"]), parts["fusion"]


def _examples(
    config: Training, model: PictureModel, folder: Path, media: PathLike | None, home: Path
) -> list[Examples]:
    """To train on, and held out: every sixteenth source, and no excerpt of it is trained on."""
    splits = [Examples([], []), Examples([], [])]
    for number, (recorded, clip) in enumerate(recordings.gathered(config, model, folder, media, home)):
        splits[number % 16 == 0].recordings.extend(recorded)
        splits[number % 16 == 0].clips.extend([clip] if clip else [])
    if not all(split.recordings for split in splits):
        raise LavaError("the marks need two videos or more, one to hold out, whose mark survives a channel")
    return splits


def _live(clip: Clip, rng: np.random.Generator) -> Live:
    clip, key = excerpt(clip, rng, _LIVE_FRAMES, _LIVE_SIDE, _LIVE_SIDE), Key(rng.bytes(32))
    cover = forge(_LIVE_PLACES, Scene(clip, clip), new_seed(rng)).cover / np.float32(255)
    seen, heard = rng.random(2) < 0.4
    picture = PictureModel.new().pattern(key, clip.frames.shape, _FPS)
    sound = SoundModel.new().pattern(key, clip.sound.shape, rate=RATE)
    # Silence has no SNR, and no mark of it outlasts the channel's noise, so generated speech stands in.
    audible = clip.sound.std() > 10 * _HISS
    media = clip.frames / np.float32(255), clip.sound if audible else babble(rng, len(clip.sound), RATE)
    forged = seen * cover, heard & cover.any((1, 2))
    return Live._make([*media, picture, sound, *forged, rng.integers(2**31, dtype=np.int32)])
