"""Tables of whole cycles, from which a study takes most of its cycles in one draw each.

The chain is uniformised: it moves at the ticks of a Poisson clock, and a slow state lets some ticks
pass. A cycle's length is then an Erlang sum of its ticks, whatever states it went through. So
paths with the same end, weight and number of ticks are one entry. Paths too unlikely to follow to
their end are entries too, and a `PathTable` goes on from their last state.
"""

from typing import Any, NamedTuple

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import Node
from regenjax.kernels.outcome import HIT, MISS
from regenjax.kernels.tables.erlang import SHAPES
from regenjax.kernels.tables.path_table import alias_cells, one_step_paths
from regenjax.kernels.tables.paths import WEIGHT_RESOLUTION, Paths, join, lump, ranges, scramble
from regenjax.samplers import Crude, Sampler
from regenjax.samplers.base import listed_log_proposal

COMMON_BITS = 14
RARE_BITS = 17
"""The tables have 2 ** bits entries. The first is small enough for a CPU's cache."""
LEAST_COMMON = 1e-8
"""No entry less likely than this is common."""
WEIGHT_SPAN = 200
"""Nor is one whose log weight is this far from the likeliest hit's."""
MOST_MOVES = 1_500_000
"""A search follows no more moves than this, which bounds the time to build a table."""
OFTEN = 1e-4
"""The clock keeps up with every state that is reached by a path as likely as this."""
ROUNDING = 1e-14
"""Rates this close count as equal."""


class Common(NamedTuple):
    """The likeliest whole cycles: entry 0 stands for all the others, and misses come before hits."""

    cells: Any
    """Walker's alias table. Each word is a threshold, with the alias in its last bits."""
    first_hit: Any
    weight: Any
    """Over `exp(log_scale)`. The last 8 bits of each float64 are given to the number of ticks."""
    log_scale: Any
    expected: Any


class Rare(NamedTuple):
    """All other entries, given that a cycle is not common."""

    cells: Any
    entries: Any
    """For each: where it goes on in the `PathTable`, or `MISS` or `HIT`; its ticks; its log weight;
    and its expected length."""


class CycleTable(Node):
    """One kind of cycle. Its shapes are the same for every model."""

    common: Common
    rare: Rare
    tick: Any
    """The mean time between ticks."""
    lead: Any
    """The mean of the first holding time, which takes no ticks; 0 if times are not sampled."""
    rare_share: Any
    steps: Any
    """The mean number of steps that an entry takes."""


class _Entries(NamedTuple):
    """Paths from the start, of which none is the beginning of another."""

    dest: np.ndarray
    probability: np.ndarray
    log_weight: np.ndarray
    expected: np.ndarray
    ticks: np.ndarray

    def take(self, index: np.ndarray) -> "_Entries":
        return _Entries(*(field[index] for field in self))


class _Walk(NamedTuple):
    """The entries that a search found, and what it met on the way."""

    entries: _Entries
    steps: float
    visited: np.ndarray


def _uniformised(moves: Paths, tick: float) -> Paths:
    """The moves at a tick, staying put among them. A state faster than the clock has none."""
    leaves = tick / np.where(moves.time == 0, tick, moves.time)
    moves = moves.take(leaves < 1 + ROUNDING)
    leaves = leaves[leaves < 1 + ROUNDING]
    first = np.unique(moves.source, return_index=True)[1]
    first = first[leaves[first] < 1 - ROUNDING]
    nothing = np.zeros(len(first))
    stays = moves.take(first)._replace(
        dest=moves.source[first],
        probability=1 - leaves[first],
        log_weight=nothing,
        time=nothing,
        steps=nothing,
    )
    moves = join(moves._replace(probability=moves.probability * leaves), stays)
    return moves.take(np.argsort(moves.source, kind="stable"))


def _search(moves: Paths, states: int, least: float) -> _Walk | None:
    """Follow every path for as long as it is likelier than `least`. None if there are too many."""
    degree = np.bincount(moves.source, minlength=states + 2)
    first_move = np.cumsum(degree) - degree
    room = 1 << RARE_BITS
    going = _Entries(np.array([states - 1]), np.ones(1), *np.zeros((3, 1)))
    done = []
    steps = 0.0
    visited = np.zeros(states, bool)
    budget = MOST_MOVES
    for ticks in range(SHAPES):
        visited[going.dest] = True
        counts = degree[going.dest]
        if (budget := budget - counts.sum()) < 0:
            return None
        move = ranges(first_move[going.dest], counts)
        old = going.take(np.repeat(np.arange(len(counts)), counts))
        probability = old.probability * moves.probability[move]
        steps += np.sum(probability * moves.steps[move])
        weight = old.log_weight + moves.log_weight[move]
        time = old.expected + moves.time[move]
        clock = np.full(len(move), ticks)
        new = _merged(_Entries(moves.dest[move], probability, weight, time, clock))
        goes_on = (degree[new.dest] > 0) & (new.probability > least) & (ticks < SHAPES - 1)
        done.append(new.take(~goes_on))
        going = new.take(goes_on)
        room = room - int(np.count_nonzero(~goes_on))
        if room < 0:
            return None
        if not goes_on.any():
            break
    return _Walk(_Entries(*map(np.concatenate, zip(*done, strict=True))), steps, visited)


