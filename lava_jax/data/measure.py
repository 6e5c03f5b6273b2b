"""From one source to its records: mark it once, then forge, distort and read it per condition."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from lava_jax import metrics
from lava_jax.channels.grammar import Chain, split
from lava_jax.channels.routes import CHANNELS, Route
from lava_jax.channels.truth import Forgery, fit_length
from lava_jax.data.batch import Batch, sha256
from lava_jax.data.fingerprint import short_name
from lava_jax.data.passive import passive_scores
from lava_jax.data.record import Record
from lava_jax.data.settings import Extraction
from lava_jax.data.splits import Entry, stable_hash
from lava_jax.errors import LavaError
from lava_jax.forgery.edits import CATALOGUE, Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.splice import splice
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.fusion import close_maps
from lava_jax.fusion.finding import Fusion
from lava_jax.marks.interface import Hint, Reading, SoundMark
from lava_jax.media import Clip, PictureTrack, SoundTrack, open_media, read_clip
from lava_jax.pipeline.detect import read_tracks, weighed
from lava_jax.scores.facts import Facts
from lava_jax.scores.timeline import Timeline

_FIDELITY_FRAMES = 12
_CLOSING_SHARE = 5 / 256  # of the map's short side


class Treatment(NamedTuple):
    """What a condition "EDIT/CHANNEL" does to a marked clip.

    Attributes:
        edit: None for the dataset's own fake.
        key: Names its scores in the cache. It changes with the code of any plug-in.
    """

    name: str
    edit: Chain | None
    channel: Chain
    key: str

    @classmethod
    def parse(cls, name: str, home: Path = Path()) -> Self:
        try:
            first, second, *more = split(name, "/")
        except ValueError as error:
            raise LavaError(f'the condition {name!r} is not EDIT/CHANNEL, such as "both/h264_23"') from error
        edit = None if first == "dataset" else CATALOGUE.parse(first, home)
        channel = CHANNELS.parse("/".join([second, *more]), home)
        return cls(name, edit, channel, short_name(first, edit and edit.code(), channel.text, channel.code()))


def measure(
    source: Entry,
    conditions: Iterable[Treatment],
    settings: Extraction,
    marker: Marker,
    fusion: Fusion,
    seed: int,
) -> Iterator[tuple[Treatment, Record]]:
    """Each condition's record. A picture or a sound that several of them share is read once."""
    original = load_original(source, settings)
    file_id = stable_hash(seed) % 2**32
    scene = Scene(original, marker.mark(original, file_id), marker, file_id)
    quality = fidelity(original, scene.marked)
    sound_mark: Any = _CachedSoundMark(marker.sound)
    pictures: dict[object, _ReadPicture] = {}
    for edit, group in groupby(sorted(conditions, key=_edit_of), _edit_of):
        treatments = list(group)
        forgery = _forged(treatments[0].edit, source, scene, settings, seed)
        content = sha256(forgery.clip.frames, forgery.visual, forgery.cover)
        for condition in treatments:
            route = Route.draw(condition.channel, seed)
            # Steps that move the picture move the sound's labels too, so their result serves one edit alone.
            moves = bool(route.moving(route.picture))
            if (shared := (edit if moves else content, route.picture)) not in pictures:
                pictures[shared] = _read_picture(route.send_picture(forgery), marker)
            seen = pictures[shared]
            truth = route.send_sound(seen.truth if moves else forgery)
            batches, facts = _read_sound(truth, seen, sound_mark, fusion)
            # A dataset's seconds hold as long as the channel keeps the picture's timeline.
            holds = abs(truth.clip.seconds - forgery.clip.seconds) < 1 / truth.clip.fps
            spans = source.fake.spans if holds and source.fake and not condition.edit else None
            measured = batches, facts, seen.passive, seen.pixels, quality, spans
            yield condition, Record(source.name, source.group, *measured)


def _edit_of(condition: Treatment) -> str:
    return split(condition.name, "/")[0]


def load_original(source: Entry, settings: Extraction) -> Clip:
    """The clip to mark. It lasts `settings.seconds`, unless a dataset's labels refer to all of it."""
    if source.path is None:
        seed, side = stable_hash(settings.seed, source.name), settings.short_side
        return synthetic_clip(seed, settings.seconds, side, 2 * round(side * 8 / 9), rate=settings.rate)
    seconds = None if source.fake else settings.seconds
    clip = read_video(source.path, short_side=settings.short_side, rate=settings.rate, seconds=seconds)
    if source.fake:
        return clip
    # A short clip plays forwards and backwards, so that no seam looks like an edit.
    shown = np.arange(len(clip.frames))
    shown = np.pad(shown, (0, max(0, round(settings.seconds * clip.fps) - len(shown))), "symmetric")
    missing = round(len(shown) / clip.fps * clip.rate) - len(clip.sound)
    sound = np.pad(clip.sound, (0, missing), "symmetric") if len(clip.sound) else clip.sound
    return replace(clip, frames=clip.frames[shown], sound=sound)


def read_video(path: str, **options: Any) -> Clip:
    """`read_clip` for a file that must have a moving picture. Absent sound stays absent, not silent."""
    media = open_media(path)
    if not media.pictures:
        raise LavaError(f"{path} has no picture")
    clip = read_clip(path, **options)
    if len(clip.frames) < 2:
        raise LavaError(f"{path} has only one frame")
    return clip if media.sounds else replace(clip, sound=clip.sound[:0])


