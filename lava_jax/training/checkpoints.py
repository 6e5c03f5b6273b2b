"""A run's checkpoints and curves. Orbax writes each checkpoint whole or not at all."""

from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import orbax.checkpoint as ocp

from lava_jax.errors import LavaError
from lava_jax.files import written_whole

FORMAT = 1


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self.manager = ocp.CheckpointManager((folder / "checkpoints").resolve(), options=options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.manager.close()

    def latest(self, fresh: list[Any], steps: int) -> tuple[int, list[Any], dict[str, np.ndarray]]:
        """The steps done, the state and the curves; `fresh` if there is no checkpoint."""
        if (step := self.manager.latest_step()) is None:
            return 0, fresh, {}
        try:
            saved = self.manager.restore(step, args=ocp.args.StandardRestore())
            if saved["format"] > FORMAT:
                raise LavaError(f"the checkpoints in {self.folder} are of a newer format; upgrade lava-jax")
            state, curves = _unpack(saved["state"], fresh), dict(saved.get("curves", {}))
        except (OSError, ValueError, KeyError, TypeError) as error:
            place = self.folder / "checkpoints" / str(step)
            raise LavaError(f"{place} is damaged or holds another model; remove it to go on") from error
        return step, state, {name: np.array(curve[:steps]) for name, curve in curves.items()}

    def save(self, step: int, state: list[np.ndarray], curves: dict[str, np.ndarray]) -> None:
        if step == 0 or step == self.manager.latest_step():
            return
        # One array, as Orbax spends longer on each small one than on a training step.
        packed = np.concatenate([np.ravel(leaf) for leaf in state], dtype=np.float64)
        tree = {"format": FORMAT, "state": packed, "curves": curves}
        if not self.manager.save(step, args=ocp.args.StandardSave(tree)):
            raise LavaError(f"cannot write the checkpoint of step {step} in {self.folder}")
        if jax.process_index() == 0:
            self._write_curves(step, curves)

    def _write_curves(self, steps: int, curves: dict[str, np.ndarray]) -> None:
        names = sorted(curves)
        rows = np.column_stack([np.arange(1, steps + 1), *(curves[name][:steps] for name in names)])
        with written_whole(self.folder / "curves.csv") as draft:
            np.savetxt(draft, rows, "%.8g", ",", header=",".join(["step", *names]), comments="")


def _unpack(packed: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    parts = np.split(packed, np.cumsum([leaf.size for leaf in like])[:-1])
    return [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, like, strict=True)]
