"""Laying seeds and windows out over every visible device, on one host or several."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class DeviceLayout:
    """A mesh whose first axis divides the seeds, and whose second divides each seed's windows."""

    def __init__(self, seeds: int = 1, devices: Sequence[Any] = ()) -> None:
        grid = np.array(devices or jax.devices())
        # `Mesh` has automatic axes; `jax.make_mesh` would make them explicit, where gathers raise.
        mesh = Mesh(grid.reshape(math.gcd(seeds, len(grid)), -1), ("seed", "window"))
        self.window_shards: int = mesh.shape["window"]
        self.everywhere = NamedSharding(mesh, PartitionSpec())
        self.by_seed = NamedSharding(mesh, PartitionSpec("seed"))
        self.by_window = NamedSharding(mesh, PartitionSpec("window"))
        self.by_seed_and_window = NamedSharding(mesh, PartitionSpec("seed", "window"))

    def padded(self, windows: int) -> int:
        """The smallest batch of at least this many windows that divides among the devices."""
        return math.ceil(windows / self.window_shards) * self.window_shards


def window_shards(array: jax.Array) -> int:
    """The number of devices that share the windows, in the program that this array belongs to."""
    return jax.typeof(array).sharding.mesh.shape.get("window", 1)


def sum_over_devices(term: Callable[[Any, Any], Any], shared: Any, by_window: Any) -> Any:
    """Each device computes `term` from `shared` and from its own windows, and the results are added.

    This is for a loop over windows, which the compiler would otherwise run in full on every device.
    """
    first = jax.tree.leaves(by_window)[0]
    if window_shards(first) == 1:
        return term(shared, by_window)
    terms = jax.shard_map(
        lambda *inputs: jax.tree.map(lambda total: total[None], term(*inputs)),
        mesh=jax.typeof(first).sharding.mesh,
        in_specs=(PartitionSpec(), PartitionSpec("window")),
        out_specs=PartitionSpec("window"),
        axis_names={"window"},
        check_vma=False,
    )
    return jax.tree.map(jax.numpy.sum, terms(shared, by_window))


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Put host arrays on the devices. Every host holds all of `tree`, and places its own part."""
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__), tree)


def fetch(tree: Any) -> Any:
    """Copy whole arrays back to this host. With several hosts, all must call it."""
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(np.array, jax.device_get(tree))


def is_writer() -> bool:
    """Whether this is the one host that writes files."""
    return jax.process_index() == 0


def agree(number: int) -> int:
    """The largest of the hosts' numbers. It also makes them wait for each other."""
    return number if jax.process_count() == 1 else int(multihost_utils.process_allgather(np.int32(number)).max())


def on_cpu() -> bool:
    """Whether JAX computes on the CPU."""
    return jax.default_backend() == "cpu"


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Within this, JAX computes on the CPU, unless `JAX_PLATFORMS` leaves that out."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def has_bfloat16() -> bool:
    """Whether the device multiplies bfloat16 natively, as a TPU does and NVIDIA's cards have since Ampere."""
    device = jax.local_devices()[0]
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return device.platform == "tpu" or (major.isdigit() and int(major) >= 8)
