"""Clips spread over devices and hosts. Every process runs the same program, and JAX does the rest."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from lava_jax.errors import LavaError
from lava_jax.files import PathLike, make_folder, write_text

Tree = TypeVar("Tree")
AXIS = "data"


@dataclass(frozen=True)
class Cluster:
    """How the processes of one run find each other.

    Attributes:
        coordinator: "HOST:PORT" of process 0, which listens on that address alone; "auto" where JAX can
            detect the cluster (a TPU pod, Slurm); empty for a single process.
        processes: Their number.
        process: This one's number, from 0.
        timeout: Seconds to wait for the others.
        cpu_devices: Simulate so many devices per process on the CPU; 0 uses the real ones.
        devices: This process's GPUs, by their numbers on its host. By default it takes them all, or the one
            of its own number where the coordinator's address shows that all processes share a host.
    """

    coordinator: str = ""
    processes: int = 1
    process: int = 0
    cpu_devices: int = 0
    timeout: int = 300
    devices: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.process < self.processes:
            raise ValueError("process must be at least 0 and less than processes")
        if self.processes > 1 and not self.coordinator:
            raise ValueError("several processes need a coordinator, as HOST:PORT")
        if self.coordinator not in ("", "auto") and not self.coordinator.rpartition(":")[2].isdigit():
            raise ValueError('coordinator must be HOST:PORT or "auto"')

    def own_devices(self) -> tuple[int, ...] | None:
        """None leaves the choice to JAX and the environment."""
        shares_host = self.processes > 1 and self.coordinator.startswith(("127.", "localhost:", "[::1]"))
        chosen = {"CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"} & os.environ.keys()
        return self.devices or ((self.process,) if shares_host and not chosen else None)

    def join(self) -> None:
        """Call this before any JAX operation."""
        if self.cpu_devices > 0:
            jax.config.update("jax_num_cpu_devices", self.cpu_devices)
        if not self.coordinator or jax.distributed.is_initialized():
            return
        if self.coordinator == "auto":
            jax.distributed.initialize(
                local_device_ids=self.devices or None, initialization_timeout=self.timeout
            )
            return
        jax.distributed.initialize(
            self.coordinator,
            self.processes,
            self.process,
            local_device_ids=self.own_devices(),
            coordinator_bind_address=self.coordinator,  # the default listens on every interface
            cluster_detection_method="deactivate",
            initialization_timeout=self.timeout,
        )


def shared_folder(path: PathLike) -> Path:
    """Make the folder, and see that all processes mean the same one: else some would wait for ever."""
    if jax.process_count() == 1:
        return make_folder(path)
    token = multihost_utils.broadcast_one_to_all(np.int32(secrets.randbits(31)))
    failure = None
    try:
        folder = make_folder(path)
        write_text(probe := folder / f".{token}.{jax.process_index()}.probe", "")
    except LavaError as error:
        failure = error
    if not everywhere(not failure):
        raise failure or LavaError(f"another process cannot write into {path}")
    shared = everywhere((folder / f".{token}.0.probe").exists())
    probe.unlink()
    if not shared:
        raise LavaError(
            f"the {jax.process_count()} processes do not share {path}, as checkpoints and extracted scores "
            "need; give --out a folder on a shared disk, or in a bucket"
        )
    return folder


def everywhere(holds: bool) -> bool:
    """Whether it holds in every process. Each waits here for all."""
    return bool(multihost_utils.process_allgather(np.bool(holds)).all())


def pad_clips(batch: Tree, clips: int) -> Tree:
    """Lengthen the first axis to `clips`. Masks are False in the new rows; numbers repeat the last row."""

    def pad(leaf: Any) -> Any:
        if len(leaf) == clips:
            return leaf
        widths = [(0, clips - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return np.pad(leaf, widths) if leaf.dtype == bool else np.pad(leaf, widths, "edge")

    return jax.tree.map(pad, batch)


def shard(batch: Tree) -> Tree:
    """Split the clips, which every process holds, over all devices. Empty clips fill an uneven count."""
    clips = len(jax.tree.leaves(batch)[0])
    return _place(pad_clips(batch, clips + -clips % jax.device_count()), PartitionSpec(AXIS))


def replicate(tree: Tree) -> Tree:
    """A copy on every device."""
    return _place(tree, PartitionSpec())


def _place(tree: Tree, partition: PartitionSpec) -> Tree:
    mesh = jax.make_mesh((jax.device_count(),), (AXIS,), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, partition)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), arrays)


def gather(tree: Any) -> Any:
    """Whole NumPy arrays, in every process."""

    def whole(leaf: Any) -> np.ndarray:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)
