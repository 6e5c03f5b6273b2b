"""The corpus of real detectors in its three parts, and the default fusion's final calibration."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, special

from lava_jax.compiling import quick_jit
from lava_jax.data.batch import Batch, stack
from lava_jax.data.corpus import KINDS, Replays, Trace, paired, pairs
from lava_jax.data.sets import LabelledClip, LabelledSet
from lava_jax.data.splits import stable_hash
from lava_jax.errors import LavaError
from lava_jax.files import PathLike, as_path
from lava_jax.fusion import DefaultFusion, Evidence
from lava_jax.fusion.default.head import calibrated, thresholded
from lava_jax.sync.edits import runs
from lava_jax.training.settings import Training

_BATCH = 64
_ACCUSED = 0.05  # of the untouched validation clips, at most
_ENOUGH = 1000  # frames in the upper tail, to fit a detector's own slope there
_SLOPES = (0.25, 1.0)  # few frames lie in the tails, so calibration may only make the fusion less sure


def corpus_parts(config: Training, media: PathLike, folder: Path) -> tuple[Replays, list[Trace], LabelledSet]:
    """What to train on, to calibrate on, and to tabulate. Only the last meets `held_out` detectors."""
    from lava_jax.data.traces import read_traces  # it needs the codecs

    corpus = config.corpus
    assert corpus is not None
    cache = as_path(corpus.cache or folder / "scores").expanduser()
    traces = read_traces(corpus, media, cache, config.seed, config.data.clips)
    train, validation = (
        [trace for trace in traces[split] if trace.detector not in corpus.held_out]
        for split in ("train", "validation")
    )
    tested = held_out_traces(traces["validation"], corpus.held_out)
    replays, clips = Replays(train), clips_of(tested)
    if not (replays and clips and any(pairs(validation))):
        raise LavaError(f"{media} has too few videos for a picture's and a sound's detector in each split")
    keys = range(len(clips))
    contents = stable_hash(config.corpus, [clip.name for clip in clips])
    return replays, validation, LabelledSet("the corpus", {"test": keys}, clips.__getitem__, contents)


def held_out_traces(traces: Sequence[Trace], held_out: Sequence[str]) -> list[Trace]:
    """Of each track, the traces of its held-out detectors, or all if it has none."""
    tracks = {trace.track for trace in traces if trace.detector in held_out}
    return [trace for trace in traces if trace.detector in held_out or trace.track not in tracks]


def clips_of(traces: Sequence[Trace]) -> list[LabelledClip]:
    """Each pair of traces untouched, and with its real edit of the face, of the voice and of both."""
    clips = []
    for number, (picture, sound) in enumerate(pairs(traces)):
        for kind, edited in KINDS.items():
            name = f"{picture.scene} {picture.detector} {sound.detector} {number} {kind}"
            batch = paired(picture, sound, edited)
            clips.append(
                LabelledClip(name, picture.group, runs(np.asarray(batch.label)) / picture.fps, batch)
            )
    return clips


def calibrate(fusion: DefaultFusion, traces: Sequence[Trace]) -> DefaultFusion:
    """The fusion with its threshold and its slopes fitted on the clips of `traces`.

    The threshold is the least that accuses few untouched clips, and the slopes are those of least NLL.
    A new detector may be like the worst known one, so the upper tail takes the least slope of any detector.
    """
    assert fusion.head is not None
    plain = fusion._replace(
        head=fusion.head._replace(slopes=np.ones(4, np.float32), threshold=np.zeros((), np.float32))
    )
    couples = list(pairs(traces))
    batch, (log_odds, known) = in_batches(
        partial(_log_odds, plain), [paired(*pair, edited) for pair in couples for edited in KINDS.values()]
    )
    worst = np.where(known, log_odds, -np.inf).max(-1)[~batch.label.any(-1)]
    threshold = np.array(max(np.quantile(worst, 1 - _ACCUSED, method="higher"), 0), np.float32)
    log_odds = thresholded(log_odds, batch.evidence.where, threshold)
    parts = np.stack([calibrated(log_odds, slopes) for slopes in np.eye(4)], -1)
    margins = np.where(batch.label[..., None], parts, -parts) * known[..., None]
    slopes = _best_slopes(margins)
    for detector in {(trace.track, trace.detector) for trace in traces}:
        uses = [detector in {(trace.track, trace.detector) for trace in pair} for pair in couples]
        own = margins[np.repeat(uses, len(KINDS))]
        if np.count_nonzero(own[..., -1]) >= _ENOUGH:
            slopes[-1] = min(slopes[-1], _best_slopes(own)[-1])
    return fusion._replace(head=fusion.head._replace(slopes=slopes, threshold=threshold))


def in_batches(function: Callable[[Evidence], Any], clips: Sequence[Batch]) -> tuple[Batch, Any]:
    """The clips as one batch, and what `function` gives for it. It sees only one shape."""
    starts = range(0, len(clips), _BATCH)
    batches = (stack([clips[(start + row) % len(clips)] for row in range(_BATCH)]) for start in starts)
    results = [(batch, jax.device_get(function(batch.evidence))) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(clips)], *results)


def _best_slopes(margins: Float[np.ndarray, "clips frames 4"]) -> Float[np.ndarray, "4"]:
    def nll(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        right = margins @ slopes
        return np.logaddexp(0, -right).sum(), -np.tensordot(special.expit(-right), margins)

    return optimize.minimize(nll, np.ones(4), jac=True, bounds=[_SLOPES] * 4).x.astype(np.float32)


@quick_jit
def _log_odds(fusion: DefaultFusion, evidence: Evidence) -> tuple[Array, Array]:
    workings = fusion.explain(evidence, marks=False)
    return workings.forged.either, workings.finding.known
