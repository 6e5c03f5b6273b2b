"""Training the embedders, the detectors and the fusion, from pixels and samples to the verdict.

    host ─ embedder ─ forgery ─ channel ─ detector ─ log ratios ─ fusion ─ loss

A step takes `live` clips along that whole way. It also takes `recordings`, which begin at the picture's
detector and are of full-sized footage. A run that starts from another trains on that one's recordings too,
so it needs another seed.
"""

from pathlib import Path
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from lava_jax import marks
from lava_jax.channels.grammar import Chain
from lava_jax.channels.routes import CHANNELS
from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion import DefaultFusion, load_fusion
from lava_jax.marks.picture import PictureModel
from lava_jax.marks.picture.detector import Calibration, PictureDetector
from lava_jax.marks.picture.embedder import PictureEmbedder
from lava_jax.marks.picture.locator import OverlayHead
from lava_jax.marks.sound import SoundModel
from lava_jax.media import Clip
from lava_jax.training import recordings
from lava_jax.training.comparisons import is_validation
from lava_jax.training.examples import stacked
from lava_jax.training.live import Live, Terms, live_clip, live_terms
from lava_jax.training.localisation import calibrated, density_of, recorded_terms
from lava_jax.training.loop import Callback, Task, fit
from lava_jax.training.recordings import Recording
from lava_jax.training.settings import Marks, Part, Training
from lava_jax.weights import save_weights

Parts = dict[str, Any]
Batch = tuple[Recording | None, Live | None]
WEIGHTS = {
    "missed": 0.5,  # forged frames that the fusion does not flag
    "edges": 0.5,  # benign frames beside them that it does
    "accused": 0.5,  # a benign clip's worst frame comes within the margin of being flagged
    "lasting": 0.5,  # its log ratios add up to what would flag a longer clip
    "patch": 0.5,  # a forgery's highest log odds fall short of the margin
    "place": 0.5,  # and those of all its blocks
    "suspicion": 2.0,  # an untouched block's come near 0
    "overlay": 0.3,  # those of an overlay's blocks fall short
    "kind": 0.5,  # the cross-entropy of overlay against alteration
    "kind_suspicion": 0.5,  # some block around an overlay comes near being called altered
    "frames": 0.5,  # single frames' evidence fails to tell the forged ones from those beside them
    "density": 3.0,  # the negative log likelihood of benign carriers
    "maps": 3.0,  # the maps' cross-entropy, around forgeries that were found
}
_WARM_UP = 0.05  # of the steps


class Examples(NamedTuple):
    recordings: list[Recording]
    clips: list[Clip]

    def draw(self, rng: np.random.Generator, config: Training) -> Batch:
        picked = rng.choice(len(self.recordings), config.clips) if self.recordings else ()
        recorded = [self.recordings[number].varied(rng) for number in picked]
        live = [live_clip(self.clips[rng.integers(len(self.clips))], rng) for _ in range(config.marks.live)]
        return stacked(recorded) if recorded else None, stacked(live) if live else None


