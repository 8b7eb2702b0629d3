"""Ways to steer `vmap`, for code that is written for one member of a batch."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.jax_internals import custom_vmap
from regenjax.basics.pytree import split_leaves
from regenjax.basics.types import PyTree

R = TypeVar("R")


@custom_vmap
def any_lane(busy: Array) -> Array:
    """Return `jnp.any`, taken over every axis that `vmap` adds as well.

    With a test of its own for each member of a batch, `lax.while_loop` would copy all the records
    at every step, to keep those of finished members, and `lax.cond` would run both its branches.
    """
    return jnp.any(busy)


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: list[bool], busy: Array) -> tuple[Array, bool]:
    return any_lane(busy), False


@custom_vmap
def largest_of_batch(x: Array) -> Array:
    """Return `jnp.max`, taken over every axis that `vmap` adds as well."""
    return jnp.max(x)


@largest_of_batch.def_vmap
def _largest_of_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest_of_batch(x), False


def map_chunks(function: Callable[[PyTree], R], rows: PyTree, most: int) -> R:
    """Return a function's results for each row, from equal chunks of up to `most` rows.

    The last chunk is padded with copies of the last row, so that one program serves them all.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    divisors = (size for size in range(most, most // 2, -1) if count % size == 0)
    size = next(divisors, most)  # padding would cost a copy of the results
    padded_count = math.ceil(count / size) * size
    places = np.minimum(np.arange(padded_count), count - 1)

    def chunked(x: Array) -> Array:
        padded = x if padded_count == count else x[places]
        return padded.reshape(-1, size, *x.shape[1:])

    results = lax.map(function, jax.tree.map(chunked, rows))
    return jax.tree.map(lambda x: x.reshape(padded_count, *x.shape[2:])[:count], results)


def in_chunks(function: Callable[..., R], most: int) -> Callable[..., R]:
    """Return the same function, which under `vmap` takes up to `most` members of the batch at a time.

    That bounds the memory, and keeps the arrays in a CPU's cache. With `most=1` a `lax.cond` in it
    runs one branch. It has no reverse-mode derivative.
    """
    steered = custom_vmap(function)

    @steered.def_vmap
    def of_batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[R, PyTree]:
        places = np.flatnonzero(jax.tree.leaves(batched)).tolist()
        rows, rebuild = split_leaves(arguments, places)
        if most == 1:
            results = lax.map(lambda row: steered(*rebuild(row)), rows)
        else:
            results = map_chunks(jax.vmap(lambda row: function(*rebuild(row))), rows, most)
        return results, jax.tree.map(lambda _: True, results)

    return steered
