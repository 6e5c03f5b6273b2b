"""The one training loop, with its checkpoints and curves."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx
from jaxtyping import Array
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.evaluation.mesh import gather, replicate, shard
from lava_jax.evaluation.plots import save
from lava_jax.files import failing_as, is_remote, local_copy, written_whole
from lava_jax.progress import progress
from lava_jax.training.settings import Training

FORMAT = 1
_KEPT = 2
Curves = dict[str, np.ndarray]


class Task(NamedTuple):
    """What to train.

    Attributes:
        parameters: Any pytree of float arrays.
        draw: A batch from a random generator, and from nothing else.
        loss: (parameters, batch, share of the steps done) -> the loss, and named scalars for the curves.
    """

    parameters: Any
    draw: Callable[[np.random.Generator], Any]
    loss: Callable[[Any, Any, Array], tuple[Array, dict[str, Array]]]


class Model(nnx.Module):
    """A pytree as an NNX module. The fusions are plain pytrees so that detection need not import Flax."""

    def __init__(self, parameters: Any) -> None:
        leaves, self.structure = jax.tree.flatten(parameters)
        self.leaves = nnx.List([nnx.Param(jax.device_put(np.asarray(x, np.float32))) for x in leaves])

    def __call__(self) -> Any:
        return jax.tree.unflatten(self.structure, [leaf.get_value() for leaf in self.leaves])


def fit(task: Task, config: Training, folder: Path) -> tuple[Any, Curves]:
    """The trained parameters and the curves. It goes on from the last checkpoint in `folder`, if any.

    Each step's batch depends on the seed and the step's number alone, so a resumed run repeats exactly.
    """
    model = Model(task.parameters)
    graph, state = nnx.split((model, nnx.Optimizer(model, _optimizer(config), wrt=nnx.Param)))
    leaves, structure = jax.tree.flatten(state)

    def rebuild(leaves: list[Array]) -> tuple[Model, nnx.Optimizer]:
        return nnx.merge(graph, jax.tree.unflatten(structure, leaves))

    @quick_jit
    def step(leaves: list[Array], batch: Any, done: Array) -> tuple[list[Array], dict[str, Array], Array]:
        model, optimizer = rebuild(leaves)
        differentiate = nnx.value_and_grad(lambda model: task.loss(model(), batch, done), has_aux=True)
        (loss, figures), gradients = differentiate(model)
        chex.assert_rank([loss, *figures.values()], 0)
        optimizer.update(model, gradients)
        finite = jnp.isfinite(loss + optax.tree.norm(model()))
        return jax.tree.leaves(nnx.state((model, optimizer))), {"loss": loss, **figures}, finite

    with open_checkpoints(folder) as checkpoints:
        first, leaves, curves = checkpoints.latest(gather(leaves), config.steps)
        leaves = replicate(leaves)
        for number in progress(range(first, config.steps), label="training", unit="step"):
            batch = shard(task.draw(np.random.default_rng([config.seed, 0, number])))
            updated, figures, finite = step(leaves, batch, np.float32(number / config.steps))
            if not finite:
                checkpoints.save(number, gather(leaves), curves)
                raise LavaError(
                    f"the loss or the weights became NaN or infinite at step {number + 1}; the last good "
                    f"checkpoint is in {folder}; try a lower learning_rate in a new folder"
                )
            leaves = updated
            for name, value in gather(figures).items():
                curves.setdefault(name, np.full(config.steps, np.nan, np.float32))[number] = value
            if (number + 1) % config.checkpoint_every == 0 or number + 1 == config.steps:
                checkpoints.save(number + 1, gather(leaves), curves)
                _log(number + 1, config, curves["loss"])
    if jax.process_index() == 0:
        _plot(curves, folder / "curves.png")
    return rebuild(gather(leaves))[0](), curves


class Checkpoints(NamedTuple):
    """Orbax writes each whole or not at all, in process 0. A bucket gets each as one archive."""

    folder: Path
    manager: ocp.CheckpointManager

    def latest(self, fresh: list[Any], steps: int) -> tuple[int, list[Any], Curves]:
        """The steps done, the state and the curves; `fresh` if there is no checkpoint."""
        if (step := self.manager.latest_step()) is None:
            return 0, fresh, {}
        try:
            saved = self.manager.restore(step, args=ocp.args.StandardRestore())
            if saved["format"] > FORMAT:
                raise LavaError(f"the checkpoints in {self.folder} are of a newer format; upgrade lava-jax")
            parts = np.split(saved["state"], np.cumsum([leaf.size for leaf in fresh])[:-1])
            state = [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, fresh, strict=True)]
        except (OSError, ValueError, KeyError, TypeError) as error:
            place = self.folder / "checkpoints" / str(step)
            raise LavaError(f"{place} is damaged or holds another model; remove it to go on") from error
        return step, state, {name: np.array(curve[:steps]) for name, curve in saved.get("curves", {}).items()}

    def save(self, step: int, state: list[np.ndarray], curves: Curves) -> None:
        if step in (0, self.manager.latest_step()) or jax.process_index() > 0:
            return
        # One array, as Orbax spends longer on each small one than on a training step.
        packed = np.concatenate([np.ravel(leaf) for leaf in state], dtype=np.float64)
        tree = {"format": FORMAT, "state": packed, "curves": curves}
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
        with ocp.CheckpointManager(home, options=options) as manager:
            yield Checkpoints(folder, manager)


def _archives(folder: Path) -> list[Path]:
    found = (each for each in (folder / "checkpoints").glob("*.zip") if each.stem.isdecimal())
    return sorted(found, key=lambda each: int(each.stem))


def _plot(curves: Curves, path: Path) -> None:
    """Each curve, averaged over a fiftieth of the run."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, curve in sorted(curves.items()):
        width = max(len(curve) // 50, 1)
        smoothed = np.ma.masked_invalid(sliding_window_view(curve, width)).mean(1)
        axes.plot(range(width, len(curve) + 1), smoothed, label=name)
    positive = all(np.nanmin(curve, initial=0) >= 0 for curve in curves.values())
    axes.set(xlabel="step", yscale="log" if positive else "symlog")
    figure.legend(loc="outside right upper")
    save(figure, path)


def _log(done: int, config: Training, losses: np.ndarray) -> None:
    """Progress for a log file, where there is no bar."""
    if jax.process_index() == 0 and sys.stderr and not sys.stderr.isatty():
        recent = losses[:done][-config.checkpoint_every :].mean()
        print(f"step {done} of {config.steps}: loss {recent:.4g}", file=sys.stderr, flush=True)


def _optimizer(config: Training) -> optax.GradientTransformation:
    warmup, peak = config.steps // 50, config.learning_rate
    rate = optax.warmup_cosine_decay_schedule(peak / 10, peak, warmup, config.steps)
    if config.optimizer == "adam":
        update = optax.adam(rate, b2=0.98)
    else:
        # Muon takes the matrices, and its unit-norm steps suit a higher rate than Adam's.
        update = optax.contrib.muon(
            lambda count: 3 * rate(count),
            beta=0.9,
            weight_decay=config.weight_decay,
            adam_learning_rate=rate,
            adam_b2=0.98,
        )
    return optax.chain(optax.clip_by_global_norm(1.0), update)
