"""The states among which a jump model moves in the long run, if it goes on past its target."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import Listing, chain_moves, searched
from regenjax.basics.budget import Budget
from regenjax.models.chain import Chain
from regenjax.models.jump import JumpModel
from regenjax.models.rates import state_name
from regenjax.models.search.breadth_first import Found

PARTS = (2**9, 2**11, 2**13), (2**15, 2**17)
"""Of a model with too many states, the nearest so many are tried in turn: before and after a full search."""


class Recurrent(NamedTuple):
    """A listing in which every state leads to every other, and no move to a target.

    Its self-loops are still there.
    """

    listing: Listing
    down: np.ndarray
    """Which states are in the model's target."""
    leak: np.ndarray
    """The rate of each state's moves that were left out."""

    @property
    def entering(self) -> np.ndarray:
        """From each state, the rate of entry into the target."""
        listing = self.listing
        rate = listing.rate * (self.down[listing.dest] & ~self.down[listing.source])
        return np.bincount(listing.source, rate, listing.size)


def never_returns(model: JumpModel, state: np.ndarray) -> ValueError:
    """For a process that stays in its target."""
    return ValueError(
        f"The process never returns from the target once it is in state {state_name(model, state)}, "
        "so in the long run it is always down. Give it a way back, such as a repair; or ask for the "
        "time to the target, with rj.estimate or rj.solve."
    )


def moves_past_target(model: JumpModel, start: np.ndarray, limit: int, budget: Budget) -> Found:
    """As many as can be found."""
    if isinstance(model, Chain):
        return chain_moves(model, past_target=True)
    return searched(model, start, limit, True, budget)


def recurrent(model: JumpModel, found: Found, start: np.ndarray, size: int) -> Recurrent:
    """Among the first `size` of the states, with moves to the others blocked."""
    own = found.source < size
    kept = own & (found.dest < size)
    source, dest, rate, slot = (x[kept] for x in found[1:5])
    leak = np.bincount(found.source[own & ~kept], found.rate[own & ~kept], size)
    down = np.zeros(len(found.states), bool)
    down[found.dest[found.hits]] = True
    graph = sp.csr_array((np.ones(len(source), bool), (source, dest)), shape=(size, size))
    first = int(np.argmax((found.states == start[None]).reshape(len(down), -1).all(axis=1)))
    order = csgraph.breadth_first_order(graph, first, return_predecessors=False)
    count, group = csgraph.connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    closed[group[source[group[source] != group[dest]]]] = False
    ends = order[closed[group[order]]]
    for stuck in ends[~np.isin(group[ends], group[~down[:size]])][:1]:
        raise never_returns(model, found.states[stuck])
    if len(others := ends[group[ends] != group[ends[0]]]):
        one, other = (state_name(model, found.states[x]) for x in (ends[0], others[0]))
        raise ValueError(
            f"The long run depends on chance: the process may settle around state {one} or around "
            f"{other}, and no way leads from one to the other. Start it in one of them."
        )
    if not down[ends].any():
        raise ValueError(
            f"Once it is in state {state_name(model, found.states[ends[0]])} the process never enters "
            "the target, so in the long run it is always up. Ask for the chance of ever reaching the "
            "target, with rj.estimate or rj.solve."
        )
    ends = np.roll(ends, -np.argmin(down[ends]))  # so that the first is up
    number = np.full(size, -1)
    number[ends] = np.arange(len(ends))
    moves = np.argsort(number[source], kind="stable")[np.count_nonzero(number[source] < 0) :]
    pairs = number[source[moves]], number[dest[moves]]
    discrete = model.time == "discrete"
    listing = Listing(found.states[ends], *pairs, rate[moves], slot[moves], 0, discrete)
    return Recurrent(listing, down[ends], leak[ends])


def growing_parts(
    model: JumpModel, found: Found, start: np.ndarray, full: bool
) -> Iterator[Recurrent]:
    """Of a search that did not end."""
    for size in PARTS[full]:
        if size <= found.done:
            try:
                yield recurrent(model, found, start, size)
            except ValueError:  # what is said of a part need not hold of the whole
                continue
