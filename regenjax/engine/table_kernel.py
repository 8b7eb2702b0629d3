"""The kernel for listed models: each draw takes a whole path from a table.

Every cycle takes its first draw in lockstep, and for most that is all. Those left open are dealt
out to lanes, and a `lax.while_loop` finishes them, each lane moving to its next as soon as one
ends. Under `vmap` the lanes serve all the batch's cycles together, which evens out their work.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.engine.lanes import DROP, any_lane, gather, lane_count
from regenjax.engine.outcome import Outcome
from regenjax.engine.stream import U64, Stream, uniform_pair
from regenjax.engine.tables import HIT, ROW_BITS, SLOTS, PathTable

DRAWS_PER_STEP = SLOTS + 2
"""A step's random numbers: the path, one for each slot, and the cycle's first holding time."""


class _Sums(NamedTuple):
    """What a cycle adds up along its way."""

    expected: Array
    sampled: Array
    standard: Array
    log_weight: Array


class _Carry(NamedTuple):
    place: Array
    """For each lane, how far it is through the queue of open cycles."""
    cycle: Array
    """The cycle in hand; past the end when the lane is idle."""
    progress: Array
    """That cycle's link so far: steps << 32 | row."""
    stream: Stream
    """Its random numbers, from its next draw on."""
    path: Array
    """The path that it has drawn to take next."""
    links: Array
    sums: _Sums


def _row(link: Array) -> Array:
    return link.astype(np.int32)


def _choose(table: PathTable, row: Array, bits: Array) -> Array:
    """Walker's alias method: the top bits pick a cell, and the other 48 one of its two paths.

    The last step is a gather because XLA would compile a `where` here to a branch, and would
    repeat all of this for each use of the path.
    """
    column = (bits >> U64(64 - ROW_BITS)).astype(np.int32) >> (ROW_BITS - (row & 31))
    cell = (row >> 5) + column
    return gather(
        table.choices, 2 * cell + (bits << U64(ROW_BITS) < gather(table.thresholds, cell))
    )


def _sums(table: PathTable, stream: Stream, position: Array, path: Array) -> _Sums:
    """What a path adds to its cycle."""
    expected = gather(table.time, path)
    sampled = standard = jnp.zeros(path.shape, np.float32)
    for slot in range(table.slots):
        scale = gather(table.scales, path * table.slots + slot)
        first, second = uniform_pair(stream.bits(position, 1 + slot))
        # A negative scale stands for two holding times of one law.
        wait = -jnp.log(jnp.where(scale < 0, first * second, first))
        sampled += jnp.floor(wait * scale) if table.discrete else wait * jnp.abs(scale)
        standard += jnp.where(scale == 0, 0, wait)
    sampled, standard = sampled.astype(float) * table.unit, standard.astype(float)
    return _Sums(expected, sampled, standard, gather(table.log_weight, path))


