"""Fingerprints in fewer dimensions, which an excerpt is correlated with thousands of times a second.

The index stores them, so a change to them needs a new `_LAYOUT` there.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from lava_jax.records import fingerprint
from lava_jax.records.fingerprint import BANDS, SIDE, Box, PictureQuery, Runs, SoundQuery
from lava_jax.records.format import TrackKind

_UNIT = 63  # a sketch's signed bytes span -2 to 2
_BLOCK = 512  # rows that are correlated at once, within the processor's cache
_COSINES = np.cos(np.pi * np.outer(np.arange(BANDS) + 0.5, np.arange(6)) / BANDS, dtype=np.float32)
_COSINES /= np.linalg.norm(_COSINES, axis=0)


class Part(NamedTuple):
    """One of the three sketches of a record: its name, the tracks that it is of, and how it is made."""

    name: str
    kind: TrackKind
    rows: Callable[[bytes], Float[np.ndarray, "rows width"]]

    def of(self, its_fingerprint: bytes) -> bytes:
        return (_UNIT * self.rows(its_fingerprint)).round().clip(-127, 127).astype(np.int8).tobytes()


SOUND = Part("sound", "sound", lambda rows: fingerprint.onsets(rows) @ _COSINES)
# Every other second is enough, since an excerpt has four.
LOOK = Part("look", "picture", lambda rows: _halved(fingerprint.details(rows)[::2]))
MOTION = Part("motion", "picture", lambda rows: fingerprint.movement(rows, fingerprint.WHOLE))


class Templates:
    """What an excerpt would be in a sketch, at each speed or in each framing, where its mask is 1."""

    def __init__(
        self,
        rows: Float[np.ndarray, "count steps width"],
        masks: Float[np.ndarray, "count steps width"],
        weights: Float[np.ndarray, "count"],
    ) -> None:
        count, self._steps, self._width = rows.shape
        rows = rows.reshape(count, -1)
        rows = rows * (weights / (np.linalg.norm(rows, axis=1) + 1e-3))[:, None]
        # Those that share a mask share the division by the sketch's energy.
        groups: dict[bytes, list[int]] = {}
        for at, mask in enumerate(masks):
            groups.setdefault(mask.tobytes(), []).append(at)
        self._rows = rows[np.concatenate(list(groups.values()))].astype(np.float32)
        self._masks = masks[[group[0] for group in groups.values()]].reshape(len(groups), -1)
        self._groups = list(pairwise(np.cumsum([0, *map(len, groups.values())]).tolist()))

    def fits(self, sketches: Sequence[bytes]) -> Float[np.ndarray, "sketches"]:
        """The best correlation of any template with any stretch of each, and 0 at least."""
        gap = bytes((self._steps + 1) // 2 * self._width)  # an excerpt may overhang a track
        joined = np.frombuffer(gap.join([b"", *sketches, b"", b""]), np.int8)
        starts = np.cumsum([0, *(len(gap) + len(each) for each in sketches)]) // self._width
        windows = sliding_window_view(joined, self._rows.shape[1])[:: self._width][: starts[-1]]
        best = [self._fits(windows[at : at + _BLOCK]) for at in range(0, len(windows), _BLOCK)]
        return np.maximum.reduceat(np.concatenate(best), starts[:-1])

    def _fits(self, block: np.ndarray) -> Float[np.ndarray, "windows"]:
        windows = np.ascontiguousarray(block).astype(np.float32)
        products = self._rows @ windows.T
        energies = self._masks @ np.square(windows, out=windows).T
        best = np.stack([products[start:end].max(0) for start, end in self._groups])
        return (best / np.sqrt(energies + 0.01 * _UNIT**2)).max(0, initial=0)


def of_sound(query: SoundQuery) -> Templates:
    return _of_runs(Runs(query.runs.rows @ _COSINES), np.ones(_COSINES.shape[1], np.float32))


def of_look(query: PictureQuery, aspect: float) -> Templates:
    _, looks, masks = query.looks(aspect)
    masks = np.broadcast_to(masks, looks.shape).reshape(-1, SIDE**2)
    rows = _halved(looks.reshape(-1, SIDE**2))
    return Templates(rows[:, None], _covered(masks)[:, None], masks.mean(1) ** 0.1)


def of_motion(query: PictureQuery, box: Box) -> Templates:
    return _of_runs(query.motions(box), _covered(fingerprint.visible(box, fingerprint.WHOLE)[None])[0])


def _of_runs(runs: Runs, mask: Float[np.ndarray, "width"]) -> Templates:
    used = np.asarray(runs.rows.any(-1), np.float32)
    return Templates(runs.rows, used[..., None] * mask, (used.sum(1) / max(used.sum(1).max(), 1)) ** 0.25)


def _halved(cells: Float[np.ndarray, "rows cells"]) -> Float[np.ndarray, "rows quarter"]:
    """Scaled so that a smooth picture keeps its energy."""
    return fingerprint.pooled(cells) / 2


def _covered(masks: Float[np.ndarray, "rows cells"]) -> Float[np.ndarray, "rows quarter"]:
    return (fingerprint.pooled(masks) > 0).astype(np.float32)
