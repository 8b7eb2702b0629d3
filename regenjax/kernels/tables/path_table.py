"""Alias tables of paths: a listed model and a sampler, compiled for the table kernel."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regenjax.analysis.listing import Listing
from regenjax.basics.pytree import Node, static
from regenjax.kernels.outcome import HIT, MISS
from regenjax.kernels.tables.paths import Paths, extend, lump, ranges, scramble

SLOTS = 5
"""Random numbers for the holding times of one path. Each serves one or two of them."""
ROW_BITS = 16
"""A row has at most 2 ** ROW_BITS cells. The other bits of a draw meet the cell's threshold."""
START_WIDTH = 8192
SHARED_WIDTH = 16_384
"""Cells shared among the other rows, beyond the one that each move needs."""

# A link's low 32 bits are an outcome or else name a row, as offset << 5 | log2(width).
# No row has the offset 0, so no row is taken for an outcome.
# A negative one, ~x, leaves the table from state x.


class PathTable(Node):
    """Rows of paths, one for each state and one for the start of a cycle.

    Its shapes depend on the numbers of states and moves alone, so a change of rate compiles
    nothing again.
    """

    cells: Any
    """Walker's alias table. Each is a threshold, and in its last bits the alias's place in the row."""
    link: Any
    """steps << 32 | the row or outcome that the path leads to."""
    time: Any
    log_weight: Any
    """None in a crude core. A listed model's crude table has zeros, and so needs no kernel of its own."""
    scales: Any
    """For each path, `slots` scales of holding times, as float32 multiples of `unit`."""
    unit: Any
    start: Any
    rows: Any
    """The row of each state."""
    lead: Any
    """The mean of the first holding time, if the paths leave it out."""
    untimed: Any
    """1 if the first step takes no time, and otherwise 0."""
    slots: int = static()
    discrete: bool = static()


def cells_needed(listing: Listing) -> np.ndarray:
    """For each state's moves, and then for those that begin a cycle."""
    needed = _power_of_two(np.bincount(listing.source, minlength=listing.size))
    return np.append(needed, needed[0])


def build_table(
    listing: Listing,
    log_proposal: np.ndarray | None,
    holding: str,
    room: int | None = None,
    slots: int = SLOTS,
) -> PathTable:
    """Compile a listing. `log_proposal` is None for crude cycles.

    With `room`, the most cells that it may need, it lists only a core. A `dest` past the target
    then leaves the table, and the paths leave out the first holding time, as steps do.
    """
    whole = room is None
    needed = cells_needed(listing)
    moves, unit = one_step_paths(listing, log_proposal, holding, slots, lead_apart=not whole)
    moves = lump(moves, listing.size + 1) if whole else moves
    if needed.max() > 1 << ROW_BITS:
        raise ValueError(
            f"A state has more than {1 << ROW_BITS:,} moves, the most that a table holds. "
            "Split its moves among intermediate states."
        )
    widths = _share_widths(moves, needed)
    paths = extend(moves, widths, pairs=not listing.discrete)
    counts = np.bincount(paths.source, minlength=len(widths))
    widths = _power_of_two(counts)
    offsets = 1 + np.cumsum(widths) - widths
    ways_out = ~np.arange(listing.size) & 2**32 - 1
    rows = np.concatenate([offsets << 5 | np.log2(widths).astype(int), [MISS, HIT], ways_out])
    size = 1 + (needed.sum() if room is None else room) + START_WIDTH + SHARED_WIDTH
    at = ranges(offsets, counts)

    def placed(values: np.ndarray) -> np.ndarray:
        table = np.zeros((size, *values.shape[1:]), values.dtype)
        table[at] = values
        return table

    used = slice(1, 1 + widths.sum())
    cells = np.zeros(size, np.uint64)
    thresholds, alias = alias_cells(placed(paths.probability)[used], widths)
    cells[used] = thresholds | (alias + 1 - np.repeat(offsets, widths)).astype(np.uint64)
    lead = listing.timed[0] / listing.exit_rate[0]
    return PathTable(
        cells=cells,
        link=placed(paths.steps << 32 | rows[paths.dest]),
        time=placed(paths.time),
        log_weight=placed(paths.log_weight) if whole or log_proposal is not None else None,
        scales=placed(paths.scales).ravel(),
        unit=np.float64(unit),
        start=np.int64(rows[listing.size]),
        rows=rows[: listing.size].astype(np.int32),
        lead=lead if holding == "both" and not listing.discrete else None,
        untimed=np.float64(listing.instant),
        slots=paths.scales.shape[1],
        discrete=listing.discrete,
    )


def _power_of_two(counts: np.ndarray) -> np.ndarray:
    return 1 << np.ceil(np.log2(np.maximum(counts, 1))).astype(np.int64)


