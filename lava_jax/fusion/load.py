"""A fusion by name, or from the folder of a training run."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion.default.calibrator import Calibrator, Gate
from lava_jax.fusion.default.earlier import EarlierAligner
from lava_jax.fusion.default.model import Costs, DefaultFusion
from lava_jax.fusion.finding import Fusion
from lava_jax.fusion.own import as_fusion, in_eval_mode, new_model
from lava_jax.fusion.paper.method import PaperFusion
from lava_jax.fusion.paper.pipeline import Params
from lava_jax.weights import filled, find_weights, read_weights, save_weights

FILE_NAME = "fusion.npz"
SHIPPED = Path(__file__).parent / "default" / FILE_NAME
EARLIER = SHIPPED.with_name("earlier.npz")  # as version 0.1 shipped it; its runs go on from there
_OWN_RUN = r"^([^:]+:\w+):(.+)$"


def load_fusion(source: PathLike = "default", *, fusion: Any = None, **changes: Any) -> Fusion:
    """The "default" fusion, the "paper" one, or the one that `lava train` left in the folder `source`.

    The folder holds numbers and no code, so a model or a stage of your own is loaded into one that you give.

    Args:
        source: For your own model also "module:name:FOLDER", which makes it and loads it as a `Fusion`.
        fusion: Your own model, untrained. A copy of it with the run's weights is returned.
        changes: For the paper's fusion, `tau`, `window` or `temperature`; None changes nothing. For a
            run that trained an `aligner` or a `gate` of your own, an untrained one to load it into.
    """
    changes = {name: value for name, value in changes.items() if value is not None}
    if is_own_run(source):
        reference, folder = re.findall(_OWN_RUN, str(source))[0]
        return as_fusion(load_fusion(folder, fusion=new_model(reference), **changes))
    if source == "paper":
        return _paper(Params(), changes)
    path = SHIPPED if source == "default" else find_weights(source, FILE_NAME) if source else None
    if not path:
        raise LavaError(f'no fusion "{source}": give default, paper, or the folder of a training run')
    kind, arrays = read_weights(path, "a fusion")
    if fusion is not None and kind != "own":
        raise LavaError(f"{path} holds no model of your own, so it takes none to load into")
    if kind == "paper":
        return _paper(filled(Params(), arrays, path), changes)
    if kind not in ("default", "own"):
        raise LavaError(f"{path} holds {kind!r} weights, no fusion that this version knows; upgrade lava-jax")
    if settings := [name for name in changes if name in Params._fields]:
        raise LavaError(f"{settings[0]} is a setting of the paper's fusion; add --fusion paper")
    if kind == "own":
        if fusion is None or changes:
            raise LavaError(
                f"{source} holds the weights of your own model, and not its code; name that too, as "
                f"MODULE:NAME:{source}, or in Python pass an untrained one to load_fusion as fusion="
            )
        if isinstance(fusion, type):
            raise LavaError(f"load_fusion takes an untrained {fusion.__name__}, not the class itself")
        return in_eval_mode(
            filled({"model": fusion}, arrays, path, "give the model that it trained")["model"]
        )
    like = DefaultFusion.new() if "head.slopes" in arrays else _earlier(arrays)
    return filled(like._replace(**changes), arrays, path, "in Python, pass yours to load_fusion")


def save_fusion(folder: Path, fusion: Any, *, paper: bool = False) -> None:
    """Write what `load_fusion(folder)` reads. With `paper`, that is the fusion's three settings alone."""
    if paper:
        save_weights(folder / FILE_NAME, "paper", fusion.params)
    elif isinstance(fusion, DefaultFusion):
        save_weights(folder / FILE_NAME, "default", fusion)
    else:
        save_weights(folder / FILE_NAME, "own", {"model": fusion})


def is_own_run(source: PathLike) -> bool:
    """Whether it reads "module:name:FOLDER"."""
    return isinstance(source, str) and bool(re.match(_OWN_RUN, source)) and not os.path.exists(source)


def _earlier(arrays: dict[str, Any]) -> DefaultFusion:
    """The form of the fusions that version 0.1 trained."""
    rng, tracks = np.random.default_rng(0), "aligner.tracker.moves" in arrays
    reader = Calibrator.new(rng, width=16, summaries=0)._replace(tracks=None)
    return DefaultFusion(reader, Gate.new(rng), EarlierAligner.new(rng, tracks=tracks), Costs(*np.zeros(4)))


def _paper(params: Params, changes: dict[str, Any]) -> PaperFusion:
    tau, window, temperature = (float(value) for value in params._replace(**changes))  # type: ignore[arg-type]
    if not 0 <= tau <= 1:
        raise LavaError(f"tau must lie between 0 and 1, not {tau:g}")
    if not 0 <= window < math.inf:
        raise LavaError(f"window must be 0 frames or more, not {window:g}")
    if not 0 < temperature < math.inf:
        raise LavaError(f"temperature must be above 0, not {temperature:g}")
    return PaperFusion(Params(tau, window, temperature))
