"""How well each record fits an excerpt. Among many, only those whose sketches fit best are read."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lava_jax.records import index, sketch
from lava_jax.records.fingerprint import PictureQuery, SoundQuery
from lava_jax.records.format import TrackKind

_CHANCE = 0.5  # a correlation that unrelated footage often reaches
_ALIKE = 0.8  # of the best look, from which motion counts
_READ = 48  # records that the sketches pick for each excerpt

Tracks = list[tuple[bytes, float]]  # of one kind: each one's fingerprint or sketch, and its aspect
Scores = Float[np.ndarray, "records"]


class Ranking:
    """Scores the records at `paths`. `fingerprints` reads those of one, and gives None if it is refused."""

    def __init__(
        self, paths: list[Path], fingerprints: Callable[[Path, TrackKind], Tracks | None], cached: index.Index
    ) -> None:
        self._paths, self._fingerprints, self._index = paths, fingerprints, cached
        self._places = {path: at for at, path in enumerate(paths)}

    def heard(self, query: SoundQuery) -> Scores:
        if len(self._paths) <= index.SMALL:
            return self._heard(query, self._paths)
        templates = sketch.of_sound(query)
        rough = _above_chance(self._sketched(sketch.SOUND, lambda _: templates))
        return self._refined(rough, partial(self._heard, query))

    def seen(self, query: PictureQuery) -> Scores:
        if len(self._paths) <= index.SMALL:
            return self._seen(query, self._paths)
        looks = self._sketched(sketch.LOOK, cache(partial(sketch.of_look, query)))
        motions = np.zeros_like(looks)
        is_crowded = np.count_nonzero(looks > max(_CHANCE, _ALIKE * looks.max())) > _READ
        if is_crowded and (tracks := self._fingerprints(self._paths[looks.argmax()], "picture")):
            # Records that look alike are framed alike, so the best one's box serves for all.
            templates = sketch.of_motion(query, max(query.look(*track) for track in tracks)[1])
            motions = self._sketched(sketch.MOTION, lambda _: templates)
        return self._refined(_picture_scores(looks, motions), partial(self._seen, query))

    def _heard(self, query: SoundQuery, paths: list[Path]) -> Scores:
        fits = ([query.fit(rows) for rows, _ in self._fingerprints(path, "sound") or ()] for path in paths)
        return 2 * _above_chance([max(each, default=0) for each in fits])

    def _seen(self, query: PictureQuery, paths: list[Path]) -> Scores:
        looks, motions = np.zeros((2, len(paths)))
        for at, path in enumerate(paths):
            for rows, aspect in self._fingerprints(path, "picture") or ():
                look, box = query.look(rows, aspect)
                if look > max(looks[at], _CHANCE, _ALIKE * looks.max()):
                    motions[at] = query.motion(rows, box)
                looks[at] = max(looks[at], look)
        return _picture_scores(looks, motions)

    def _sketched(self, part: sketch.Part, templates: Callable[[float], sketch.Templates]) -> Scores:
        """Each record's best correlation with the `templates` for its track's aspect."""

        def make(path: Path) -> Tracks | None:
            tracks = self._fingerprints(path, part.kind)
            return tracks and [(part.of(rows), aspect) for rows, aspect in tracks]

        fits = np.zeros(len(self._paths))
        for batch in self._index.values(part.name, Tracks, make, self._places):
            by_aspect: dict[float, list[tuple[int, bytes]]] = {}
            for path, tracks in batch.items():
                for rows, aspect in tracks:
                    by_aspect.setdefault(aspect, []).append((self._places[path], rows))
            for aspect, alike in by_aspect.items():
                places, sketches = zip(*alike, strict=True)
                np.maximum.at(fits, list(places), templates(aspect).fits(sketches))
        return fits.round(4)  # so that equal records tie, wherever in a batch they lie

    def _refined(self, rough: Scores, exact: Callable[[list[Path]], Scores]) -> Scores:
        """The best get their `exact` scores, and the rest a share of the least of those.

        With 0 instead, the few that were picked by chance from a wide tie would lead for good.
        """
        chosen = np.argsort(-rough, kind="stable")[:_READ]
        best = exact([self._paths[at] for at in chosen])
        scores = best.min() * (rough / (rough[chosen[-1]] + 1e-12))
        scores[chosen] = best
        return scores


def _picture_scores(looks: Scores, motions: Scores) -> Scores:
    return _above_chance(looks) + 2 * _above_chance(motions) * (looks >= _ALIKE * looks.max())


def _above_chance(correlations: np.ndarray | list[float]) -> np.ndarray:
    """Those below it keep their order, for the records that are tried last."""
    values = np.asarray(correlations).clip(0)
    return np.square((values - _CHANCE).clip(0) / (1 - _CHANCE)) + 1e-3 * values**4
