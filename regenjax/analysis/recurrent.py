"""The states among which a jump model moves in the long run, if it goes on past its target."""

from collections.abc import Iterator, Sequence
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

SMALL_PARTS = (2**9, 2**11, 2**13)
"""The numbers of states, nearest the start, that are solved in turn when a short search does not end.

They are round numbers, each four times the last, so that all the solves cost little more than the last.
"""
LARGE_PARTS = (2**15, 2**17)
"""The numbers of states that are tried next, when the longest search does not end either."""


class Recurrent(NamedTuple):
    """The closed class of states in which a chain settles.

    In its `listing` every state leads to every other, and state 0 is outside the model's target. The
    target's states are listed like any others, and self-loops are kept.
    """

    listing: Listing
    down: np.ndarray
    """Which states are in the model's target."""
    leak: np.ndarray
    """For each state, the total rate of its moves to states that were left out."""

    @property
    def entering(self) -> np.ndarray:
        """From each state, the rate of entry into the target."""
        listing = self.listing
        rate = listing.rate * (self.down[listing.dest] & ~self.down[listing.source])
        return np.bincount(listing.source, rate, listing.size)


def never_returns(model: JumpModel, state: np.ndarray) -> ValueError:
    """Return the error for a process that stays in its target once it is in `state`."""
    return ValueError(
        f"The process never returns from the target once it is in state {state_name(model, state)}, "
        "so in the long run it is always down. Give it a way back, such as a repair; or ask for the "
        "time to the target, with rj.estimate or rj.solve."
    )


def moves_past_target(model: JumpModel, start: np.ndarray, limit: int, budget: Budget) -> Found:
    """Return the moves of a model that goes on past its target.

    A `Chain` gives all of them. The search of any other model stops at about `limit` states.
    """
    if isinstance(model, Chain):
        return chain_moves(model, past_target=True)
    return searched(model, start, limit, True, budget)


def _settling_states(
    model: JumpModel, states: np.ndarray, graph: sp.csr_array, first: int, down: np.ndarray
) -> np.ndarray:
    """Return the numbers of the states in which the chain settles from state `first`, nearest first.

    It raises a `ValueError` unless they are one class, with states both in the target and outside it.
    """
    reached = csgraph.breadth_first_order(graph, first, return_predecessors=False)
    count, group = csgraph.connected_components(graph, connection="strong")
    source, dest = graph.nonzero()
    leaves_group = group[source] != group[dest]
    closed = np.ones(count, bool)
    closed[group[source[leaves_group]]] = False
    settling = reached[closed[group[reached]]]

    groups_with_up_state = group[~down[: len(group)]]
    stuck = settling[~np.isin(group[settling], groups_with_up_state)]
    if len(stuck):
        raise never_returns(model, states[stuck[0]])
    elsewhere = settling[group[settling] != group[settling[0]]]
    if len(elsewhere):
        one = state_name(model, states[settling[0]])
        other = state_name(model, states[elsewhere[0]])
        raise ValueError(
            f"The long run depends on chance: the process may settle around state {one} or around "
            f"{other}, and no way leads from one to the other. Start it in one of them."
        )
    if not down[settling].any():
        raise ValueError(
            f"Once it is in state {state_name(model, states[settling[0]])} the process never enters "
            "the target, so in the long run it is always up. Ask for the chance of ever reaching the "
            "target, with rj.estimate or rj.solve."
        )
    return settling


def recurrent(model: JumpModel, found: Found, start: np.ndarray, size: int) -> Recurrent:
    """Return the class in which the chain settles, if it is held to the first `size` states found."""
    from_inside = found.source < size
    kept = from_inside & (found.dest < size)
    blocked = from_inside & ~kept
    source = found.source[kept]
    dest = found.dest[kept]
    leak = np.bincount(found.source[blocked], found.rate[blocked], size)
    down = np.zeros(len(found.states), bool)
    down[found.dest[found.hits]] = True

    graph = sp.csr_array((np.ones(len(source), bool), (source, dest)), shape=(size, size))
    is_start = (found.states == start[None]).reshape(len(down), -1).all(axis=1)
    settling = _settling_states(model, found.states, graph, int(is_start.argmax()), down)
    settling = np.roll(settling, -np.argmin(down[settling]))  # so that the first is up

    number = np.full(size, -1)
    number[settling] = np.arange(len(settling))
    by_source = np.argsort(number[source], kind="stable")
    moves = by_source[number[source[by_source]] >= 0]
    listing = Listing(
        states=found.states[settling],
        source=number[source[moves]],
        dest=number[dest[moves]],
        rate=found.rate[kept][moves],
        slot=found.slot[kept][moves],
        regeneration=0,
        discrete=model.time == "discrete",
    )
    return Recurrent(listing, down[settling], leak[settling])


def growing_parts(
    model: JumpModel, found: Found, start: np.ndarray, sizes: Sequence[int]
) -> Iterator[Recurrent]:
    """Yield the chain held to each of `sizes` states, from a search that did not end."""
    for size in sizes:
        if size <= found.done:
            try:
                yield recurrent(model, found, start, size)
            except ValueError:  # what is said of a part need not hold of the whole
                continue
