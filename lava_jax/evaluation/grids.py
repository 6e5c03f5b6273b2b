"""Many settings of a fusion on one batch, with the work that they share done once."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.compiling import quick_jit
from lava_jax.evaluation.clips import Clips
from lava_jax.evaluation.judges import Judgement, as_judgement, judgement_of
from lava_jax.evaluation.measures import Tally
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import Evidence, Finding, PaperFusion, Params, reliability_gate
from lava_jax.fusion.own import as_fusion
from lava_jax.fusion.paper.method import calibrated

_TEMPERATURES_AT_ONCE = 12
_FUSIONS_AT_ONCE = 4  # each may hold all of a network's layers
KEEPS, DROPS = 2.0, -1.0  # values of τ that decide the gate for every clip

Compiled = Callable[[tuple[Tally, ...]], Callable[[Any, Clips], Any]]
Uncalibrated = tuple[Finding, Float[Array, "clips frames"]]  # log odds, and the fused score


class Case(NamedTuple):
    """One way to judge a batch: each clip's `tallies`, and which clips each of some `settings` judges so."""

    tallies: tuple[Any, ...]
    settings: Int[np.ndarray, "settings"]
    clips: Bool[np.ndarray, "settings clips"]


class Grid(Protocol):
    def __len__(self) -> int: ...

    def cases(self, clips: Clips, tallies: tuple[Tally, ...]) -> Iterator[Case]:
        """Between them, the cases cover each clip once for each setting."""


class AnyGrid:
    """Settings on the first axis of a pytree. `vmap` shares the work that depends on none of them."""

    def __init__(self, settings: Any, compiled: Compiled) -> None:
        self._settings, self._compiled = settings, compiled

    @staticmethod
    def compiler(build: Callable[[Any], Any]) -> Compiled:
        """For `build`, from a setting to a fusion. A sweep traces it anew, as it may have changed."""
        return cache(lambda tallies: quick_jit(partial(_of_settings, build, tallies)))

    def __len__(self) -> int:
        return len(jax.tree.leaves(self._settings)[0])

    def cases(self, clips: Clips, tallies: tuple[Tally, ...]) -> Iterator[Case]:
        every = np.ones((1, len(clips.group)), bool)
        for numbers in _in_rows(np.arange(len(self)), _FUSIONS_AT_ONCE):
            some = jax.tree.map(
                partial(np.take, indices=np.resize(numbers, _FUSIONS_AT_ONCE)), self._settings
            )
            found = gather(self._compiled(tallies)(some, clips))
            for place, number in enumerate(numbers):
                yield Case(_row(found, place), np.array([number]), every)


