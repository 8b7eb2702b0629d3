"""The tallies of a replication's cycles of one kind, drawn from a `CycleTable`. All of it is traced.

A tally does not depend on the cycles' order. So every cycle draws from the common table, and those
that turn out to be rare are only counted. That many are then drawn from the rare table, a block at
a time, and finished by the paths of a `PathTable`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.batching import any_lane
from regenjax.basics.device import on_accelerator
from regenjax.basics.jax_internals import sequential_vmap
from regenjax.basics.pytree import replaced
from regenjax.basics.types import Numbers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.tally import Tally, add
from regenjax.kernels.lanes import gather, stored
from regenjax.kernels.outcome import HIT, MISS, Ledger, Outcome, Sums, record
from regenjax.kernels.stream import U64, Stream, open_stream, uniform_pair
from regenjax.kernels.tables import erlang
from regenjax.kernels.tables.cycle_table import CycleTable
from regenjax.kernels.tables.follow import (
    DRAWS_PER_STEP,
    added,
    draw_path,
    is_open,
    row_of,
    take_path,
)
from regenjax.kernels.tables.path_table import PathTable

BLOCKS = 100
"""A block of rare cycles is this many times smaller than the replication. A round number."""
SMALLEST_BLOCK = 16
"""But a block has this many cycles, if the replication does. A round number."""

# What each of a cycle's draws is for. The paths that finish it have the last, and all after.
ENTRY = 0
TIME = 1
LEAD = 2
RARE_ENTRY = 3
RARE_TIME = 4
RARE_LEAD = 5
RARE_REST = 6

UNCOUNTED: Any = None
"""An entry merges paths with different numbers of steps, and no estimator asks for them."""


class Tables(NamedTuple):
    """All that one kind of cycle is drawn from."""

    cycles: CycleTable
    paths: PathTable
    erlang: Numbers | None
    """The `erlang_table`, or None if no holding time is sampled."""


class _CommonDraws(NamedTuple):
    """One draw from the common table for each cycle."""

    cycles: Cycles
    """They all have the table's `log_scale` for a log weight."""
    used: Array
    """False where the cycle turned out to be rare."""
    factors: Array
    """Each cycle's weight over that common one."""


class _Unfinished(NamedTuple):
    """Rare cycles on their way through a path table."""

    position: Array
    """Of each one's next random numbers."""
    path: Array
    """The path that it has drawn to take next."""
    link: Array
    sums: Sums


def _bits(stream: Stream, count: int, draw: int) -> Array:
    return stream.bits(stream.position(jnp.arange(count), draw))


def _draw_entry(cells: Numbers, bits: Array) -> Array:
    """Return the entry that 64 random bits pick, by Walker's alias method with no branch."""
    width = len(cells).bit_length() - 1
    cell = (bits >> U64(64 - width)).astype(np.int32)
    word = gather(cells, cell)
    alias = word.astype(np.int32) & (len(cells) - 1)
    is_own = ((bits << U64(width)) | U64(len(cells) - 1)) < word
    return alias + is_own * (cell - alias)


