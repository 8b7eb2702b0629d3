"""A model's core, compiled for the kernel.

All of a state's moves out of the core are one move in the table, which takes no time and no step.
"""

from typing import Any

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.basics.pytree import Node, replaced
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.tables.frequent_states import (
    OUTSIDE,
    RETURN,
    TARGET,
    Core,
    find_core,
    hashes_of,
    leaving_share,
)
from regenjax.kernels.tables.path_table import PathTable, build_table, cells_needed
from regenjax.samplers.classic import Crude

CELLS = 16
"""For each state, on average. The shapes then depend on the core's size alone, and not on rates."""
SLOTS = 2
"""Fewer than for a listed model, since paths through unlike parts cannot be merged, and are short."""
DIFFUSE = 0.05
"""If more of the steps than this leave the core, a table does not pay."""


class PartialTable(Node):
    """A table of the core's paths, and what it takes to leave it and to come back."""

    table: PathTable
    stepper: JumpStepper
    states: Any
    exits: Any
    """For each state, a bit for each move out of the core; and then one row with every bit set."""
    index: Any
    """By `place`, a state that may be there. Of two with one place, the other is not found."""

    def place(self, states: Any) -> Any:
        return _place(states, len(self.index))


def _place(states: Any, places: int) -> Any:
    return (hashes_of(states) >> np.uint64(65 - places.bit_length())).astype(np.int32)


def _first(core: Core, size: int) -> Core:
    """The core cut down to so many states."""
    kept = Core(core.states[:size], *(x[core.source < size] for x in core[1:]))
    return kept._replace(dest=np.where(kept.dest < size, kept.dest, OUTSIDE))


def _listed(core: Core, discrete: bool) -> tuple[Listing, np.ndarray]:
    """With each state's moves out of the core made into one; and the chance of each move."""
    size = len(core.states)
    out = core.dest == OUTSIDE
    rate, chance = (np.bincount(core.source[out], x[out], size) for x in (core.rate, core.chance))
    bare = np.bincount(core.source, minlength=size) == 0
    leaving = np.flatnonzero((rate > 0) | bare)
    source = np.concatenate([core.source[~out], leaving])
    dest = np.concatenate([core.dest[~out], np.full(len(leaving), size + 1)])
    rate = np.concatenate([core.rate[~out], (rate + bare)[leaving]])
    chance = np.concatenate([core.chance[~out], (chance + bare)[leaving]])
    order = np.argsort(source, kind="stable")
    dest = np.where(dest == TARGET, size, dest)
    listing = Listing(core.states, source[order], dest[order], rate[order], order, RETURN, discrete)
    return listing, chance[order]


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    """With the last repeated."""
    return values[np.minimum(np.arange(size), len(values) - 1)]


def build_partial_table(stepper: JumpStepper, most: int, holding: str) -> PartialTable | None:
    """Compile a core of up to `most` states, a power of 2. None if cycles do not keep to it."""
    core = find_core(stepper, most)
    moves = stepper.move_count()
    room = CELLS * most + 4 * moves
    while True:
        listing, chance = _listed(core, stepper.model.time == "discrete")
        if cells_needed(listing).sum() <= room:
            break
        core = _first(core, len(core.states) * 7 // 8)
    if leaving_share(core) > DIFFUSE:
        return None
    with np.errstate(divide="ignore"):
        log_proposal = None if type(stepper.sampler) is Crude else np.log(chance)
    table = build_table(listing, log_proposal, holding, room, SLOTS)
    out = core.dest == OUTSIDE
    exits = np.ones((most + 1, -(-moves // 32) * 32), bool)
    exits[np.unique(core.source)] = False
    exits[core.source[out], core.slot[out]] = True
    index = np.zeros(8 * most, np.int32)
    places, first = np.unique(_place(core.states, len(index)), return_index=True)
    index[places] = first
    table = replaced(table, rows=_padded(table.rows, most))
    states = _padded(core.states, most)
    bits = np.packbits(exits, axis=1, bitorder="little").view("<u4")
    return PartialTable(table, stepper, states, bits, index)
