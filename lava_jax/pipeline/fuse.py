"""Judge per-frame scores from any detector."""

import os
import pickle
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from tempfile import TemporaryFile

import numpy as np

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import PathLike, as_path
from lava_jax.fusion import DefaultFusion, Finding, Fusion, PaperFusion
from lava_jax.fusion.default.sampling import held_scores
from lava_jax.fusion.load import load_fusion
from lava_jax.report.build import build_report
from lava_jax.report.model import Report
from lava_jax.scores import doubts
from lava_jax.scores.clips import TRACKS, ScoredClip, ScoreOptions, read_clips
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts, TrackFacts
from lava_jax.sync.edits import runs

_TWICE = (
    "The scores cannot tell late sound from a separate edit of the sound, so that edit is also listed where "
    "it plays. --offset settles it."
)


def fuse_clips(
    path: PathLike,
    options: ScoreOptions,
    *,
    offset: float | None = None,
    fusion: str = "default",
    on_error: Callable[[LavaError], None] | None = None,
    **settings: float,
) -> Iterator[tuple[str, Report]]:
    """Each clip's name and report. `offset` is estimated unless given; `settings` are the paper's.

    With `on_error`, a table that cannot be read does not stop the others of its folder.
    """
    judge, direction, count = load_fusion(fusion, **settings), doubts.Direction(), 0
    with TemporaryFile() as spool:  # no clip is judged before all have shown which way the scores point
        for clip in read_clips(path, options, on_error=on_error):
            if offset is not None and not abs(offset) * clip.fps < len(clip.times):
                moved = f"moves all {len(clip.times) / clip.fps:g} s of sound off the picture"
                raise LavaError(f"{clip.origin}: an offset of {offset:g} s {moved}")
            direction.add(clip)
            pickle.dump(clip, spool)
            count += 1
        if options.present != "none" and (high := direction.mostly_high()):
            message = f"{path}: most {' and '.join(high)} scores say that the mark is absent"
            warnings.warn(f"{message}; if they point the other way, {options.turning(high)}", LavaWarning, 2)
        doubted = [] if options.present else direction.in_doubt()
        spool.seek(0)
        for _ in range(count):
            clip = pickle.load(spool)
            if count == 1 and not as_path(path).is_dir():
                clip = clip._replace(name="", origin=os.fspath(path))  # a lone clip goes by its table
            yield clip.name, _report(clip, judge, fusion, offset, doubted)


def _report(clip: ScoredClip, judge: Fusion, name: str, offset: float | None, doubted: list[str]) -> Report:
    frames = len(clip.times)
    padded = 1 << frames.bit_length() if clip.name else frames  # many clips share a few compilations
    evidence = clip.evidence(np.nan if offset is None else offset, padded)
    withheld = [track for track in doubted if doubts.mostly_high(clip.columns[track])]
    has_gate = isinstance(judge, DefaultFusion)
    facts = _facts(clip, offset, doubted, withheld, has_gate)
    if isinstance(judge, PaperFusion):  # the baseline keeps its gaps
        return build_report(clip.origin, judge(evidence), facts, evidence, fusion=name)
    # To the default fusion a withheld track is a lost one, which may hide an edit; to others it is absent.
    blank = Channel(np.full(padded, 1 if has_gate else np.nan, np.float32), evidence.visual.log_ratio)  # type: ignore[arg-type]
    visual, audio = (blank if track in withheld else getattr(evidence, track) for track in TRACKS)
    finding = judge(evidence._replace(visual=visual, audio=audio))
    if offset is None and (played := _where_it_plays(finding, facts)):
        facts = replace(facts, stray=played, notes=(_TWICE,))
    return build_report(clip.origin, finding, facts, _as_judged(evidence, clip), fusion=name)


def _facts(
    clip: ScoredClip,
    offset: float | None,
    doubted: Collection[str],
    withheld: Collection[str],
    has_gate: bool,
) -> Facts:
    tracks, unconfirmed = [], doubts.unscored(clip)
    for track in TRACKS:
        score = clip.columns[track]
        has_low = (score <= 0.5).any()
        if has_low and track in doubted:
            outcome = (
                "was not judged: either most of it is"
                if track in withheld
                else "is unconfirmed: either most of the table's is"
            )
            unconfirmed.append(
                f"The {doubts.NAMES[track]} {outcome} forged, or its scores are those of presence. "
                f"Say which, with --present none or --present {track}."
            )
        # Without a gate to tell, a mark that is absent from every frame was never read.
        found = None if (has_gate or has_low) and track not in withheld else False
        tracks.append(TrackFacts(present=not np.isnan(score).all(), found=found))
    end = clip.times[-1] + 1 / clip.fps
    return Facts(clip.times, end, tracks[0], tracks[1], offset=offset, unconfirmed=tuple(unconfirmed))


def _as_judged(evidence: Evidence, clip: ScoredClip) -> Evidence:
    """A sampled track's scores, on all the frames that they stood for."""
    for track in TRACKS:
        if doubts.thinly_scored(clip.columns[track]):
            channel = getattr(evidence, track)
            held = channel._replace(score=held_scores(channel.score, evidence.where))
            evidence = evidence._replace(**{track: held})
    return evidence


def _where_it_plays(finding: Finding, facts: Facts) -> tuple[tuple[float, float, float], ...]:
    """Start, end and probability of each edit of the sound that may not belong where it was moved."""
    frames = len(facts.times)
    visual, audio, path = (
        np.asarray(each)[:frames] for each in (finding.visual, finding.audio, finding.path)
    )
    followed, edits = np.flatnonzero(~np.isnan(path)), runs(audio > 0.5)
    if not len(followed) or not len(edits):
        return ()
    edges = facts.edges
    spans = edges[edits]
    lags = np.interp(edits.mean(axis=1), followed, path[followed])
    joint = np.array([visual[start:end].max() > 0.5 for start, end in edits])
    played = edges[np.interp(spans + lags[:, None], edges, np.arange(frames + 1)).round().astype(int)]
    return tuple(
        (played[i, 0], played[i, 1], round(float(audio[slice(*edits[i])].mean()), 6))
        for i in doubts.moved_on_a_guess(spans, lags, joint)
    )
