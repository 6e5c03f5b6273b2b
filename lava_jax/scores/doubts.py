"""What bare scores leave open, since they carry neither time codes nor a stamp."""

import numpy as np
from jaxtyping import Float, Int

from lava_jax.scores.clips import TRACKS, ScoredClip

NAMES = {"visual": "picture", "audio": "sound"}
_LONGEST_GAP = 3.0  # seconds without a score; late sound leaves up to so many
_END_SECONDS = 0.5
_SAME_LAG = 0.2  # seconds
_APART = 0.9  # of its own length, which an edit moves to lie beside where it was


def thinly_scored(score: Float[np.ndarray, "frames"]) -> bool:
    return bool(0 < np.mean(~np.isnan(score)) <= 0.5)


def mostly_high(score: Float[np.ndarray, "frames"]) -> bool:
    return bool((score > 0.5).sum() > (score <= 0.5).sum())


def unscored(clip: ScoredClip) -> list[str]:
    """A sentence for each track with too few scores to confirm it. An empty column is no track."""
    sentences = [
        f"The table has no column {track}, so the {NAMES[track]} is unconfirmed." for track in clip.lacks
    ]
    for track in TRACKS:
        score = clip.columns[track]
        scored = np.flatnonzero(~np.isnan(score))
        gap = (np.diff(scored, prepend=-1, append=len(score)).max() - 1) / clip.fps
        if thinly_scored(score):
            sentences.append(f"The {NAMES[track]} has a score in only {len(scored)} of {len(score)} frames.")
        elif len(scored) and gap > _LONGEST_GAP:
            sentences.append(f"The {NAMES[track]} has no score for {gap:.1f} s on end.")
    return sentences


class Direction:
    """Which way a table's scores point, by all of its clips.

    Scores of presence look just like a forgery of everything that is honest. Most frames are honest, and
    so are most clips' first and last ones, so a track is in doubt if it is mostly high and high at the ends.
    """

    def __init__(self) -> None:
        # Per track, how many scores are low and how many are high.
        self._all, self._readable, self._ends = (
            {track: np.zeros(2, int) for track in TRACKS} for _ in range(3)
        )

    def add(self, clip: ScoredClip) -> None:
        for track in TRACKS:
            high = clip.columns[track][~np.isnan(clip.columns[track])] > 0.5
            counts = np.bincount(high, minlength=2)
            self._all[track] += counts
            if not high.all():  # or its mark is simply lost
                end = max(1, round(_END_SECONDS * clip.fps * len(high) / len(clip.times)))
                self._readable[track] += counts
                self._ends[track] += np.bincount(np.r_[high[:end], high[-end:]], minlength=2)

    def mostly_high(self) -> list[str]:
        return [track for track, (low, high) in self._all.items() if high > low]

    def in_doubt(self) -> list[str]:
        mostly = [track for track, (low, high) in self._readable.items() if high > low]
        return [track for track in mostly if self._ends[track][1] > self._ends[track].sum() / 4]


def moved_on_a_guess(
    spans: Float[np.ndarray, "edits 2"], lags: Float[np.ndarray, "edits"], joint: np.ndarray
) -> Int[np.ndarray, "guesses"]:
    """The sound's edits that alignment took wholly away from where they play, with nothing to confirm it.

    One edit with late sound looks just like two separate edits of one length. Only a second edit of both
    tracks, at the same lag, tells them apart.
    """
    shown = np.sort(lags[joint])
    witnesses = np.searchsorted(shown, lags + _SAME_LAG) - np.searchsorted(shown, lags - _SAME_LAG)
    return np.flatnonzero((witnesses < 2) & (abs(lags) >= _APART * np.diff(spans)[:, 0]))
