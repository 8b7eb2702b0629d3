"""The path table of a listed model's cycles as they go on past the target.

Each state is listed twice: before the cycle has hit, when the sampler draws its moves, and after,
when they have their own chances. A cycle that has hit ends as a hit, when it regenerates.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import Listing, state_numbers
from regenjax.kernels.tables.path_table import PathTable, Rewards, build_table
from regenjax.models.search.breadth_first import Found


class _AfterHit(NamedTuple):
    """The states that a cycle may visit once it has hit, and their moves."""

    states: np.ndarray
    """Their numbers among all the model's."""
    moves: np.ndarray
    """The same for the moves, self-loops aside."""


def _entered_by(before: Listing, found: Found, hits: np.ndarray) -> np.ndarray:
    """Return the state in the target to which each of these moves of the listing leads."""
    width = found.slot.max() + 1
    codes = found.source.astype(np.int64) * width + found.slot
    sources = state_numbers(found.states)(before.states)[before.source[hits]]
    order = np.argsort(codes)
    places = np.searchsorted(codes, sources * width + before.slot[hits], sorter=order)
    return found.dest[order[places]]


def _after_hit(found: Found, entered: np.ndarray, regeneration: int) -> _AfterHit:
    size = len(found.states)
    moves = np.flatnonzero((found.source != found.dest) & (found.source != regeneration))
    # A further state leads to every entry, so that one search finds all that follows any of them.
    source = np.append(found.source[moves], np.full(len(entered), size))
    dest = np.append(found.dest[moves], entered)
    graph = sp.csr_array((np.ones(len(source), bool), (source, dest)), shape=(size + 1,) * 2)
    reached = csgraph.breadth_first_order(graph, size, return_predecessors=False)
    states = np.setdiff1d(reached, [size, regeneration])
    return _AfterHit(states, moves[np.isin(found.source[moves], states)])


def build_onward_table(
    before: Listing, found: Found, log_proposal: np.ndarray | None
) -> PathTable | None:
    """Return the table, with mean holding times; or None if a cycle may come to a dead end.

    `before` lists the cycle up to its first hit, and `log_proposal` is for its moves. `found` has
    every move of the model, with those from the target.
    """
    hits = before.dest == before.size
    entered = _entered_by(before, found, hits)
    (regeneration,) = state_numbers(found.states)(before.states[:1])
    after = _after_hit(found, entered, regeneration)
    source = found.source[after.moves]
    dest = found.dest[after.moves]
    if len(np.unique(source)) < len(after.states):
        return None

    size = before.size + len(after.states)
    number = np.full(len(found.states), size)  # regenerating counts as the target, numbered last
    number[after.states] = np.arange(before.size, size)
    dest_before = before.dest.copy()
    dest_before[hits] = number[entered]
    listing = Listing(
        states=np.concatenate([before.states, found.states[after.states]]),
        source=np.append(before.source, number[source]),
        dest=np.append(dest_before, number[dest]),
        rate=np.append(before.rate, found.rate[after.moves]),
        slot=np.append(before.slot, found.slot[after.moves]),
        regeneration=before.regeneration,
        discrete=before.discrete,
    )

    is_down = np.zeros(len(found.states), bool)
    is_down[found.dest[found.hits]] = True
    from_inside = np.append(np.zeros(len(hits)), is_down[source])
    rewards = Rewards(
        down_time=from_inside / listing.exit_rate[listing.source],
        entries=np.append(hits, is_down[dest] & ~is_down[source]).astype(float),
    )
    if log_proposal is not None:
        log_proposal = np.append(log_proposal, np.log(listing.probability[len(hits) :]))
    return build_table(listing, log_proposal, "expected", rewards=rewards)