def train_marks(
    config: Training, folder: Path, media: PathLike | None, home: Path, callback: Callback | None = None
) -> tuple[DefaultFusion, list[tuple]]:
    """Write the trained marks and fusion into `folder`. The rows are figures on the validation sources."""
    settings, live_channel = config.marks, CHANNELS.parse(config.marks.live_channel, home)
    start, is_fresh = _start(config), settings.fresh or not config.start
    has_new_detector = is_fresh and "picture.detector" in settings.trained
    training, validation = _examples(config, _assembled(start)[0], folder / "recordings", media, home)
    before = _trained(start, settings)

    def whole(parts: Parts, batch: Batch) -> tuple[Array, Terms]:
        return objective(*_assembled(_merged(start, parts)), *batch, settings, live_channel)

    def density(parts: Parts, batch: Any) -> tuple[Array, Terms]:
        value = density_of(_merged(start, parts)["picture.detector"], batch[0])
        unknown = dict.fromkeys(jax.eval_shape(whole, parts, batch)[1], jnp.float32(np.nan))
        return WEIGHTS["density"] * value, unknown | {"density": value}

    def loss(parts: Parts, batch: Batch, done: Array) -> tuple[Array, Terms]:
        if has_new_detector:  # the other terms come in once the density makes sense
            return jax.lax.cond(done > _WARM_UP, whole, density, parts, batch)
        total, terms = whole(parts, batch)
        moved = 0 if is_fresh else optax.tree.norm(optax.tree.sub(parts, before), squared=True)
        return total + settings.anchor * moved, terms

    after, _ = fit(Task(before, lambda rng: training.draw(rng, config), loss), config, folder, callback)
    after = optax.incremental_update(after, before, settings.kept)
    picture, sound, fusion = _assembled(_merged(start, after))
    rows = []
    if has_new_detector:
        detector, figures = calibrated(picture.detector, validation.recordings)
        picture = picture._replace(detector=detector)
        rows += [("marks", "after", "validation", *each) for each in figures.items()]
    if jax.process_index() == 0:
        save_weights(folder / marks.FILE_NAME, "marks", {"picture": picture, "sound": sound})
        save_weights(folder / "fusion.npz", "default", fusion)

    judge, available = quick_jit(whole), 2 * len(validation.recordings or validation.clips)
    count = -(-min(config.test_clips, available) // config.clips)
    for method, parts in {"before": before, "after": after}.items():
        batches = (validation.draw(np.random.default_rng([config.seed, 1, n]), config) for n in range(count))
        losses, terms = stacked([judge(parts, batch) for batch in batches])
        rows += [
            ("marks", method, "footage", k, float(x.mean())) for k, x in {"loss": losses, **terms}.items()
        ]
    return fusion, rows


def objective(
    picture: PictureModel,
    sound: SoundModel,
    fusion: DefaultFusion,
    recorded: Recording | None,
    live: Live | None,
    settings: Marks,
    channel: Chain,
) -> tuple[Array, Terms]:
    """The weighted sum of the terms in `WEIGHTS` and of the live clips' loss of fidelity, and the terms."""
    total, terms, weights = jnp.zeros(()), {}, WEIGHTS | {"fidelity": settings.fidelity}
    if recorded is not None:
        # The verdict is slow, and teaches the locator little.
        judge = fusion if "fusion" in settings.trained else None
        each = jax.vmap(lambda one: recorded_terms(picture.detector, judge, one, settings.margin))(recorded)
        terms = jax.tree.map(jnp.mean, each) | {"density": density_of(picture.detector, recorded)}
        total += sum(weights[name] * value for name, value in terms.items())
    if live is not None:
        each = jax.vmap(lambda one: live_terms(picture, sound, fusion, one, settings, channel))(live)
        total += sum(weights.get(name, 0) * value.mean() for name, value in each.items())
        terms |= {f"live_{name}": value.mean() for name, value in each.items()}
    return total, terms


def _start(config: Training) -> Parts:
    settings, source = config.marks, config.start or "default"
    picture, sound = marks.load_marks(source)
    parts: Parts = dict(zip(get_args(Part), (*picture, *sound, load_fusion(source)), strict=True))
    detector = PictureDetector.new(config.seed)._replace(calibration=Calibration(wide=np.zeros((), "f4")))
    fresh = dict(zip(parts, (PictureEmbedder.random(config.seed), detector, *SoundModel.new()), strict=False))
    names = settings.trained if settings.fresh else () if config.start else ["picture.detector"]
    parts |= {name: fresh[name] for name in names if name in fresh}
    if settings.step:
        parts["picture.embedder"] = parts["picture.embedder"]._replace(step=np.float32(np.log(settings.step)))
    if settings.overlays and not parts["picture.detector"].locator.overlays:
        head = OverlayHead.new(np.random.default_rng([config.seed, 1]))
        parts["picture.detector"] = _with_head(parts["picture.detector"], head)
    return parts


def _trained(start: Parts, settings: Marks) -> Parts:
    """With None for the leaves that the steps leave alone."""
    detector = start["picture.detector"]._replace(calibration=None)
    parts = start | {
        "picture.embedder": start["picture.embedder"]._replace(step=None),
        "picture.detector": detector if settings.overlays else _with_head(detector, None),
    }
    return {name: parts[name] for name in settings.trained}


def _merged(start: Parts, trained: Parts) -> Parts:
    own = {name: start[name] for name in trained}
    return start | jax.tree.map(lambda x, y: y if x is None else x, trained, own, is_leaf=lambda x: x is None)


def _with_head(detector: PictureDetector, head: OverlayHead | None) -> PictureDetector:
    return detector._replace(locator=detector.locator._replace(overlays=head))


def _assembled(parts: Parts) -> tuple[PictureModel, SoundModel, DefaultFusion]:
    picture = PictureModel(parts["picture.embedder"], parts["picture.detector"])
    return picture, SoundModel(parts["sound.embedder"], parts["sound.detector"]), parts["fusion"]


def _examples(
    config: Training, model: PictureModel, folder: Path, media: PathLike | None, home: Path
) -> tuple[Examples, Examples]:
    """To train on, and to validate on. If no source is for validation by its name, the first one is."""
    sources = [each for each in recordings.gathered(config, model, folder, media, home) if any(each[1:])]
    if len(sources) < 2:
        raise LavaError("the marks need two videos or more, one to hold out, whose mark survives a channel")
    held = [source for source, *_ in sources if is_validation(source)][: len(sources) - 1] or [sources[0][0]]
    files = [source for source, *_ in sources if isinstance(source, Path) and source not in held]
    order = np.random.default_rng(config.seed).permutation(len(files))
    unused = {files[number] for number in order[config.marks.sources or len(files) :]}
    training, validation = Examples([], []), Examples([], [])
    for source, recorded, clip in sources:
        if source not in unused:
            chosen = validation if source in held else training
            chosen.recordings.extend(recorded)
            chosen.clips.extend([clip] if clip else [])
    return training, validation
