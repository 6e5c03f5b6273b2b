"""A run's checkpoints, on disk or in a bucket."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore

from lava_jax.errors import LavaError
from lava_jax.files import failing_as, is_remote, local_copy, written_whole

FORMAT = 1
_KEPT = 2
Curves = dict[str, np.ndarray]


class Saved(NamedTuple):
    """A run after `step` steps.

    Attributes:
        state: The model's and the optimiser's arrays, and then those of the best step if it is validated.
        fingerprint: Of the user's code, if any takes part.
    """

    step: int
    state: list[np.ndarray]
    curves: Curves
    fingerprint: np.ndarray | None = None


class Checkpoints(NamedTuple):
    """Orbax writes each whole or not at all, in process 0. A bucket gets each as one archive."""

    folder: Path
    manager: ocp.CheckpointManager

    def latest(self, fresh: list[Any], steps: int) -> Saved:
        """The last checkpoint, or the state `fresh` at step 0."""
        if (step := self.manager.latest_step()) is None:
            return Saved(0, fresh, {})
        try:
            _read_through(Path(self.manager.directory, str(step), "default"))
            saved = self.manager.restore(step, args=ocp.args.StandardRestore())
            if saved["format"] > FORMAT:
                raise LavaError(f"the checkpoints in {self.folder} are of a newer format; upgrade lava-jax")
            parts = np.split(saved["state"], np.cumsum([leaf.size for leaf in fresh])[:-1])
            state = [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, fresh, strict=True)]
        except (OSError, ValueError, KeyError, TypeError) as error:
            place = self.folder / "checkpoints" / str(step)
            raise LavaError(f"{place} is damaged or holds another model; remove it to go on") from error
        curves = {name: np.array(curve[:steps]) for name, curve in saved.get("curves", {}).items()}
        return Saved(step, state, curves, saved.get("fingerprint"))

    def save(self, saved: Saved) -> None:
        step, state, curves, fingerprint = saved
        if step in (0, self.manager.latest_step()) or jax.process_index() > 0:
            return
        # One array, as Orbax spends longer on each small one than on a training step.
        packed = np.concatenate([np.ravel(leaf).astype(np.float64) for leaf in state])
        tree = {"format": FORMAT, "state": packed, "curves": curves}
        if fingerprint is not None:
            tree["fingerprint"] = fingerprint
        if not self.manager.save(step, args=ocp.args.StandardSave(tree)):
            raise LavaError(f"cannot write the checkpoint of step {step} in {self.folder}")
        if is_remote(self.folder):
            with written_whole(self.folder / "checkpoints" / f"{step}.zip") as draft:
                shutil.make_archive(str(draft.with_suffix("")), "zip", self.manager.directory, str(step))
            for old in _archives(self.folder)[:-_KEPT]:
                old.unlink()
        names = sorted(curves)
        rows = np.column_stack([np.arange(1, step + 1), *(curves[name][:step] for name in names)])
        with written_whole(self.folder / "curves.csv") as draft:
            np.savetxt(draft, rows, "%.8g", ",", header=",".join(["step", *names]), comments="")


@contextmanager
def open_checkpoints(folder: Path) -> Iterator[Checkpoints]:
    with TemporaryDirectory() as scratch:
        home = Path(scratch) if is_remote(folder) else (folder / "checkpoints").resolve()
        home.mkdir(parents=True, exist_ok=True)
        for archive in _archives(folder)[-1:]:  # also those of a run that was copied out of its bucket
            if not (home / archive.stem).exists():
                with local_copy(archive) as file, failing_as("read", archive):
                    shutil.unpack_archive(file, home)
        me = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            max_to_keep=_KEPT,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=me == 0,
            create=False,
            multiprocessing_options=ocp.options.MultiprocessingOptions(me, {me}, f"process{me}"),
        )
        try:
            manager = ocp.CheckpointManager(home, options=options)
        except (ValueError, KeyError, TypeError) as error:
            raise LavaError(f"{folder / 'checkpoints'} is damaged; remove the last one to go on") from error
        with manager:
            yield Checkpoints(folder, manager)


def _archives(folder: Path) -> list[Path]:
    found = (each for each in (folder / "checkpoints").glob("*.zip") if each.stem.isdecimal())
    return sorted(found, key=lambda each: int(each.stem))


def _read_through(item: Path) -> None:
    """Meet any damage first. Orbax reads all arrays at once, and if one fails the rest print tracebacks."""
    base = {"driver": "file", "path": f"{item}/"}
    store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    if not (keys := store.list().result()):
        raise ValueError("it holds no arrays")
    for name in (key.decode().removesuffix(".zarray") for key in keys if key.endswith(b".zarray")):
        tensorstore.open({"driver": "zarr"}, kvstore=store / name).result().read().result()
