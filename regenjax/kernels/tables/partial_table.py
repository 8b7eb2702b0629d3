"""A path table of the states that cycles visit most, with the ways out of it and back in.

All of a state's moves to states outside are one move in the table, which takes no time and no step.
The kernel then takes a true step from that state, among those moves alone.
"""

import math

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.basics.pytree import Node, replaced
from regenjax.basics.types import Numbers
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.tables.frequent_states import (
    RETURN,
    FrequentStates,
    frequent_states,
    leaving_share,
)
from regenjax.kernels.tables.path_table import PathTable, build_table, cells_needed
from regenjax.models.search.hashes import U32, factors_for, halves_of
from regenjax.models.search.neighbours import OUTSIDE, TARGET, padded
from regenjax.samplers.classic import Crude

CELLS = 16
"""The cells of the table for each state, on average. The shapes then depend on the number of states
alone, and not on rates. A round number."""
SLOTS = 2
"""Random numbers for the holding times of one path. It is fewer than for a listed model, since paths
through unlike parts cannot be merged, and are short. A judgement."""
DIFFUSE = 0.05
"""If a larger share of the steps leave the table, it is not used. A judgement."""
PLACES = 8
"""The places in the index for each state, so that about one state in 16 finds its place taken."""


class PartialTable(Node):
    """A table of paths among some states, and what it takes to leave it and to come back."""

    table: PathTable
    stepper: JumpStepper
    states: Numbers
    """The states in the table, padded with copies of the last."""
    exits: Numbers
    """For each state, a bit for each move that leads outside; and then one row with every bit set."""
    index: Numbers
    """By `place`, the number of a state that may be there. Of two with one place, one is not found."""

    def place(self, states: Numbers) -> Numbers:
        """Return where in the index to look for each of the states."""
        return _place(states, len(self.index))


def _place(states: Numbers, places: int) -> Numbers:
    """Return the top bits of each state's hash. `places` is a power of 2."""
    high, _ = halves_of(states, factors_for(math.prod(states.shape[1:])))
    bits = places.bit_length() - 1
    return (high >> U32(32 - bits)).astype(np.int32)


def _listed(found: FrequentStates, discrete: bool) -> tuple[Listing, np.ndarray]:
    """Return a listing with each state's moves outside made into one, and each move's chance.

    That move's `dest` is past the target. A state with no moves gets it too, for certain.
    """
    size = len(found.states)
    inside = found.with_moves(found.dest != OUTSIDE)
    outside = found.with_moves(found.dest == OUTSIDE)
    has_no_moves = np.bincount(found.source, minlength=size) == 0
    rate_out = np.where(has_no_moves, 1.0, np.bincount(outside.source, outside.rate, size))
    chance_out = np.where(has_no_moves, 1.0, np.bincount(outside.source, outside.chance, size))
    leaving = np.flatnonzero(rate_out > 0)

    source = np.concatenate([inside.source, leaving])
    dest = np.concatenate([inside.dest, np.full(len(leaving), size + 1)])
    dest = np.where(dest == TARGET, size, dest)
    rate = np.concatenate([inside.rate, rate_out[leaving]])
    chance = np.concatenate([inside.chance, chance_out[leaving]])
    order = np.argsort(source, kind="stable")
    listing = Listing(
        states=found.states,
        source=source[order],
        dest=dest[order],
        rate=rate[order],
        slot=order,  # no table reads it
        regeneration=RETURN,
        discrete=discrete,
    )
    return listing, chance[order]


def _exit_bits(found: FrequentStates, most: int, moves: int) -> np.ndarray:
    """Return `PartialTable.exits`. From a state with no moves in the table, every move is a way out."""
    outside = found.with_moves(found.dest == OUTSIDE)
    exits = np.ones((most + 1, 32 * math.ceil(moves / 32)), bool)
    exits[np.unique(found.source)] = False
    exits[outside.source, outside.slot] = True
    return np.packbits(exits, axis=1, bitorder="little").view("<u4")


def _index(states: np.ndarray, places: int) -> np.ndarray:
    """Return `PartialTable.index`. A place goes to the first state that hashes to it."""
    index = np.zeros(places, np.int32)
    taken, first = np.unique(_place(states, places), return_index=True)
    index[taken] = first
    return index


def build_partial_table(stepper: JumpStepper, most: int, holding: str) -> PartialTable | None:
    """Return a table of up to `most` states, a power of 2; or None if cycles do not keep to it."""
    discrete = stepper.model.time == "discrete"
    moves = stepper.move_count()
    room = CELLS * most + 4 * moves
    found = frequent_states(stepper, most)
    listing, chance = _listed(found, discrete)
    while cells_needed(listing).sum() > room:
        found = found.first(len(found.states) * 7 // 8)
        listing, chance = _listed(found, discrete)
    if leaving_share(found) > DIFFUSE:
        return None
    with np.errstate(divide="ignore"):
        log_proposal = None if type(stepper.sampler) is Crude else np.log(chance)
    table = build_table(listing, log_proposal, holding, room, SLOTS)
    return PartialTable(
        table=replaced(table, rows=padded(np.asarray(table.rows), most)),
        stepper=stepper,
        states=padded(found.states, most),
        exits=_exit_bits(found, most, moves),
        index=_index(found.states, PLACES * most),
    )
