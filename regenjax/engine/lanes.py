"""What the kernels share: lanes, indexing, and the test that ends a loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def lane_count(cycles: int, per_lane: int, backend: str | None = None) -> int:
    """How many chains to run side by side.

    A loop lasts as long as its slowest lane, so on a CPU each lane should have `per_lane` cycles
    or more to even out their lengths. An accelerator would rather fill its cores.
    """
    if (backend or jax.default_backend()) != "cpu":
        return min(cycles, 65_536)
    wanted = 1 << max(cycles // per_lane, 1).bit_length() - 1
    return min(cycles, max(16, min(wanted, 2048)))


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