def one_step_paths(
    listing: Listing,
    log_proposal: np.ndarray | None,
    holding: str,
    slots: int = SLOTS,
    lead_apart: bool = False,
) -> tuple[Paths, float]:
    """The moves, with those of the start repeated as state `size`, which begins every cycle.

    After that come the ends: a miss, a hit, and the way out of the table from each state.
    """
    size = listing.size
    log_probability = np.log(listing.probability)
    if log_proposal is None:
        log_proposal = log_probability
    else:  # the step that follows a way out weighs its true probability
        log_probability = np.where(listing.dest > size, 0.0, log_probability)
    drawn = np.flatnonzero(log_proposal > -np.inf)
    move = np.concatenate([drawn, drawn[listing.source[drawn] == 0]])
    leads = np.arange(len(move)) >= len(drawn)
    dest = listing.dest[move]
    exit_rate = listing.exit_rate[listing.source[move]]
    steps = (dest <= size).astype(np.int64)
    if listing.discrete:
        waits = (exit_rate < 1 - 1e-12) & (steps > 0)
        time = np.where(waits, 1 / exit_rate, steps) * listing.timed[listing.source[move]]
        scale = np.where(waits, -1 / np.log1p(-np.where(waits, exit_rate, 0.5)), 0.0)
        unit = 1.0
    else:
        apart = lead_apart or holding == "both" or listing.instant
        time = scale = np.where(leads & apart, 0.0, steps / exit_rate)
        scales_seen = np.log(scale[scale > 0]) if scale.any() else np.zeros(1)
        unit = float(np.exp((scales_seen.min() + scales_seen.max()) / 2))
    if holding != "expected" and scale.max() / unit > 1e35:
        raise ValueError(
            "The model's exit rates span over 70 orders of magnitude, too many for sampled holding "
            "times. Merge each instantaneous state into its neighbours."
        )
    slots = slots if holding != "expected" and (scale.any() or not listing.discrete) else 0
    scales = np.zeros((len(move), slots), np.float32)
    scales[:, :1] = (scale / unit)[:, None]
    paths = Paths(
        source=np.where(leads, size, listing.source[move]),
        dest=np.select(
            [dest > size, dest == size, dest == listing.regeneration],
            [size + 3 + listing.source[move], size + 1 + HIT, size + 1 + MISS],
            dest,
        ),
        probability=np.exp(log_proposal[move]),
        log_weight=log_probability[move] - log_proposal[move],
        time=time,
        steps=steps,
        holds=(scales > 0).sum(axis=1),
        scales=scales,
        signature=scramble((time.view(np.int64) + 32) >> 6),  # equal up to rounding
    )
    return paths, unit


def _share_widths(moves: Paths, needed: np.ndarray) -> np.ndarray:
    """Give wider rows to the states that cycles visit most."""
    states = len(needed)
    dest = np.minimum(moves.dest, states)
    step = sp.csr_array((moves.probability, (dest, moves.source)), shape=(states + 1,) * 2)
    here = np.eye(1, states + 1, states - 1)[0]
    visits = np.zeros(states)
    for _ in range(min(2000, 2 + 10_000_000 // step.nnz)):
        here = step @ here
        visits += here[:states]
        if here[:states].sum() < 1e-4:
            break
    share = np.sqrt(visits)
    extra = np.minimum(SHARED_WIDTH * share / max(share.sum(), 1e-300), 2048)
    extra[-1] = START_WIDTH
    return np.minimum(1 << np.log2(needed + extra).astype(np.int64), 1 << ROW_BITS)


def alias_cells(probability: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds and aliases for consecutive rows, built all at once in exact integer arithmetic."""
    bits = min(64 - ROW_BITS, 62 - len(probability).bit_length())
    full = 1 << bits
    starts = np.cumsum(widths) - widths
    row = np.repeat(np.arange(len(widths)), widths)
    share = probability / np.maximum(np.add.reduceat(probability, starts), 1e-300)[row]
    mass = np.ceil(share * widths[row] * full).astype(np.int64)
    largest = np.lexsort((-mass, row))[starts]
    mass[largest] += widths * full - np.add.reduceat(mass, starts)

    # Sweep the light cells' deficits against the heavy cells' surpluses. Every row balances,
    # so no cell borrows from another row.
    light = np.flatnonzero(mass < full)
    heavy = np.flatnonzero(mass > full)
    deficit = np.cumsum(full - mass[light])
    surplus = np.cumsum(mass[heavy] - full)
    alias = np.arange(len(mass))
    threshold = np.minimum(mass, full)
    alias[light] = heavy[np.searchsorted(surplus, deficit - (full - mass[light]), "right")]
    overdrawn = deficit[np.searchsorted(deficit, surplus)] - surplus
    threshold[heavy] -= overdrawn
    alias[heavy[overdrawn > 0]] = heavy[np.flatnonzero(overdrawn > 0) + 1]
    return np.minimum(threshold, full - 1).astype(np.uint64) << np.uint64(64 - bits), alias
