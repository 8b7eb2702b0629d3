"""What the kernels share: lanes, queues, and ways to steer XLA and `vmap`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.batching import any_lane, map_chunks
from regenjax.basics.device import on_accelerator
from regenjax.basics.jax_internals import custom_vmap
from regenjax.basics.types import Numbers, PyTree

CPU_POOL = 2**17
"""The most cycles in one call of a kernel under `vmap` on a CPU. It is a power of 2 to suit a cache."""
LARGEST_POOL = 2**30 - 1
"""The same on an accelerator. A place in the queue must leave bit 30 free for `queue_of`."""
ACCELERATOR_LANES = 65_536
"""The most lanes on an accelerator. It is a round number that is meant to fill its cores."""
FEWEST_LANES = 16
"""The fewest lanes on a CPU, unless there are fewer cycles. It is a round number."""


def lane_count(cycles: int, per_lane: int, backend: str | None = None, most: int = 2048) -> int:
    """Return how many chains to run side by side.

    A loop lasts as long as its slowest lane, so on a CPU each of up to `most` lanes should have
    `per_lane` cycles or more, to even out their lengths. An accelerator would rather fill its cores.
    """
    if (backend or jax.default_backend()) != "cpu":
        return min(cycles, ACCELERATOR_LANES)
    wanted = max(cycles // per_lane, 1)
    power_of_two = 1 << (wanted.bit_length() - 1)
    return min(cycles, max(FEWEST_LANES, min(power_of_two, most)))


def gather(table: Numbers, index: Array) -> Array:
    """Return `table[index]`, for indices known to be in range."""
    if namespace(table, index) is np:
        return cast(Array, table[index])  # NumPy's arrays pass for JAX's throughout a host run
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
"""Options for a scatter in which idle lanes point past the end."""


def _least(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, np.integer):
        return np.asarray(np.iinfo(dtype).min, dtype)
    return np.asarray(False if dtype == np.bool_ else -math.inf, dtype)


def _greatest(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, np.integer):
        return np.asarray(np.iinfo(dtype).max, dtype)
    return np.asarray(True if dtype == np.bool_ else math.inf, dtype)


def neutral(op: str, dtype: np.dtype) -> np.ndarray:
    """Return the value that a reduction starts from, given the name of its primitive."""
    if op in ("reduce_sum", "reduce_or"):
        return np.zeros((), dtype)
    if op == "reduce_prod":
        return np.ones((), dtype)
    if op == "reduce_and":
        return ~np.zeros((), dtype)
    return _greatest(dtype) if op in ("reduce_min", "argmin") else _least(dtype)


def stored(x: Array) -> Array:
    """Return x, and make XLA compute it once, in a loop of its own, and not again for each use."""
    return _stored(x) if isinstance(x, jax.Array) else x


@jax.custom_jvp
def _stored(x: Array) -> Array:
    return lax.optimization_barrier(x) if jax.__version_info__ >= (0, 12) else regenjax_barrier(x)


@jax.jit
def regenjax_barrier(x: Array) -> Array:
    """Return x, by a way that XLA will not fuse. NumPy's interpreter knows this function by name.

    Before JAX 0.12 the CPU's compiler drops a barrier. But it copies no reduction, so this is one:
    of x and x, it takes the first that is not the least number.
    """
    least = _least(x.dtype)
    twice = lax.broadcast_in_dim(x, (*x.shape, 2), range(x.ndim))
    return lax.reduce(twice, least, lambda a, b: lax.select(lax.eq(a, least), b, a), [x.ndim])


_stored.defjvps(lambda dx, *_: dx)


class _Dealing(NamedTuple):
    """The state of the loop in `queue_of`."""

    words: Array
    """The flags of the cycles that are not yet in the queue."""
    places: Array
    """For each word, the place in the queue for its next cycle."""
    queue: Array


def queue_of(waiting: Array) -> tuple[Array, Array]:
    """Return the numbers of the `waiting` cycles, and how many there are.

    The numbers are in no special order, and are padded with the number of cycles. Flags are packed
    32 to a word and counted by `popcount`, since XLA's running sums are slow.
    """
    size = len(waiting)
    flags = jnp.pad(waiting, (0, -size % 32)).reshape(32, -1)
    shifted = (flags[bit].astype(np.uint32) << bit for bit in np.arange(32, dtype=np.uint32))
    words = stored(functools.reduce(jnp.bitwise_or, shifted))
    counts = stored(lax.population_count(words).astype(np.int32))

    def deal(state: _Dealing) -> _Dealing:
        """Move the cycle of each word's lowest flag to the queue."""
        words = state.words
        lowest = lax.population_count(~words & (words - np.uint32(1))).astype(np.int32)
        cycles = lowest * len(words) + jnp.arange(len(words), dtype=np.int32)
        past_the_end_if_empty = (words == 0).astype(np.int32) << 30
        queue = state.queue.at[state.places | past_the_end_if_empty].set(cycles, **DROP)
        return _Dealing(words & (words - np.uint32(1)), state.places + 1, queue)

    places = jnp.cumsum(counts, dtype=np.int32) - counts
    start = _Dealing(words, places, jnp.full(size + 1, size, np.int32))
    end = lax.while_loop(lambda state: any_lane(state.words != 0), deal, start)
    return end.queue, jnp.sum(counts)


def pooled(kernel: Callable[..., PyTree], fixed: PyTree, streams: PyTree, cycles: int) -> PyTree:
    """Return the results of `kernel(fixed, streams)` for a batch of one stream, without that axis.

    Under `vmap` over keys alone, one call of the kernel takes many streams, of so many `cycles`
    each. Its lanes then serve them all, which evens out their work.
    """
    together = custom_vmap(kernel)
    pool = LARGEST_POOL if on_accelerator() else CPU_POOL
    most_streams = max(pool // cycles, 1)

    @together.def_vmap
    def of_batch(size: int, batched: list[PyTree], fixed: PyTree, streams: PyTree) -> PyTree:
        fixed_is_batched, _ = batched
        if any(jax.tree.leaves(fixed_is_batched)):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
            result = jax.vmap(kernel, axes)(fixed, streams)
        else:
            every = jax.tree.map(jnp.ravel, streams)
            result = map_chunks(functools.partial(together, fixed), every, most_streams)
            result = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return jax.tree.map(lambda x: x[0], together(fixed, streams))
