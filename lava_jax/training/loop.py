"""The one training loop."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.evaluation.mesh import gather, replicate, shard
from lava_jax.evaluation.plots import save
from lava_jax.fusion.own import is_module
from lava_jax.progress import progress
from lava_jax.training.checkpoints import Curves, Saved, open_checkpoints
from lava_jax.training.settings import Training, Validation
from lava_jax.weights import is_key, is_weight, partition

Callback = Callable[[int, dict[str, float]], object]
WATCHED = "validation_loss"


class Task(NamedTuple):
    """What to train.

    Attributes:
        parameters: Any pytree. Its floats are trained, and so is each `nnx.Param` of the modules in it.
        draw: A batch, or a list of batches, from a random generator, and from nothing else.
        loss: (parameters, batch, share of the steps done) -> the loss, and named scalars for the curves.
        validate: From the parameters to figures, with "validation_loss" among them.
        own_code: Whether the loss runs a user's code, which may have changed since a checkpoint.
    """

    parameters: Any
    draw: Callable[[np.random.Generator], Any]
    loss: Callable[[Any, Any, Array], tuple[Array, dict[str, Array]]]
    validate: Callable[[Any], dict[str, float]] | None = None
    own_code: bool = False


class Model(nnx.Module):
    """A pytree as an NNX module. The fusions are plain pytrees so that detection need not import Flax."""

    def __init__(self, parameters: Any) -> None:
        parts, self.build = partition(parameters, lambda x: is_module(x) or is_weight(x), is_module)
        self.leaves = nnx.List(
            [
                nnx.clone(x) if is_module(x) else nnx.Param(jnp.asarray(np.asarray(x, np.float32)))
                for x in parts
            ]
        )
        self.train()

    def __call__(self) -> Any:
        return self.build([leaf if is_module(leaf) else leaf.get_value() for leaf in self.leaves])


def fit(task: Task, config: Training, folder: Path, callback: Callback | None = None) -> tuple[Any, Curves]:
    """The trained parameters, or the best validated ones, and the curves.

    It goes on from the last checkpoint in `folder`, if any. Each step's batch depends on the seed and the
    step's number alone, so a resumed run repeats exactly.
    """
    model = Model(task.parameters)
    graph, first_state = nnx.split((model, nnx.Optimizer(model, _optimizer(config), wrt=nnx.Param)))
    originals, structure = jax.tree.flatten(first_state)
    fresh, validation = gather(_as_numbers(first_state)), config.validation or Validation()
    patience = validation.patience or np.inf

    def rebuild(state: list[Any]) -> tuple[Model, nnx.Optimizer]:
        pairs = zip(state, originals, strict=True)
        leaves = [jax.random.wrap_key_data(x) if is_key(original) else x for x, original in pairs]
        return nnx.merge(graph, jax.tree.unflatten(structure, leaves))

    @quick_jit
    def update(state: list[Array], batch: Any, done: Array) -> tuple[list[Array], dict[str, Array], Array]:
        model, optimizer = rebuild(state)
        differentiate = nnx.value_and_grad(lambda model: task.loss(model(), batch, done), has_aux=True)
        (loss, figures), gradients = differentiate(model)
        chex.assert_rank([loss, *figures.values()], 0)
        optimizer.update(model, gradients)
        finite = jnp.isfinite(loss + optax.tree.norm(nnx.state(model, nnx.Param)))
        return _as_numbers(nnx.state((model, optimizer))), {"loss": loss, **figures}, finite

    def step(state: list[Any], number: int) -> tuple[list[Any], dict[str, float], bool]:
        drawn = task.draw(np.random.default_rng([config.seed, 0, number]))
        batch = list(map(shard, drawn)) if isinstance(drawn, list) else shard(drawn)
        state, figures, finite = update(state, batch, np.float32(number / config.steps))
        return state, {name: float(value) for name, value in gather(figures).items()}, bool(finite)

    def fingerprint(state: list[Any]) -> np.ndarray:
        """The first batch's loss, at the start and now. It tells a change in any code that the loss runs."""
        return np.array([step(each, 0)[1]["loss"] for each in (replicate(fresh), state)])

    def status() -> str:
        return f"loss {curves['loss'][:done][-20:].mean():.4g}"

    def keep(done: int) -> None:
        checkpoints.save(
            Saved(done, gather(state) + best, curves, fingerprint(state) if task.own_code else None)
        )

    with open_checkpoints(folder) as checkpoints:
        first, arrays, curves, began_as = checkpoints.latest(
            fresh * (2 if task.validate else 1), config.steps
        )
        state, best = replicate(arrays[: len(fresh)]), arrays[len(fresh) :]
        if began_as is not None and not np.allclose(began_as, fingerprint(state), rtol=1e-3, atol=1e-6):
            raise LavaError(f"{folder} holds a run of other code or first weights; give --out a new folder")
        # Weights that were trained before stay the result until a step does better.
        at_start = task.validate(rebuild(fresh)[0]())[WATCHED] if task.validate and config.start else np.inf
        waited = partial(_waited, at_start)
        numbers = range(first, first if waited(curves) >= patience else config.steps)
        for number in progress(numbers, label="training", unit="step", status=status):
            updated, figures, finite = step(state, number)
            done, last = number + 1, number + 1 == config.steps
            if finite and task.validate and (done % validation.every == 0 or last):
                figures |= task.validate(rebuild(gather(updated))[0]())
                finite = np.isfinite(figures[WATCHED])
            if not finite:
                keep(number)
                raise LavaError(
                    f"the loss or the weights became NaN or infinite at step {done}; {_advice(done)}"
                )
            state = updated
            for name, value in figures.items():
                if name not in curves:
                    curves[name] = np.full(config.steps, np.nan, np.float32)
                curves[name][number] = value
            if WATCHED in figures and waited(curves) == 0:
                best = gather(state)
            stops = waited(curves) >= patience
            if done % config.checkpoint_every == 0 or last or stops:
                keep(done)
            if callback and jax.process_index() == 0:
                callback(done, dict(figures))
            if stops:
                break
    if jax.process_index() == 0:
        _plot(curves, folder / "curves.png")
    return rebuild(jax.device_put(best or gather(state)))[0](), curves


def _as_numbers(state: Any) -> list[Array]:
    return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(state)]


def _waited(at_start: float, curves: Curves) -> int:
    """How many validations have followed the best one."""
    if WATCHED not in curves:
        return 0
    losses = np.r_[np.nan_to_num(at_start, nan=np.inf), curves[WATCHED][~np.isnan(curves[WATCHED])]]
    return len(losses) - 1 - int(losses.argmin())


def _advice(step: int) -> str:
    if step == 1:
        return "missing scores and padding are NaN, so a model of your own must replace them (jnp.nan_to_num)"
    return "the last good step is kept as a checkpoint; try a lower learning_rate in a new folder"


def _plot(curves: Curves, path: Path) -> None:
    """Each curve, averaged over a fiftieth of its points."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, curve in sorted(curves.items()):
        steps = np.flatnonzero(np.isfinite(curve))
        axes.plot(steps + 1, uniform_filter1d(curve[steps], max(len(steps) // 50, 1)), label=name)
    positive = all(np.nanmin(curve, initial=0) >= 0 for curve in curves.values())
    axes.set(xlabel="step", yscale="log" if positive else "symlog")
    figure.legend(loc="outside right upper")
    save(figure, path)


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