def _merged(paths: _Entries) -> _Entries:
    """One entry for all the paths that agree, up to rounding, in all but their probability."""
    weight = np.round(paths.log_weight / WEIGHT_RESOLUTION) + 0.0
    key = scramble(scramble(paths.dest.astype(np.int64)) + scramble(weight))
    key = key + scramble((paths.expected.view(np.int64) + 512) >> 10)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return paths.take(first)._replace(probability=np.bincount(group, paths.probability))


def _deepest_search(moves: Paths, states: int) -> _Walk | None:
    """The search that goes furthest and still fits the tables."""
    best = None
    least = OFTEN
    while least >= LEAST_COMMON and (walk := _search(moves, states, least)):
        best = walk
        spare = (1 << RARE_BITS) / len(walk.entries.dest)
        if spare < 1.5 or least == LEAST_COMMON:
            break
        least = max(least / spare, LEAST_COMMON)  # the entries grow more slowly than 1 / least
    return best


def _padded(values: np.ndarray, bits: int) -> np.ndarray:
    return np.pad(values, (0, (1 << bits) - len(values)))


def _cells(probability: np.ndarray, bits: int) -> np.ndarray:
    thresholds, alias = alias_cells(_padded(probability, bits), np.array([1 << bits]))
    return thresholds | alias.astype(np.uint64)


def _pack(entries: _Entries, rows: np.ndarray) -> tuple[Common, Rare, float]:
    """Share the entries between the two tables. `rows` has the row or outcome of each `dest`."""
    row = rows[entries.dest]
    chance = entries.probability
    log_scale = entries.log_weight[np.argmax(chance * (row == HIT))]
    # No estimator reads the weight of a miss.
    entries = entries._replace(log_weight=np.where(row == MISS, log_scale, entries.log_weight))
    fits = (row <= HIT) & (chance >= LEAST_COMMON)
    fits &= np.abs(entries.log_weight - log_scale) < WEIGHT_SPAN
    order = np.argsort(-chance * fits, kind="stable")
    count = min(np.count_nonzero(fits), (1 << COMMON_BITS) - 1)
    chosen = order[:count][np.argsort(row[order[:count]], kind="stable")]
    common = entries.take(chosen)
    rare = entries.take(order[count:])
    weight = np.exp(common.log_weight - log_scale).view(np.int64) + SHAPES // 2
    fields = rows[rare.dest], rare.ticks, rare.log_weight, rare.expected
    share = float(rare.probability.sum())
    return (
        Common(
            cells=_cells(np.append(share, common.probability), COMMON_BITS),
            first_hit=np.int32(1 + np.count_nonzero(row[chosen] == MISS)),
            weight=_padded(np.append(0, weight & -SHAPES | common.ticks), COMMON_BITS),
            log_scale=log_scale,
            expected=_padded(np.append(0.0, common.expected), COMMON_BITS),
        ),
        Rare(
            cells=_cells(rare.probability if share else np.ones(1), RARE_BITS),
            entries=np.column_stack([_padded(field, RARE_BITS) for field in fields]),
        ),
        share,
    )


def build_cycle_table(
    survey: Survey, sampler: Sampler, holding: str, rows: Any
) -> CycleTable | None:
    """The table of a listed model whose `PathTable` has these `rows`; None if none would fit."""
    listing = survey.listing
    assert listing is not None
    crude = type(sampler) is Crude
    timed = holding != "expected"
    states = listing.size + 1
    log_proposal = None if crude else listed_log_proposal(survey.model, sampler, listing)
    moves = lump(one_step_paths(listing, log_proposal, "both" if timed else holding)[0], states)
    holds = 1 / listing.exit_rate
    tick = 1.0
    if timed:
        if not (often := _search(moves._replace(time=0 * moves.time), states, OFTEN)):
            return None
        tick = holds[often.visited[:-1]].min(initial=holds.max())
        moves = _uniformised(moves, tick)
    if holding == "sampled":
        moves = moves._replace(time=0 * moves.time)
    if not (walk := _deepest_search(moves, states)):
        return None
    common, rare, share = _pack(walk.entries, np.append(rows, [MISS, MISS, HIT]))
    return CycleTable(common, rare, tick, holds[0] * timed, share, walk.steps)
