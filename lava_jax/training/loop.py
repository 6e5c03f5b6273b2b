"""The one training loop."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from lava_jax.compiling import quick_jit
from lava_jax.errors import LavaError
from lava_jax.evaluation.mesh import data_mesh, gather, replicate, shard
from lava_jax.progress import progress
from lava_jax.training.checkpoints import Checkpoints
from lava_jax.training.settings import Training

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
    mesh, model = data_mesh(), Model(task.parameters)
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

    with Checkpoints(folder) as checkpoints:
        first, leaves, curves = checkpoints.latest(gather(leaves), config.steps)
        leaves = replicate(leaves, mesh)
        for number in progress(range(first, config.steps), label="training", unit="step"):
            batch = shard(task.draw(np.random.default_rng([config.seed, 0, number])), mesh)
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
    return rebuild(gather(leaves))[0](), curves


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
            lambda count: 3 * rate(count), beta=0.9, adam_learning_rate=rate, adam_b2=0.98
        )
    return optax.chain(optax.clip_by_global_norm(1.0), update)
