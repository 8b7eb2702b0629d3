"""Running one function on several devices at once, each on its own part of the arguments."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from regenjax.basics.types import PyTree

T = TypeVar("T")
AXIS = "devices"


def mesh_of(devices: Sequence[jax.Device]) -> Mesh:
    """Return the devices as JAX wants them: in a row."""
    return Mesh(np.array(devices), (AXIS,))


def copied(tree: T, mesh: Mesh) -> T:
    """Put a copy on every device."""
    return jax.device_put(jax.device_get(tree), NamedSharding(mesh, PartitionSpec()))


def spread(tree: T, mesh: Mesh) -> T:
    """Share out each array among the devices, along its first axis."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def one_each(parts: Sequence[T], mesh: Mesh) -> T:
    """Give each device one of the parts."""
    return spread(jax.tree.map(lambda *arrays: np.stack(arrays), *parts), mesh)


def part_on(device: int, tree: T) -> T:
    """Fetch one device's part of what `one_each` or `on_each_device` gave."""
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(device))[0], tree)


def on_each_share(function: Callable[[PyTree, PyTree], T], mesh: Mesh) -> Callable[..., T]:
    """Return `function(copied, spread)` for all the devices. None waits for another's loops."""
    shares = PartitionSpec(AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), shares), out_specs=shares, check_vma=False
    )


def on_each_device(function: Callable[[PyTree, PyTree], T], mesh: Mesh) -> Callable[..., T]:
    """The same for a function of one part, from `one_each`, that gives one part."""

    def of_share(fixed: PyTree, share: PyTree) -> T:
        part = jax.tree.map(lambda array: array[0], share)
        return jax.tree.map(lambda array: array[None], function(fixed, part))

    return on_each_share(of_share, mesh)
