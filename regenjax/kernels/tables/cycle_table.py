"""Tables of whole cycles, from which a study takes most of its cycles in one draw each.

The chain is uniformised: it moves at the ticks of a Poisson clock, and a slow state lets some ticks
pass. A cycle's length is then an Erlang sum of its ticks, whatever states it went through. So
paths with the same end, weight and number of ticks are one entry. Paths too unlikely to follow to
their end are entries too, and a `PathTable` goes on from their last state.
"""

from typing import NamedTuple

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import Node
from regenjax.basics.types import Numbers, Scalar
from regenjax.kernels.outcome import HIT, MISS
from regenjax.kernels.tables.erlang import SHAPES
from regenjax.kernels.tables.path_table import alias_cells, one_step_paths
from regenjax.kernels.tables.paths import (
    Paths,
    join,
    lump,
    ranges,
    rounded_hash,
    scramble,
    weight_hash,
)
from regenjax.samplers import Crude, Sampler
from regenjax.samplers.base import listed_log_proposal

COMMON_BITS = 14
"""The common table has 2 ** COMMON_BITS entries, which is small enough for a CPU's cache."""
RARE_BITS = 17
"""The rare table has 2 ** RARE_BITS entries, and a search may find no more. A judgement."""
LEAST_COMMON = 1e-8
"""No entry less likely than this is common, and no such path is followed further. A round number."""
WEIGHT_SPAN = 200
"""No entry is common whose log weight is this far from the likeliest hit's. It is a round number that
keeps the squares of their ratios within float64."""
MOST_MOVES = 1_500_000
"""A search follows no more moves than this, which bounds the time to build a table. A round number."""
OFTEN = 1e-4
"""The clock keeps up with every state that is reached by a path as likely as this. A round number."""
ROUNDING = 1e-14
"""Rates with a relative difference below this count as equal. It allows some dozens of rounding errors."""


class Common(NamedTuple):
    """The likeliest whole cycles: entry 0 stands for all the others, and misses come before hits."""

    cells: Numbers
    """Walker's alias table. Each word is a threshold, with the alias in its last bits."""
    first_hit: np.int32 | Numbers
    """The number of the first entry that hits."""
    weight: Numbers
    """The bits of each weight over `exp(log_scale)`, with the last 8 given to the number of ticks."""
    log_scale: Scalar
    expected: Numbers
    """The sum of the mean holding times."""


class Rare(NamedTuple):
    """All other entries, given that a cycle is not common."""

    cells: Numbers
    entries: Numbers
    """For each: where it goes on in the `PathTable`, or `MISS` or `HIT`; its ticks; its log weight;
    and its expected length."""


class CycleTable(Node):
    """One kind of cycle. Its shapes are the same for every model."""

    common: Common
    rare: Rare
    tick: Scalar
    """The mean time between ticks."""
    lead: Scalar
    """The mean of the first holding time, which takes no ticks; 0 if times are not sampled."""
    rare_share: float
    """The chance that a cycle is not common."""
    steps: float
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


class _Searched(NamedTuple):
    """The entries that a search found, and what it met on the way."""

    entries: _Entries
    steps: float
    """The mean number of steps of an entry."""
    visited: np.ndarray
    """For each state, whether a path was followed from it."""


def _uniformised(moves: Paths, tick: float) -> Paths:
    """Return the moves at a tick, staying put among them. A state faster than the clock has none."""
    leaves = tick / np.where(moves.time == 0, tick, moves.time)
    slow_enough = leaves < 1 + ROUNDING
    moves = moves.take(slow_enough)
    leaves = leaves[slow_enough]
    _, first = np.unique(moves.source, return_index=True)
    first = first[leaves[first] < 1 - ROUNDING]
    nothing = np.zeros(len(first))
    stays = moves.take(first)._replace(
        dest=moves.source[first],
        probability=1 - leaves[first],
        log_weight=nothing,
        time=nothing,
        steps=nothing,
    )
    return join(moves._replace(probability=moves.probability * leaves), stays).by_source()


def _search(moves: Paths, states: int, least: float) -> _Searched | None:
    """Follow every path for as long as it is likelier than `least`. Return None if there are too many."""
    degree = np.bincount(moves.source, minlength=states + 2)
    first_move = np.cumsum(degree) - degree
    going = _Entries(
        dest=np.array([states - 1]),
        probability=np.ones(1),
        log_weight=np.zeros(1),
        expected=np.zeros(1),
        ticks=np.zeros(1),
    )
    done = []
    steps = 0.0
    visited = np.zeros(states, bool)
    entries_left = 1 << RARE_BITS
    moves_left = MOST_MOVES
    for ticks in range(SHAPES):
        visited[going.dest] = True
        counts = degree[going.dest]
        moves_left -= counts.sum()
        if moves_left < 0:
            return None
        move = ranges(first_move[going.dest], counts)
        before = going.take(np.repeat(np.arange(len(counts)), counts))
        longer = _Entries(
            dest=moves.dest[move],
            probability=before.probability * moves.probability[move],
            log_weight=before.log_weight + moves.log_weight[move],
            expected=before.expected + moves.time[move],
            ticks=np.full(len(move), ticks),
        )
        steps += np.sum(longer.probability * moves.steps[move])
        longer = _merged(longer)
        goes_on = (degree[longer.dest] > 0) & (longer.probability > least) & (ticks < SHAPES - 1)
        done.append(longer.take(~goes_on))
        going = longer.take(goes_on)
        entries_left -= int(np.count_nonzero(~goes_on))
        if entries_left < 0:
            return None
        if not goes_on.any():
            break
    entries = _Entries(*map(np.concatenate, zip(*done, strict=True)))
    return _Searched(entries, steps, visited)


