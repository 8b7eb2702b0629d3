"""What the kernels share: lanes, indexing, the test that ends a loop, and their rule for `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def lane_count(cycles: int, per_lane: int, backend: str | None = None, most: int = 2048) -> int:
    """How many chains to run side by side.

    A loop lasts as long as its slowest lane, so on a CPU each lane should have `per_lane` cycles
    or more to even out their lengths. An accelerator would rather fill its cores.
    """
    if (backend or jax.default_backend()) != "cpu":
        return min(cycles, 65_536)
    wanted = 1 << max(cycles // per_lane, 1).bit_length() - 1
    return min(cycles, max(16, min(wanted, most)))


def gather(table: Array, index: Array) -> Array:
    """`table[index]`, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
"""Options for a scatter in which idle lanes point past the end."""


@jax.custom_batching.custom_vmap
def any_lane(busy: Array) -> Array:
    """`jnp.any`, taken over every axis that `vmap` adds as well.

    With a test of its own for each member of a batch, `lax.while_loop` would copy all the records
    at every step, to keep those of finished members. Idle lanes write nothing, so one test serves.
    """
    return jnp.any(busy)


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: list[bool], busy: Array) -> tuple[Array, bool]:
    return any_lane(busy), False


def pooled(kernel: Callable[[Any, Any], Any], fixed: Any, streams: Any, cycles: int) -> Any:
    """The results of `kernel(fixed, streams)` for the one stream, without their first axis.

    Under `vmap` over keys alone, one call of the kernel takes all the streams. Its lanes then serve
    the whole batch, which evens out their work.
    """
    together = jax.custom_batching.custom_vmap(kernel)

    @together.def_vmap
    def _(size: int, batched: list[Any], fixed: Any, streams: Any) -> Any:
        if any(jax.tree.leaves(batched[0])) or streams.seed.size * cycles >= 2**30:
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
            result = jax.vmap(kernel, axes)(fixed, streams)
        else:
            result = together(fixed, jax.tree.map(jnp.ravel, streams))
            result = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return jax.tree.map(lambda x: x[0], together(fixed, streams))
