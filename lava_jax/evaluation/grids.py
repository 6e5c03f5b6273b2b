"""Many settings of a fusion on one batch, with the work that they share done once."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lava_jax.compiling import quick_jit
from lava_jax.evaluation.clips import Clips
from lava_jax.evaluation.judges import judgement_of, told
from lava_jax.evaluation.measures import Tally
from lava_jax.evaluation.mesh import gather
from lava_jax.fusion import Evidence, PaperFusion, Params, reliability_gate
from lava_jax.fusion.own import as_fusion

_TEMPERATURES_AT_ONCE = 12
_FUSIONS_AT_ONCE = 4  # each may hold all of a network's layers
_KEEPS, _DROPS = 2.0, -1.0  # values of τ that decide the gate for every clip

Compiled = Callable[[tuple[Tally, ...]], Callable[[Any, Clips], Any]]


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


class _Row(NamedTuple):
    """One fusion of the scores, its temperatures, and for each of those the settings that have it."""

    window: float | None  # None with the picture dropped, where the window plays no part
    temperatures: Float[np.ndarray, "temperatures"]
    settings: list[np.ndarray]


class PaperGrid:
    """The paper's settings.

    τ only decides whether a clip's picture is dropped. So the clips are fused once for each W and once with
    no picture, each fusion serves all its T, and each setting picks its own from those, clip by clip.
    """

    def __init__(self, params: Params, width: int) -> None:
        """`width` is how many temperatures go through at once."""
        tau, window, temperature = map(np.asarray, params)
        self._taus, self._tau_of = np.unique(tau, return_inverse=True)
        self._rows = [*_rows(None, np.arange(len(tau)), temperature, width)]
        for each in np.unique(window):
            self._rows += _rows(float(each), np.flatnonzero(window == each), temperature, width)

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
        aligned = {tau: told(clips.batch, _offset(tau, evidence)) for tau in (_KEEPS, _DROPS)}
        for window, temperatures, settings in self._rows:
            tau = _DROPS if window is None else _KEEPS
            chosen = [dropped[self._tau_of[each]] == (window is None) for each in settings]
            if any(each.any() for each in chosen):
                params = Params(tau, window or 0.0, temperatures)
                found = gather(_of_temperatures(tallies, params, aligned[tau].evidence, clips))
                for place, case in enumerate(zip(settings, chosen, strict=True)):
                    yield Case(_row(found, place), *case)


def _rows(window: float | None, settings: np.ndarray, temperature: np.ndarray, width: int) -> Iterator[_Row]:
    for some in _in_rows(np.unique(temperature[settings]), width):
        yield _Row(window, np.resize(some, width), [settings[temperature[settings] == each] for each in some])


def _in_rows(values: np.ndarray, width: int) -> list[np.ndarray]:
    return np.split(values, range(width, len(values), width))


def _row(tree: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _tallied(fusion: Any, tallies: tuple[Tally, ...], evidence: Evidence, clips: Clips) -> tuple[Any, ...]:
    judgement = judgement_of(fusion, evidence)
    judgement = judgement._replace(pixels=clips.extras.get("raw", judgement.pixels))
    return tuple(jax.vmap(tally)(judgement, clips) for tally in tallies)


def _of_settings(build: Callable[[Any], Any], tallies: tuple[Tally, ...], settings: Any, clips: Clips) -> Any:
    def at(setting: Any) -> Any:
        return _tallied(as_fusion(build(setting)), tallies, clips.batch.evidence, clips)

    return jax.vmap(at)(settings)


@partial(jax.jit, static_argnums=0)
def _of_temperatures(tallies: tuple[Tally, ...], params: Params, aligned: Evidence, clips: Clips) -> Any:
    def at(temperature: Array) -> Any:
        fusion = PaperFusion(params._replace(temperature=temperature), aligner=_in_place)
        return _tallied(fusion, tallies, aligned, clips)

    return jax.vmap(at)(jnp.asarray(params.temperature))


def _in_place(evidence: Evidence) -> Float[Array, "*clips"]:
    return jnp.zeros_like(evidence.fps)


@jax.jit
def _offset(tau: float, evidence: Evidence) -> Float[Array, "clips"]:
    return PaperFusion(Params(tau))(evidence).offset


@jax.jit
def _gates(taus: Float[Array, "taus"], evidence: Evidence) -> Bool[Array, "taus clips"]:
    gate = partial(reliability_gate, evidence.visual.score, where=evidence.where)
    return jax.lax.map(gate, taus, batch_size=_TEMPERATURES_AT_ONCE) > 0