def _queue(waiting: Array) -> Array:
    """The numbers of the `waiting` cycles, in no special order, padded with the number of cycles.

    Flags are packed 32 to a word and counted by `popcount`, since XLA's running sums are slow.
    """
    size = len(waiting)
    flags = jnp.pad(waiting, (0, -size % 32)).reshape(32, -1)
    bit = np.arange(32, dtype=np.uint32)
    words = functools.reduce(jnp.bitwise_or, (flags[k].astype(np.uint32) << k for k in bit))
    counts = lax.population_count(words).astype(np.int32)

    def deal(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        words, place, queue = carry
        lowest = lax.population_count(~words & (words - np.uint32(1))).astype(np.int32)
        cycle = lowest * len(words) + jnp.arange(len(words), dtype=np.int32)
        queue = queue.at[place | (words == 0).astype(np.int32) << 30].set(cycle, **DROP)
        return words & (words - np.uint32(1)), place + 1, queue

    start = (words, jnp.cumsum(counts, dtype=np.int32) - counts, jnp.full(size + 1, size, np.int32))
    return lax.while_loop(lambda carry: any_lane(carry[0] != 0), deal, start)[2]


def _run_streams(
    table: PathTable, streams: Stream, max_steps: Array, cycles: int, halt: bool
) -> tuple[Array, _Sums]:
    """The last link and the sums of `cycles` cycles from each of the streams."""
    batch = len(streams.seed)
    size, start = batch * cycles, _row(table.start)
    lanes = lane_count(size, per_lane=256)

    def is_open(link: Array) -> Array:
        return (_row(link) > HIT) & (link >> 32 < max_steps)

    def first_draws(bits: Array, both: tuple[Stream, Stream]) -> tuple[Array, tuple[Array, _Sums]]:
        # Carrying the next stream's bits has XLA make them once, in vector registers.
        stream, following = both
        path = _choose(table, start, bits)
        sums = _sums(table, stream, stream.position(numbers, 0), path)
        return following.bits(following.position(numbers, 0)), (gather(table.link, path), sums)

    numbers, opening = jnp.arange(cycles), Stream(*(x[0] for x in streams))
    pairs = (streams, Stream(*(jnp.roll(x, -1) for x in streams)))
    _, firsts = lax.scan(first_draws, opening.bits(opening.position(numbers, 0)), pairs)
    links, sums = jax.tree.map(jnp.ravel, firsts)
    queue = _queue(is_open(links))

    def take_up(place: Array, links: Array, sums: _Sums) -> _Carry:
        cycle = gather(queue, place)
        known = jnp.minimum(cycle, size - 1)
        progress, member = gather(links, known), lax.div(known, np.int32(cycles))
        stream = Stream(*(gather(x, member) if batch > 1 else x for x in streams))
        position = stream.position(known - member * cycles, (progress >> 32) * DRAWS_PER_STEP)
        path = _choose(table, _row(progress), stream.bits(position))  # an outcome reads as row 0
        return _Carry(place, cycle, progress, stream._replace(seed=position), path, links, sums)

    def advance(carry: _Carry) -> _Carry:
        place, cycle, progress, stream, path, links, sums = carry
        gained = _sums(table, stream, stream.seed, path)
        sums = _Sums(*(s.at[cycle].add(g, **DROP) for s, g in zip(sums, gained, strict=True)))
        link = (progress >> 32 << 32) + gather(table.link, path)
        place = jnp.minimum(jnp.where(is_open(link), place, place + lanes), size)
        if halt:
            place = jnp.where((link >> 32 >= max_steps) & (_row(link) > HIT), size, place)
        return take_up(place, links.at[cycle].set(link, **DROP), sums)

    first = take_up(jnp.arange(lanes, dtype=np.int32), links, sums)
    end = lax.while_loop(lambda carry: any_lane(carry.cycle < size), advance, first)
    return jax.tree.map(lambda x: x.reshape(batch, cycles), (end.links, end.sums))


def _pooled(cycles: int, halt: bool) -> Callable[..., tuple[Array, _Sums]]:
    """`_run_streams`, with a rule by which `vmap` adds streams to the pool."""
    plain = functools.partial(_run_streams, cycles=cycles, halt=halt)
    pooled = jax.custom_batching.custom_vmap(plain)

    @pooled.def_vmap
    def _(
        size: int, batched: list[Any], table: PathTable, streams: Stream, max_steps: Array
    ) -> Any:
        if (
            any(jax.tree.leaves((batched[0], batched[2])))
            or size * streams.seed.shape[-1] * cycles >= 2**30
        ):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
            result = jax.vmap(plain, axes)(table, streams, max_steps)
        else:
            result = pooled(table, jax.tree.map(jnp.ravel, streams), max_steps)
            result = jax.tree.map(lambda x: x.reshape(size, -1, cycles), result)
        return result, jax.tree.map(lambda _: True, result)

    return pooled


def run_table(
    table: PathTable, stream: Stream, cycles: int, max_steps: Array, halt: bool
) -> Outcome:
    """Run `cycles` cycles. With `halt`, a lane that meets the cap gives up its other cycles."""
    result = _pooled(cycles, halt)(table, Stream(*(x[None] for x in stream)), max_steps)
    links, (expected, sampled, standard, log_weight) = jax.tree.map(lambda x: x[0], result)
    steps = (links >> 32).astype(np.int32)
    capped = (_row(links) > HIT) | (steps > max_steps)
    return Outcome(
        sampled=sampled + steps if table.discrete else sampled,
        expected=expected,
        log_weight=log_weight,
        hit=(_row(links) == HIT) & ~capped,
        capped=capped,
        steps=steps,
        lead=table.lead,
        standard=standard,
        lead_draw=stream.exponential(stream.position(jnp.arange(cycles), DRAWS_PER_STEP - 1)),
    )