class PaperGrid:
    """The paper's settings.

    τ only decides whether a clip's picture is dropped. So the clips are fused once for each W and once with
    no picture, and each fusion serves all its T. Settings that differ only in τ pick their figures from those
    two, clip by clip. Any other setting picks between the fusions, and so is tallied only once.
    """

    def __init__(self, params: Params, width: int) -> None:
        """`width` is how many temperatures go through at once."""
        taus, windows, temperatures = (np.asarray(each).tolist() for each in params)
        self._taus, places = np.unique(np.array([KEEPS, DROPS, *taus], np.float32), return_inverse=True)
        (keeps, drops), self._tau_of, self._width = places[:2], places[2:], width
        # For each W, the settings that need each pair of a temperature and a place in `_taus`.
        self._ways: dict[float, dict[tuple[float, int], list[int]]] = defaultdict(lambda: defaultdict(list))
        sharing = Counter(pairs := list(zip(windows, temperatures, strict=True)))
        for setting, (window, temperature) in enumerate(pairs):
            if sharing[window, temperature] == 1:
                self._ways[window][temperature, self._tau_of[setting]].append(setting)
            else:
                self._ways[window][temperature, keeps].append(setting)
                self._ways[windows[0]][temperature, drops].append(setting)  # any window serves

    @classmethod
    def distinct(cls, params: Params, temperatures: int) -> tuple[Self, Int[np.ndarray, "settings"]]:
        """The grid of the settings that differ in effect, and the place of each of `params` in it.

        `temperatures` counts those of the whole sweep, whose chunks thus share one compilation. With 0, the
        temperature plays no part.
        """
        tau, window, temperature = map(np.asarray, params)
        columns = tau, np.floor(window), temperature if temperatures else np.ones_like(temperature)
        kept, places = np.unique(np.array(columns, np.float32), axis=1, return_inverse=True)
        rows = math.ceil(temperatures / _TEMPERATURES_AT_ONCE)
        return cls(Params(*kept), math.ceil(temperatures / rows) if rows else 1), places.ravel()

    def __len__(self) -> int:
        return len(self._tau_of)

    def cases(self, clips: Clips, tallies: tuple[Tally, ...]) -> Iterator[Case]:
        evidence = clips.batch.evidence
        dropped = gather(_gates(self._taus, evidence))
        blind = _uncalibrated(Params(DROPS, 0.0), evidence._replace(offset=_offset(DROPS, evidence)))
        aligned = evidence._replace(offset=_offset(KEEPS, evidence))
        for window, ways in self._ways.items():
            seeing, cases = _uncalibrated(Params(KEEPS, window), aligned), []
            for (temperature, tau), settings in ways.items():
                if (chosen := dropped[self._tau_of[settings]] == dropped[tau]).any():
                    cases.append((temperature, dropped[tau], np.array(settings), chosen))
            for row in _in_rows(np.arange(len(cases)), self._width) if cases else ():
                temperatures, gates, *_ = zip(*(cases[n] for n in np.resize(row, self._width)), strict=True)
                each = np.array(temperatures, np.float32), np.array(gates)
                found = gather(_of_temperatures(tallies, *each, seeing, blind, clips))
                for place, number in enumerate(row):
                    yield Case(_row(found, place), *cases[number][2:])


def _in_rows(values: np.ndarray, width: int) -> list[np.ndarray]:
    return np.split(values, range(width, len(values), width))


def _row(tree: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _tallied(judgement: Judgement, tallies: tuple[Tally, ...], clips: Clips) -> tuple[Any, ...]:
    judgement = judgement._replace(pixels=clips.extras.get("raw", judgement.pixels))
    return tuple(jax.vmap(tally)(judgement, clips) for tally in tallies)


def _of_settings(build: Callable[[Any], Any], tallies: tuple[Tally, ...], settings: Any, clips: Clips) -> Any:
    def at(setting: Any) -> Any:
        return _tallied(judgement_of(as_fusion(build(setting)), clips.batch.evidence), tallies, clips)

    return jax.vmap(at)(settings)


@partial(jax.jit, static_argnums=0)
def _of_temperatures(
    tallies: tuple[Tally, ...],
    temperatures: Float[Array, "cases"],
    gates: Bool[Array, "cases clips"],
    seeing: Uncalibrated,
    blind: Uncalibrated,
    clips: Clips,
) -> Any:
    def at(case: tuple[Array, Array]) -> Any:
        temperature, dropped = case
        odds, score = jax.tree.map(partial(jax.vmap(jnp.where), dropped), blind, seeing)
        judgement = as_judgement(calibrated(odds, temperature), clips.batch.evidence.where, score)
        return _tallied(judgement, tallies, clips)

    return jax.lax.map(at, (temperatures, gates))


@jax.jit
def _uncalibrated(params: Params, aligned: Evidence) -> Uncalibrated:
    odds, fused = PaperFusion(params, aligner=_in_place).uncalibrated(aligned)
    return odds, fused.score


def _in_place(evidence: Evidence) -> Float[Array, "*clips"]:
    return jnp.zeros_like(evidence.fps)


@jax.jit
def _offset(tau: float, evidence: Evidence) -> Float[Array, "clips"]:
    return PaperFusion(Params(tau))(evidence).offset


@jax.jit
def _gates(taus: Float[Array, "taus"], evidence: Evidence) -> Bool[Array, "taus clips"]:
    gate = partial(reliability_gate, evidence.visual.score, where=evidence.where)
    return jax.lax.map(gate, taus, batch_size=_TEMPERATURES_AT_ONCE) > 0