def _forged(edit: Chain | None, source: Entry, scene: Scene, settings: Extraction, seed: int) -> Forgery:
    if edit or source.fake is None:
        return forge(edit or "both", scene, seed)
    if not (source.fake.visual or source.fake.audio):
        return Forgery.untouched(scene.marked)
    fps = scene.original.fps
    fake = read_video(source.fake.path, short_side=settings.short_side, rate=settings.rate, fps=fps)
    return splice(scene, fake, source.fake.visual, source.fake.audio)


class _ReadPicture(NamedTuple):
    """All that a picture tells. It also stands in for the picture mark, to skip a second reading."""

    reading: Reading
    passive: dict[str, np.ndarray]
    pixels: dict[str, np.ndarray]
    truth: Forgery  # without its pixels

    def read(self, _: PictureTrack) -> Reading:
        return self.reading


@dataclass
class _CachedSoundMark:
    """A sound mark that reads the same samples with the same hint only once."""

    mark: SoundMark
    readings: dict[object, Reading] = field(default_factory=dict)

    def read(self, track: SoundTrack, hint: Hint | None = None) -> Reading:
        if (key := (sha256(*track), hint)) not in self.readings:
            self.readings[key] = self.mark.read(track, hint)
        return self.readings[key]


def _read_picture(received: Forgery, marker: Marker) -> _ReadPicture:
    (reading,) = read_tracks([received.clip.picture_track()], [], marker.picture, marker.sound).pictures
    passive, pixels = passive_scores(received.clip.frames), pixel_counts(reading.maps, received)
    blank = received.with_tracks(frames=received.clip.frames[:, :0, :0].copy())
    truth = replace(blank, cover=received.cover[:, :0, :0].copy())
    return _ReadPicture(replace(reading, maps=None), passive, pixels, truth)


def _read_sound(truth: Forgery, seen: Any, mark: SoundMark, fusion: Fusion) -> tuple[dict[str, Batch], Facts]:
    """Read the sound, and set it beside the picture in each of the three timings."""
    clip = truth.clip
    sounds = [clip.sound_track()] if len(clip.sound) else []
    read = partial(read_tracks, [PictureTrack(tuple, 1, 1, 1, clip.fps)], sounds, seen, mark)
    plain, corrected = read(), read(correct_stretch=True)
    heard, unstretched = (next(iter(readings.sounds), None) for readings in (plain, corrected))
    weigh = partial(weighed, seen.reading, track=next(iter(sounds), None), fusion=fusion)
    used = weigh(heard)
    # Resampled by `stretch`, the sound of the frame at t plays at (t + path) / stretch.
    unstretched_path = (truth.times + truth.path) / next(iter(corrected.stretches), 1) - truth.times
    timelines: dict[str, tuple[Timeline, Any]] = {
        "used": (used, truth.path * (used.facts.offset is None)),
        "withheld": (weigh(heard, time_codes=False), truth.path),
        "corrected": (weigh(unstretched, time_codes=False), unstretched_path),
    }
    labels: dict[str, Any] = {"label": truth.label, "visual": truth.visual, "audio": truth.audio}
    batches = {n: Batch(line.evidence, **labels, offset=p[0], path=p) for n, (line, p) in timelines.items()}
    return batches, used.facts


def pixel_counts(maps: np.ndarray | None, truth: Forgery) -> dict[str, Int[np.ndarray, "3"]]:
    """Hits, false hits and misses in the forged frames, in the picture's own pixels. No map finds nothing."""
    region = truth.region[truth.visual]
    forged = int(region.sum())
    if maps is None or not forged:
        return dict.fromkeys(("raw", "closed"), np.array([0, 0, forged]))
    raw = maps[truth.visual] > 127
    size = max(3, round(_CLOSING_SHARE * min(raw.shape[1:])))
    closed = np.asarray(close_maps(raw.astype(np.uint8), size=size))
    rows, columns = (
        ((np.arange(pixels) + 0.5) * cells / pixels).astype(int)
        for pixels, cells in zip(region.shape[1:], raw.shape[1:], strict=True)
    )
    counts = {}
    for name, flagged in ("raw", raw), ("closed", closed):
        enlarged = flagged[:, rows][:, :, columns]
        hits = np.count_nonzero(enlarged & region)
        counts[name] = np.array([hits, np.count_nonzero(enlarged) - hits, forged - hits])
    return counts


def fidelity(original: Clip, marked: Clip) -> dict[str, float]:
    """PSNR and SSIM in RGB over evenly spaced frames, and the SNR of all the sound."""
    some = np.linspace(0, len(original.frames) - 1, _FIDELITY_FRAMES).astype(int)
    before, after = original.frames[some], marked.frames[some]
    # Silence changes no ratio, and lets clips of similar lengths share one compilation.
    sounds = (fit_length(clip.sound, 1 << len(original.sound).bit_length()) for clip in (original, marked))
    ssim = np.mean([metrics.ssim(a, b, channel_axis=-1) for a, b in zip(before, after, strict=True)])
    snr = metrics.snr(*sounds) if original.sound.any() else np.nan
    return {"psnr": float(metrics.psnr(before, after)), "ssim": float(ssim), "snr": float(snr)}
