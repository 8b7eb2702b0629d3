"""What the kernels share: lanes, queues, and ways to steer XLA and `vmap`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.batching import any_lane, map_chunks
from regenjax.basics.jax_internals import custom_vmap

CPU_POOL = 2**17
LARGEST_POOL = 2**30 - 1
"""The most cycles in one call of a kernel under `vmap`: to suit a CPU's cache, and to be counted."""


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
    if namespace(table, index) is np:
        return table[index]
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
"""Options for a scatter in which idle lanes point past the end."""


def neutral(op: str, dtype: Any) -> Any:
    """What a fold starts from."""
    if op in ("reduce_sum", "reduce_or", "reduce_prod"):
        return np.asarray(op == "reduce_prod", dtype)
    if op == "reduce_and":
        return ~np.zeros((), dtype)
    ends: Any = (False, True) if dtype == np.bool_ else (-math.inf, math.inf)
    if jnp.issubdtype(dtype, np.integer):
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.asarray(ends[op.endswith("min")], dtype)


def stored(x: Array) -> Array:
    """x, computed once, in a loop of its own."""
    return _stored(x) if isinstance(x, jax.Array) else x


@jax.custom_jvp
def _stored(x: Array) -> Array:
    return lax.optimization_barrier(x) if jax.__version_info__ >= (0, 12) else regenjax_barrier(x)


@jax.jit
def regenjax_barrier(x: Array) -> Array:
    """Before JAX 0.12 the CPU's compiler drops a barrier. But it copies no reduction, so this is
    one: of x and x, the first that is not the least number. NumPy's interpreter knows it by name.
    """
    least = neutral("reduce_max", x.dtype)
    twice = lax.broadcast_in_dim(x, (*x.shape, 2), range(x.ndim))
    return lax.reduce(twice, least, lambda a, b: lax.select(lax.eq(a, least), b, a), [x.ndim])


_stored.defjvps(lambda dx, *_: dx)


def queue_of(waiting: Array) -> tuple[Array, Array]:
    """The numbers of the `waiting` cycles, in no special order, padded with the number of cycles;
    and how many there are.

    Flags are packed 32 to a word and counted by `popcount`, since XLA's running sums are slow.
    """
    size = len(waiting)
    flags = jnp.pad(waiting, (0, -size % 32)).reshape(32, -1)
    bit = np.arange(32, dtype=np.uint32)
    words = stored(functools.reduce(jnp.bitwise_or, (flags[k].astype(np.uint32) << k for k in bit)))
    counts = stored(lax.population_count(words).astype(np.int32))

    def deal(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        words, place, queue = carry
        lowest = lax.population_count(~words & (words - np.uint32(1))).astype(np.int32)
        cycle = lowest * len(words) + jnp.arange(len(words), dtype=np.int32)
        queue = queue.at[place | (words == 0).astype(np.int32) << 30].set(cycle, **DROP)
        return words & (words - np.uint32(1)), place + 1, queue

    start = (words, jnp.cumsum(counts, dtype=np.int32) - counts, jnp.full(size + 1, size, np.int32))
    return lax.while_loop(lambda carry: any_lane(carry[0] != 0), deal, start)[2], jnp.sum(counts)


def pooled(kernel: Callable[[Any, Any], Any], fixed: Any, streams: Any, cycles: int) -> Any:
    """The results of `kernel(fixed, streams)` for the one stream, without their first axis.

    Under `vmap` over keys alone, one call of the kernel takes many streams. Its lanes then serve
    them all, which evens out their work.
    """
    together = custom_vmap(kernel)
    most = max((CPU_POOL if jax.default_backend() == "cpu" else LARGEST_POOL) // cycles, 1)

    @together.def_vmap
    def _(size: int, batched: list[Any], fixed: Any, streams: Any) -> Any:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
            result = jax.vmap(kernel, axes)(fixed, streams)
        else:
            every = jax.tree.map(jnp.ravel, streams)
            result = map_chunks(functools.partial(together, fixed), every, most)
            result = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return jax.tree.map(lambda x: x[0], together(fixed, streams))
