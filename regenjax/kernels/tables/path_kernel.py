"""The kernel for listed models: each draw takes a whole path from a table.

Every cycle takes its first draw in lockstep, and for most that is all. Those left open are dealt
out to lanes, and a `lax.while_loop` finishes them, each lane moving to its next as soon as one
ends. Under `vmap` the lanes serve all the batch's cycles together, which evens out their work.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.batching import any_lane
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.kernels.lanes import DROP, gather, lane_count, pooled, queue_of
from regenjax.kernels.outcome import HIT, Ledger, record
from regenjax.kernels.stream import Stream
from regenjax.kernels.tables.follow import (
    Taken,
    draw_path,
    is_open,
    outcome_on_table,
    position_of,
    row_of,
    steps_of,
    take_path,
)
from regenjax.kernels.tables.path_table import PathTable

CYCLES_A_LANE = 256
"""On a CPU there is a lane for about this many cycles, few of which outlast their first path.
A judgement."""


class _Lanes(NamedTuple):
    """The cycles in hand. Each field has one entry a lane."""

    place: Array
    """How far the lane is through the queue of open cycles."""
    cycle: Array
    """Past the end when the lane is idle."""
    link: Array
    """The cycle's link so far."""
    stream: Stream
    """Its random numbers, from its next draw on."""
    path: Array
    """The path that it has drawn to take next."""


def _first_paths(table: PathTable, streams: Stream, cycles: int) -> Ledger:
    """Return the ledger of `cycles` cycles from each of the streams, after one path each."""
    start = row_of(jnp.asarray(table.start))
    numbers = jnp.arange(cycles)

    def first_bits(stream: Stream) -> Array:
        return stream.bits(stream.position(numbers, 0))

    def one_stream(bits: Array, pair: tuple[Stream, Stream]) -> tuple[Array, Taken]:
        # Carrying the next stream's bits has XLA make them once, in vector registers.
        stream, following = pair
        path = draw_path(table, start, bits)
        taken = take_path(table, stream, stream.position(numbers, 0), path)
        return first_bits(following), taken

    opening = Stream(*(field[0] for field in streams))
    following = Stream(*(jnp.roll(field, -1) for field in streams))
    _, taken = lax.scan(one_stream, first_bits(opening), (streams, following))
    return jax.tree.map(jnp.ravel, Ledger(taken.link, taken.gained))


def run_streams(
    table: PathTable,
    streams: Stream,
    max_steps: Array,
    cycles: int,
    halt: bool,
    spare: int = 0,
    wanted: Array | int | None = None,
) -> Ledger:
    """Return the ledger of `cycles` cycles from each stream, run until they end or leave the table.

    It stops early, with some still open, once no more than `spare` lanes have work. Only
    the first so many of each stream as are `wanted` go past their first path.
    """
    batch = len(streams.seed)
    size = batch * cycles
    lane_total = lane_count(size, per_lane=CYCLES_A_LANE)
    spare = min(spare, lane_total // 4)
    ledger = _first_paths(table, streams, cycles)
    waiting = is_open(ledger.links, max_steps)
    if wanted is not None:
        waiting &= jnp.tile(jnp.arange(cycles) < wanted, batch)
    queue, _ = queue_of(waiting)

    def take_up(place: Array, links: Array) -> _Lanes:
        """Return the lanes with the cycles at these places in the queue, and a path drawn for each."""
        cycle = gather(queue, place)
        known = jnp.minimum(cycle, size - 1)
        link = gather(links, known)
        member = lax.div(known, np.int32(cycles))
        stream = Stream(*(gather(field, member) for field in streams)) if batch > 1 else streams
        position = position_of(stream, known - member * cycles, link)
        row = jnp.maximum(row_of(link), 0)  # an idle lane may read a cycle that has left the table
        path = draw_path(table, row, stream.bits(position))
        return _Lanes(place, cycle, link, stream._replace(seed=position), path)

    def advance(carry: tuple[_Lanes, Ledger]) -> tuple[_Lanes, Ledger]:
        lanes, ledger = carry
        link, gained = take_path(table, lanes.stream, lanes.stream.seed, lanes.path, lanes.link)
        sums = jax.tree.map(
            lambda total, gain: total.at[lanes.cycle].add(gain, **DROP), ledger.sums, gained
        )
        place = jnp.where(is_open(link, max_steps), lanes.place, lanes.place + lane_total)
        place = jnp.minimum(place, size)
        if halt:
            capped = (steps_of(link) >= max_steps) & (row_of(link) > HIT)
            place = jnp.where(capped, size, place)
        links = ledger.links.at[lanes.cycle].set(link, **DROP)
        return take_up(place, links), Ledger(links, sums)

    def busy(carry: tuple[_Lanes, Ledger]) -> Array:
        lanes, _ = carry
        working = lanes.cycle < size
        if spare:
            return any_lane(jnp.sum(working, dtype=np.int32) > spare)
        return any_lane(working)

    lanes = take_up(jnp.arange(lane_total, dtype=np.int32), ledger.links)
    _, ledger = lax.while_loop(busy, advance, (lanes, ledger))
    return ledger


def run_table(
    table: PathTable, stream: Stream, cycles: int, max_steps: Array, holding: str, halt: bool
) -> Cycles:
    """Return `cycles` cycles. With `halt`, a lane that meets the cap gives up its other cycles."""

    def kernel(fixed: tuple[PathTable, Array], streams: Stream) -> Cycles:
        table, max_steps = fixed

        def recorded(ledger: Ledger, stream: Stream) -> Cycles:
            outcome = outcome_on_table(table, ledger, stream, max_steps)
            return replaced(record(outcome, holding, table.discrete), lead=None)

        # The record is made here, while the ledger is still in the cache.
        ledger = run_streams(table, streams, max_steps, cycles, halt)
        by_stream = jax.tree.map(lambda field: field.reshape(-1, cycles), ledger)
        return jax.vmap(recorded)(by_stream, streams)

    found = pooled(kernel, (table, max_steps), stream.as_batch(), cycles)
    return replaced(found, lead=table.lead if holding == "both" else None)
