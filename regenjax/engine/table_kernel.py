"""The kernel for listed models: each draw takes a whole path from a table.

Every cycle takes its first draw in lockstep, and for most that is all. Those left open are stacked
by lane, and a `lax.while_loop` finishes them, each lane moving to its next as soon as one ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.engine.lanes import DROP, any_lane, gather, lane_count
from regenjax.engine.outcome import Outcome
from regenjax.engine.stream import U64, Stream, uniform_pair
from regenjax.engine.tables import ALIAS_BITS, HIT, SLOTS, PathTable

DRAWS_PER_STEP = SLOTS + 2
"""A step's random numbers: the path, one for each slot, and the cycle's first holding time."""


class _Sums(NamedTuple):
    """What a cycle adds up along its way."""

    expected: Array
    sampled: Array
    log_weight: Array


class _Carry(NamedTuple):
    cycle: Array
    """For each lane, the cycle in hand; past the end when the lane is idle."""
    progress: Array
    """That cycle's link so far: steps << 32 | row."""
    path: Array
    """The path that it has drawn to take next."""
    links: Array
    sums: _Sums


def _row(link: Array) -> Array:
    return link.astype(np.int32)


def _position(stream: Stream, cycle: Array, link: Array) -> Array:
    return stream.position(cycle, (link >> 32) * DRAWS_PER_STEP)


def _choose(table: PathTable, row: Array, bits: Array) -> Array:
    """Walker's alias method: the top bits pick a cell, and the other 48 one of its two paths."""
    offset = row >> 5
    column = (bits >> U64(64 - ALIAS_BITS)).astype(np.int32) >> (ALIAS_BITS - (row & 31))
    cell = gather(table.cells, offset + column)
    alias = (cell & U64((1 << ALIAS_BITS) - 1)).astype(np.int32)
    return offset + jnp.where(bits << U64(ALIAS_BITS) < cell, column, alias)


def _sums(table: PathTable, stream: Stream, position: Array, path: Array) -> _Sums:
    """What a path adds to its cycle."""
    expected = gather(table.time, path)
    waits = []
    for slot in range(table.slots):
        scale = gather(table.scales, path * table.slots + slot)
        first, second = uniform_pair(stream.bits(position, 1 + slot))
        if table.discrete:
            waits.append(jnp.floor(-jnp.log(first) * scale))
        else:  # a negative scale stands for two holding times of one law
            waits.append(-jnp.log(jnp.where(scale < 0, first * second, first)) * jnp.abs(scale))
    sampled = jnp.asarray(sum(waits), float) * table.unit + jnp.zeros_like(expected)
    return _Sums(expected, sampled, gather(table.log_weight, path))


def run_table(
    table: PathTable, stream: Stream, cycles: int, max_steps: Array, halt: bool
) -> Outcome:
    """Run `cycles` cycles. With `halt`, a lane that meets the cap gives up its other cycles."""
    lanes = lane_count(cycles, per_lane=256)
    rows = -(-cycles // lanes)
    size = rows * lanes
    numbers = jnp.arange(size, dtype=np.int32)
    start = _row(table.start)

    def is_open(link: Array) -> Array:
        return (_row(link) > HIT) & (link >> 32 < max_steps)

    def first_draw(bits: Array, cycle: Array) -> tuple[Array, Array]:
        # Carrying the bits, and stacking the paths, keeps XLA from redoing them for each use.
        return stream.bits(stream.position(cycle + lanes, 0)), _choose(table, start, bits)

    def push(top: Array, cycle_and_link: tuple[Array, Array]) -> tuple[Array, Array]:
        cycle, link = cycle_and_link
        return jnp.where(is_open(link) & (cycle < cycles), cycle, top), top

    grid = numbers.reshape(rows, lanes)
    path = lax.scan(first_draw, stream.bits(stream.position(grid[0], 0)), grid)[1].ravel()
    links = gather(table.link, path)
    sums = _sums(table, stream, stream.position(numbers, 0), path)
    top, below = lax.scan(push, jnp.full(lanes, size, np.int32), (grid, links.reshape(rows, lanes)))

    def take_up(cycle: Array, links: Array, sums: _Sums) -> _Carry:
        progress = gather(links, jnp.minimum(cycle, size - 1))
        row = jnp.where(cycle < size, _row(progress), start)
        path = _choose(table, row, stream.bits(_position(stream, cycle, progress)))
        return _Carry(cycle, progress, path, links, sums)

    def advance(carry: _Carry) -> _Carry:
        cycle, progress, path, links, sums = carry
        gained = _sums(table, stream, _position(stream, cycle, progress), path)
        sums = _Sums(*(s.at[cycle].add(g, **DROP) for s, g in zip(sums, gained, strict=True)))
        link = (progress >> 32 << 32) + gather(table.link, path)
        following = gather(below.ravel(), jnp.minimum(cycle, size - 1))
        idle = (cycle == size) | (halt & (link >> 32 >= max_steps) & (_row(link) > HIT))
        following = jnp.where(idle, size, jnp.where(is_open(link), cycle, following))
        return take_up(following, links.at[cycle].set(link, **DROP), sums)

    end = lax.while_loop(lambda c: any_lane(c.cycle < size), advance, take_up(top, links, sums))
    links, (expected, sampled, log_weight) = end.links[:cycles], (s[:cycles] for s in end.sums)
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
        lead_draw=stream.exponential(stream.position(numbers[:cycles], DRAWS_PER_STEP - 1)),
    )
