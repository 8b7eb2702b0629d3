"""Alias tables of paths: a listed model and a sampler, compiled for the table kernel.

Each state has a row of paths, which `paths` grows from its moves, and the start has another for a
cycle's first path. The rows lie end to end, and each has a power of 2 of cells.

A row is known by one int32: its offset << WIDTH_BITS | log2 of its width. No row has the offset 0,
so none is taken for `MISS` or `HIT`. A negative number, ~x, leaves a partial table from state x.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array

from regenjax.analysis.listing import Listing
from regenjax.basics.pytree import Node, static
from regenjax.basics.types import Numbers, Scalar
from regenjax.kernels.outcome import HIT, MISS
from regenjax.kernels.tables.paths import Paths, extend, lump, ranges, rounded_hash, scramble

SLOTS = 5
"""Random numbers for the holding times of one path. Each serves one or two of them. More would allow
longer paths, and make every draw dearer. A judgement."""
ROW_BITS = 16
"""A row has at most 2 ** ROW_BITS cells. The other 48 bits of a draw meet the cell's threshold."""
WIDTH_BITS = 5
"""The low bits of a row's number, which are enough to hold `ROW_BITS`."""
START_WIDTH = 8192
"""The cells for a cycle's first path, beyond the one that each move needs. A round number."""
SHARED_WIDTH = 16_384
"""Cells shared among the other rows, beyond the one that each move needs. A round number."""
MOST_SHARED = 2048
"""The most of those that one row gets. A round number."""


class Rewards(NamedTuple):
    """What each move or path adds to the long run."""

    down_time: Numbers
    entries: Numbers


class PathTable(Node):
    """Rows of paths, one for each state and one for the start of a cycle.

    The first five fields have an entry for each path. Its shapes depend on the numbers of states
    and moves alone, so a change of rate compiles nothing again.
    """

    cells: Numbers
    """Walker's alias table. Each is a threshold, and in its last bits the alias's place in the row."""
    link: Numbers
    """The path's steps << 32 | the row or outcome that it leads to."""
    time: Numbers
    """The sum of its mean holding times."""
    log_weight: Numbers | None
    """None in a crude partial table. A listed model's has zeros, and so needs no kernel of its own."""
    scales: Numbers
    """For each path, `slots` scales of holding times, as float32 multiples of `unit`."""
    unit: Scalar
    start: Scalar
    """The row of a cycle's first path."""
    rows: Numbers
    """The row of each state."""
    lead: Array | None
    """The mean of the first holding time, if the paths leave it out."""
    untimed: Array | float
    """1 if the first step takes no time, and otherwise 0."""
    rewards: Rewards | None
    """For each path, if its cycles go on past the target."""
    slots: int = static()
    discrete: bool = static()


def _power_of_two(counts: np.ndarray) -> np.ndarray:
    """Return the least power of 2 that is at least each count."""
    return 1 << np.ceil(np.log2(np.maximum(counts, 1))).astype(np.int64)


def cells_needed(listing: Listing) -> np.ndarray:
    """Return the fewest cells for each state's row, and then for the row that begins a cycle."""
    needed = _power_of_two(np.bincount(listing.source, minlength=listing.size))
    return np.append(needed, needed[0])


