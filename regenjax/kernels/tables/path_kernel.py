"""The kernel for listed models: each draw takes a whole path from a table.

Every cycle takes its first draw in lockstep, and for most that is all. Those left open are dealt
out to lanes, and a `lax.while_loop` finishes them, each lane moving to its next as soon as one
ends. Under `vmap` the lanes serve all the batch's cycles together, which evens out their work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.batching import any_lane
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.kernels.lanes import DROP, gather, lane_count, pooled, queue_of, stored
from regenjax.kernels.outcome import HIT, Ledger, Outcome, Sums, outcome_of, record
from regenjax.kernels.stream import U64, Stream, uniform_pair
from regenjax.kernels.tables.path_table import ROW_BITS, SLOTS, PathTable

DRAWS_PER_STEP = SLOTS + 2
"""A step's random numbers: the path, one for each slot, and the cycle's first holding time."""
LEAD_DRAW = DRAWS_PER_STEP - 1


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
    sums: Sums


def _row(link: Array) -> Array:
    return link.astype(np.int32)


def choose(table: PathTable, row: Array, bits: Array) -> Array:
    """Walker's alias method: the top bits pick a cell, and the other 48 one of its two paths.

    In lanes, the look-up has a short loop of its own, in which the CPU can wait for many at once.
    """
    alone = stored if bits.ndim else jnp.asarray
    bits = alone(bits)
    first = row >> 5
    column = (bits >> U64(64 - ROW_BITS)).astype(np.int32) >> (ROW_BITS - (row & 31))
    word = alone(gather(table.cells, alone(first + column)))
    return alone(own_or_alias(first, column, word, bits))


def own_or_alias(first: Array, column: Array, word: Array, bits: Array) -> Array:
    """The entry that the last 48 bits pick from a cell, in the row that begins at `first`.

    It ends in a product because XLA would compile a `where` here to a branch.
    """
    low = U64(2**ROW_BITS - 1)
    alias = (word & low).astype(np.int32)
    return first + alias + (bits << U64(ROW_BITS) | low < word) * (column - alias)


def sums_of(table: PathTable, stream: Stream, position: Array, path: Array) -> Sums:
    """What a path adds to its cycle."""
    xp = namespace(path)
    expected = gather(table.time, path)
    sampled = xp.zeros(path.shape, np.float32)
    standard = xp.zeros(path.shape, np.float32)
    for slot in range(table.slots):
        scale = gather(table.scales, path * table.slots + slot)
        first, second = uniform_pair(stream.bits(position, 1 + slot))
        # A negative scale stands for two holding times of one law.
        wait = -xp.log(xp.where(scale < 0, first * second, first))
        sampled += xp.floor(wait * scale) if table.discrete else wait * abs(scale)
        standard += xp.where(scale == 0, 0, wait)
    sampled = sampled.astype(float) * table.unit
    standard = standard.astype(float)
    if table.discrete:  # the slots hold only the periods waited
        sampled += gather(table.link, path) >> 32
    log_weight = None if table.log_weight is None else gather(table.log_weight, path)
    return Sums(expected, sampled, standard, log_weight)


def run_streams(
    table: PathTable,
    streams: Stream,
    max_steps: Array,
    cycles: int,
    halt: bool,
    spare: int = 0,
    wanted: Any = None,
) -> Ledger:
    """`cycles` cycles from each of the streams, until they end or leave the table.

    It stops early, with some still open, once no more than `spare` lanes have work. Only
    the first so many of each stream as are `wanted` go past their first path.
    """
    batch = len(streams.seed)
    size = batch * cycles
    start = _row(table.start)
    lanes = lane_count(size, per_lane=256)

    def is_open(link: Array) -> Array:
        return (_row(link) > HIT) & (link >> 32 < max_steps)

    def first_draws(bits: Array, both: tuple[Stream, Stream]) -> tuple[Array, tuple[Array, Sums]]:
        # Carrying the next stream's bits has XLA make them once, in vector registers.
        stream, following = both
        path = choose(table, start, bits)
        sums = sums_of(table, stream, stream.position(numbers, 0), path)
        return following.bits(following.position(numbers, 0)), (gather(table.link, path), sums)

    numbers = jnp.arange(cycles)
    opening = Stream(*(x[0] for x in streams))
    pairs = (streams, Stream(*(jnp.roll(x, -1) for x in streams)))
    _, firsts = lax.scan(first_draws, opening.bits(opening.position(numbers, 0)), pairs)
    links, sums = jax.tree.map(jnp.ravel, firsts)
    needed = True if wanted is None else jnp.tile(numbers < wanted, batch)
    queue, _ = queue_of(is_open(links) & needed)

    def take_up(place: Array, links: Array, sums: Sums) -> _Carry:
        cycle = gather(queue, place)
        known = jnp.minimum(cycle, size - 1)
        progress = gather(links, known)
        member = lax.div(known, np.int32(cycles))
        stream = Stream(*(gather(x, member) if batch > 1 else x for x in streams))
        position = stream.position(known - member * cycles, (progress >> 32) * DRAWS_PER_STEP)
        row = jnp.maximum(_row(progress), 0)  # an outcome reads as row 0
        path = choose(table, row, stream.bits(position))
        return _Carry(place, cycle, progress, stream._replace(seed=position), path, links, sums)

    def advance(carry: _Carry) -> _Carry:
        place, cycle, progress, stream, path, links, sums = carry
        gained = sums_of(table, stream, stream.seed, path)
        sums = jax.tree.map(lambda total, gain: total.at[cycle].add(gain, **DROP), sums, gained)
        link = (progress >> 32 << 32) + gather(table.link, path)
        place = jnp.minimum(jnp.where(is_open(link), place, place + lanes), size)
        if halt:
            place = jnp.where((link >> 32 >= max_steps) & (_row(link) > HIT), size, place)
        return take_up(place, links.at[cycle].set(link, **DROP), sums)

    first = take_up(jnp.arange(lanes, dtype=np.int32), links, sums)
    spare = min(spare, lanes // 4)

    def busy(carry: _Carry) -> Array:
        working = carry.cycle < size
        return any_lane(jnp.sum(working, dtype=np.int32) > spare if spare else working)

    end = lax.while_loop(busy, advance, first)
    return Ledger(end.links, end.sums)


def run_table(
    table: PathTable, stream: Stream, cycles: int, max_steps: Array, holding: str, halt: bool
) -> Cycles:
    """Run `cycles` cycles. With `halt`, a lane that meets the cap gives up its other cycles."""

    def kernel(fixed: tuple[PathTable, Array], streams: Stream) -> Cycles:
        table, max_steps = fixed

        def recorded(ledger: Ledger, stream: Stream) -> Cycles:
            outcome = outcome_on_table(table, ledger, stream, max_steps)
            return replaced(record(outcome, holding, table.discrete), lead=None)

        # The record is made here, while the ledger is still in the cache.
        ledger = run_streams(table, streams, max_steps, cycles, halt)
        return jax.vmap(recorded)(jax.tree.map(lambda x: x.reshape(-1, cycles), ledger), streams)

    found = pooled(kernel, (table, max_steps), stream.as_batch(), cycles)
    return replaced(found, lead=table.lead if holding == "both" else None)


def outcome_on_table(table: PathTable, ledger: Ledger, stream: Stream, max_steps: Any) -> Outcome:
    """The cycles of a ledger, each with its first holding time."""
    outcome = outcome_of(ledger, max_steps, table.lead, stream, LEAD_DRAW)
    return outcome._replace(sampled=outcome.sampled - table.untimed) if table.discrete else outcome
