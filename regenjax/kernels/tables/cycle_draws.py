"""The tallies of a replication's cycles of one kind, drawn from a `CycleTable`. All of it is traced.

A tally does not depend on the cycles' order. So every cycle draws from the common table, and those
that turn out to be rare are only counted. That many are then drawn from the rare table, a block at
a time, and finished by the paths of a `PathTable`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.batching import any_lane
from regenjax.basics.jax_internals import sequential_vmap
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.tally import Tally, add
from regenjax.kernels.lanes import gather, stored
from regenjax.kernels.outcome import HIT, MISS, Outcome, record
from regenjax.kernels.stream import U64, Stream, open_stream, uniform_pair
from regenjax.kernels.tables import erlang, path_kernel as path_kernel
from regenjax.kernels.tables.cycle_table import CycleTable
from regenjax.kernels.tables.path_table import PathTable

BLOCKS = 100
"""A block of rare cycles is this many times smaller than the replication."""
ENTRY, TIME, LEAD, RARE_ENTRY, RARE_TIME, RARE_LEAD, RARE_REST = range(7)
"""What each of a cycle's draws is for. The paths that finish it have the last, and all after."""
UNCOUNTED: Any = None
"""An entry merges paths with different numbers of steps, and no estimator asks for them."""


class Tables(NamedTuple):
    """All that one kind of cycle is drawn from."""

    cycles: CycleTable
    paths: PathTable
    erlang: Any
    """None if no holding time is sampled."""


def _bits(stream: Stream, count: int, draw: int) -> Array:
    return stream.bits(stream.position(jnp.arange(count), draw))


def _choose(cells: Array, bits: Array) -> Array:
    """Walker's alias method, with one look-up and no branch."""
    width = len(cells).bit_length() - 1
    cell = (bits >> U64(64 - width)).astype(np.int32)
    word = gather(cells, cell)
    alias = word.astype(np.int32) & len(cells) - 1
    stays = (bits << U64(width) | U64(len(cells) - 1)) < word
    return alias + stays * (cell - alias)