def build_table(
    listing: Listing,
    log_proposal: np.ndarray | None,
    holding: str,
    room: int | None = None,
    slots: int = SLOTS,
    rewards: Rewards | None = None,
) -> PathTable:
    """Return the table of a listing. `log_proposal` is None for crude cycles.

    With `room`, the most cells that it may need, the table is a partial one. A `dest` past the target
    then leaves the table, and the paths leave out the first holding time, as steps do.
    """
    whole = room is None
    needed = cells_needed(listing)
    moves, unit = one_step_paths(listing, log_proposal, holding, slots, not whole, rewards)
    if whole:
        moves = lump(moves, listing.size + 1)
    if needed.max() > 1 << ROW_BITS:
        raise ValueError(
            f"A state has more than {1 << ROW_BITS:,} moves, the most that a table holds. "
            "Split its moves among intermediate states."
        )
    paths = extend(moves, _share_widths(moves, needed), pairs=not listing.discrete)

    counts = np.bincount(paths.source, minlength=len(needed))
    widths = _power_of_two(counts)
    offsets = 1 + np.cumsum(widths) - widths
    rows = (offsets << WIDTH_BITS) | np.log2(widths).astype(int)
    ways_out = ~np.arange(listing.size) & (2**32 - 1)
    leads_to = np.concatenate([rows, [MISS, HIT], ways_out])[paths.dest]
    size = 1 + (needed.sum() if room is None else room) + START_WIDTH + SHARED_WIDTH
    places = ranges(offsets, counts)

    def placed(values: np.ndarray) -> np.ndarray:
        table = np.zeros((size, *values.shape[1:]), values.dtype)
        table[places] = values
        return table

    used = slice(1, 1 + widths.sum())
    thresholds, alias = alias_cells(placed(paths.probability)[used], widths)
    alias_in_row = alias + 1 - np.repeat(offsets, widths)
    cells = np.zeros(size, np.uint64)
    cells[used] = thresholds | alias_in_row.astype(np.uint64)
    lead = listing.timed[0] / listing.exit_rate[0]
    return PathTable(
        cells=cells,
        link=placed((paths.steps << 32) | leads_to),
        time=placed(paths.time),
        log_weight=placed(paths.log_weight) if whole or log_proposal is not None else None,
        scales=placed(paths.scales).ravel(),
        unit=np.float64(unit),
        start=np.int64(rows[listing.size]),
        rows=rows[: listing.size].astype(np.int32),
        lead=lead if holding == "both" and not listing.discrete else None,
        untimed=np.float64(listing.instant),
        rewards=None if rewards is None else Rewards(*map(placed, paths.rewards.T)),
        slots=paths.scales.shape[1],
        discrete=listing.discrete,
    )


class _Holds(NamedTuple):
    """The holding time before each of some moves."""

    mean: np.ndarray
    scale: np.ndarray
    """What multiplies a standard exponential to give it, or 0 if nothing is drawn."""
    unit: float
    """A time amid the scales, so that they fit float32 as multiples of it."""


def _geometric_holds(leaving: np.ndarray, steps: np.ndarray, timed: np.ndarray) -> _Holds:
    """The scales are of the periods waited, in states that are left with the chance `leaving`."""
    waits = (leaving < 1 - 1e-12) & (steps > 0)
    mean = np.where(waits, 1 / leaving, steps) * timed
    scale = np.where(waits, -1 / np.log1p(-np.where(waits, leaving, 0.5)), 0.0)
    return _Holds(mean, scale, 1.0)


def _exponential_holds(mean: np.ndarray) -> _Holds:
    if not mean.any():
        return _Holds(mean, mean, 1.0)
    logs = np.log(mean[mean > 0])
    return _Holds(mean, mean, float(np.exp((logs.min() + logs.max()) / 2)))


