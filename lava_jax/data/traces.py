"""The scores of many real detectors on footage, for a fusion that must work with detectors it has not met.

Each detector reads three versions of an excerpt through one channel: untouched, forged throughout, and with
one edit. The first two let the simulator place any edits in real scores. The third has real edges.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lava_jax import __version__
from lava_jax.channels import codecs, transmit
from lava_jax.channels.truth import EVERYWHERE, Forgery, fit_length
from lava_jax.data.corpus import Corpus, Trace
from lava_jax.data.extract import experiment_key
from lava_jax.data.fingerprint import short_name, source_name
from lava_jax.data.measure import read_video
from lava_jax.data.passive import passive_scores
from lava_jax.data.readers import list_sources
from lava_jax.data.record import BASELINES
from lava_jax.data.simple_marks import RATE, SIMPLE_MARKS
from lava_jax.data.splits import Entry, split_sources, stable_hash
from lava_jax.files import PathLike, failing_as, written_whole
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.scene import Plan, Scene, sound_during
from lava_jax.marks.registry import picture_mark, sound_mark
from lava_jax.media import Clip
from lava_jax.progress import progress
from lava_jax.scores.timeline import pool
from lava_jax.sync.edits import edges

FRAMES = 128  # of an excerpt
_FASTEST = 30.0  # frames a second
_EDIT_SECONDS = (0.3, 1.5)
_WHOLE_FRAMES = 0.25  # the share of the picture's edits that replace more than the face


def read_traces(
    corpus: Corpus, media: PathLike, folder: Path, seed: int = 0, videos: int = 0
) -> dict[str, list[Trace]]:
    """The traces of the "train" and the "validation" sources. `folder` keeps each, so none is read twice.

    At most so many `videos` are read; 0 means all.
    """
    shares = {"train": 1 - corpus.validation, "validation": corpus.validation}
    splits, _ = split_sources(list_sources("folder", media), shares, limit=videos, seed=seed)
    traces: dict[str, list[Trace]] = {split: [] for split in splits}
    with failing_as("keep scores in", folder):
        folder.mkdir(parents=True, exist_ok=True)
    sources = [(split, source) for split, members in splits.items() for source in members]
    for split, source in progress(sources, label="extracting", unit="video"):
        traces[split] += _traces_of(source, corpus, folder, seed)
    return traces


def _traces_of(source: Entry, corpus: Corpus, folder: Path, seed: int) -> Iterator[Trace]:
    excerpts = cache(partial(_excerpts, source, corpus))
    name = __version__, source_name(source, seed), corpus.lines, corpus.excerpts
    for track, detector, number in _readings(source, corpus, seed):
        channel = corpus.picture_channel if track == "visual" else corpus.sound_channel
        file = folder / f"{short_name(name, track, detector, number, channel)}.npz"
        if not file.exists():
            place = number % len(excerpts())
            excerpt, scene_seed = excerpts()[place], stable_hash(seed, source.name, place)
            plan = Plan.draw(
                Scene(excerpt, excerpt), np.random.default_rng(scene_seed).uniform(*_EDIT_SECONDS), scene_seed
            )
            rng = np.random.default_rng(stable_hash(seed, source.name, track, detector, number))
            scores = _read(plan, track, detector, channel, rng, seed)
            with written_whole(file) as draft:
                np.savez(
                    draft, scores=scores, span=[plan.span.start, plan.span.stop], fps=excerpt.fps, place=place
                )
        with np.load(file) as stored:
            scene, span = f"{source.name} {stored['place']}", slice(*stored["span"])
            yield Trace(source.group, scene, track, detector, float(stored["fps"]), span, *stored["scores"])


def _readings(source: Entry, corpus: Corpus, seed: int) -> Iterator[tuple[str, str, int]]:
    """Track, detector and number. A fraction of a reading is the chance that a source gets one more."""
    for track, detectors in ("visual", corpus.visual), ("audio", corpus.audio):
        for detector, count in detectors.items():
            luck = stable_hash(seed, source.name, track, detector) / 2**64
            yield from ((track, detector, number) for number in range(int(count + luck)))


def _excerpts(source: Entry, corpus: Corpus) -> list[Clip]:
    """The first few, of one shape, so that the built-in marks compile once. Short clips play to and fro."""
    assert source.path is not None
    clip = read_video(source.path, short_side=corpus.lines, rate=RATE, seconds=corpus.excerpts * FRAMES / 24)
    stride = int(np.ceil(clip.fps / _FASTEST - 0.01))
    frames, fps = clip.frames[::stride], clip.fps / stride
    count = int(np.clip(len(frames) // FRAMES, 1, corpus.excerpts))
    frames = codecs.resize(frames[: count * FRAMES], corpus.lines, corpus.lines * 4 // 3)
    frames = frames[np.pad(np.arange(len(frames)), (0, count * FRAMES - len(frames)), "symmetric")]
    samples = round(FRAMES / fps * RATE)
    sound = clip.sound[: count * samples] if len(clip.sound) else fit_length(clip.sound, 1)
    sound = np.pad(sound, (0, count * samples - len(sound)), "symmetric")
    return [
        Clip(*pair, fps, RATE) for pair in zip(np.split(frames, count), np.split(sound, count), strict=True)
    ]


def _read(
    plan: Plan, track: str, detector: str, channel: str, rng: np.random.Generator, seed: int
) -> np.ndarray:
    """Scores of shape (3, frames): untouched, forged throughout, and edited."""
    original, is_picture = plan.scene.original, track == "visual"
    if is_picture:
        original = replace(original, sound=original.sound[:0])
    else:
        original = replace(original, frames=original.frames[:, :2, :2])
    marked = original
    mark: Any = None  # a passive baseline has none
    if detector not in BASELINES:
        simple = SIMPLE_MARKS[track].get(detector)
        mark = simple(rng) if simple else _backend(track, detector, seed)
        marker = Marker(experiment_key(seed), mark, mark)
        marked = (marker.mark_picture if is_picture else marker.mark_sound)(
            original, int(rng.integers(2**32))
        )

    # The forger's material is unmarked: of another moment, or as like the marked one as a fake can be.
    shift = FRAMES // 2 if mark is None or rng.random() < 0.7 else 0
    fake = replace(
        original,
        frames=np.roll(original.frames, shift, 0),
        sound=np.roll(original.sound, len(original.sound) * shift // FRAMES),
    )
    box = EVERYWHERE if rng.random() < _WHOLE_FRAMES else plan.face
    route, versions = int(rng.integers(2**32)), []
    for span in slice(0, 0), slice(0, FRAMES), plan.span:
        forgery = Forgery.untouched(marked)
        if is_picture:
            forgery = forgery.with_picture(span, box, fake.frames[span])
        else:
            forgery = forgery.with_sound(span, sound_during(fake, span))
        clip = transmit(forgery, channel, route).clip
        if mark is None:
            versions.append(passive_scores(clip.frames)[detector])
        elif is_picture:
            versions.append(mark.read(clip.picture_track()).score)
        else:
            reading = mark.read(clip.sound_track())
            steps = edges(reading.times)
            versions.append(
                pool(reading.score, steps[:-1], steps[1:], np.arange(FRAMES + 1) / clip.fps, add=False)
            )
    return np.array(versions, np.float32)


@cache
def _backend(track: str, name: str, seed: int) -> Any:
    return (picture_mark if track == "visual" else sound_mark)(name, experiment_key(seed))
