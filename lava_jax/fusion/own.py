"""A researcher's own model as a `Fusion`: a Flax NNX module, a callable pytree or a function."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lava_jax.errors import LavaError
from lava_jax.fusion.default import DefaultFusion
from lava_jax.fusion.finding import Finding, Fusion
from lava_jax.fusion.paper.method import PaperFusion
from lava_jax.own_code import resolve
from lava_jax.scores.evidence import Evidence, as_arrays, probability
from lava_jax.weights import partition


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnFusion:
    """A model's arrays, and the function that puts it together again.

    `jit` tells programs apart by that function, which is new for each `as_fusion`. So it never runs what it
    traced before the user changed their code.
    """

    arrays: list[Any]
    build: Callable[[list[Any]], Any] = field(metadata={"static": True})

    def __call__(self, evidence: Evidence) -> Finding:
        evidence = jax.tree.map(jnp.asarray, as_arrays(evidence))
        if evidence.where.ndim > 1:
            return as_finding(self.build(self.arrays)(evidence), evidence)
        finding = self(jax.tree.map(lambda leaf: leaf[None], evidence))
        return jax.tree.map(lambda leaf: leaf[0] if jnp.ndim(leaf) else leaf, finding)


def as_fusion(model: Any) -> Fusion:
    """Your model as a pytree that gives a `Finding`, for a batch or for one clip.

    Args:
        model: Maps a batch of `Evidence` to a `Finding`, or to log odds of shape (clips, frames). Log odds
            do not say which track is forged, so each track with evidence is blamed. An NNX module runs in
            its evaluation mode.
    """
    if isinstance(model, DefaultFusion | PaperFusion | OwnFusion):
        return model
    if inspect.isclass(model) or not callable(model):
        raise LavaError(f"a fusion is a function of Evidence, or an object that can be called, not {model!r}")
    return OwnFusion(*partition(in_eval_mode(model), lambda leaf: isinstance(leaf, jax.Array | np.ndarray)))


def as_finding(answer: Any, evidence: Evidence) -> Finding:
    """What a model gave for `evidence`: a finding already, or log odds."""
    if isinstance(answer, Finding):
        return answer
    if (shape := getattr(answer, "shape", type(answer).__name__)) != evidence.where.shape:
        raise LavaError(
            f"a fusion must give a Finding, or log odds of the shape of its scores, {evidence.where.shape}; "
            f"this one gave {shape}"
        )
    visual, audio = (
        evidence.where & ~(jnp.isnan(track.score) & jnp.isnan(track.log_ratio))
        for track in (evidence.visual, evidence.audio)
    )
    forged = probability(jnp.asarray(answer, float))
    return Finding(
        probability=jnp.where(visual | audio, forged, 0),
        visual=jnp.where(visual, forged, 0),
        audio=jnp.where(audio, forged, 0),
        known=visual | audio,
        visual_lost=jnp.where(visual.any(-1), 0.0, 1.0),
        audio_lost=jnp.where(audio.any(-1), 0.0, 1.0),
        offset=jnp.full(evidence.where.shape[:-1], jnp.nan),
    )


def new_model(reference: str, folder: Path = Path(), seed: int = 0) -> Any:
    """The model that "module:name" names. A class or a function makes it, with any `seed` or `rngs`."""
    maker = resolve(reference, folder)
    if not (inspect.isclass(maker) or inspect.isfunction(maker)):
        return maker
    takes = seeded_by(maker)
    arguments: dict[str, Any] = {"seed": seed} if "seed" in takes else {}
    if "rngs" in takes:
        from flax import nnx

        arguments["rngs"] = nnx.Rngs(seed)
    try:
        return maker(**arguments)
    except TypeError as error:
        raise LavaError(f"{reference} must make a model from `seed`, `rngs` or nothing: {error}") from error


def seeded_by(maker: Any) -> set[str]:
    """Which of `seed` and `rngs` it takes. NNX's metaclass hides a class's own signature."""
    functions: list[Any] = [maker, maker.__init__] if inspect.isclass(maker) else [maker]
    return {"seed", "rngs"} & {name for each in functions for name in inspect.signature(each).parameters}


def is_module(node: Any) -> bool:
    """Whether it is an NNX module. Flax takes seconds to import, and whoever has a module has done so."""
    return "flax.nnx" in sys.modules and isinstance(node, sys.modules["flax.nnx"].Module)


def in_eval_mode(model: Any) -> Any:
    """A copy, whose NNX modules drop nothing out and normalise by their running averages."""

    def switched(node: Any) -> Any:
        if is_module(node):
            node = sys.modules["flax.nnx"].clone(node)
            node.eval()
        return node

    return jax.tree.map(switched, model, is_leaf=is_module)
