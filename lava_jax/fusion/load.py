"""A fusion by name, or from the folder of a training run."""

import math
import os
from pathlib import Path
from typing import Any

from lava_jax.errors import LavaError
from lava_jax.files import PathLike
from lava_jax.fusion.default import DefaultFusion
from lava_jax.fusion.finding import Fusion
from lava_jax.fusion.paper.method import PaperFusion
from lava_jax.fusion.paper.pipeline import Params
from lava_jax.fusion.weights import FILE_NAME, filled, read_weights

SHIPPED = Path(__file__).parent / "default" / FILE_NAME


def load_fusion(source: PathLike = "default", **changes: Any) -> Fusion:
    """The "default" fusion, the "paper" one, or the one that `lava train` left in the folder `source`.

    Args:
        changes: For the paper's fusion, `tau`, `window` or `temperature`; None changes nothing. For a
            run that trained an `aligner` or a `gate` of your own, an untrained one to load it into,
            since the file holds no code.
    """
    changes = {name: value for name, value in changes.items() if value is not None}
    if source == "paper":
        return _paper(Params(), changes)
    path = SHIPPED if source == "default" else _locate(source)
    kind, arrays = read_weights(path)
    if kind == "paper":
        return _paper(filled(Params(), arrays, path), changes)
    if kind != "default":
        raise LavaError(f"{path} holds a kind of fusion that this version lacks; upgrade lava-jax")
    if settings := [name for name in changes if name in Params._fields]:
        raise LavaError(f"{settings[0]} is a setting of the paper's fusion; add --fusion paper")
    return filled(DefaultFusion.new()._replace(**changes), arrays, path)


def _locate(source: PathLike) -> Path:
    path = Path(source)
    if not os.fspath(source) or not os.path.exists(path):
        raise LavaError(
            f'no fusion "{os.fspath(source)}": give default, paper, or the folder of a training run'
        )
    if path.is_dir() and not (path / FILE_NAME).exists():
        raise LavaError(f"{path} holds no {FILE_NAME}: it is not the folder of a finished training run")
    return path / FILE_NAME if path.is_dir() else path


def _paper(params: Params, changes: dict[str, Any]) -> PaperFusion:
    tau, window, temperature = (float(value) for value in params._replace(**changes))  # type: ignore[arg-type]
    if not 0 <= tau <= 1:
        raise LavaError(f"tau must lie between 0 and 1, not {tau:g}")
    if not 0 <= window < math.inf:
        raise LavaError(f"window must be 0 frames or more, not {window:g}")
    if not 0 < temperature < math.inf:
        raise LavaError(f"temperature must be above 0, not {temperature:g}")
    return PaperFusion(Params(tau, window, temperature))