def _common(tables: Tables, stream: Stream, count: int, holding: str) -> _CommonDraws:
    table = tables.cycles
    common = table.common
    entry = stored(_draw_entry(common.cells, stored(_bits(stream, count, ENTRY))))
    word = gather(common.weight, entry)
    outcome = Outcome(
        sampled=jnp.zeros(count),
        expected=gather(common.expected, entry),
        log_weight=jnp.asarray(common.log_scale),
        hit=entry >= common.first_hit,
        capped=jnp.zeros(count, bool),
        steps=UNCOUNTED,
    )
    lead = jnp.asarray(table.lead)
    if holding != "expected":
        assert tables.erlang is not None
        ticks = word.astype(np.int32) & (erlang.SHAPES - 1)
        bits = stored(_bits(stream, count, TIME))
        time = erlang.draw(tables.erlang, stored(erlang.place(ticks, bits)), bits)
        pairs = uniform_pair(stored(_bits(stream, (count + 1) // 2, LEAD)))
        lead_draw = stored(-jnp.log(jnp.concatenate(pairs)))[:count]
        outcome = outcome._replace(
            sampled=jnp.asarray(table.tick) * time, lead=lead, lead_draw=lead_draw
        )
    cycles = record(outcome, holding, tables.paths.discrete)
    if holding == "both":
        rest = stored(cycles.rest)
        cycles = replaced(cycles, rest=rest, length=rest + lead * lead_draw)
    elif holding == "sampled":
        cycles = replaced(cycles, length=stored(cycles.length))
    factors = lax.bitcast_convert_type(word & -erlang.SHAPES, np.float64)
    return _CommonDraws(cycles, entry > 0, factors)


def _finish(paths: PathTable, stream: Stream, begun: Ledger, max_steps: Array) -> Ledger:
    """Return the cycles once all have ended or met the cap. They take their paths in lockstep."""

    def next_path(position: Array, link: Array) -> Array:
        # A cycle that is over reads the row `MISS`, whose one path adds nothing.
        row = is_open(link, max_steps) * row_of(link)
        return draw_path(paths, row, stream.bits(position))

    def advance(cycles: _Unfinished) -> _Unfinished:
        taken = take_path(paths, stream, cycles.position, cycles.path, cycles.link)
        sums = added(cycles.sums, taken.gained)
        link = jnp.where(is_open(cycles.link, max_steps), taken.link, cycles.link)
        position = cycles.position + U64(DRAWS_PER_STEP) * stream.stride
        return _Unfinished(position, next_path(position, link), link, sums)

    def any_open(cycles: _Unfinished) -> Array:
        return any_lane(is_open(cycles.link, max_steps))

    position = stream.position(jnp.arange(len(begun.links)), RARE_REST)
    start = _Unfinished(position, next_path(position, begun.links), begun.links, begun.sums)
    end = lax.while_loop(any_open, advance, start)
    return Ledger(end.link, end.sums)


def _rare(tables: Tables, stream: Stream, used: Array, max_steps: Array, holding: str) -> Cycles:
    """Return cycles from the rare table, run to their ends where they are `used`."""
    table = tables.cycles
    count = len(used)
    # Cycles that are not used all read one entry, which stays in the cache.
    entry = _draw_entry(table.rare.cells, stored(_bits(stream, count, RARE_ENTRY) * used))
    row, ticks, log_weight, expected = gather(table.rare.entries, entry).T
    sampled = jnp.zeros(count)
    lead = None
    lead_draw = None
    if holding != "expected":
        assert tables.erlang is not None
        bits = _bits(stream, count, RARE_TIME)
        place = erlang.place(ticks.astype(np.int32), bits)
        sampled = jnp.asarray(table.tick) * erlang.draw(tables.erlang, place, bits)
        lead = jnp.asarray(table.lead)
        lead_draw = stream.exponential(stream.position(jnp.arange(count), RARE_LEAD))
    sums = Sums(expected=expected, sampled=sampled, standard=None, log_weight=log_weight)
    links = jnp.where(used, row, MISS).astype(int)
    finished = _finish(tables.paths, stream, Ledger(links, sums), max_steps)
    end = row_of(finished.links)
    outcome = Outcome(
        sampled=finished.sums.sampled,
        expected=finished.sums.expected,
        log_weight=finished.sums.log_weight,
        hit=end == HIT,
        capped=end > HIT,
        steps=UNCOUNTED,
        lead=lead,
        lead_draw=lead_draw,
    )
    return record(outcome, holding, tables.paths.discrete)


def draw_tallies(
    tables: Tables,
    key: Array,
    count: int,
    max_steps: Array,
    holding: str,
    sum_up: Callable[..., list[Tally]],
) -> list[Tally]:
    """Return what `sum_up(cycles)` would give for `count` independent cycles.

    `sum_up` must take the options `used` and `factors`, as `tally` does.
    """
    block = max(count // BLOCKS, min(count, SMALLEST_BLOCK))
    stream = open_stream(key, count + block)

    def of_common(stream: Stream) -> list[Tally]:
        drawn = _common(tables, stream, count, holding)
        return sum_up(drawn.cycles, used=drawn.used, factors=drawn.factors)

    # On a CPU, one replication at a time stays in the cache.
    on_cpu = not on_accelerator()
    tallies = sequential_vmap(of_common)(stream) if on_cpu else of_common(stream)
    rare_count = count - tallies[0].count

    def any_left(carry: tuple[Array, list[Tally]]) -> Array:
        first, _ = carry
        return any_lane(first < rare_count)

    def add_block(carry: tuple[Array, list[Tally]]) -> tuple[Array, list[Tally]]:
        first, tallies = carry
        used = first + jnp.arange(block) < rare_count
        own = stream._replace(seed=stream.position(first, 0))
        more = sum_up(_rare(tables, own, used, max_steps, holding), used=used)
        return first + block, list(map(add, tallies, more))

    _, tallies = lax.while_loop(any_left, add_block, (jnp.zeros((), int), tallies))

    # A tally's points and lead depend on no random number. Taken from a cycle that has no stream,
    # they are worked out once under `vmap`, and not for each replication.
    no_stream = Stream(*jnp.zeros(3, U64))
    one_cycle = _common(tables, no_stream, 1, holding).cycles
    shared = sum_up(replaced(one_cycle, log_weight=jnp.zeros(1)))
    return [own.on_points(x.hit.points, x.lead) for own, x in zip(tallies, shared, strict=True)]