def _merged(paths: _Entries) -> _Entries:
    """Return one entry for all the paths that agree, up to rounding, in all but their probability."""
    key = scramble(scramble(paths.dest.astype(np.int64)) + weight_hash(paths.log_weight))
    key = key + rounded_hash(paths.expected, bits=10)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return paths.take(first)._replace(probability=np.bincount(group, paths.probability))


def _deepest_search(moves: Paths, states: int) -> _Searched | None:
    """Return the search that goes furthest and still fits the tables, if any does."""
    best = None
    least = OFTEN
    while least >= LEAST_COMMON:
        found = _search(moves, states, least)
        if found is None:
            break
        best = found
        spare = (1 << RARE_BITS) / len(found.entries.dest)
        if spare < 1.5 or least == LEAST_COMMON:
            break
        least = max(least / spare, LEAST_COMMON)  # the entries grow more slowly than 1 / least
    return best


def _padded(values: np.ndarray, bits: int) -> np.ndarray:
    return np.pad(values, (0, (1 << bits) - len(values)))


def _cells(probability: np.ndarray, bits: int) -> np.ndarray:
    thresholds, alias = alias_cells(_padded(probability, bits), np.array([1 << bits]))
    return thresholds | alias.astype(np.uint64)


def _common_table(entries: _Entries, log_scale: float, rare_share: float) -> Common:
    """Return the table of entries whose `dest` is `MISS` or `HIT`, in that order."""
    weight_bits = np.exp(entries.log_weight - log_scale).view(np.int64)
    rounded = (weight_bits + SHAPES // 2) & -SHAPES
    return Common(
        cells=_cells(np.append(rare_share, entries.probability), COMMON_BITS),
        first_hit=np.int32(1 + np.count_nonzero(entries.dest == MISS)),
        weight=_padded(np.append(0, rounded | entries.ticks), COMMON_BITS),
        log_scale=log_scale,
        expected=_padded(np.append(0.0, entries.expected), COMMON_BITS),
    )


def _rare_table(entries: _Entries) -> Rare:
    probability = entries.probability if entries.probability.any() else np.ones(1)
    columns = (entries.dest, entries.ticks, entries.log_weight, entries.expected)
    return Rare(
        cells=_cells(probability, RARE_BITS),
        entries=np.column_stack([_padded(column, RARE_BITS) for column in columns]),
    )


def _packed(found: _Searched, rows: np.ndarray, tick: float, lead: float) -> CycleTable:
    """Share the entries between the two tables. `rows` has the row or outcome of each `dest`."""
    row = rows[found.entries.dest]
    chance = found.entries.probability
    log_scale = found.entries.log_weight[np.argmax(chance * (row == HIT))]
    # No estimator reads the weight of a miss.
    log_weight = np.where(row == MISS, log_scale, found.entries.log_weight)
    entries = found.entries._replace(dest=row, log_weight=log_weight)

    fits = (row <= HIT) & (chance >= LEAST_COMMON)
    fits &= np.abs(log_weight - log_scale) < WEIGHT_SPAN
    order = np.argsort(-chance * fits, kind="stable")
    count = min(np.count_nonzero(fits), (1 << COMMON_BITS) - 1)
    common = entries.take(order[:count])
    common = common.take(np.argsort(common.dest, kind="stable"))
    rare = entries.take(order[count:])
    rare_share = float(rare.probability.sum())
    return CycleTable(
        common=_common_table(common, log_scale, rare_share),
        rare=_rare_table(rare),
        tick=tick,
        lead=lead,
        rare_share=rare_share,
        steps=found.steps,
    )


def _without_times(moves: Paths) -> Paths:
    """Return the moves with no mean holding times, so that more of their paths merge."""
    return moves._replace(time=np.zeros_like(moves.time))


def build_cycle_table(
    survey: Survey, sampler: Sampler, holding: str, rows: Numbers
) -> CycleTable | None:
    """Return the table of a listed model whose `PathTable` has these `rows`; None if none would fit."""
    listing = survey.listing
    assert listing is not None
    timed = holding != "expected"
    states = listing.size + 1
    log_proposal = None
    if type(sampler) is not Crude:
        log_proposal = listed_log_proposal(survey.model, sampler, listing)
    moves, _ = one_step_paths(listing, log_proposal, "both" if timed else holding)
    moves = lump(moves, states)
    holds = 1 / listing.exit_rate
    tick = 1.0
    if timed:
        often = _search(_without_times(moves), states, OFTEN)
        if often is None:
            return None
        tick = holds[often.visited[:-1]].min(initial=holds.max())
        moves = _uniformised(moves, tick)
    if holding == "sampled":
        moves = _without_times(moves)
    found = _deepest_search(moves, states)
    if found is None:
        return None
    lead = holds[0] if timed else np.float64(0.0)
    # No path ends in the state that begins a cycle, which comes after the listed ones.
    return _packed(found, np.append(rows, [MISS, MISS, HIT]), tick, lead)