def _common(
    tables: Tables, stream: Stream, count: int, holding: str
) -> tuple[Cycles, Array, Array]:
    """Cycles from the common table; which of them count; and their weights over a common factor."""
    table = tables.cycles
    common = tables.cycles.common
    entry = stored(_choose(common.cells, stored(_bits(stream, count, ENTRY))))
    word = gather(common.weight, entry)
    outcome = Outcome(
        sampled=jnp.zeros(count),
        expected=gather(common.expected, entry),
        log_weight=common.log_scale,
        hit=entry >= common.first_hit,
        capped=jnp.zeros(count, bool),
        steps=UNCOUNTED,
    )
    if holding != "expected":
        ticks = word.astype(np.int32) & erlang.SHAPES - 1
        bits = stored(_bits(stream, count, TIME))
        time = erlang.draw(tables.erlang, stored(erlang.place(ticks, bits)), bits)
        pairs = uniform_pair(stored(_bits(stream, (count + 1) // 2, LEAD)))
        lead_draw = stored(-jnp.log(jnp.concatenate(pairs)))[:count]
        outcome = outcome._replace(sampled=table.tick * time, lead=table.lead, lead_draw=lead_draw)
    cycles = record(outcome, holding, tables.paths.discrete)
    if holding == "both":
        cycles = replaced(
            cycles, rest=(rest := stored(cycles.rest)), length=rest + table.lead * lead_draw
        )
    elif holding == "sampled":
        cycles = replaced(cycles, length=stored(cycles.length))
    return cycles, entry > 0, lax.bitcast_convert_type(word & -erlang.SHAPES, np.float64)


def _finish(
    paths: PathTable, stream: Stream, link: Array, sums: Any, max_steps: Array
) -> tuple[Array, Any]:
    """Take a path for each cycle in lockstep, until all have ended or met the cap."""

    def is_open(link: Array) -> Array:
        return (link.astype(np.int32) > HIT) & (link >> 32 < max_steps)

    def advance(carry: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        position, path, link, sums = carry
        gained = path_kernel.sums_of(paths, stream, position, path)
        sums = {name: total + getattr(gained, name) for name, total in sums.items()}
        link = jnp.where(is_open(link), (link >> 32 << 32) + gather(paths.link, path), link)
        position += U64(path_kernel.DRAWS_PER_STEP) * stream.stride
        return position, choose(position, link), link, sums

    def choose(position: Array, link: Array) -> Array:
        """The row `MISS` has one path, which adds nothing."""
        row = is_open(link) * link.astype(np.int32)
        return path_kernel.choose(paths, row, stream.bits(position))

    position = stream.position(jnp.arange(len(link)), RARE_REST)
    start = (position, choose(position, link), link, sums)
    return lax.while_loop(lambda carry: any_lane(is_open(carry[2])), advance, start)[2:]


def _rare(tables: Tables, stream: Stream, used: Array, max_steps: Array, holding: str) -> Cycles:
    """Cycles from the rare table, run to their end where they are `used`."""
    table = tables.cycles
    rare = tables.cycles.rare
    count = len(used)
    # Cycles that are not used all read one entry, which stays in the cache.
    entry = _choose(rare.cells, stored(_bits(stream, count, RARE_ENTRY) * used))
    row, ticks, log_weight, expected = gather(rare.entries, entry).T
    sampled = jnp.zeros(count)
    lead = {}
    if holding != "expected":
        bits = _bits(stream, count, RARE_TIME)
        place = erlang.place(ticks.astype(np.int32), bits)
        sampled = table.tick * erlang.draw(tables.erlang, place, bits)
        lead_draw = stream.exponential(stream.position(jnp.arange(count), RARE_LEAD))
        lead = {"lead": table.lead, "lead_draw": lead_draw}
    sums = {"expected": expected, "sampled": sampled, "log_weight": log_weight}
    link = jnp.where(used, row, MISS).astype(int)
    link, sums = _finish(tables.paths, stream, link, sums, max_steps)
    end = link.astype(np.int32)
    outcome = Outcome(hit=end == HIT, capped=end > HIT, steps=UNCOUNTED, **sums, **lead)
    return record(outcome, holding, tables.paths.discrete)


def draw_tallies(
    tables: Tables,
    key: Array,
    count: int,
    max_steps: Array,
    holding: str,
    sum_up: Callable[..., list[Tally]],
) -> list[Tally]:
    """What `sum_up(cycles)` would give for `count` independent cycles. It takes `tally`'s options."""
    block = max(count // BLOCKS, min(count, 16))
    stream = open_stream(key, count + block)

    def of_common(stream: Stream) -> list[Tally]:
        cycles, used, factors = _common(tables, stream, count, holding)
        return sum_up(cycles, used=used, factors=factors)

    # On a CPU, one replication at a time stays in the cache.
    on_cpu = jax.default_backend() == "cpu"
    tallies = (sequential_vmap(of_common) if on_cpu else of_common)(stream)
    wanted = count - tallies[0].count

    def add_block(carry: tuple[Array, list[Tally]]) -> tuple[Array, list[Tally]]:
        first, tallies = carry
        used = first + jnp.arange(block) < wanted
        own = stream._replace(seed=stream.position(first, 0))
        more = sum_up(_rare(tables, own, used, max_steps, holding), used=used)
        return first + block, list(map(add, tallies, more))

    start = (jnp.zeros((), int), tallies)
    tallies = lax.while_loop(lambda carry: any_lane(carry[0] < wanted), add_block, start)[1]
    no_stream = Stream(*jnp.zeros(3, U64))
    shared = sum_up(replaced(_common(tables, no_stream, 1, holding)[0], log_weight=jnp.zeros(1)))
    return [own.on_points(x.hit.points, x.lead) for own, x in zip(tallies, shared, strict=True)]