def one_step_paths(
    listing: Listing,
    log_proposal: np.ndarray | None,
    holding: str,
    slots: int = SLOTS,
    lead_apart: bool = False,
    rewards: Rewards | None = None,
) -> tuple[Paths, float]:
    """Return the moves as paths, and the unit of time of their scales.

    The start's moves are repeated as those of state `size`, which begins every cycle. After that
    come the ends: a miss, a hit, and the way out of the table from each state.
    """
    size = listing.size
    log_probability = np.log(listing.probability)
    if log_proposal is None:
        log_proposal = log_probability
    else:  # the step that follows a way out weighs its true probability
        log_probability = np.where(listing.dest > size, 0.0, log_probability)
    drawn = np.flatnonzero(log_proposal > -np.inf)
    move = np.concatenate([drawn, drawn[listing.source[drawn] == 0]])
    is_first = np.arange(len(move)) >= len(drawn)
    source = listing.source[move]
    dest = listing.dest[move]
    steps = (dest <= size).astype(np.int64)

    exit_rate = listing.exit_rate[source]
    if listing.discrete:
        holds = _geometric_holds(exit_rate, steps, listing.timed[source])
    else:
        lead_apart = lead_apart or holding == "both" or listing.instant
        holds = _exponential_holds(np.where(is_first & lead_apart, 0.0, steps / exit_rate))
    if holding != "expected" and holds.scale.max() / holds.unit > 1e35:
        raise ValueError(
            "The model's exit rates span over 70 orders of magnitude, too many for sampled holding "
            "times. Merge each instantaneous state into its neighbours."
        )
    if holding == "expected" or (listing.discrete and not holds.scale.any()):
        slots = 0
    scales = np.zeros((len(move), slots), np.float32)
    scales[:, :1] = (holds.scale / holds.unit)[:, None]

    gains = np.zeros((len(move), 0)) if rewards is None else np.column_stack(rewards)[move]
    signature = rounded_hash(holds.mean, bits=6)
    for gain in gains.T:
        signature = scramble(signature + rounded_hash(np.ascontiguousarray(gain), bits=6))

    first_end = size + 1
    paths = Paths(
        source=np.where(is_first, size, source),
        dest=np.select(
            [dest > size, dest == size, dest == listing.regeneration],
            [first_end + 2 + source, first_end + HIT, first_end + MISS],
            dest,
        ),
        probability=np.exp(log_proposal[move]),
        log_weight=log_probability[move] - log_proposal[move],
        time=holds.mean,
        steps=steps,
        holds=(scales > 0).sum(axis=1),
        scales=scales,
        signature=signature,
        rewards=gains,
    )
    return paths, holds.unit


def _share_widths(moves: Paths, needed: np.ndarray) -> np.ndarray:
    """Return the most cells for each row. Those of the states that cycles visit most are wider."""
    states = len(needed)
    dest = np.minimum(moves.dest, states)
    step = sp.csr_array((moves.probability, (dest, moves.source)), shape=(states + 1, states + 1))
    here = np.zeros(states + 1)
    here[states - 1] = 1.0
    visits = np.zeros(states)
    # Rough counts will do, so it follows at most about ten million moves.
    for _ in range(min(2000, 2 + 10_000_000 // step.nnz)):
        here = step @ here
        visits += here[:states]
        if here[:states].sum() < 1e-4:
            break
    share = np.sqrt(visits)
    extra = np.minimum(SHARED_WIDTH * share / max(share.sum(), 1e-300), MOST_SHARED)
    extra[-1] = START_WIDTH
    return np.minimum(1 << np.log2(needed + extra).astype(np.int64), 1 << ROW_BITS)


def alias_cells(probability: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the thresholds and the aliases of Walker's method, for consecutive rows of these widths.

    A threshold fills the top bits of a uint64, and an alias is a position in the whole array. All
    rows are built at once, in exact integer arithmetic.
    """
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
    deficit_before = deficit - (full - mass[light])
    surplus = np.cumsum(mass[heavy] - full)
    alias = np.arange(len(mass))
    threshold = np.minimum(mass, full)
    alias[light] = heavy[np.searchsorted(surplus, deficit_before, "right")]

    # A heavy cell that gave more than its surplus fills up from the next heavy cell.
    overdrawn = deficit[np.searchsorted(deficit, surplus)] - surplus
    threshold[heavy] -= overdrawn
    borrowing = np.flatnonzero(overdrawn > 0)
    alias[heavy[borrowing]] = heavy[borrowing + 1]
    thresholds = np.minimum(threshold, full - 1).astype(np.uint64) << np.uint64(64 - bits)
    return thresholds, alias
